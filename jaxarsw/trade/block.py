"""The Eaton-Kortum trade block with input-output links, which the migration model shares.

Arrays have sectors first and places last. In a matrix of pairs, exporters are rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..numerics.arrays import Vector, masked_exp, safe_divide, safe_log
from ..numerics.derivatives.implicit import implicit
from ..numerics.kernels.components import connected_parts
from ..numerics.newton import Solved, relax

MAX_STEPS = 300
_SWEEPS = 30


class Block(NamedTuple):
    """Home sales are held apart, so that small foreign ones are not lost to rounding."""

    home: Array  # technology times the trade cost to the -theta, by sector and place
    abroad: Array  # the same by pair, with a diagonal of zeros
    theta: Array  # a column
    value_added: Array  # its share of costs
    inputs: Array  # shares of costs, by supplying sector, using sector and place
    makes: Array  # whether a sector has any sales in a place
    parts: Array  # a label for each group of places that trade, however indirectly


class Trade(NamedTuple):
    """What follows from a guess of prices and output."""

    log_price: Array
    sales: Array
    spending: Array
    exports: Vector
    imports: Vector
    supply: Array  # unit cost to the -theta, up to a factor for each sector
    demand: Array  # spending over access to suppliers, up to its inverse
    is_supplied: Array


def openness(log_cost: Array, elasticity: Any) -> Array:
    """The cost to the -elasticity, and 0 if it is infinite, with finite derivatives."""
    finite = log_cost != jnp.inf
    return masked_exp(-elasticity * jnp.where(finite, log_cost, 0.0), finite)


def make_block(
    weights: Array, theta: Array, value_added: Array, inputs: Array, is_consumed: Array
) -> Block:
    """`is_consumed` says which sectors have final buyers in each place."""
    size = weights.shape[-1]
    eye, linked = jnp.eye(size, dtype=bool), weights > 0

    def widen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        makes, _ = carry
        wider = jnp.any(linked & _is_wanted(inputs, makes, is_consumed)[:, None], axis=2)
        return wider, jnp.any(wider != makes)

    nothing = (jnp.zeros_like(is_consumed), jnp.asarray(True))
    makes = lax.while_loop(lambda carry: carry[1], widen, nothing)[0]
    trades = jnp.any(linked & _is_wanted(inputs, makes, is_consumed)[:, None], axis=0)
    gaps, everyone = jnp.where(trades | trades.T | eye, 0.0, jnp.inf), jnp.ones(size, bool)
    parts, _ = connected_parts(gaps, 1.0, everyone, everyone, (jnp.zeros((), int),) * 2)
    home, abroad = jnp.diagonal(weights, axis1=1, axis2=2), jnp.where(eye, 0.0, weights)
    return Block(home, abroad, theta[:, None], value_added, inputs, makes, parts)


def _is_wanted(inputs: Array, makes: Array, is_consumed: Array) -> Array:
    return is_consumed | jnp.any((inputs > 0) & makes, axis=1)


def log_unit_cost(value_added: Any, inputs: Any, log_factor_cost: Any, log_price: Any) -> Array:
    return value_added * log_factor_cost + jnp.sum(inputs * log_price[:, None], axis=0)


def intermediate_spending(inputs: Array, output: Array) -> Array:
    return (inputs * output).sum(axis=1)


def trade_at(
    block: Block, log_price: Array, output: Array, log_factor_cost: Array, final: Array
) -> Trade:
    log_supply = -block.theta * log_unit_cost(
        block.value_added, block.inputs, log_factor_cost, log_price
    )
    top = lax.stop_gradient(log_supply.max(axis=1, keepdims=True))
    supply = jnp.exp(log_supply - top)
    foreign = jnp.einsum("ji,jin->jn", supply, block.abroad)
    access = supply * block.home + foreign
    spending = final + intermediate_spending(block.inputs, output)
    demand = safe_divide(spending, access)
    exports = supply * jnp.einsum("jin,jn->ji", block.abroad, demand)
    return Trade(
        log_price=jnp.where(access > 0, -(safe_log(access) + top) / block.theta, 0.0),
        sales=supply * block.home * demand + exports,
        spending=spending,
        exports=exports.sum(axis=0),
        imports=(foreign * demand).sum(axis=0),
        supply=supply,
        demand=demand,
        is_supplied=(access > 0) | (spending == 0),
    )


def flows_of(block: Block, trade: Trade) -> Array:
    weights = block.abroad + block.home[:, :, None] * jnp.eye(len(block.parts))
    return trade.supply[:, :, None] * weights * trade.demand[:, None]


def goods_gaps(block: Block, trade: Trade, log_price: Array, log_output: Array) -> Vector:
    """Prices equal costs and output equals sales. Where nothing is made, the unknown stays 0."""
    log_sales = jnp.log(jnp.where(block.makes, trade.sales, 1.0))
    return jnp.concatenate([trade.log_price - log_price, log_sales - log_output]).ravel()


def part_totals(block: Block, values: Vector) -> Vector:
    """For each place, the sum over the places of its part."""
    return jnp.zeros(len(values) + 1).at[block.parts].add(values)[block.parts]


def balance_gaps(
    block: Block, trade: Trade, deficits: Vector, income: Vector, normal_income: Vector
) -> Vector:
    """Exports and the deficit pay for imports, and each part has its normal income in all.

    The gap is relative to a place's trade, not its income, so it stays sharp near autarky. Walras's
    law frees one condition in each part, which is why a single gap can hold both.
    """
    borrowed = jnp.where(deficits > 0, deficits, 0.0)
    earned, paid = trade.exports + borrowed, trade.imports + borrowed - deficits
    is_alone = part_totals(block, jnp.ones_like(income)) == 1
    surplus = jnp.log(jnp.where(is_alone, 1.0, earned) / jnp.where(is_alone, 1.0, paid))
    inflation = jnp.log(part_totals(block, income) / part_totals(block, normal_income))
    return surplus / (1 + block.theta.mean()) - inflation


def settle(
    gaps: Callable[[Vector, Any], Vector],
    start: Vector,
    inputs: Any,
    goods: int,
    tolerance: Array,
    max_steps: Array,
) -> Solved:
    """The root, differentiable in `inputs`. The first `goods` gaps are those of `goods_gaps`."""
    start, fixed = lax.stop_gradient((start, inputs))

    def sweep(_: Array, point: Vector) -> Vector:
        # At given factor prices these two contract, and a sweep costs far less than a Newton step.
        moves = gaps(point, fixed)[:goods]
        return point.at[:goods].add(jnp.where(jnp.isfinite(moves), moves, 0.0))

    start = lax.fori_loop(0, _SWEEPS, sweep, start)
    solved = relax(lambda at: gaps(at, fixed), start, tolerance, max_steps, longest=4.0)
    return solved._replace(point=implicit(gaps, solved.point, inputs, matrix_free=True))
