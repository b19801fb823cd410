"""Whether comparative advantage has weakened between two dates, and what that did to welfare."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..display import Printed
from ..errors import InputError
from ..inputs.labels import long_table, require
from ..numerics.regression import has_clusters, regress
from ..result import Figure, Result, on_demand
from .data import Economy, production_of, trade_elasticities
from .levels import solve
from .technology import productivity_of


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Printed, Result):
    """The result of `convergence`: whether countries' weak sectors caught up with their strong.

    Attributes:
        coefficient: The slope of the growth of log productivity on its first level. It is negative
            if weak sectors grew faster.
        standard_error: Its standard error, clustered by country. It is NaN with under five.
        countries: What `to_frame()` returns.
        sectors: By sector and country, log productivity at the first date (level) and its growth,
            both net of country and sector effects.
    """

    coefficient: float
    standard_error: float
    countries: pd.DataFrame
    sectors: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row for each country.

        Returns:
            The coefficient of variation of productivity over sectors at both dates, and what
            welfare and the import share would be without catching up, as ratios to the actual.
        """
        return self.countries.copy()

    def summary(self) -> dict[str, Any]:
        """The coefficient and its standard error, as plain Python values."""
        return {"coefficient": self.coefficient, "standard_error": self.standard_error}

    @property
    def converged(self) -> bool:
        """Always true, since an estimator that fails raises an error."""
        return True

    @property
    def params(self) -> pd.Series:
        """`coefficient`, under the name level."""
        return pd.Series({"level": self.coefficient})

    @property
    def standard_errors(self) -> pd.Series:
        """`standard_error`, under the name level."""
        return pd.Series({"level": self.standard_error})

    def plot(self) -> Figure:
        """A matplotlib figure of growth against the first level, and of the effect on welfare."""
        return on_demand("report.trade", "catch_up")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        slope = f"{self.coefficient:.4f} ({self.standard_error:.4f})"
        return f"Growth of productivity on its first level: {slope}", self.countries


def convergence(first: Economy, last: Economy) -> Convergence:
    """Regress the growth of productivity in traded sectors on its first level.

    The regression has country and sector effects, and standard errors clustered by country.

    Args:
        first: The world at the first date, such as `calibrate(...).economy`.
        last: The world at the last date, with the same countries and sectors.

    Returns:
        The slope, and what catching up did to each country's welfare and imports.

    Raises:
        InputError: If the dates differ in countries or sectors, or have too few of either.
        ConvergenceError: If the last date has no equilibrium, with or without catching up.
    """
    axes = last.axes
    traded = production_of(last.sectors, axes).traded
    if first.axes != axes or traded.sum() < 2 or len(axes[1]) < 3:
        raise InputError(
            "Both dates need the same countries and sectors, with at least 3 countries and 2 "
            "traded sectors."
        )
    labels = (tuple(np.array(axes[0])[traded]), axes[1])
    levels = [productivity_of(economy)[traded] for economy in (first, last)]
    for each in levels:
        require(each, "technology", labels, "positive")
    start, end = np.log(levels)
    by = {"sector": labels[0], "country": labels[1]}
    table = long_table(by, level=_net(start), growth=_net(end - start))
    effects = table.index.to_frame()
    fit = regress(table["growth"], table[["level"]], effects, clusters=effects["country"])

    # Each country and each sector grows as it did on average, but nobody catches up.
    technology, thetas = np.array(last.technology), trade_elasticities(last.theta, axes[0])
    technology[traded] = np.exp(thetas[traded, None] * (end - _net(end - start)))
    actual, frozen = solve(last), solve(last.replace(technology=technology))
    columns = {
        "first_dispersion": _dispersion(levels[0]),
        "last_dispersion": _dispersion(levels[1]),
        "welfare_without_convergence": np.asarray(frozen.real_income / actual.real_income),
        "imports_without_convergence": np.divide(
            *(1 - each.to_frame()["home_share"].to_numpy() for each in (frozen, actual))
        ),
    }
    countries = pd.DataFrame(columns, pd.Index(axes[1], name="country"))
    slope, error = fit.coefficients["level"], fit.standard_errors["level"]
    error = error if has_clusters(len(countries), "the number of countries") else np.nan
    return Convergence(float(slope), float(error), countries, table)


def _net(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()


def _dispersion(productivity: np.ndarray) -> np.ndarray:
    """The coefficient of variation over sectors, relative to the best two countries in each."""
    frontier = np.sqrt(np.sort(productivity, axis=1)[:, -2:].prod(axis=1, keepdims=True))
    relative = productivity / frontier
    return relative.std(axis=0) / relative.mean(axis=0)
