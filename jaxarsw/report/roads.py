"""Maps of roads with traffic. Each direction is drawn on its own right-hand side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ..city.lines import ENDS
from ..transport.traffic.results import Traffic
from .canvas import BLUE, panels
from .maps import Variable, colour_bar, draw_labels, draw_scale_bar, widths

_NEGATIVE, _FAINT = (0.88, 0.13, 0.54, 1.0), (0.85, 0.85, 0.85, 1.0)
_LABELLED, _RANKED = 3, 12


class _ByRoad(Variable):
    """Delays span many powers of ten, and thin pale lines are lost, so the highest are dark."""

    @property
    def colours(self) -> str:
        return "viridis_r"

    def scale(self) -> Normalize:
        scale = super().scale()
        if isinstance(scale, LogNorm):
            scale.vmin = max(scale.inverse(0.0), scale.inverse(1.0) / 100)
        return scale


def traffic(found: Traffic) -> Figure:
    links = found.links.join(found.network.links.filter(ENDS))
    title = f"Traffic between {len(found.ids):,} zones"
    return road_maps(links, road_variables(links), title, found.network.crs is not None)


def road_variables(links: pd.DataFrame, welfare: str = "") -> dict[str, Variable]:
    """Flow, delay and any values. A link that nobody uses has none."""
    shown = {"flow": ("Vehicles in the hour", links["flow"])}
    shown["delay"] = ("Minutes of delay", links["delay"])
    for of, what in (("", "a minute saved"), ("capacity_", "room for a vehicle an hour")):
        if f"{of}money" in links:
            shown[f"{of}value"] = (f"Value of {what}, money", links[f"{of}money"])
        elif f"{of}value" in links:
            shown[f"{of}value"] = (f"Value of {what}, % of {welfare}", 100 * links[f"{of}value"])
    return {
        name: _ByRoad(label, np.where((values == 0) | links["connector"], np.nan, values), False)
        for name, (label, values) in shown.items()
    }


def road_maps(
    links: pd.DataFrame, shown: dict[str, Variable], title: str, is_metres: bool
) -> Figure:
    """Without coordinates, the leading links are ranked instead."""
    ends = links.reindex(columns=ENDS).to_numpy(float).reshape(-1, 2, 2) / 1000
    is_placed = np.isfinite(ends).all(axis=(1, 2))
    names = (links["from_id"].astype(str) + " to " + links["to_id"].astype(str)).to_numpy()
    note = "There is no map, since the roads have no coordinates."
    if is_placed.any():
        note = "Each direction is on its right. Grey links have no value, or are zones' connectors."
        if any((each.known < 0).any() and not each.is_change for each in shown.values()):
            note += " Pink ones have a negative value."
        if not is_placed.all():
            note += f"\n{(~is_placed).sum():,} links have no place, and are left out."
    figure, drawn = panels(len(shown), title, note, size=(4.7, 5.4))
    for axes, variable in zip(drawn, shown.values(), strict=True):
        axes.set_title(variable.label)
        if is_placed.any():
            placed = variable._replace(values=variable.values[is_placed])
            _draw(axes, placed, ends[is_placed], names[is_placed])
            if is_metres:
                draw_scale_bar(axes)
        else:
            top = _highest(variable, _RANKED)[::-1]
            axes.barh(range(len(top)), variable.values[top], color=BLUE)
            axes.set_yticks(range(len(top)), names[top], parse_math=False)
    return figure


def _draw(axes: Axes, variable: Variable, ends: np.ndarray, names: np.ndarray) -> None:
    along = ends[:, 1] - ends[:, 0]
    lengths, span = np.hypot(*along.T), float(np.ptp(ends, axis=(0, 1)).max()) or 1.0
    fineness = float(np.clip(12 * np.median(lengths) / span, 0.45, 1))  # of a dense network's lines
    right = along[:, ::-1] * [1, -1] / np.where(lengths > 0, lengths, 1)[:, None]
    ends = ends + (0.009 * fineness * span * right)[:, None]
    is_negative = (variable.values < 0) & (not variable.is_change)  # a change has a scale for both
    scaled = variable._replace(values=np.where(is_negative, np.nan, variable.values))
    colours = scaled.shades()
    colours[np.isnan(variable.values)], colours[is_negative] = _FAINT, _NEGATIVE
    order = np.argsort(np.nan_to_num(np.abs(variable.values)), kind="stable")
    thickness = 0.8 * fineness * widths(variable)[order]
    if variable.is_change:  # or the links that stay as they were would be white
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.4, zorder=3))
    axes.add_collection(
        LineCollection(list(ends[order]), colors=colours[order], linewidths=thickness)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    sizes = np.abs(variable.values) if variable.is_change else variable.values
    top = _highest(variable._replace(values=sizes), _LABELLED)
    draw_labels(axes, ends[top].mean(axis=1), list(names[top]))
    if len(scaled.known):
        colour_bar(axes, scaled)


def _highest(variable: Variable, count: int) -> np.ndarray:
    return pd.Series(variable.values).dropna().nlargest(count).index.to_numpy()
