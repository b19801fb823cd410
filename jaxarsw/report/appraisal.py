"""Figures of an appraisal, and of the design of a line."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..analysis.appraisal.design import LineDesign
from ..analysis.appraisal.results import LIMITS, Appraisal, by_name, has_traffic, leading, load_of
from ..city.lines import ENDS
from ..display import number
from ..errors import first_few
from ..io.results.finished import Finished
from ..result import Shapes
from .blocks import draw_blocks, draw_map
from .canvas import BLUE, ORANGE, panels
from .geometry import Geometry, geometry_of
from .headlines import title
from .maps import Variable, colour_bar, draw_labels, draw_lines, variables, widths
from .roads import road_maps, road_variables

_PALE = (0.93, 0.93, 0.93, 1.0)
_NAMED = 5  # stations on a map


def plot(result: Appraisal, shapes: Shapes | None) -> Figure:
    if result.links.empty:
        return result.result.plot(shapes=shapes)
    run = Finished.of(result)
    if has_traffic(result.links):
        shown = road_variables(result.links, run.summary["appraisal"]["value_of"])
        return road_maps(
            result.links, shown, title(run), result.crs is not None or "x" in run.table
        )
    links, has_gain = strokes(run), result.uplift is not None
    geometry = geometry_of(run, shapes, links)
    new = " New lines are black, or edged in black." * bool(len(geometry.lines))
    note = f"Both directions are added up, and grey links are unused.{new}\n"
    note += "The leading stations are named. " * bool(len(result.stations)) + LIMITS
    figure, drawn = panels(2 + 2 * has_gain, title(run), note, size=(4.7, 5.2))
    for axes, variable in zip(drawn, link_variables(run, links).values(), strict=False):
        _draw_network(axes, variable, geometry)
    for axes, by in zip(drawn, ("value", "boardings"), strict=False):
        _name_stations(axes, by_name(result.stations.nlargest(_NAMED, by)), links, geometry)
    if has_gain:
        _draw_prices(drawn[2], run, geometry)
        _draw_uplift(drawn[3], run.network["uplift"])
    return figure


def design(result: LineDesign, shapes: Shapes | None) -> Figure:
    run = Finished.of(result.appraisal)
    paths = [result.stations[["start_x", "start_y"]].to_numpy(), *result.area]
    others = np.vstack([np.hstack([path[:-1], path[1:]]) for path in paths])
    # The map must hold the line as it began, but not all of the allowed area.
    is_line = np.arange(len(others)) < len(result.stations) - 1
    geometry = geometry_of(
        run, shapes, pd.DataFrame(others, columns=ENDS).assign(commuters=is_line)
    )
    before, outline = np.split(geometry.links, [is_line.sum()])
    area = " Stations must lie within the blue outline." * bool(result.area)
    note = f"Darker blocks have more residents and jobs.{area}"
    figure, (moved, prices, climb) = panels(3, result.headline(), note, size=(4.1, 5.8))
    people = Variable("", (run.table["residents"] + run.table["workers"]).to_numpy(), False)
    shades = ScalarMappable(people.scale(), "Greys").to_rgba(people.values)
    draw_blocks(moved, 0.65 + 0.35 * np.asarray(shades), geometry, edged=False)
    moved.add_collection(LineCollection(list(outline), colors=BLUE, linewidths=1))
    moved.add_collection(LineCollection(list(before), colors=ORANGE, linestyles="--"))
    moved.plot(*before.reshape(-1, 2).T, "o", color=ORANGE, markersize=4)
    draw_lines(moved, geometry.lines)
    moved.set_title("The line before (orange) and after (black)")
    _draw_prices(prices, run, geometry)
    for start, steps in result.history.groupby("start"):
        colour, order = ("black", 3) if start == result.best_start else ("0.65", 2)
        climb.plot(steps["step"], steps["gain"], color=colour, zorder=order)
    climb.set(title=f"Gain in {run.summary['appraisal']['value_of']}, by start", xlabel="Step")
    climb.yaxis.set_major_formatter(PercentFormatter(1))
    climb.locator_params(axis="x", integer=True)
    climb.set_box_aspect(0.9)
    return figure


def _draw_network(axes: Axes, variable: Variable, geometry: Geometry) -> None:
    draw_blocks(axes, np.tile(_PALE, (len(geometry.points), 1)), geometry, edged=False)
    for ends, colour, width in (
        (geometry.lines, "black", widths(variable).max(initial=0) + 2),
        (geometry.links, variable.shades(), widths(variable)),
    ):
        drawn = LineCollection(list(ends), colors=colour, linewidths=width, capstyle="round")
        axes.add_collection(drawn, autolim=False)
    axes.set_title(variable.label)
    colour_bar(axes, variable)


def _name_stations(
    axes: Axes, stations: pd.DataFrame, links: pd.DataFrame, geometry: Geometry
) -> None:
    """Each stands where the map has put the end of one of its links."""
    ends = map(tuple, links[ENDS].to_numpy().reshape(-1, 2))
    places = dict(zip(ends, geometry.links.reshape(-1, 2), strict=False))
    named = {
        name: places[x, y]
        for name, x, y in stations[["id", "x", "y"]].to_numpy()
        if (x, y) in places
    }
    if named:
        draw_labels(axes, np.array(list(named.values())), list(named))


def _draw_prices(axes: Axes, run: Finished, geometry: Geometry) -> None:
    change = variables(run.table)["floor_price_ratio"]
    draw_map(axes, change, geometry)
    axes.set_title(change.label)


def _draw_uplift(axes: Axes, table: pd.DataFrame) -> None:
    # Smaller changes are the solver's rounding, which the scale would magnify.
    axes.bar(band_names(table), table["land_value"].fillna(0).round(8), 0.7, color=BLUE)
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(title="Change in land value", xlabel="km from the nearest station of the change")
    axes.tick_params(axis="x", labelsize=9)
    axes.set_box_aspect(0.9)


def strokes(run: Finished) -> pd.DataFrame:
    """The ends, a name and the sums of each, with the busiest last so that they lie on top."""
    links = by_name(run.network["links"])
    links = links.assign(**links.reindex(columns=ENDS)).dropna(subset=ENDS)
    if has_traffic(links):
        links = links[~links["connector"]]
    ends = links[ENDS].to_numpy(float)
    is_turned = (ends[:, 0] > ends[:, 2]) | ((ends[:, 0] == ends[:, 2]) & (ends[:, 1] > ends[:, 3]))
    ends = np.where(is_turned[:, None], np.roll(ends, 2, axis=1), ends)
    _, first, which = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    summed = [load_of(links), "delay", "value", "money", "capacity_value", "capacity_money"]
    table = links.filter(summed).groupby(which.ravel()).sum()
    table[ENDS] = ends[first]
    lines: list[dict[str, None]] = [{} for _ in first]
    for at, line in zip(which.ravel().tolist(), links["line"], strict=True):
        lines[at][line] = None
    table["name"] = [
        first_few(names, 3) + (f": {start} - {end}" if start or end else "")
        for names, (start, end) in zip(
            lines, links[["from_id", "to_id"]].to_numpy()[first], strict=True
        )
    ]
    return table.sort_values(load_of(links), kind="stable")


def link_variables(run: Finished, table: pd.DataFrame) -> dict[str, Variable]:
    """A link that nobody uses has no value."""
    if has_traffic(table):
        shown = road_variables(table.assign(connector=False), run.summary["appraisal"]["value_of"])
        return {f"link_{name}": variable for name, variable in shown.items()}
    value = ("money", 1) if "money" in table else ("value", 100)
    unit = "money" if "money" in table else f"% of {run.summary['appraisal']['value_of']}"
    listed = {
        "link_value": (f"Value of a minute saved, {unit}", value[1] * table[value[0]]),
        "link_commuters": ("Commuters on the link", table["commuters"]),
    }
    return {
        name: Variable(label, np.where(values == 0, np.nan, values), False)
        for name, (label, values) in listed.items()
    }


def band_names(uplift: pd.DataFrame) -> list[str]:
    """In kilometres."""
    edges = uplift[["from_metres", "to_metres"]].to_numpy() / 1000
    return [f"{low:g}-{high:g}" if np.isfinite(high) else f"over {low:g}" for low, high in edges]


def shown_tables(run: Finished) -> dict[str, list[tuple[str, ...]]]:
    """By heading, a row of names and then the rows."""

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else number(value)

    return {
        heading: [tuple(table), *(tuple(map(cell, row)) for row in table.itertuples(index=False))]
        for heading, table in leading(run.network, 10).items()
    }
