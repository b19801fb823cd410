"""Figures that show how the data identify an estimate (supplement A.5.5)."""

import math
import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..city.estimable import IN_LOGS
from ..errors import InputError
from ..estimation.gmm.conditions import SPILLOVERS
from ..estimation.gmm.inference.sandwich import Z95
from ..estimation.gmm.printing import symbol
from ..estimation.gmm.results import MEANINGS, Estimate
from .canvas import BLUE, RED, Picture, panels

_KINDS = ("residuals", "profiles", "contours", "correlogram")
_HELD = "Other parameters stay at the estimate.\nAlong a decay, the objective is interpolated."
_LINES = {"weaker": ("#2a8a5c", ":"), "stronger": ("#c46a00", "--")}
_POINTS_EACH_WAY = 24
_ERRORS_EACH_WAY = 4
STRENGTHS = {"weaker": 0.9, "stronger": 1.1}  # factors on lambda and eta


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
    note = f"Red: the estimate and its 95% interval. {_HELD}"
    figure, drawn = panels(
        len(grids), "The objective, one parameter at a time", note, 2, (4.7, 2.8)
    )
    for axes, grid in zip(drawn, grids, strict=True):
        name = str(grid.index.name)
        value, (low, high) = getattr(fit.params, name), fit.intervals().loc[name]
        axes.plot(grid.index, _visible(grid), color=BLUE)
        axes.set(xlabel=_label(name), ylabel="Objective", yscale="log", xlim=axes.get_xlim())
        axes.axvline(value, color=RED, linewidth=1)
        if math.isfinite(fit.standard_errors[name]):
            axes.axvspan(
                *np.clip([low, high], *axes.get_xlim()), color=RED, alpha=0.15, linewidth=0
            )
        axes.set_title(
            textwrap.fill(fit.flags.get(name, ""), 60), color=RED, fontsize=9, parse_math=False
        )
    return figure


def _contours(fit: Estimate, grids: list[pd.Series]) -> Figure:
    if not grids:
        return _blank("No contours: no spillover has both its strength and its decay free.")
    note = f"Red: the estimate. {_HELD}"
    figure, drawn = panels(len(grids), "The objective, by strength and decay", note, 2, (4.7, 4.6))
    for axes, grid in zip(drawn, grids, strict=True):
        strength, decay = map(str, grid.index.names)
        table = _visible(grid).unstack(strength)
        levels = np.geomspace(table.min(axis=None), 1.001 * table.max(axis=None), 15)
        lines = (table.columns, table.index, table.to_numpy(), levels)
        filled = axes.contourf(*lines, norm=LogNorm(), cmap="Blues")
        axes.contour(*lines, colors="0.3", linewidths=0.3)
        point = getattr(fit.params, strength), getattr(fit.params, decay)
        axes.plot(*point, "+", color=RED, markersize=12, markeredgewidth=2, clip_on=False)
        axes.set(xlabel=_label(strength), ylabel=_label(decay))
        bar = figure.colorbar(filled, ax=axes, label="Objective")
        bar.set_ticks(levels[::2].tolist(), labels=[f"{float(f'{x:.3g}'):,g}" for x in levels[::2]])
        bar.minorticks_off()
    return figure


def _residuals(moments: pd.DataFrame) -> Figure:
    groups = list(moments.groupby(["episode", "side"], sort=False))
    if not groups:
        return _blank("No residuals by distance: the study has no distance cells.")
    note = "Relative to the mean change. Bands are 1.96 standard errors each way."
    figure, drawn = panels(
        len(groups), "Changes in fundamentals, by distance cell", note, 2, (4.7, 3.2)
    )
    for axes, ((episode, side), cells) in zip(drawn, groups, strict=True):
        distance, mean = cells["distance"], cells["mean_residual"]
        margin = Z95 * cells["residual_error"]
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.fill_between(distance, mean - margin, mean + margin, color=BLUE, alpha=0.2, lw=0)
        axes.plot(distance, mean, "o-", color=BLUE, markersize=3, linewidth=1, label="Estimate")
        for name, (colour, style) in _LINES.items():
            if cells[name].notna().all():
                label = f"{STRENGTHS[name]:g} {symbol(SPILLOVERS[str(side)][0])}"
                axes.plot(distance, cells[name], style, color=colour, label=label)
        axes.legend(fontsize=9, frameon=False, ncols=3)
        axes.set(xlabel="Mean distance in the cell", ylabel="Mean change in logs")
        axes.set_title(f"{episode}, {side}", parse_math=False)
    return figure


def _correlogram(fit: Estimate) -> Figure:
    groups, facts = list(fit.correlogram().groupby("side", sort=False)), fit.summary()
    if not groups:
        return _blank("No correlogram: it needs an episode, x and y, and the corrected procedure.")
    note = "Independent residuals stay in the grey band 95% of the time."
    figure, drawn = panels(
        len(groups), "Correlation of residuals, by distance apart", note, 2, (4.7, 3.2)
    )
    cutoffs = {"Cutoff": (facts["conley"], "0.3"), "Suggested": (facts["suggested_conley"], RED)}
    for axes, (side, bands) in zip(drawn, groups, strict=True):
        metres, margin = bands["metres"], Z95 * bands["standard_error"]
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.fill_between(metres, -margin, margin, color="0.5", alpha=0.2, lw=0)
        axes.plot(metres, bands["correlation"], "o-", color=BLUE, markersize=3, label="Residuals")
        for label, (cutoff, colour) in cutoffs.items():
            if cutoff:
                axes.axvline(cutoff, color=colour, linestyle="--", label=f"{label}, {cutoff:,g} m")
        axes.legend(fontsize=9)
        axes.set(xlabel="Metres between two blocks", ylabel="Correlation", xlim=0, title=side)
    return figure


def _blank(reason: str) -> Figure:
    figure = Picture(figsize=(7, 1))
    figure.text(0.5, 0.5, reason, ha="center", va="center", parse_math=False)
    return figure


def _label(name: str) -> str:
    return f"{MEANINGS[name]} ({symbol(name)})"


def _visible(objective: pd.Series) -> pd.Series:
    """An exact fit has an objective of zero, which a log scale cannot show."""
    return objective.clip(lower=max(1e-7 * objective.max(), 1e-300))


class Landscape(NamedTuple):
    """Each series is the last step's objective, indexed by the parameters that move."""

    profiles: list[pd.Series]  # one for each free parameter
    contours: list[pd.Series]  # one for each spillover whose strength and decay are both free
    cells: pd.DataFrame  # the cells' moments, and their mean residuals at the other STRENGTHS


def landscape(fit: Estimate) -> Landscape:
    """Parameters that do not move stay at the estimate."""
    if fit.workings.surface is None:
        raise InputError(
            "A saved estimate keeps no data, so its objective cannot be drawn. Estimate again, "
            'or use plot("residuals").'
        )
    groups: list[tuple[str, ...]] = [(name,) for name in fit.free]
    groups += [pair for pair in SPILLOVERS.values() if set(pair) <= set(fit.free)]
    grids = [pd.MultiIndex.from_product([_axis(fit, n) for n in g], names=g) for g in groups]
    centre = pd.Series(np.asarray(fit.workings.step.minima.point), fit.free)
    points = [grid.to_frame().reindex(columns=centre.index).fillna(centre) for grid in grids]
    is_strength = np.isin(fit.free, [strength for strength, _ in SPILLOVERS.values()])
    scaled = [np.where(is_strength, factor * centre, centre) for factor in STRENGTHS.values()]

    moments = fit.workings.surface.in_numpy().moments_at(np.vstack([*points, *scaled]))
    moments = moments[:, : len(fit.workings.moments)]
    *parts, others = np.split(moments, np.cumsum([len(grid) for grid in grids]))
    weights = np.asarray(fit.workings.step.weights)
    series = [
        pd.Series(np.sum((part @ weights.T) ** 2, axis=1), _in_levels(grid))
        for grid, part in zip(grids, parts, strict=True)
    ]
    return Landscape(series[: len(fit.free)], series[len(fit.free) :], _cells(fit, others))


def _cells(fit: Estimate, others: np.ndarray) -> pd.DataFrame:
    table = fit.moments()
    table["blocks"] = table["blocks"].where(table["distance"].notna())
    share = table["blocks"] / table.groupby(["episode", "side"])["blocks"].transform("sum")
    moved = table["side"].isin([side for side, pair in SPILLOVERS.items() if pair[0] in fit.free])
    for name, moments in zip(STRENGTHS, others, strict=True):
        table[name] = (moments / share).where(moved)
    return table.dropna(subset="distance")


def _in_levels(grid: pd.MultiIndex) -> pd.Index:
    frame = grid.to_frame(index=False)
    levels = frame.assign(**{name: np.exp(frame[name]) for name in frame if name in IN_LOGS})
    return levels.set_index(list(frame)).index


def _axis(fit: Estimate, name: str) -> np.ndarray:
    """Points on both sides of the estimate, as far as the tables hold. They crowd near it."""
    assert fit.workings.box is not None
    at = fit.free.index(name)
    centre, error = float(fit.workings.step.minima.point[at]), fit.standard_errors[name]
    if name in IN_LOGS:
        least, most, error = math.log(2), math.log(8), error / math.exp(centre)
    else:
        least, most = max(abs(centre) / 2, 0.01), math.inf
    reach = np.fmax(least, np.minimum(_ERRORS_EACH_WAY * error, most))
    down = min(reach, centre - float(fit.workings.box.low[at]))
    up = min(reach, float(fit.workings.box.high[at]) - centre)
    shares = np.linspace(0, 1, _POINTS_EACH_WAY + 1)[1:] ** 1.5
    # On a bound, one side repeats the estimate.
    return np.unique(centre + np.concatenate([-down * shares, [0], up * shares]))
