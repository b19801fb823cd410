"""The fundamentals of the migration model, and their recovery from data."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..display import Printed
from ..errors import ConvergenceError, InputError, notice
from ..inputs.labels import Names, spread
from ..inputs.records import Replaceable
from ..numerics.arrays import as_float64, is_traced, require_x64
from ..numerics.compiling.programs import program
from ..numerics.scaling import Scaled
from ..result import Figure, Result, on_demand
from ..trade.markets import log_unit_cost
from .costs import Costs, MigrationProblem, TradeProblem, coefficients_of, scaled_at
from .country import Accounts, Country, accounts_of, by_kind, by_region, one_country
from .equations import choose, equipped_labour, migration_kernels, weights_for
from .params import CAPITAL, SECTORS, SERVICES, SKILLS, TRADED, Params, one_params


class RegionalEconomy(Printed, Result, Replaceable, eqx.Module):
    """The fundamentals of the migration model, from `migration.invert`.

    Arrays have sectors (agriculture, manufacturing, capital, services) or skills (low, high) first.
    The places are the regions, and then the rest of the world. For a counterfactual, solve a copy
    that `replace` has changed.

    Attributes:
        technology: The Fréchet scale T, by sector and place.
        amenity: The amenity B, by skill and region.
        origin: The workers who come from each region, by skill.
        world_labour: Efficiency units of labour in the rest of the world, by skill.
        weights: The two weights in equipped labour, by place: that of capital and high skill
            together (eta_l), and that of high skill within them (eta_h).
        log_trade_cost: The log iceberg cost between each pair of regions.
        log_port_cost: The log iceberg cost from each region to its nearest port.
        log_border_cost: The log iceberg cost from a port to the rest of the world, by traded
            sector. It is infinite in autarky.
        log_migration_cost: The log cost of moving, by skill, origin and destination.
        value_added: Equipped labour's share of costs, by sector.
        inputs: Intermediate inputs as shares of costs, by supplying and using sector.
        consumption: The shares of households' spending, by sector.
        normal_income: Workers' income in the data, by place. Its total is the numeraire.
        port_km: Each region's distance to its nearest port, in km.
        params: The parameters.
        names: The names of the regions.
    """

    technology: Array
    amenity: Array
    origin: Array
    world_labour: Array
    weights: Array
    log_trade_cost: Array
    log_port_cost: Array
    log_border_cost: Array
    log_migration_cost: Array
    value_added: Array
    inputs: Array
    consumption: Array
    normal_income: Array
    port_km: Array
    params: Params
    names: Names = eqx.field(static=True)

    def to_frame(self) -> pd.DataFrame:
        """One row for each region."""
        rows = {"technology": SECTORS, "amenity": SKILLS, "weights": SKILLS}
        columns = {
            f"{name.removesuffix('s')}_{kind}": np.asarray(values)[: len(self.names)]
            for name, kinds in rows.items()
            for kind, values in zip(kinds, getattr(self, name), strict=True)
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="region"))

    def summary(self) -> dict[str, object]:
        """The number of regions, their workers and the parameters."""
        sizes = {"regions": len(self.names), "population": float(np.sum(self.origin))}
        return sizes | {"parameters": self.params.to_dict()}

    def plot(self) -> Figure:
        """A matplotlib figure of technologies and amenities against distance to a port."""
        return on_demand("report.migration", "fundamentals")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        return f"Fundamentals of {len(self.names):,} regions", self.to_frame()


def geography(country: Country, trade: np.ndarray, migration: np.ndarray) -> dict[str, PyTree]:
    """The fields of a `RegionalEconomy` that follow from coefficients of costs."""
    terms, own = np.stack(list(country.terms.values())), np.arange(len(country.names))
    log_cost = np.tensordot(trade, terms, 1)
    return {
        "log_trade_cost": log_cost,
        "log_port_cost": log_cost[own, country.port],
        "log_migration_cost": np.tensordot(migration, terms, 1),
        "port_km": np.where(own == country.port, 0.0, country.km[own, country.port]),
        "names": country.names,
    }


def invert(
    country: Country,
    trade_costs: Costs,
    migration_costs: Mapping[str, Costs],
    params: Params | None = None,
    *,
    price_levels: ArrayLike = 1.0,
) -> RegionalEconomy:
    """Recover the technologies and amenities that make the data an equilibrium.

    Args:
        country: The data, with `sectors` and `world_output`.
        trade_costs: The result of `estimate_trade_costs`, or the coefficients by term.
        migration_costs: For "low" and for "high" skill, the result of `estimate_migration_costs` or
            the coefficients by term.
        params: The parameters, by default Fan's.
        price_levels: The geometric mean prices of the three traded goods. They set those goods'
            units, and change no counterfactual.

    Returns:
        The fundamentals, for `solve` and `opening`.

    Raises:
        InputError: If data or a coefficient are missing, or the accounts contradict each other.
        ConvergenceError: If the regions' output or workers cannot be matched at these costs.

    Examples:
        >>> from jaxarsw import migration
        >>> made = migration.simulate(regions=60, provinces=12)
        >>> moving = {skill: made.costs[skill] for skill in ("low", "high")}
        >>> economy = migration.invert(made.country, made.costs["trade"], moving)
        >>> economy.amenity.shape
        (2, 60)
    """
    require_x64()
    params, books = one_params(params), accounts_of(one_country(country))
    if not isinstance(migration_costs, Mapping) or set(migration_costs) != set(SKILLS):
        raise InputError("migration_costs must be a dictionary with the keys low and high.")
    trade = coefficients_of(trade_costs, country)
    moves = np.stack([coefficients_of(migration_costs[skill], country) for skill in SKILLS])
    problems = [MigrationProblem.of(country, params, skill) for skill in SKILLS]
    pull = jnp.stack([scaled_at(*each).pull for each in zip(problems, moves, strict=True)])
    goods = scaled_at(TradeProblem.of(country, params), trade)
    if not is_traced((pull, goods)) and not all(np.isfinite(x).all() for x in (pull, goods.pull)):
        what = "output and openness" if np.isfinite(pull).all() else "workers"
        raise ConvergenceError(f"The inversion cannot match the regions' {what} at these costs.")

    fixed = geography(country, trade, moves) | books.shares._asdict()
    fixed["normal_income"] = books.income
    origin = jnp.stack([problem.origin for problem in problems])
    services = by_region(country, "service_price") if "service_price" in country.regions else None
    levels = spread(price_levels, "price_levels", [TRADED], "positive")
    given = (books, goods, pull, origin, fixed["log_migration_cost"], _bills(country, books))
    found = _fundamentals(*as_float64((*given, services, levels, params)))
    return RegionalEconomy(**fixed, **found, origin=origin, params=params)


def _bills(country: Country, books: Accounts) -> np.ndarray:
    """Workers' income by skill and place. Output sets its level, and observed wages the split."""
    bills = by_kind(country, "wage", SKILLS) * by_kind(country, "workers", SKILLS)
    ratio = np.log(books.income[:-1] / bills.sum(axis=0))
    gaps = ratio - np.median(ratio)
    if abs(gaps).max() > 0.2:
        notice(
            "Wages are rescaled to the incomes that output implies. Beyond a common factor, that "
            f"multiplies those of {country.names[abs(gaps).argmax()]} by "
            f"{np.exp(gaps[abs(gaps).argmax()]):.2f}, which is the most."
        )
    bills = np.column_stack([bills, bills.sum(axis=1)])
    return bills / bills.sum(axis=0) * books.income


@program(quick=0)
def _fundamentals(
    books: Accounts,
    goods: Scaled,
    pull: Array,
    origin: Array,
    log_migration_cost: Array,
    bills: Array,
    service_price: Array | None,
    price_levels: Array,
    params: Params,
) -> dict[str, Array]:
    log_value = jnp.log(pull) / params.epsilon[:, None]
    choices = choose(log_value, migration_kernels(log_migration_cost, params), origin, params)
    log_wage = _and_world(jnp.log(bills[:, :-1] / choices.efficiency))
    log_goods = -jnp.log(goods.access) / params.theta
    shift = jnp.log(price_levels)[:, None] - log_goods[:, :-1].mean(axis=1, keepdims=True)
    log_goods += shift

    shares = jnp.vstack([bills / books.income * (1 - books.capital_share), books.capital_share])
    weights = weights_for(log_wage, log_goods[CAPITAL], shares, params)
    log_factor, _ = equipped_labour(log_wage, log_goods[CAPITAL], weights, params)
    added, inputs = books.shares.value_added[:, None], books.shares.inputs[:, :, None]

    def log_cost(log_services: Array) -> Array:
        return log_unit_cost(added, inputs, log_factor, jnp.vstack([log_goods, log_services]))

    if service_price is None:  # Flows say nothing of services, so their technology is 1.
        log_services = log_cost(0 * log_factor)[SERVICES] / (1 - inputs[SERVICES, SERVICES])
    else:
        log_services = _and_world(jnp.log(service_price))
    supply = jnp.vstack(
        [goods.pull * jnp.exp(-params.theta * shift), jnp.exp(-params.theta * log_services)]
    )
    log_index = jnp.dot(books.shares.consumption, jnp.vstack([log_goods, log_services]))
    log_amenity = log_value - (log_wage - log_index)[:, :-1]
    return {
        "technology": supply * jnp.exp(params.theta * log_cost(log_services)),
        "amenity": jnp.exp(log_amenity - log_amenity.mean(axis=1, keepdims=True)),
        "world_labour": bills[:, -1] / jnp.exp(log_wage[:, -1]),
        "weights": weights,
        "log_border_cost": -goods.log_border / params.theta,
    }


def _and_world(logs: Array) -> Array:
    """The world's units are free, so it gets the regions' mean."""
    return jnp.append(logs, logs.mean(axis=-1, keepdims=True), axis=-1)
