"""One figure of what a counterfactual's outcome depends on."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.outcomes import Outcome
from ..analysis.sensitivity import Sensitivity, Wanted
from ..analysis.uncertainty import Uncertain
from .canvas import BLUE, RED, panels
from .maps import TOTAL_LOSS

_INCHES_A_BAR, _INCHES_A_LETTER = 0.22, 0.08


def figure(
    sensitivity: Sensitivity,
    outcome: Wanted | None = None,
    *,
    covariance: Uncertain | None = None,
    level: float = 0.95,
) -> Figure:
    """An outcome's elasticities, and its gain from floor space. The outcome is one number.

    With a `covariance`, it also shows each block's floor price and residents, with intervals.
    """
    by_parameter = sensitivity.elasticities(outcome)
    name = Outcome.of(outcome, sensitivity.result).name
    has_gain = not callable(outcome) and by_parameter["gain_elasticity"].notna().any()
    name = name if callable(outcome) else f"the {'gain in' if has_gain else 'ratio of'} {name}"
    treatment = "inverted again" if by_parameter["reinverted"].all() else "held fixed"
    note = f"When a parameter changes, fundamentals are {treatment}."
    if covariance is not None:
        note += " Intervals are by the delta method."
    page, drawn = panels(2 if covariance is None else 4, f"What moves {name}", note, 2, (5.2, 4.6))
    # Types and budgets bring more parameters, and the user's own names for them.
    more = max(0, _INCHES_A_BAR * len(by_parameter) - 3.2)
    wider = max(0, _INCHES_A_LETTER * by_parameter.index.str.len().max() - 2)
    page.set_size_inches(*(page.get_size_inches() + np.array([wider, more])))
    grid = drawn[0].get_gridspec()
    if grid is not None and covariance is not None:
        grid.set_height_ratios([4 + more, 4])
    _draw_elasticities(drawn[0], by_parameter["gain_elasticity" if has_gain else "elasticity"])
    _draw_values(drawn[1], sensitivity, outcome)
    if covariance is not None:
        titles = {"floor_price": "Floor prices", "residents": "Residents"}
        table = sensitivity.intervals(covariance, list(titles), level=level)
        for axes, (field, title) in zip(drawn[2:], titles.items(), strict=True):
            _draw_intervals(axes, table.loc[field])
            axes.set_title(f"{title}, with {100 * level:g}% intervals")
    return page


def _draw_elasticities(axes: Axes, elasticities: pd.Series) -> None:
    # Derivatives are solved to about this, and smaller bars would magnify mere rounding.
    shown = elasticities.round(8).dropna().sort_values(key=abs, kind="stable") + 0.0
    rows = np.arange(len(shown))
    axes.barh(rows, shown, color=np.where(shown < 0, BLUE, RED))
    axes.set_yticks(rows, shown.index, parse_math=False)
    # In a column of their own, no figure can run into a bar or a name.
    figures = axes.secondary_yaxis("right")
    figures.set_ticks(rows, [f"{value:.2g}" for value in shown], fontsize=9)
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    axes.grid(axis="y", color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(y=0.01)
    _few_ticks(axes.xaxis)
    axes.set(title="Elasticities", xlabel="Per cent, for 1% more of the parameter")


def _draw_values(axes: Axes, sensitivity: Sensitivity, outcome: Wanted | None) -> None:
    result = sensitivity.result
    if "floor_price" in result.assumed:  # floor space then has no unit
        values = sensitivity.elasticities(outcome, by="shock")["floor_space"]
        label, across = "Per cent, for 1% more floor space", "Workers and residents"
        sizes = np.asarray(result.workers + result.residents)
    else:
        values = sensitivity.floor_space_values(outcome)["value"]
        sizes = np.asarray(result.floor_price)
        label, across = "Gain from one more unit of floor space", "Floor price"
    known = values.notna().to_numpy()
    values = values[known]
    axes.set_title("The value of floor space, by block")
    if result.x is None or result.y is None or not np.isfinite(result.x + result.y).all():
        axes.scatter(sizes[known], values, s=10, color=BLUE, alpha=0.6)
        axes.set(xlabel=across, ylabel=label)
        _few_ticks(axes.xaxis)
        _few_ticks(axes.yaxis)
        return
    x, y = (np.asarray(metres)[known] / 1000 for metres in (result.x, result.y))
    # A few extreme blocks would otherwise wash out all the others.
    low, high = np.quantile(values, [0.02, 0.98])
    size = min(150, 20_000 / len(values))
    dots = axes.scatter(x, y, size, values, vmin=low, vmax=high, linewidths=0)
    axes.set(xlabel="km", aspect="equal", adjustable="datalim")
    _few_ticks(axes.xaxis)
    _few_ticks(axes.figure.colorbar(dots, ax=axes, extend="both", label=label).ax.yaxis)


def _few_ticks(axis: Axis) -> None:
    """Each in full, since a common factor would be set in the corner, over other text."""
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:g}")


def _draw_intervals(axes: Axes, table: pd.DataFrame) -> None:
    percent = 100 * (table[["value", "lower", "upper"]].dropna().sort_values("value") - 1)
    rank = np.arange(1, len(percent) + 1)
    axes.fill_between(
        rank, percent["lower"], percent["upper"], step="mid", color=BLUE, alpha=0.3, linewidth=0
    )
    axes.plot(rank, percent["value"], color=BLUE, drawstyle="steps-mid", linewidth=1)
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], TOTAL_LOSS))
    axes.set(xlabel="Blocks, in order of their change", ylabel="Change, per cent")
