"""Figures of a Monte Carlo exercise. The histograms are as in the supplement's Figure A.10."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..estimation.gmm.printing import symbol
from ..estimation.gmm.results import MEANINGS
from ..estimation.montecarlo.results import LEVEL, MonteCarlo
from .canvas import BLUE, ORANGE, RED, panels

_COVERAGES = (
    ("coverage", "Usual", ("o", BLUE)),
    ("unflagged_coverage", "If unflagged", ("s", ORANGE)),
    ("robust_coverage", "Robust", ("D", RED)),
)
_OTHERS = (
    ("flagged", "Flagged", ORANGE),
    ("power", "Power", BLUE),
    ("robust_power", "Robust", RED),
)


def histograms(result: MonteCarlo) -> Figure:
    """Each parameter's estimates, and its true value."""
    table = result.to_frame()
    found = table[table["converged"]]
    title = f"Estimates from {_counted(result)}"
    figure, drawn = panels(len(result.free), title, columns=2, size=(5.7, 2.3))
    for axes, (name, row) in zip(drawn, result.statistics().iterrows(), strict=True):
        bins = int(np.clip(1.5 * len(found) ** 0.5, 5, 40))
        axes.hist(found[name], bins, color=BLUE, edgecolor="white")
        axes.axvline(row["truth"], color=RED, linewidth=2, label="Truth")
        axes.axvline(row["mean"], color="0.1", linestyle="--", label="Mean")
        axes.set(xlabel=f"{MEANINGS[name]} ({symbol(name)})", ylabel="Replications")
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def coverage(result: MonteCarlo) -> Figure:
    """How often the intervals cover, are flagged and leave out zero, and how often J rejects."""
    table, replications = result.statistics(), result.to_frame()
    margin = 1.96 * np.sqrt(LEVEL * (1 - LEVEL) / len(replications))
    note = "With right intervals, coverage lies in the grey band 95% of the time."
    figure, (covers, others, tests) = panels(3, f"Inference in {_counted(result)}", note)
    covers.axhspan(1 - LEVEL - margin, min(1, 1 - LEVEL + margin), color="0.9")
    covers.axhline(1 - LEVEL, color="0.4", linewidth=0.8)
    places = np.arange(len(table))
    for shift, (name, label, style) in enumerate(_COVERAGES, -1):
        covers.plot(places + 0.2 * shift, table[name], style[0], color=style[1], label=label)
    for shift, (name, label, colour) in enumerate(_OTHERS, -1):
        others.bar(places + 0.27 * shift, table[name], 0.27, color=colour, label=label)
    covers.set(title="Coverage of 95% intervals", ylim=(min(covers.get_ylim()[0], 0.8), 1.005))
    others.set(title="Flags, and power against no spillover", ylim=(0, 1.02))
    for axes in (covers, others):
        axes.set_xticks(places, map(symbol, table.index))
        axes.set_xlim(-0.6, len(table) - 0.4)
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.08))
    rejected = result.rejections()["j_test"]
    if np.isnan(rejected):
        tests.set(title="Hansen's J is not available", xticks=[], yticks=[])
        return figure
    p_values = replications["j_p_value"].dropna()
    tests.hist(p_values, 20, range=(0, 1), color=BLUE, edgecolor="white")
    tests.axhline(len(p_values) / 20, color=RED, label="Expected, if the moments hold")
    tests.set(title=f"Hansen's J rejects {rejected:.1%}", xlabel="p-value", ylabel="Replications")
    tests.legend(frameon=False, loc="upper right")
    tests.margins(y=0.2)
    return figure


def _counted(result: MonteCarlo) -> str:
    failed = f" ({len(result.failed):,} more failed)" if result.failed else ""
    return f"{result.to_frame()['converged'].sum():,} replications{failed}"
