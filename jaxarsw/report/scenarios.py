"""The figure of a ranking of scenarios."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from ..analysis.scenarios import Scenarios
from .canvas import BLUE, ORANGE, panels


def ranking(result: Scenarios) -> Figure:
    table, welfare = result.to_frame(), result.ranked_by.removesuffix("_ratio")
    note = "Orange scenarios tip, or spillovers dominate them: their changes are not the shock's."
    doubtful = table["tipped"] | table["spillovers_dominate"]
    title = f"Scenarios by {welfare}, {result.closure} city"
    figure, drawn = panels(3, title, note if doubtful.any() else "")
    figure.set_size_inches(11, 1.8 + 0.32 * len(table))
    titles = {welfare: welfare.title(), "floor_price": "Floor prices", "wage": "Mean wage"}
    rows, colours = np.arange(len(table)), np.where(doubtful, ORANGE, BLUE)
    for axes, (name, heading) in zip(drawn, titles.items(), strict=True):
        # Smaller changes are the solver's rounding, which the scale would magnify.
        changes = (100 * (table[f"{name}_ratio"] - 1)).round(6)
        axes.barh(rows, changes.fillna(0), 0.7, color=list(colours))
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.locator_params(axis="x", nbins=5)
        axes.set(title=heading, xlabel="Change, %", yticks=[], ylim=(len(table) - 0.4, -0.6))
    labels = [
        textwrap.fill(name, 40, max_lines=2) + ("" if converged else " (failed)")
        for name, converged in table["converged"].items()
    ]
    drawn[0].set_yticks(rows, labels, parse_math=False)
    return figure
