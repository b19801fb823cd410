"""What can be shown of a result's blocks, its scale of colours, and its map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import LogLocator, MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..city.parts.types import BY_BLOCK
from ..city.results import LEVELS, RATIOS

NO_VALUE = (0.72, 0.72, 0.72, 1.0)
TOTAL_LOSS = -100.0  # per cent: no scale of changes goes below it
ROUND_TICKS = MaxNLocator(5, steps=[1, 2, 5, 10])

_FEW_TICKS = MaxNLocator(3, steps=[1, 2, 5, 10])
_LABELS = {
    "workers": "Jobs",
    "traded_workers": "Jobs in the traded sector",
    "job_density": "Jobs per unit of land",
    "resident_density": "Residents per unit of land",
    "commercial_share": "Commercial share of floor space",
}
_FURTHER_CHANGES = ("productivity", "amenity", "floor_space", "expected_income")
_DENSITIES = {"job_density": "workers", "resident_density": "residents"}
# Changes below this many per cent are the solver's rounding, and get no strong colour.
_LEAST_CHANGE = 1e-4
_NEARLY_ALL = 90.0
_THINNEST, _THICKEST = 0.8, 5.0  # points or pixels
_LABEL_GAP = 0.06  # of a map's height
_LONGEST_NAME = 36  # that fits under one map


class Variable(NamedTuple):
    """Levels, or changes in per cent. NaN marks a block that has none, such as no jobs."""

    label: str
    values: np.ndarray
    is_change: bool

    @property
    def colours(self) -> str:
        return "RdBu_r" if self.is_change else "viridis"

    @property
    def known(self) -> np.ndarray:
        return self.values[np.isfinite(self.values)]

    def scale(self) -> Normalize:
        """It leaves out the extremes, since a few blocks would wash out all the others."""
        known = self.known if len(self.known) else np.ones(1)
        if self.is_change:
            limit = max(float(np.quantile(np.abs(known), 0.98)), _LEAST_CHANGE)
            # An arrow at the bar's end would otherwise reach past a total loss.
            limit = max(limit, -TOTAL_LOSS) if limit > _NEARLY_ALL else limit
            return TwoSlopeNorm(0, max(-limit, TOTAL_LOSS), limit)
        low, high = np.quantile(known, [0.02, 0.98])
        if known.min() > 0 and high > 10 * low:
            return LogNorm(low, high)
        margin = 0 if high - low > 1e-6 * abs(high) else 0.01 * abs(high) or 1
        return Normalize(low - margin, high + margin)

    def shades(self) -> np.ndarray:
        """The colour of each value, as a row of red, green, blue and opacity."""
        scale = ScalarMappable(self.scale(), self.colours)
        shades = np.asarray(scale.to_rgba(np.ma.masked_invalid(self.values)))
        shades[~np.isfinite(self.values)] = NO_VALUE
        return shades

    def marks(self) -> list[float]:
        """Round values within the scale, for its legend."""
        scale = self.scale()
        low, high = scale.inverse(0.0), scale.inverse(1.0)
        if isinstance(scale, LogNorm):
            steps = (1.0, 3.0) if high < 200 * low else (1.0,)
            marks = np.asarray(LogLocator(subs=steps, numticks=7).tick_values(low, high))
        elif self.is_change and low == TOTAL_LOSS:  # each half of the bar has its own scale
            marks = np.append([low, low / 2], _FEW_TICKS.tick_values(0, high))
        else:
            marks = np.asarray(ROUND_TICKS.tick_values(low, high))
        return [float(mark) for mark in np.unique(marks) if low <= mark <= high]

    def open_ends(self) -> str:
        """Which ends of the legend stand for more extreme values too, in matplotlib's words."""
        return "max" if self.is_change and self.scale().vmin == TOTAL_LOSS else "both"

    def needs_log_axis(self, line: pd.DataFrame) -> bool:
        wide = line["upper"].max() > 30 * line["lower"].min()
        return bool(isinstance(self.scale(), LogNorm) and wide)

    def text(self, value: float) -> str:
        if self.is_change:
            value = round(value, 7)
            if abs(value) >= 100:
                return f"{value:+,.0f}%"
            return f"{value:+.5g}%" if value else "0%"
        return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.5g}"


def variables(table: pd.DataFrame) -> dict[str, Variable]:
    """Changes first, and then levels, under the names of their columns."""
    if "area" in table:
        table = table.assign(**{name: table[of] / table["area"] for name, of in _DENSITIES.items()})
    kinds = [name.removeprefix("residents_") for name in table if name.startswith("residents_")]
    by_type = {f"{what}_{kind}": (what, f" ({kind})") for kind in kinds for what in BY_BLOCK}
    changes, levels = {}, {}
    for name in table.columns.drop(["name", "area", "x", "y"], errors="ignore"):
        values, stem = table[name].to_numpy(float), name.removesuffix("_ratio")
        what, whose = by_type.get(stem, (stem, ""))
        label = _LABELS.get(what, what.replace("_", " ").capitalize())
        if name != stem:
            changes[name] = Variable(f"Change in {label.lower()}{whose}", 100 * (values - 1), True)
            continue
        # Results hold 0 for the wage of a block without jobs, and so on. A share can really be 0.
        is_share = name == "commercial_share"
        absent = table["workers"] + table["residents"] == 0 if is_share else values == 0
        levels[name] = Variable(label + whose, np.where(absent, np.nan, values), False)
    return changes | levels


def worth_showing(known: dict[str, Variable]) -> dict[str, Variable]:
    """For a report, which each map makes larger: no change that is nil, or follows from others."""

    def is_shown(stem: str, variable: Variable) -> bool:
        is_telling = stem in _FURTHER_CHANGES or stem not in LEVELS
        return stem in RATIOS or (is_telling and (np.abs(variable.known) > _LEAST_CHANGE).any())

    return {
        name: variable
        for name, variable in known.items()
        if not variable.is_change or is_shown(name.removesuffix("_ratio"), variable)
    }


MOST_STOPS = 60  # more would hide the map


def draw_lines(axes: Axes, ends: np.ndarray) -> None:
    """Links, each by its two ends, edged in white to stand out from any colour."""
    if not len(ends):
        return
    for colour, width in (("white", 3.2), ("black", 1.5)):
        axes.add_collection(LineCollection(list(ends), colors=colour, linewidths=width, zorder=2))
    stops = np.unique(ends.reshape(-1, 2), axis=0)
    if len(stops) <= MOST_STOPS:
        axes.plot(*stops.T, "ko", markerfacecolor="white", markersize=4, zorder=3)


def widths(variable: Variable) -> np.ndarray:
    sizes = np.nan_to_num(np.abs(variable.values))
    return _THINNEST + (_THICKEST - _THINNEST) * np.sqrt(sizes / (sizes.max(initial=0) or 1))


def draw_scale_bar(axes: Axes) -> None:
    """In a strip that is added beneath a map in kilometres."""
    low, high = axes.get_ylim()
    axes.set_ylim(bottom=low - 0.09 * max(high - low, np.ptp(axes.get_xlim())))
    most = np.ptp(axes.get_xlim()) / 4
    power = 10.0 ** np.floor(np.log10(most))
    km = power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    text = f"{km:,g} km" if km >= 1 else f"{1000 * km:g} m"
    bar = AnchoredSizeBar(
        axes.transData, km, text, "lower left", frameon=False, fontproperties=FontProperties(size=8)
    )
    axes.add_artist(bar)


def draw_labels(axes: Axes, points: np.ndarray, names: Sequence[str]) -> None:
    """A few names, each with a line to its place. They keep apart, and lean towards the middle."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    shares, floor = (points - low) / (high - low), 0.0
    order = np.argsort(shares[:, 1], kind="stable")
    for above, at in zip(range(len(order) - 1, -1, -1), order, strict=True):
        across, up = shares[at]
        floor = min(max(up + 0.04, floor + _LABEL_GAP), 0.98 - above * _LABEL_GAP)
        axes.annotate(
            printable(names[at]) or "?",
            points[at],
            (across + (0.1 if across < 0.5 else -0.1), floor),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": "0.1", "linewidth": 0.6, "shrinkB": 0},
            bbox={"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.85},
            ha="left" if across < 0.5 else "right",
            va="center",
            fontsize=8,
            parse_math=False,
            zorder=4,
        ).set_in_layout(False)


def printable(name: str) -> str:
    """On one short line. It is empty if the fonts in `rcParams` would draw boxes for it."""
    fonts = [get_font(findfont(FontProperties(family=[each]))) for each in rcParams["font.family"]]
    line = " ".join(name.split())
    if not all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in line):
        return ""
    return line if len(line) <= _LONGEST_NAME else f"{line[: _LONGEST_NAME - 1]}…"


def colour_bar(axes: Axes, variable: Variable) -> None:
    scale, marks = ScalarMappable(variable.scale(), variable.colours), variable.marks()
    ends = variable.open_ends()
    bar = axes.figure.colorbar(scale, ax=axes, location="bottom", shrink=0.85, extend=ends)
    bar.set_ticks(marks, labels=[variable.text(mark) for mark in marks])
    bar.minorticks_off()
