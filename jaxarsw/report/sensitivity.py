"""One figure of what a counterfactual's outcome depends on."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.outcomes import Outcome
from ..analysis.sensitivity import Sensitivity, Wanted
from ..estimation.gmm.results import Estimate
from .canvas import BLUE, RED, panels
from .maps import TOTAL_LOSS


def figure(
    sensitivity: Sensitivity,
    outcome: Wanted | None = None,
    *,
    covariance: Estimate | pd.DataFrame | None = None,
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
    page, drawn = panels(2 if covariance is None else 4, f"What moves {name}", note, 2, (5.2, 4.6))
    _draw_elasticities(drawn[0], by_parameter["gain_elasticity" if has_gain else "elasticity"])
    _draw_values(drawn[1], sensitivity, outcome)
    if covariance is not None:
        titles = {"floor_price": "Floor prices", "residents": "Residents"}
        table = sensitivity.intervals(covariance, list(titles), level=level)
        for axes, (field, title) in zip(drawn[2:], titles.items(), strict=True):
            _draw_intervals(axes, table.loc[field])
            axes.set_title(f"{title}, with {100 * level:g}% intervals by the delta method")
    return page


def _draw_elasticities(axes: Axes, elasticities: pd.Series) -> None:
    # Derivatives are solved to about this, and smaller bars would magnify mere rounding.
    shown = elasticities.round(8).dropna().sort_values(key=abs, kind="stable") + 0.0
    bars = axes.barh(shown.index, shown, color=np.where(shown < 0, BLUE, RED))
    axes.bar_label(bars, fmt="{:.2g}", padding=3, fontsize=9)
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)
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
        return
    x, y = (np.asarray(metres)[known] / 1000 for metres in (result.x, result.y))
    # A few extreme blocks would otherwise wash out all the others.
    low, high = np.quantile(values, [0.02, 0.98])
    size = min(150, 20_000 / len(values))
    dots = axes.scatter(x, y, size, values, vmin=low, vmax=high, linewidths=0)
    axes.set(xlabel="km", aspect="equal")
    axes.figure.colorbar(dots, ax=axes, extend="both", label=label)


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
