"""The figure of an account of incidence: bars for who gains, and maps by home zone."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..analysis.incidence import GAIN, MIX, Incidence
from ..io.results.finished import Finished
from ..result import Shapes
from .blocks import draw_blocks
from .canvas import BLUE, RED, Picture
from .geometry import Geometry, geometry_of
from .maps import Variable, colour_bar, draw_lines

_COLUMNS = 4
_GAINS = "Gain of those who stay put, by home zone"
_MIX = "Change in each type's share of residents, in percentage points"


class _Points(Variable):
    def text(self, value: float) -> str:
        return super().text(value).removesuffix("%")


def zone_variables(result: Incidence) -> dict[str, Variable]:
    """What can be mapped, under the names of the columns of `zones`."""
    labels = {GAIN: "Gain of those who stay put"}
    labels |= {f"{GAIN}_{name}": f"Gain of those who stay put: {name}" for name in result.types}
    found = {n: Variable(label, result.zones[n].to_numpy(), True) for n, label in labels.items()}
    for name in result.types:
        column, label = f"{MIX}_{name}", f"Change in share of residents, in points: {name}"
        found[column] = _Points(label, result.zones[column].to_numpy(), True)
    return found


def plot(result: Incidence, shapes: Shapes | None = None, maps: bool = True) -> Figure:
    title, texts, notes = result.printed()
    geometry = geometry_of(Finished.of(result), shapes)
    groups = _groups(result) if maps and geometry.placed.any() else []
    heights = [1.9 + 0.3 * len(texts) + 0.15 * len(notes), *_heights(groups)]
    figure = Picture(figsize=(11, sum(heights)), layout="constrained")
    top, *rest = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    top.suptitle(title, fontsize=14)
    top.supxlabel(textwrap.fill(" ".join(notes), 150), fontsize=9)
    _draw_account(top, result, texts)
    for part, group in zip(rest, groups, strict=True):
        _draw_maps(part, *group, geometry)
    return figure


def maps_by_type(result: Incidence, geometry: Geometry) -> Figure:
    """The maps of `plot` alone."""
    groups = _groups(result)
    heights = _heights(groups)
    figure = Picture(figsize=(11, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    for part, group in zip(parts, groups, strict=True):
        _draw_maps(part, *group, geometry)
    return figure


def _groups(result: Incidence) -> list[tuple[Variable, list[str]]]:
    """The values of the maps that share a scale, end to end, with their titles."""
    several = list(result.types) if len(result.types) > 1 else []
    gains = result.zones[[GAIN, *(f"{GAIN}_{name}" for name in several)]].to_numpy().T.ravel()
    groups = [(Variable(_GAINS, gains, True), ["Everyone" if several else "", *several])]
    if several:
        mix = result.zones[[f"{MIX}_{name}" for name in several]].to_numpy().T.ravel()
        groups.append((_Points(_MIX, mix, True), several))
    return groups


def _heights(groups: list[tuple[Variable, list[str]]]) -> list[float]:
    return [0.4 + 3.8 * math.ceil(len(titles) / _COLUMNS) for _, titles in groups]


def _draw_account(figure: SubFigure, result: Incidence, texts: pd.DataFrame) -> None:
    titles = {"percent": "Change in utility, or in rents"}
    if result.has_money:
        titles["money"] = "Gain in money"
    else:
        titles["percent_of_pay"] = "Gain over all pay"
    drawn = figure.subplots(1, 2, sharey=True)
    for axes, (column, title) in zip(drawn, titles.items(), strict=True):
        # Smaller changes are the solver's rounding, which the scale would magnify.
        is_real = result.account["percent_of_pay" if column == "money" else column].abs() > 1e-6
        _draw_bars(axes, result.account[column].where(is_real, 0), texts[column])
        axes.set_title(title)
    labels = [textwrap.fill(name, 30, max_lines=2) for name in texts.index]
    drawn[0].set_yticks(range(len(labels)), labels, parse_math=False)
    drawn[0].invert_yaxis()


def _draw_bars(axes: Axes, values: pd.Series, texts: pd.Series) -> None:
    """Gains are red and losses blue, as on the maps. The last bar is the total."""
    colours = [*np.where(values > 0, RED, BLUE)[:-1], "0.35"]
    axes.bar_label(axes.barh(range(len(values)), values, 0.7, color=colours), texts, padding=4)
    axes.axvline(0, color="0.3", linewidth=0.8)
    low, high = min(values.min(), 0), max(values.max(), 0)
    room = 0.45 * (high - low) or 1
    axes.set(xticks=[], xlim=(low - room * (1 if low else 0.05), high + room))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _draw_maps(figure: SubFigure, pooled: Variable, titles: list[str], geometry: Geometry) -> None:
    """On one scale, so that types can be compared."""
    figure.suptitle(pooled.label, fontsize=13)
    rows, columns = math.ceil(len(titles) / _COLUMNS), min(len(titles), _COLUMNS)
    shades = np.split(pooled.shades(), len(titles))
    margin = int(columns == 1)  # so that the legend of a single map is no wider than the map
    for at, (title, colours) in enumerate(zip(titles, shades, strict=True), 1):
        axes = figure.add_subplot(rows, columns + 2 * margin, at + margin)
        axes.set_title(title, parse_math=False)
        draw_blocks(axes, colours, geometry)
        draw_lines(axes, geometry.lines)
        colour_bar(axes, pooled)
