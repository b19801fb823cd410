"""Levchenko and Zhang's technologies, and whether comparative advantage has weakened."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..coefficients import Coefficients
from ..display import Printed
from ..errors import InputError
from ..inputs.labels import Names, long_table, places, require, spread
from ..inputs.limits import TOLERANCE
from ..numerics.least_squares import Progress
from ..numerics.regression import has_clusters, regress
from ..result import Figure, Result, on_demand
from .data import Economy, Flows, Production, Sectors, production_of, trade_elasticities
from .equilibrium import solve, solve_for_income
from .gravity import Gravity, gravity
from .markets import MAX_STEPS, log_unit_cost
from .results import Equilibrium

COUNTRY_COLUMNS = ("wage", "rental", "labour", "capital", "nontraded_price", "real_income")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Printed, Result):
    """The result of `calibrate`.

    Attributes:
        economy: The world with the estimated technologies and trade costs, for `trade.solve`.
        equilibrium: Its equilibrium, which matches the observed real incomes.
        gravity: The regressions of the first step.
    """

    economy: Economy
    equilibrium: Equilibrium
    gravity: Gravity

    def to_frame(self) -> pd.DataFrame:
        """One row for each sector and country. `productivity` is technology to the 1 / theta."""
        economy = self.economy
        columns = {
            "technology": economy.technology,
            "productivity": productivity_of(economy),
            "competitiveness": self.gravity.competitiveness,
        }
        return long_table({"sector": economy.axes[0], "country": economy.axes[1]}, **columns)

    @property
    def converged(self) -> bool:
        """Whether the equilibrium that matches real incomes was found."""
        return bool(self.equilibrium.converged)

    def summary(self) -> dict[str, object]:
        """The equilibrium's summary, with the method and reference country of gravity."""
        about = {"method": self.gravity.method, "reference": self.gravity.reference}
        return self.equilibrium.summary() | about

    def plot(self) -> Figure:
        """A matplotlib figure of productivity in traded sectors against real income."""
        return on_demand("report.trade", "technologies")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        return f"Technology, with {self.gravity.reference} as the reference", self.to_frame()


def productivity_of(economy: Economy) -> np.ndarray:
    thetas = trade_elasticities(economy.theta, economy.axes[0])
    return np.asarray(economy.technology) ** (1 / thetas[:, None])


def calibrate(
    flows: Flows,
    countries: pd.DataFrame,
    accounts: pd.DataFrame,
    sectors: Sectors,
    spending_shares: ArrayLike,
    *,
    theta: ArrayLike = 4.0,
    reference: str | None = None,
    method: str = "ppml",
    progress: Progress = None,
) -> Calibration:
    """Estimate every technology and trade cost, by the three steps of Levchenko and Zhang.

    Args:
        flows: Trade with covariates. The last sector, and no other, is not traded, and its flows
            play no part.
        countries: A table by country of wage, rental, labour, capital, nontraded_price and
            real_income (per worker).
        accounts: A table by sector of the reference country's real output, labour and capital, with
            its use of each sector's goods in a column of that sector's name.
        sectors: How sectors produce, which must be the same in every country.
        spending_shares: Households' shares of spending at equal prices, by sector and perhaps
            country.
        theta: The trade elasticity: one number, or one for each sector.
        reference: The country whose `accounts` are given. By default, the one with the most output.
        method: "ppml" or "ols", as for `gravity`.
        progress: Called with a line of text for each sector.

    Returns:
        The estimated economy, its equilibrium and the regressions.

    Raises:
        InputError: If a table lacks a value, or a country has no home sales or imports in a sector.
        ConvergenceError: If no equilibrium matches the real incomes.

    Examples:
        >>> import numpy as np
        >>> from jaxarsw import trade
        >>> truth, flows, countries, accounts = trade.simulate(countries=12, sectors=3)
        >>> shares = truth.sectors, truth.spending_shares
        >>> fit = trade.calibrate(flows, countries, accounts, *shares, reference="C01")
        >>> np.allclose(fit.economy.technology, truth.technology)
        True
    """
    fit = gravity(flows, method, theta=theta, reference=reference, progress=progress)
    axes, base = flows.axes, flows.countries.index(fit.reference)
    make, thetas = production_of(sectors, axes), trade_elasticities(theta, axes[0])[:, None]
    if make.traded[-1] or not make.traded[:-1].all():
        raise InputError("The last sector must be the one that is not traded. Set traded for each.")
    unknown = np.isnan(fit.competitiveness[:-1])
    if unknown.any():
        raise InputError(
            f"Technology cannot be found for {places(unknown, (axes[0][:-1], axes[1]))}, which "
            "lacks home sales or imports. Merge sectors, or leave the country out."
        )
    data = {
        name: _column(countries, "countries", name, axes[1], "positive") for name in COUNTRY_COLUMNS
    }
    relative = {name: np.log(values / values[base]) for name, values in data.items()}
    values = np.asarray(flows.by_sector)[:-1]
    log_home = np.log(np.diagonal(values, 0, 1, 2) / values.sum(axis=1))
    log_strength = np.log(fit.competitiveness[:-1])

    # Equations 7, 8 and 9: prices, costs and technology relative to the reference country.
    log_price = (log_home - log_home[:, [base]] - log_strength) / thetas[:-1]
    log_price = np.vstack([log_price, relative["nontraded_price"]])
    factors = make.labour_share * relative["wage"] + (1 - make.labour_share) * relative["rental"]
    log_cost = np.asarray(log_unit_cost(make.value_added, make.inputs, factors, log_price))
    if np.ptp(make.inputs, axis=2).any() or np.ptp(make.labour_share * make.value_added, 1).any():
        raise InputError("Relative costs need the same shares in every country. Give one set.")
    log_relative = np.vstack([log_strength, -thetas[-1] * log_price[-1]]) + thetas * log_cost

    # Equation 12, whose bracket is one over the home share, takes out the selection by imports.
    log_own = thetas[:, 0] * _log_tfp(accounts, make, axes[0]) + np.append(log_home[:, base], 0)
    technology = np.exp(log_relative + log_own[:, None])
    costs = np.where(np.isnan(fit.trade_cost), np.inf, fit.trade_cost)
    given = (data["labour"], data["capital"], spending_shares, sectors, theta)
    economy = Economy(technology, costs, *given, countries=axes[1], sector_names=axes[0])

    # Step 3 starts from the non-traded technology that prices imply.
    found, boost = solve_for_income(economy, data["real_income"], base, TOLERANCE, MAX_STEPS)
    technology[-1] *= np.exp(thetas[-1] * np.asarray(boost[0]))
    return Calibration(economy.replace(technology=technology), found, fit)


def _log_tfp(accounts: pd.DataFrame, make: Production, sectors: Names) -> np.ndarray:
    """Equation 10, with all three kinds of input subtracted."""
    labour = (make.labour_share * make.value_added)[:, 0]
    shares = {"labour": labour, "capital": make.value_added[:, 0] - labour}
    taken = {"output", *shares} & set(sectors)
    if taken:
        raise InputError(f"A sector cannot be called {taken.pop()}, as accounts has that column.")
    log_tfp = np.log(_column(accounts, "accounts", "output", sectors, "positive"))
    for name, share in (shares | dict(zip(sectors, make.inputs[:, :, 0], strict=True))).items():
        amounts = np.where(
            share > 0, _column(accounts, "accounts", name, sectors, "zero or positive"), 1
        )
        none = amounts == 0
        if none.any():
            raise InputError(f"accounts has no {name} in {places(none, [sectors])}, which uses it.")
        log_tfp = log_tfp - share * np.log(amounts)
    return log_tfp


def _column(frame: pd.DataFrame, source: str, name: str, labels: Names, rule: str) -> np.ndarray:
    if not isinstance(frame, pd.DataFrame) or name not in frame:
        raise InputError(f"{source} must be a data frame with a column {name}.")
    return np.asarray(spread(frame[name], f"{name} in {source}", [labels], rule))


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Printed, Coefficients):
    """The result of `convergence`: whether countries' weak sectors caught up with their strong.

    Attributes:
        coefficient: The slope of the growth of log productivity on its first level. It is negative
            if weak sectors grew faster. `params` has it under the name level.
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

    def summary(self) -> dict[str, object]:
        """The coefficient and its standard error, as plain Python values."""
        return {"coefficient": self.coefficient, "standard_error": self.standard_error}

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return pd.Series({"level": self.coefficient}), pd.Series({"level": self.standard_error})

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
