"""Histograms of a Monte Carlo exercise, as in the supplement's Figure A.10."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..estimation.gmm.results import MEANINGS
from ..estimation.montecarlo.results import MonteCarlo
from .maps import Picture


def histograms(result: MonteCarlo) -> Figure:
    """Each parameter's estimates, and its true value."""
    table = result.to_frame()
    found = table[table["converged"]]
    figure = Picture(figsize=(13, 7.5), layout="constrained")
    failed = f" ({len(result.failed):,} more failed)" if result.failed else ""
    figure.suptitle(f"Estimates from {len(found):,} replications{failed}", fontsize=14)
    panels = figure.subplots(3, 2).ravel()
    for axes, (name, row) in zip(panels, result.statistics().iterrows(), strict=True):
        bins = int(np.clip(1.5 * len(found) ** 0.5, 5, 40))
        axes.hist(found[name], bins, color="#1f5f99", edgecolor="white")
        axes.axvline(row["truth"], color="#c8372d", linewidth=2, label="Truth")
        axes.axvline(row["mean"], color="0.1", linestyle="--", label="Mean")
        axes.set(xlabel=f"{MEANINGS[name]} ($\\{name.rstrip('_')}$)", ylabel="Replications")
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
