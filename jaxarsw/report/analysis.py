"""Figures of a model's fit, scenarios, a decomposition, stability and the 2010 model's estimate."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..analysis.best_policy import BestPolicy
from ..analysis.decomposition import PARTS, Decomposition
from ..analysis.fit import BAND_ROWS, BANDS, COMPARED, ModelFit
from ..analysis.scenarios import Scenarios
from ..analysis.stability import Stability
from ..city.parts.core import welfare_of
from ..city.parts.types import TOTALS
from ..io.results.finished import check_finished
from ..model_2010.least_change import LeastChange
from .canvas import BLUE, ORANGE, RED, panels

_COLOURS = {"observed": ORANGE, "fitted": BLUE}
_TITLES = COMPARED | {"flows": "Commuters, by pair with any"}


def model_fit(fit: ModelFit) -> Figure:
    groups = {name: fit.points[fit.points.variable == name] for name in COMPARED}
    groups = {name: points for name, points in groups.items() if len(points)}
    figure, (first, *others) = panels(1 + len(groups), "", size=(3.4, 3.5))
    _draw_bands(first, fit.table.reindex(BAND_ROWS)[list(_COLOURS)].dropna(axis=1, how="all"))
    for axes, (name, points) in zip(others, groups.items(), strict=True):
        _draw_points(axes, points)
        axes.set_title(_TITLES[name])
    return figure


def _draw_bands(axes: Axes, shares: pd.DataFrame) -> None:
    places, width = np.arange(len(BANDS)), 0.8 / max(len(shares.columns), 1)
    for at, name in enumerate(shares):
        style = {"color": _COLOURS[name], "label": name.capitalize()}
        axes.bar(places - 0.4 + at * width, shares[name], width, align="edge", **style)
    labels = [band.replace(" to ", "–").replace("under ", "<") for band in BANDS]
    axes.set_xticks(places, [label.replace(" or more", "+") for label in labels], fontsize=8.5)
    axes.set(title="Commutes by time", xlabel="Minutes, one way", ylabel="% of commuters")
    axes.legend(frameon=False)


def _draw_points(axes: Axes, points: pd.DataFrame) -> None:
    values = points[["observed", "fitted"]].to_numpy(float)
    # A few distant pairs have fitted flows so small that they would squeeze all others.
    low = max(values.min(), values[:, 0].min() / 1000) / 1.1
    limits, many = (low, 1.1 * values.max()), len(values) > 500
    size, alpha = (5, 0.25) if many else (14, 0.7)
    observed, fitted = values.clip(1.05 * low).T
    axes.scatter(observed, fitted, size, color=BLUE, alpha=alpha, linewidths=0)
    axes.plot(limits, limits, color="0.3", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set(xlabel="Observed", ylabel="Fitted", box_aspect=1)
    span = limits[1] / limits[0]
    if span > 100:
        return  # powers of ten are enough
    for axis in (axes.xaxis, axes.yaxis):
        logs = LogLocator(subs=(1.0, 3.0), numticks=6)
        axis.set_major_locator(logs if span > 10 else MaxNLocator(4))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())


def scenarios(result: Scenarios) -> Figure:
    table, welfare = result.to_frame(), result.ranked_by.removesuffix("_ratio")
    note = "Orange scenarios tip, or spillovers dominate them: their changes are not the shock's."
    doubtful = table["tipped"] | table["spillovers_dominate"]
    title = f"Scenarios by {welfare}, {result.closure} city"
    titles = {welfare: welfare.title(), "floor_price": "Floor prices", "wage": "Mean wage"}
    titles |= {f"{welfare}_{name}": _outcome_title(f"{welfare}_{name}") for name in result.types}
    figure, drawn = panels(len(titles), title, note if doubtful.any() else "")
    firsts = [axes for axes in drawn if axes.get_position().x0 == drawn[0].get_position().x0]
    figure.set_size_inches(11, 0.6 + len(firsts) * (1.2 + 0.32 * len(table)))
    rows, colours = np.arange(len(table)), np.where(doubtful, ORANGE, BLUE)
    for axes, (name, heading) in zip(drawn, titles.items(), strict=True):
        # Smaller changes are the solver's rounding, which the scale would magnify.
        changes = (100 * (table[f"{name}_ratio"] - 1)).round(6)
        axes.barh(rows, changes.fillna(0), 0.7, color=list(colours))
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.locator_params(axis="x", nbins=5)
        axes.set_title(heading, parse_math=False)
        axes.set(xlabel="Change, %", yticks=[], ylim=(len(table) - 0.4, -0.6))
    labels = [
        textwrap.fill(name, 40, max_lines=2) + ("" if converged else " (failed)")
        for name, converged in table["converged"].items()
    ]
    for axes in firsts:
        axes.set_yticks(rows, labels, parse_math=False)
    return figure


def best_policy(best: BestPolicy) -> Figure:
    note = "Each dot is a full solve, and the red one is the best. Dashed lines are the bounds."
    figure, drawn = panels(len(best.table), "The policies that were tried", note)
    tried = best.history.to_numpy()
    for at, (axes, (name, row)) in enumerate(zip(drawn, best.table.iterrows(), strict=True)):
        axes.plot(tried[:, at], 100 * tried[:, -1], "o", color=BLUE, markersize=5)
        axes.plot(row["value"], 100 * best.gain, "o", color=RED, markersize=8)
        for bound in row[["lower", "upper"]]:
            axes.axvline(bound, color="0.3", linewidth=0.8, linestyle="--")
        axes.set_xlabel(_words(str(name)), parse_math=False)
        axes.set_ylabel(f"Weighted change in {welfare_of(best.result)}, %")
    return figure


_MOST_BLOCKS = 12


def decomposition(result: Decomposition) -> Figure:
    check_finished(result)
    # Smaller changes are the solver's rounding, which a panel of its own would magnify.
    table = (100 * result.to_frame()).round(6)
    outcomes = [name for name in result.outcomes if table.loc[name].any(axis=None)] or ["utility"]
    figure, drawn = panels(len(outcomes), "Where the effects come from")
    rows, height = np.arange(len(PARTS)), 0.8 / len(result.closures)
    for axes, outcome in zip(drawn, outcomes, strict=True):
        for at, (closure, changes) in enumerate(table.loc[outcome].items()):
            colour, label = BLUE if closure == "closed" else ORANGE, f"{closure.title()} city"
            axes.barh(
                rows - 0.4 + at * height, changes, height, align="edge", color=colour, label=label
            )
        axes.set_yticks(rows, map(_words, PARTS))
        axes.invert_yaxis()
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.locator_params(axis="x", nbins=5)
        axes.set_title(_outcome_title(outcome), parse_math=False)
        axes.set_xlabel("Change in logs, times 100")
    figure.legend(*drawn[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _outcome_title(name: str) -> str:
    """A type's name stays as it was written."""
    outcome, _, kind = name.partition("_")
    return f"{outcome.title()} of {kind}" if kind and outcome in TOTALS else _words(name)


def stability(report: Stability) -> Figure:
    figure, (rates, blocks) = panels(2, "Stability", "An equilibrium is stable below zero.")
    found = report.to_frame()["eigenvalue"].rename(lambda number: f"Equilibrium {number}")
    before = report.eigenvalue_before
    values = ({} if before is None else {"Before the shock": before}) | found.to_dict()
    colours = [BLUE if value < 0 else RED for value in values.values()]
    rates.barh(list(values), list(values.values()), 0.5, color=colours)
    rates.axvline(0, color="0.3", linewidth=0.8)
    rates.use_sticky_edges = False
    rates.set(xlabel="Leading eigenvalue", ylim=(len(values), -1))
    largest = 100 * report.mode.nlargest(_MOST_BLOCKS)
    blocks.barh(range(len(largest)), largest, color=BLUE)
    blocks.set_yticks(range(len(largest)), map(str, largest.index), parse_math=False)
    blocks.set(xlabel="Share of the push that fades most slowly, %", ylabel="Block")
    blocks.invert_yaxis()
    return figure


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def least_change(fit: LeastChange) -> Figure:
    figure, drawn = panels(len(fit.changes.columns), "Changes in fundamentals between the dates")
    for axes, name in zip(drawn, fit.changes.columns, strict=True):
        axes.hist(fit.changes[name].dropna(), bins=30, color=BLUE)
        axes.locator_params(axis="x", nbins=5)
        axes.set(title=_words(name), xlabel="Change in logs, less the mean change", ylabel="Blocks")
    return figure
