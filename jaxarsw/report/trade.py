"""Figures of the trade model."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..trade.gravity import Gravity
from ..trade.results import Change, Equilibrium
from ..trade.technology import Calibration, Convergence
from .canvas import against_fit, dots, panels

_NAMED = 6


def _countries(axes: Axes, x: pd.Series, y: pd.Series) -> None:
    """A dot for each, with the names of those furthest from the median."""
    dots(axes, x, y)
    for name in (y - y.median()).abs().nlargest(_NAMED).index:
        axes.annotate(f" {name[:20]}", (x[name], y[name]), fontsize=8, parse_math=False)


def levels(found: Equilibrium) -> Figure:
    table = found.to_frame()
    titles = {"real_income": "Real income per worker", "wage": "Wage", "price": "Consumer prices"}
    figure, drawn = panels(len(titles), "Equilibrium by country, in logs")
    for axes, (name, title) in zip(drawn, titles.items(), strict=True):
        _countries(axes, 100 * (1 - table["home_share"]), np.log(table[name]))
        axes.set(title=title, xlabel="Imports, in per cent of spending")
    return figure


def changes(change: Change) -> Figure:
    """Each country's welfare, wage and prices, against its openness after the shock."""
    table = change.to_frame()
    titles = {"welfare_ratio": "Welfare", "wage_ratio": "Wage", "price_ratio": "Consumer prices"}
    figure, drawn = panels(len(titles), "Change by country, in per cent")
    openness = 100 * (1 - table["home_share"])
    for axes, (name, title) in zip(drawn, titles.items(), strict=True):
        percent = 100 * (table[name] - 1)
        _countries(axes, openness, percent)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="Imports, in per cent of new spending")
    return figure


def gravity_fit(fit: Gravity) -> Figure:
    table = fit.coefficients.reset_index()
    figure, (left, right) = panels(2, "Gravity")
    rows, names = pd.factorize(table["covariate"])
    offset = pd.factorize(table["sector"])[0] / table["sector"].nunique() / 2
    margin = 1.96 * table["standard_error"]
    left.errorbar(table["coefficient"], rows + offset - offset.mean(), xerr=margin, fmt="o", ms=3)
    left.set_yticks(range(len(names)), names, parse_math=False)
    left.axvline(0, color="0.6", linewidth=0.8)
    left.set(xlabel="Effect on log trade by sector, with 95% intervals")
    observed = np.asarray(fit.flows.by_sector)
    shown = (observed > 0) & (fit.fitted > 0)
    against_fit(right, np.log(fit.fitted[shown]), np.log(observed[shown]), "Positive flows")
    return figure


def technologies(last: Calibration, trend: Convergence | None = None) -> Figure:
    figure, drawn = panels(1 if trend is None else 3, "Technology")
    productivity = np.log(last.to_frame()["productivity"].to_numpy()).reshape(
        -1, len(last.equilibrium.countries)
    )
    relative = productivity[:-1] - productivity[:-1].mean(axis=1, keepdims=True)
    dots(drawn[0], np.log(last.equilibrium.real_income) + 0 * relative, relative)
    drawn[0].set(
        xlabel="Log real income per worker", ylabel="Log productivity less the sector's mean"
    )
    if trend is not None:
        _draw_trend(trend, *drawn[1:])
    return figure


def catch_up(trend: Convergence) -> Figure:
    figure, drawn = panels(2, "Convergence of productivity")
    _draw_trend(trend, *drawn)
    return figure


def _draw_trend(trend: Convergence, left: Axes, right: Axes) -> None:
    dots(left, trend.sectors["level"], trend.sectors["growth"])
    left.axline((0, 0), slope=trend.coefficient, color="0.2", linewidth=1)
    left.set(xlabel="First log productivity, net of effects", ylabel="Its growth")
    right.hist(100 * (trend.countries["welfare_without_convergence"] - 1), edgecolor="white")
    right.set(xlabel="Welfare without convergence, per cent more", ylabel="Countries")
