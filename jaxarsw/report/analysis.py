"""Figures of a decomposition, and of a report on stability."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.decomposition import OUTCOMES, PARTS, Decomposition
from ..analysis.stability import Stability
from ..io.results.finished import check_finished
from .canvas import BLUE, ORANGE, RED, panels

_MOST_BLOCKS = 12


def decomposition(result: Decomposition) -> Figure:
    check_finished(result)
    # Smaller changes are the solver's rounding, which a panel of its own would magnify.
    table = (100 * result.to_frame()).round(6)
    outcomes = [name for name in OUTCOMES if table.loc[name].any(axis=None)] or ["utility"]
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
        axes.set(title=_words(outcome), xlabel="Change in logs, times 100")
    figure.legend(*drawn[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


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
