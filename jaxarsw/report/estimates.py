"""Figures that show how the data identify an estimate (supplement A.5.5)."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..errors import InputError
from ..estimation.gmm.free import SPILLOVERS
from ..estimation.gmm.inference.sandwich import Z95
from ..estimation.gmm.landscape import STRENGTHS, landscape
from ..estimation.gmm.printing import symbol
from ..estimation.gmm.results import MEANINGS, Estimate
from .maps import Picture

_KINDS = ("residuals", "profiles", "contours", "correlogram")
_BLUE, _RED = "#1f5f99", "#c8372d"
_HELD = "Other parameters stay at the estimate.\nAlong a decay, the objective is interpolated."
_LINES = {"weaker": ("#2a8a5c", ":"), "stronger": ("#c46a00", "--")}


def figures(fit: Estimate) -> dict[str, Figure]:
    """The figures by their kind. One with nothing to show says so."""
    profiles, contours, cells = landscape(fit)
    return {
        "profiles": _profiles(fit, profiles),
        "contours": _contours(fit, contours),
        "residuals": _residuals(cells),
        "correlogram": _correlogram(fit),
    }


def figure(fit: Estimate, kind: str) -> Figure:
    """One of the `figures`. A saved estimate has no objective, and fewer lines of residuals."""
    if kind not in _KINDS:
        raise InputError(f"kind is {kind!r}, but must be {' or '.join(map(repr, _KINDS))}.")
    if kind == "correlogram":
        return _correlogram(fit)
    if kind == "residuals" and fit.workings.surface is None:
        cells = fit.moments().dropna(subset="distance")
        return _residuals(cells.assign(**dict.fromkeys(_LINES, math.nan)))
    return figures(fit)[kind]


def _profiles(fit: Estimate, grids: list[pd.Series]) -> Figure:
    figure, panels = _panels(len(grids), 2, 2.8, "The objective, one parameter at a time")
    for axes, grid in zip(panels, grids, strict=True):
        name = str(grid.index.name)
        value, (low, high) = getattr(fit.params, name), fit.intervals().loc[name]
        axes.plot(grid.index, _visible(grid), color=_BLUE)
        axes.set(xlabel=_label(name), ylabel="Objective", yscale="log", xlim=axes.get_xlim())
        axes.axvline(value, color=_RED, linewidth=1)
        if math.isfinite(fit.standard_errors[name]):
            axes.axvspan(
                *np.clip([low, high], *axes.get_xlim()), color=_RED, alpha=0.15, linewidth=0
            )
        axes.set_title(
            textwrap.fill(fit.flags.get(name, ""), 60), color=_RED, fontsize=9, parse_math=False
        )
    figure.supxlabel(f"Red: the estimate and its 95% interval. {_HELD}", fontsize=10)
    return figure


def _contours(fit: Estimate, grids: list[pd.Series]) -> Figure:
    if not grids:
        return _blank("No contours: no spillover has both its strength and its decay free.")
    figure, panels = _panels(len(grids), 2, 4.6, "The objective, by strength and decay")
    for axes, grid in zip(panels, grids, strict=True):
        strength, decay = map(str, grid.index.names)
        table = _visible(grid).unstack(strength)
        levels = np.geomspace(table.min(axis=None), 1.001 * table.max(axis=None), 15)
        lines = (table.columns, table.index, table.to_numpy(), levels)
        filled = axes.contourf(*lines, norm=LogNorm(), cmap="Blues")
        axes.contour(*lines, colors="0.3", linewidths=0.3)
        point = getattr(fit.params, strength), getattr(fit.params, decay)
        axes.plot(*point, "+", color=_RED, markersize=12, markeredgewidth=2, clip_on=False)
        axes.set(xlabel=_label(strength), ylabel=_label(decay))
        bar = figure.colorbar(filled, ax=axes, label="Objective")
        bar.set_ticks(levels[::2].tolist(), labels=[f"{float(f'{x:.3g}'):,g}" for x in levels[::2]])
        bar.minorticks_off()
    figure.supxlabel(f"Red: the estimate. {_HELD}", fontsize=10)
    return figure


def _residuals(moments: pd.DataFrame) -> Figure:
    groups = list(moments.groupby(["episode", "side"], sort=False))
    if not groups:
        return _blank("No residuals by distance: the study has no distance cells.")
    figure, panels = _panels(len(groups), 2, 3.2, "Changes in fundamentals, by distance cell")
    for axes, ((episode, side), cells) in zip(panels, groups, strict=True):
        distance, mean = cells["distance"], cells["mean_residual"]
        margin = Z95 * cells["residual_error"]
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.fill_between(distance, mean - margin, mean + margin, color=_BLUE, alpha=0.2, lw=0)
        axes.plot(distance, mean, "o-", color=_BLUE, markersize=3, linewidth=1, label="Estimate")
        for name, (colour, style) in _LINES.items():
            if cells[name].notna().all():
                label = f"{STRENGTHS[name]:g} {symbol(SPILLOVERS[str(side)][0])}"
                axes.plot(distance, cells[name], style, color=colour, label=label)
        axes.legend(fontsize=9, frameon=False, ncols=3)
        axes.set(xlabel="Mean distance in the cell", ylabel="Mean change in logs")
        axes.set_title(f"{episode}, {side}", parse_math=False)
    note = "Relative to the mean change. Bands are 1.96 standard errors each way."
    figure.supxlabel(note, fontsize=10)
    return figure


def _correlogram(fit: Estimate) -> Figure:
    groups, facts = list(fit.correlogram().groupby("side", sort=False)), fit.summary()
    if not groups:
        return _blank("No correlogram: it needs an episode, x and y, and the corrected procedure.")
    figure, panels = _panels(len(groups), 2, 3.2, "Correlation of residuals, by distance apart")
    cutoffs = {"Cutoff": (facts["conley"], "0.3"), "Suggested": (facts["suggested_conley"], _RED)}
    for axes, (side, bands) in zip(panels, groups, strict=True):
        metres, margin = bands["metres"], Z95 * bands["standard_error"]
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.fill_between(metres, -margin, margin, color="0.5", alpha=0.2, lw=0)
        axes.plot(metres, bands["correlation"], "o-", color=_BLUE, markersize=3, label="Residuals")
        for label, (cutoff, colour) in cutoffs.items():
            if cutoff:
                axes.axvline(cutoff, color=colour, linestyle="--", label=f"{label}, {cutoff:,g} m")
        axes.legend(fontsize=9)
        axes.set(xlabel="Metres between two blocks", ylabel="Correlation", xlim=0, title=side)
    figure.supxlabel("Independent residuals stay in the grey band 95% of the time.", fontsize=10)
    return figure


def _panels(count: int, columns: int, height: float, title: str) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(3 + 4 * columns, 0.8 + height * rows), layout="constrained")
    figure.suptitle(title, fontsize=14)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _blank(reason: str) -> Figure:
    figure = Picture(figsize=(7, 1))
    figure.text(0.5, 0.5, reason, ha="center", va="center", parse_math=False)
    return figure


def _label(name: str) -> str:
    return f"{MEANINGS[name]} ({symbol(name)})"


def _visible(objective: pd.Series) -> pd.Series:
    """An exact fit has an objective of zero, which a log scale cannot show."""
    return objective.clip(lower=max(1e-7 * objective.max(), 1e-300))
