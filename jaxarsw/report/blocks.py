"""The figure of `result.plot()`: maps, and gradients by distance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, NullFormatter

from ..errors import InputError
from ..io.results.finished import Finished
from ..result import Result, Shapes
from .canvas import BLUE, Picture
from .geometry import Geometry, geometry_of
from .headlines import title
from .maps import TOTAL_LOSS, Variable, colour_bar, draw_lines, draw_scale_bar, printable, variables
from .profiles import BAND_NOTE, Centre, axis_label, find_centre, profile

_CHANGES = ("floor_price_ratio", "residents_ratio", "workers_ratio")
_LEVELS = ("floor_price", "productivity", "amenity")
_WITHOUT_PRICES = ("wage", "workers", "residents")


def plot(
    result: Result, names: Sequence[str], shapes: Shapes | None, centre: object, lines: object
) -> Figure:
    run = Finished.of(result)
    return maps_of(run, names, geometry_of(run, shapes, lines=lines), centre)


def maps_of(run: Finished, names: Sequence[str], geometry: Geometry, centre: object) -> Figure:
    known = variables(run.table)
    names = names or next(each for each in (_CHANGES, _LEVELS, _WITHOUT_PRICES) if each[0] in known)
    unknown = [name for name in names if not isinstance(name, str) or name not in known]
    if unknown:
        raise InputError(f"There is no variable {unknown[0]!r}. Use {', '.join(known)}.")
    middle = find_centre(run.table, geometry, centre)

    heights = [1.0] if middle is None else [1.7, 1.0]
    size = (max(7, 4.4 * len(names)), 1.2 + 2.7 * sum(heights))
    figure = Picture(figsize=size, layout="constrained")
    figure.suptitle(title(run), fontsize=14, parse_math=False)
    panels = figure.subplots(len(heights), len(names), squeeze=False, height_ratios=heights)
    for column, name in zip(panels.T, names, strict=True):
        column[0].set_title(known[name].label, parse_math=False)
        if middle is not None:
            draw_map(column[0], known[name], geometry)
            column[0].plot(*middle.point, "P", color="black", markeredgecolor="white", markersize=8)
            if "name" in run.table:
                name_extremes(column[0], known[name], geometry, run.table["name"])
        _draw_profile(column[-1], known[name], middle)
    figure.supxlabel(_caption(geometry), fontsize=9)
    return figure


def draw_map(axes: Axes, variable: Variable, geometry: Geometry) -> None:
    draw_blocks(axes, variable.shades(), geometry)
    draw_lines(axes, geometry.lines)
    colour_bar(axes, variable)


def draw_blocks(axes: Axes, colours: np.ndarray, geometry: Geometry, edged: bool = True) -> None:
    outlined = np.array([bool(rings) for rings in geometry.rings])
    dots, width = geometry.placed & ~outlined, 2 * geometry.radius
    paths = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        for rings in geometry.rings
        if rings
    ]
    # An edge keeps pale blocks apart from the page, but would hide small ones.
    edge = edged * min(0.3, 200 / len(colours))
    discs = EllipseCollection(width, width, 0, units="xy", facecolors=colours[dots])
    discs.set(offsets=geometry.points[dots], offset_transform=axes.transData)
    for shapes in (discs, PathCollection(paths, facecolors=colours[outlined])):
        shapes.set(edgecolors="0.5", linewidths=edge)
        axes.add_collection(shapes, autolim=False)
    across, up = geometry.bounds.T
    axes.set(xlim=across, ylim=up, aspect="equal")
    axes.set_axis_off()
    if geometry.has_unit:
        draw_scale_bar(axes)


def name_extremes(axes: Axes, variable: Variable, geometry: Geometry, names: pd.Series) -> None:
    """Mark the highest block and the lowest, and name them beneath the map."""
    values = np.where(geometry.placed, variable.values, np.nan)
    if np.isnan(values).all() or np.isclose(np.nanmin(values), np.nanmax(values), atol=1e-6):
        return
    lines = []
    for marker, sign, at in (("^", "▲", np.nanargmax(values)), ("v", "▼", np.nanargmin(values))):
        axes.plot(*geometry.points[at], marker, color="black", markeredgecolor="white")
        name = printable(names.iloc[at]) or printable(str(names.index[at]))
        value = float(f"{values[at]:.3g}") if variable.is_change else values[at]
        lines.append(f"{sign} {name}: {variable.text(value)}")
    key = axes.text(0.5, -0.015, "\n".join(lines), fontsize=9, parse_math=False)
    key.set(transform=axes.transAxes, ha="center", va="top")


def _draw_profile(axes: Axes, variable: Variable, centre: Centre | None) -> None:
    line = profile(variable.values, centre)
    axes.fill_between(line["at"], line["lower"], line["upper"], color=BLUE, alpha=0.2, lw=0)
    axes.plot(line["at"], line["median"], "o-", color=BLUE, markersize=2.5)
    if variable.is_change:
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], TOTAL_LOSS))
    if variable.needs_log_axis(line):
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: variable.text(value)))
    axes.set_xlim(left=0)
    axes.set_xlabel(axis_label(centre), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _caption(geometry: Geometry) -> str:
    if not geometry.placed.any():
        lines = ["There is no map, since the blocks have no x and y, and no shapes were given."]
    else:
        new = " New lines are black." * bool(len(geometry.lines))
        lines = [f"The cross is the centre.{new} Grey blocks have no value.", BAND_NOTE]
        absent = int((~geometry.placed).sum())
        if absent:
            lines.append(f"{absent:,} blocks have no place, and are left out.")
    return "\n".join(lines)
