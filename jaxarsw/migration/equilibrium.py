"""Goods, labour and migration in equilibrium."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..display import Printed
from ..errors import ConvergenceError
from ..inputs.labels import Names, require_array
from ..inputs.limits import TOLERANCE, solver_limits
from ..inputs.records import require_kind
from ..numerics.arrays import Vector, as_float64, checked, is_traced, masked_exp, require_x64
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from ..result import Figure, Result, on_demand
from ..trade import markets
from ..trade.markets import MAX_STEPS, Arrays, Block, Trade, not_converged
from .economy import RegionalEconomy
from .equations import Choices, choose, equipped_labour, migration_kernels, with_world
from .params import CAPITAL, SECTORS, SKILLS, one_params

_COUNT = len(SECTORS)
_BY_SKILL = ("workers", "wage", "real_wage", "earnings", "utility")


class Equilibrium(Printed, Result, eqx.Module):
    """The result of `migration.solve`. Money is in the unit of the economy's `normal_income`.

    Attributes:
        workers: The number who work in each region (columns), of low and high skill (rows).
        wage: The wage of an efficiency unit of labour, by skill and region.
        real_wage: That wage over the price index.
        earnings: The pay of the average worker, by skill and region.
        utility: The expected utility, by skill and region of origin.
        price: The price index of consumption, by region.
        sector_price: Price indices by sector and region, with a last column for the world.
        world_wage: The wage in the rest of the world, by skill.
        flows: Sales by sector, seller and buyer. The last seller and buyer is the world.
        names: The names of the regions.
        converged: Whether the equilibrium was found. Only a trace lets it be false, and all values
            are then NaN.
        residual: The largest gap that is left in an equilibrium condition, in logs.
        steps: The number of steps that the solver took.
    """

    workers: Array
    wage: Array
    real_wage: Array
    earnings: Array
    utility: Array
    price: Array
    sector_price: Array
    world_wage: Array
    flows: Array
    names: Names = eqx.field(static=True)
    converged: Array
    residual: Array
    steps: Array

    @property
    def population(self) -> Array:
        """The workers of both skills in each region."""
        return self.workers.sum(axis=-2)

    @property
    def skill_premium(self) -> Array:
        """The high-skill wage over the low-skill wage in each region, per efficiency unit."""
        return self.wage[..., 1, :] / self.wage[..., 0, :]

    def to_frame(self) -> pd.DataFrame:
        """One row for each region."""
        columns = {name: getattr(self, name) for name in ("population", "skill_premium", "price")}
        for name in _BY_SKILL:
            columns |= {f"{name}_{s}": x for s, x in zip(SKILLS, getattr(self, name), strict=True)}
        values = {name: np.asarray(column) for name, column in columns.items()}
        return pd.DataFrame(values, pd.Index(self.names, name="region"))

    def summary(self) -> dict[str, object]:
        """The number of regions, their workers, and how the solve ended."""
        sizes = {"regions": len(self.names), "population": float(self.population.sum())}
        status = {"residual": float(self.residual), "steps": int(self.steps)}
        return {**sizes, "converged": bool(self.converged), **status}

    def plot(self) -> Figure:
        """A matplotlib figure of real wages and the skill premium against population."""
        return on_demand("report.migration", "wages")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        state = "converged" if self.converged else "NOT converged"
        title = f"Migration: {state}, residual {float(self.residual):.1e}"
        return title, self.to_frame().iloc[:, :7]


class _State(NamedTuple):
    trade: Trade
    choices: Choices
    log_price_index: Vector
    capital_share: Vector  # of equipped labour
    gaps: Vector


def solve(
    economy: RegionalEconomy, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Equilibrium:
    """The equilibrium in which every place's trade balances, and workers go where they do best.

    Args:
        economy: The fundamentals, from `invert` and perhaps changed by `replace`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the solver may take.

    Returns:
        Workers, wages, prices and trade.

    Raises:
        InputError: If a fundamental is out of range, or has the wrong shape.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> from jaxarsw import migration
        >>> economy = migration.simulate(regions=60, provinces=12).economy
        >>> easier = economy.replace(log_migration_cost=0.9 * economy.log_migration_cost)
        >>> gain = migration.solve(easier).utility / migration.solve(economy).utility
        >>> bool(gain.mean() > 1)
        True
    """
    require_x64()
    require_kind(economy, RegionalEconomy, "a migration.RegionalEconomy")
    one_params(economy.params)
    names = economy.names
    places = (*names, "the rest of the world")
    for name, axes, rule in [
        ("technology", (SECTORS, places), "zero or positive"),
        ("amenity", (SKILLS, names), "positive"),
        ("origin", (SKILLS, names), "zero or positive"),
    ]:
        require_array(getattr(economy, name), name, axes, rule)
    limits = solver_limits(tolerance, max_steps)
    found, clues = watched(_solve, as_float64(economy.replace(names=())), *limits)
    if not is_traced(found["converged"]) and not found["converged"]:
        if clues["is_runaway"]:
            raise ConvergenceError(
                "No equilibrium was found: capital replaces both kinds of worker and is itself "
                "made with capital, so prices fall without limit. Set rho_kh or rho_lkh to 1 or "
                "less, or lower the technology of capital goods."
            )
        raise not_converged(found, clues, places)
    return Equilibrium(**found, names=names)


def _state(point: Vector, inputs: tuple[RegionalEconomy, Block, Array]) -> _State:
    economy, block, kernels = inputs
    log_price, log_output, log_wage = jnp.split(
        point.reshape(2 * _COUNT + 2, -1), [_COUNT, 2 * _COUNT]
    )
    output, log_index = masked_exp(log_output, block.makes), economy.consumption @ log_price
    log_value = jnp.log(economy.amenity) + (log_wage - log_index)[:, :-1]
    choices = choose(log_value, kernels, economy.origin, economy.params)
    bills = jnp.exp(log_wage) * jnp.column_stack([choices.efficiency, economy.world_labour])
    log_factor, shares = equipped_labour(
        log_wage, log_price[CAPITAL], economy.weights, economy.params
    )
    income = bills.sum(axis=0)
    equipment = shares[2] * (economy.value_added @ output)
    final = jnp.outer(economy.consumption, income).at[CAPITAL].add(equipment)
    trade = markets.trade_at(block, log_price, output, log_factor, final)
    gaps = [
        markets.goods_gaps(block, trade, log_price, log_output),
        markets.balance_gaps(block, trade, 0 * income, income, economy.normal_income),
        jnp.log(shares[1] / shares[0] * bills[0] / bills[1]) / economy.params.shape.mean(),
    ]
    return _State(trade, choices, log_index, shares[2], jnp.concatenate(gaps))


def _gaps(point: Vector, inputs: tuple[RegionalEconomy, Block, Array]) -> Vector:
    return _state(point, inputs).gaps


@program(quick=0)
def _solve(economy: RegionalEconomy, tolerance: Array, max_steps: Array) -> tuple[Arrays, Arrays]:
    theta, size = economy.params.theta, len(economy.normal_income)
    ease = partial(markets.openness, elasticity=theta)
    inside, border = with_world(ease(economy.log_trade_cost), ease(economy.log_port_cost))
    traded = inside + (ease(economy.log_border_cost) * jnp.ones(_COUNT - 1))[:, None, None] * border
    weights = economy.technology[:, :, None] * jnp.concatenate([traded, jnp.eye(size)[None]])
    bought = (economy.consumption > 0).at[CAPITAL].set(True)[:, None] & jnp.ones(size, bool)
    block = markets.make_block(
        weights,
        jnp.full(_COUNT, theta),
        economy.value_added[:, None],
        economy.inputs[:, :, None],
        bought,
    )
    inputs = (economy, block, migration_kernels(economy.log_migration_cost, economy.params))

    # The first guess: a region's wage is the country's, and its output follows its normal income.
    labour = jnp.append(jnp.full(size - 1, 1.5 * economy.origin.sum()), economy.world_labour.sum())
    totals = jnp.append(
        jnp.full(size - 1, economy.normal_income[:-1].sum()), economy.normal_income[-1]
    )
    log_output = jnp.where(block.makes, jnp.log(economy.normal_income), 0.0)
    start = jnp.vstack([0 * log_output, log_output, jnp.log(totals / labour) * jnp.ones((2, 1))])
    solved = markets.settle(_gaps, start.ravel(), inputs, 2 * _COUNT * size, tolerance, max_steps)

    state, rows = _state(solved.point, inputs), jnp.exp(solved.point.reshape(-1, size))
    wage, price, choices = rows[-2:, :-1], jnp.exp(state.log_price_index[:-1]), state.choices
    levels = {
        "workers": choices.workers,
        "wage": wage,
        "real_wage": wage / price,
        "earnings": wage * choices.efficiency / choices.workers,
        "utility": choices.utility,
        "price": price,
        "sector_price": rows[:_COUNT],
        "world_wage": rows[-2:, -1],
        "flows": markets.flows_of(block, state.trade),
    }
    valid = economy.params.in_range() & jnp.all(weights >= 0) & jnp.all(economy.origin >= 0)
    converged = solved.converged & valid & jnp.all(state.trade.is_supplied)
    is_replaceable = jnp.minimum(economy.params.rho_kh, economy.params.rho_lkh) > 1
    clues = {
        "gaps": solved.gaps.reshape(-1, size),
        "has_stalled": solved.steps <= max_steps,
        "is_runaway": is_replaceable & (state.capital_share.max() > 0.99),
    }
    return checked(levels, converged, economy) | solved.status(converged), clues
