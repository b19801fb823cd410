"""From autarky to trade: who gains by distance to a port, in the model and in the data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..display import Printed
from ..errors import InputError, first_few, notice
from ..inputs.labels import positions, require
from ..inputs.limits import TOLERANCE
from ..inputs.records import require_kind
from ..numerics.regression import fit_linear, has_clusters, sandwich
from ..result import Figure, Result, on_demand
from ..trade.markets import MAX_STEPS
from .country import KM, Country, one_country
from .economy import RegionalEconomy
from .equilibrium import Equilibrium, solve

OUTCOMES = ("real_wage_low", "real_wage_high", "skill_premium", "population")
_COMPARED = (
    *("workers", "population", "wage", "real_wage", "skill_premium", "earnings", "utility"),
    *("price", "sector_price", "world_wage", "flows"),
)
_BANDS = 5
# The outcome, the regressor, and whether each province has an effect.
_REGRESSIONS = (
    ("earnings_premium", "coastal_province", False),
    ("earnings_premium", "distance", False),
    ("population", "distance", False),
    ("population", "distance", True),
)
OBSERVED_RATIOS = ("earnings_premium_ratio", "population_ratio")


class Opening(Printed, Result, eqx.Module):
    """The result of `opening`: a country with foreign trade, beside the same in autarky.

    Attributes:
        autarky: The equilibrium with the ports closed.
        trade: The equilibrium with the ports open.
        port_km: Each region's distance to its nearest port, in km.
    """

    autarky: Equilibrium
    trade: Equilibrium
    port_km: Array

    @property
    def converged(self) -> Array:
        """Whether both equilibria were found."""
        return self.autarky.converged & self.trade.converged

    def ratio(self, name: str) -> Array:
        """An outcome with trade, over the same in autarky.

        Args:
            name: One of workers, population, real_wage, skill_premium and utility; or of wage,
                earnings, price, sector_price, world_wage and flows, which depend on the numeraire.

        Returns:
            The ratios, in the shape of that outcome. 1 means no change.

        Raises:
            InputError: If there is no such ratio.
        """
        if name not in _COMPARED:
            raise InputError(f"There is no ratio of {name!r}. Use {', '.join(_COMPARED)}.")
        return getattr(self.trade, name) / getattr(self.autarky, name)

    def to_frame(self) -> pd.DataFrame:
        """One row for each region. Nominal values are left out, as their units differ."""
        ratios = self.trade.to_frame() / self.autarky.to_frame()
        ratios = ratios[[*OUTCOMES, "utility_low", "utility_high"]].add_suffix("_ratio")
        return ratios.assign(
            port_km=np.asarray(self.port_km), population=np.asarray(self.trade.population)
        )

    def by_distance(self) -> pd.DataFrame:
        """Ports, then bands with equally many regions, weighted by autarky's population."""
        table, weights = self.to_frame(), np.asarray(self.autarky.population)
        km = table["port_km"]
        inland = km[km > 0] if km.any() else km
        edges = np.ceil(np.quantile(inland, np.arange(1, _BANDS + 1) / _BANDS))
        edges = np.unique(np.append(0, edges))
        band = pd.Index(edges[np.searchsorted(edges, km)], name="up_to_km")
        ratios = table.filter(like="_ratio").mul(weights, axis=0).groupby(band).sum()
        return ratios.div(pd.Series(weights).groupby(band).sum(), axis=0)

    def summary(self) -> dict[str, object]:
        """Each ratio's mean over regions, weighted by autarky's population, and both solves."""
        ratios = self.to_frame().filter(like="_ratio").drop(columns="population_ratio")
        weights = np.asarray(self.autarky.population)
        means = {name: float(np.average(ratios[name], weights=weights)) for name in ratios}
        solves = {"autarky": self.autarky.summary(), "trade": self.trade.summary()}
        return {**means, "converged": bool(self.converged), **solves}

    def plot(self) -> Figure:
        """A matplotlib figure of the changes by region against distance to a port."""
        return on_demand("report.migration", "by_port_distance")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        return "Trade over autarky, by distance to a port", self.by_distance().iloc[:, :4]


def opening(
    economy: RegionalEconomy, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Opening:
    """Compare the economy as it is with the same in autarky. Its regions trade in both.

    Args:
        economy: The fundamentals, from `invert`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that each solve may take.

    Returns:
        Both equilibria, whose `by_distance()` shows who gains by distance to a port.

    Raises:
        InputError: If a fundamental is out of range, or has the wrong shape.
        ConvergenceError: If either equilibrium is not found. Under a trace, `converged` is false
            instead.
    """
    actual = solve(economy, tolerance=tolerance, max_steps=max_steps)
    closed = economy.replace(log_border_cost=jnp.full(3, jnp.inf))
    return Opening(solve(closed, tolerance=tolerance, max_steps=max_steps), actual, economy.port_km)


def port_regressions(country: Country, opening: Opening) -> pd.DataFrame:
    """Regress regions' changes on their nearness to a port, in the data and in the model.

    A coefficient is 100 times a change in logs: for a province with a port, or per 1,000 km. The
    model's change is from autarky to trade. Both regressions use the same regions.

    Args:
        country: The data. Its regions may have the columns population_ratio and
            earnings_premium_ratio (of wage_high over wage_low), each after the opening to trade
            over before. An empty cell leaves a region out, and without a column the model's
            regressions stand alone.
        opening: The result of `opening` for the same regions.

    Returns:
        By outcome and regressor: the coefficient in the `data`, its `standard_error`, clustered by
        province, the coefficient in the `model`, and the number of `regions`.

    Raises:
        InputError: If the regions differ, or a ratio is not a positive number.
    """
    names = one_country(country).names
    require_kind(opening, Opening, "the result of opening")
    order = positions(names, opening.trade.names, "The opening has no region")
    low, high = np.asarray(opening.ratio("earnings"))
    model = {"earnings_premium": high / low, "population": np.asarray(opening.ratio("population"))}
    province = country.membership.argmax(axis=1)
    regressors = {
        "coastal_province": 1.0 * np.isin(province, province[country.port]),
        "distance": np.asarray(opening.port_km)[order] / KM,
    }
    observed = {outcome: _observed(country, f"{outcome}_ratio") for outcome in model}
    rows = {}
    for outcome, regressor, within in _REGRESSIONS:
        data = observed[outcome]
        used = np.isfinite(data) | np.isnan(data).all()
        changes = 100 * np.log([data, model[outcome][order]]).T
        label = outcome, f"{regressor}_within_province" if within else regressor
        rows[label] = _slopes(changes[used], regressors[regressor][used], province[used], within)
    table = pd.DataFrame(rows).T.astype({"regions": int}).rename_axis(["outcome", "regressor"])
    flat = table.index[table["model"].isna()].unique("regressor")
    if len(flat):
        notice(f"There is no regression on {first_few(flat)}, which does not vary between regions.")
    return table


def _observed(country: Country, name: str) -> np.ndarray:
    if name not in country.regions:
        return np.full(len(country.names), np.nan)
    blank = country.regions[name].isna().to_numpy()
    values = pd.to_numeric(country.regions[name], errors="coerce").to_numpy(float)
    require(np.where(blank, 1, values), name, [country.names], "positive")
    if blank.any():
        notice(
            f"{blank.sum():,} regions have no {name}, and are left out of its regressions: "
            f"{first_few(np.array(country.names)[blank])}."
        )
    return values


def _slopes(
    changes: np.ndarray, regressor: np.ndarray, province: np.ndarray, within: bool
) -> dict[str, float]:
    """`changes` has a column for the data, and one for the model."""
    columns = pd.DataFrame(np.column_stack([regressor, changes]))
    left = (columns - columns.groupby(province * within).transform("mean")).to_numpy()
    x, data, model, error = left[:, 0], np.nan, np.nan, np.nan
    varies = np.abs(x) > 1e-12
    if varies.any():
        fit = fit_linear(left[:, 1], x[:, None])
        data, model = fit.slopes[0], fit_linear(left[:, 2], x[:, None]).slopes[0]
        if np.isfinite(data) and _can_cluster(regressor[varies], province[varies]):
            error = np.sqrt(sandwich(fit.influence, province).item())
    return {"data": data, "standard_error": error, "model": model, "regions": len(x)}


def _can_cluster(regressor: np.ndarray, province: np.ndarray) -> bool:
    """A dummy for one province alone fits that province's mean, and so would look exact."""
    sides = pd.Series(province).groupby(regressor).nunique()
    if len(sides) == 2 and sides.min() == 1:
        notice("No standard error is given for a regressor that sets only one province apart.")
        return False
    return has_clusters(len(np.unique(province)), "the number of provinces in the regression")
