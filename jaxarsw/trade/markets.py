"""The equilibrium conditions of the trade model. In changes, units make all old prices 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.labels import Names, places
from ..numerics.arrays import Vector, checked, is_traced, masked_exp, safe_divide, safe_log
from ..numerics.means import log_power_mean, power_mean_shares
from . import block as shared
from .block import Block, Trade
from .data import Production

_UNPAID = 1e-9  # the largest total deficit of a part, over its income, that counts as rounding


class World(NamedTuple):
    weights: Array  # technology times the trade cost to the -theta
    theta: Vector
    production: Production
    spending_shares: Array
    labour: Vector
    capital: Vector
    deficits: Vector
    normal_income: Vector  # its total is the numeraire
    # With a target, a last row of unknowns scales the last sector's technology until real income
    # per worker is proportional to its exponential. The reference country's is not scaled.
    log_income_target: Vector | None = None
    reference: Array | None = None


class _State(NamedTuple):
    block: Block
    trade: Trade
    log_price_index: Vector
    income: Vector
    gaps: Vector


def consumer_prices(
    log_price: Array, shares: Array, traded: Array, eta: Array
) -> tuple[Vector, Array]:
    """The log price index and the shares of spending: CES among traded goods, else Cobb-Douglas."""
    nest, outside = jnp.where(traded, shares.T, 0.0), jnp.where(traded, 0.0, shares.T)
    size = nest.sum(axis=1, keepdims=True)
    weights = safe_divide(nest, size)
    log_mean = log_power_mean(log_price.T, weights, 1 - eta)
    inside = size * power_mean_shares(log_price.T, weights, 1 - eta, log_mean)
    return size[:, 0] * log_mean + jnp.sum(outside * log_price.T, axis=1), (inside + outside).T


def _state(point: Vector, world: World, block: Block) -> _State:
    make, count = world.production, len(world.theta)
    rows = point.reshape(-1, len(world.labour))
    log_price, log_output, (log_wage, log_rental, *boost) = jnp.split(rows, [count, 2 * count])
    if boost:
        block = block._replace(home=block.home.at[-1].multiply(jnp.exp(world.theta[-1] * boost[0])))
    output = masked_exp(log_output, block.makes)
    wages, rents = jnp.exp(log_wage) * world.labour, jnp.exp(log_rental) * world.capital
    capital_use = (1 - make.labour_share) * make.value_added
    uses_capital = jnp.any((capital_use > 0) & block.makes, axis=0)
    income = wages + jnp.where(uses_capital, rents, 0.0)

    log_index, shares = consumer_prices(log_price, world.spending_shares, make.traded, make.eta)
    log_factor_cost = make.labour_share * log_wage + (1 - make.labour_share) * log_rental
    final = shares * (income + world.deficits)
    trade = shared.trade_at(block, log_price, output, log_factor_cost, final)
    for_capital = jnp.sum(capital_use * output, axis=0)
    for_labour = jnp.sum(make.labour_share * make.value_added * output, axis=0)
    scarcity = safe_log(safe_divide(for_capital * wages, for_labour * rents))
    gaps = [
        shared.goods_gaps(block, trade, log_price, log_output),
        shared.balance_gaps(block, trade, world.deficits, income, world.normal_income),
        jnp.where(uses_capital, scarcity, log_wage - log_rental),
    ]
    if world.log_income_target is not None:
        short = world.log_income_target - jnp.log(income / world.labour) + log_index
        gaps.append(
            (short - short[world.reference]).at[world.reference].add(-boost[0][world.reference])
        )
    return _State(block, trade, log_index, income, jnp.concatenate(gaps))


def _gaps(point: Vector, inputs: tuple[World, Block]) -> Vector:
    return _state(point, *inputs).gaps


@jax.jit
def clear(world: World, tolerance: Array, max_steps: Array) -> dict[str, Any]:
    make, (count, size) = world.production, world.spending_shares.shape
    consumed = world.spending_shares > 0
    block = shared.make_block(world.weights, world.theta, make.value_added, make.inputs, consumed)
    log_output = jnp.where(block.makes, jnp.log(world.normal_income / count), 0.0)
    others = jnp.zeros((2 if world.reference is None else 3, size))
    start = jnp.concatenate([0 * log_output, log_output, others]).ravel()
    owed = shared.part_totals(block, world.deficits) / shared.part_totals(
        block, world.normal_income
    )
    amounts = (world.weights, *make, world.spending_shares, world.labour, world.capital)
    valid = jnp.all(jnp.stack([jnp.all(x >= 0) for x in amounts])) & jnp.all(world.theta > 0)
    valid &= jnp.all(jnp.abs(owed) < _UNPAID)
    solved = shared.settle(
        _gaps, start, (world, block), 2 * count * size, tolerance, jnp.where(valid, max_steps, 0)
    )
    state, rows = _state(solved.point, world, block), solved.point.reshape(-1, size)
    spending = state.income + world.deficits
    converged = solved.converged & valid & jnp.all(state.trade.is_supplied & (spending > 0))
    levels = {
        "wage": jnp.exp(rows[2 * count]),
        "rental": jnp.exp(rows[2 * count + 1]),
        "price": jnp.exp(state.log_price_index),
        "income": state.income,
        "spending": spending,
        "sector_price": jnp.exp(rows[:count]),
        "flows": shared.flows_of(state.block, state.trade),
        "boost": rows[2 * count + 2 :],
    }
    status = {"converged": converged, "residual": solved.residual, "steps": solved.steps}
    clues = {
        "gaps": solved.gaps.reshape(-1, size),
        "has_stalled": solved.steps <= max_steps,
        "has_deficits": jnp.any(jnp.abs(world.deficits) > _UNPAID * world.normal_income),
        "parts": block.parts,
        "owed": owed,
        "is_supplied": state.trade.is_supplied,
        "spent": spending / state.income,
        "exports": state.trade.exports + jnp.maximum(world.deficits, 0),
        "imports": state.trade.imports - jnp.minimum(world.deficits, 0),
    }
    return checked(levels, converged, world) | status | {"clues": jax.lax.stop_gradient(clues)}


def explain(found: dict[str, Any], axes: Sequence[Names], quiet: bool = False) -> None:
    """Outside a trace, raise for a failure, and give notice of a world in several parts."""
    clues, names = found.pop("clues"), np.array(axes[1])
    if is_traced(found["converged"]):
        return
    clues = jax.device_get(clues)
    sizes = np.bincount(clues["parts"])[clues["parts"]]
    if not clues["is_supplied"].all():
        raise InputError(
            f"Nobody can supply what is bought in {places(~clues['is_supplied'], axes[:2])}: there "
            "is no output at home, and no import. Leave a route open, or merge sectors."
        )
    if (unpaid := np.abs(clues["owed"]) >= _UNPAID).any():
        group = clues["parts"] == clues["parts"][np.where(unpaid, sizes, np.inf).argmin()]
        raise InputError(
            f"The deficits of {first_few(names[group])} do not add up to zero, though no trade "
            "links them to other countries. Give deficits that do, such as 0."
        )
    if (stuck := (sizes > 1) & ((clues["exports"] == 0) | (clues["imports"] == 0))).any():
        raise InputError(
            f"Trade cannot balance for {first_few(names[stuck])}: goods can only go one way, and "
            "no deficit pays for them. Open both ways, or close both."
        )
    if not found["converged"]:
        if (broke := clues["spent"] < 0.02).any():
            raise ConvergenceError(
                f"There is no equilibrium: the income of {first_few(names[broke])} falls short of "
                "its fixed surplus. Give smaller deficits, such as 0."
            )
        raise not_converged(found, clues, axes[1])
    if sizes.min() < len(names) and not quiet:
        apart = names[clues["parts"] != np.bincount(clues["parts"]).argmax()]
        notice(
            f"No trade links {first_few(apart)} to the other countries. Each group keeps its total "
            "income, so only real values can be compared between groups."
        )


def not_converged(found: dict[str, Any], clues: dict[str, Any], names: Names) -> ConvergenceError:
    worst = np.argsort(-np.nan_to_num(np.abs(clues["gaps"]), nan=np.inf).max(axis=0))[:3]
    if not clues["has_stalled"]:
        advice = "Allow more steps."
    else:
        advice = "Shorter steps did not help. Check the units of the inputs, and the tolerance."
    if clues.get("has_deficits"):
        advice += " The shock may also leave no room for fixed deficits: try deficits of 0."
    return ConvergenceError(
        f"The equilibrium did not converge: after {int(found['steps']):,} steps the residual is "
        f"{float(found['residual']):.1e}, and worst in {first_few(np.array(names)[worst])}. "
        + advice
    )
