"""Figures of the trade and migration models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..migration.costs import Fit
from ..migration.opening import Opening
from ..trade.convergence import Convergence
from ..trade.gravity import Gravity
from ..trade.results import Change
from ..trade.technology import Calibration
from .maps import Picture

_NAMED = 6


def _panels(title: str, count: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Picture(figsize=(max(4.4 * count / rows, 7), 4.4 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = list(figure.subplots(rows, count // rows, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    many = np.size(x) > 500
    axes.plot(
        np.ravel(x), np.ravel(y), "o", markersize=2 if many else 4, alpha=0.3 if many else 0.8
    )


def _against_fit(axes: Axes, fitted: np.ndarray, observed: np.ndarray, title: str) -> None:
    _dots(axes, fitted, observed)
    axes.axline((np.mean(fitted),) * 2, slope=1, color="0.2", linewidth=1)
    axes.set(title=title, xlabel="Log fitted flow", ylabel="Log observed flow")


def changes(change: Change) -> Figure:
    """Each country's welfare, wage and prices, against its openness after the shock."""
    table = change.to_frame()
    titles = {"welfare_ratio": "Welfare", "wage_ratio": "Wage", "price_ratio": "Consumer prices"}
    figure, panels = _panels("Change by country, in per cent", len(titles))
    openness = 100 * (1 - table["home_share"])
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        percent = 100 * (table[name] - 1)
        _dots(axes, openness, percent)
        for country in (percent - percent.median()).abs().nlargest(_NAMED).index:
            place = (openness[country], percent[country])
            axes.annotate(f" {country[:20]}", place, fontsize=8, parse_math=False)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="Imports, in per cent of new spending")
    return figure


def gravity_fit(fit: Gravity) -> Figure:
    table = fit.coefficients.reset_index()
    figure, (left, right) = _panels("Gravity", 2)
    rows, names = pd.factorize(table["covariate"])
    offset = pd.factorize(table["sector"])[0] / table["sector"].nunique() / 2
    margin = 1.96 * table["standard_error"]
    left.errorbar(table["coefficient"], rows + offset - offset.mean(), xerr=margin, fmt="o", ms=3)
    left.set_yticks(range(len(names)), names, parse_math=False)
    left.axvline(0, color="0.6", linewidth=0.8)
    left.set(xlabel="Effect on log trade by sector, with 95% intervals")
    observed = np.asarray(fit.flows.by_sector)
    shown = (observed > 0) & (fit.fitted > 0)
    _against_fit(right, np.log(fit.fitted[shown]), np.log(observed[shown]), "Positive flows")
    return figure


def technologies(last: Calibration, trend: Convergence | None = None) -> Figure:
    figure, panels = _panels("Technology", 1 if trend is None else 3)
    productivity = np.log(last.to_frame()["productivity"].to_numpy()).reshape(
        -1, len(last.equilibrium.countries)
    )
    relative = productivity[:-1] - productivity[:-1].mean(axis=1, keepdims=True)
    _dots(panels[0], np.log(last.equilibrium.real_income) + 0 * relative, relative)
    panels[0].set(
        xlabel="Log real income per worker", ylabel="Log productivity less the sector's mean"
    )
    if trend is not None:
        _dots(panels[1], trend.sectors["level"], trend.sectors["growth"])
        panels[1].axline((0, 0), slope=trend.coefficient, color="0.2", linewidth=1)
        panels[1].set(xlabel="First log productivity, net of effects", ylabel="Its growth")
        panels[2].hist(
            100 * (trend.countries["welfare_without_convergence"] - 1), edgecolor="white"
        )
        panels[2].set(xlabel="Welfare without convergence, per cent more", ylabel="Countries")
    return figure


def cost_fits(fits: Mapping[str, Fit]) -> Figure:
    figure, panels = _panels("Nested least squares", len(fits))
    for axes, fit in zip(panels, fits.values(), strict=True):
        _against_fit(axes, fit.fitted, fit.observed, fit.title)
    return figure


def by_port_distance(opening: Opening) -> Figure:
    table = opening.to_frame()
    titles = {
        "real_wage_low": "Real wage, low skill",
        "real_wage_high": "Real wage, high skill",
        "skill_premium": "Skill premium",
        "population": "Population",
    }
    figure, panels = _panels("From autarky to trade: change by region, in per cent", len(titles), 2)
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        _dots(axes, table["port_km"], 100 * (table[f"{name}_ratio"] - 1))
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="km to the nearest port")
    return figure
