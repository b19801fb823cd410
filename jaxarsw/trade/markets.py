"""Eaton-Kortum trade with input-output links, and the conditions of the trade model.

The migration model shares the `Block`. Arrays have sectors first and places last. In a matrix of
pairs, exporters are rows. In changes, units make all old prices 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.labels import Names, Numbers, places
from ..numerics.arrays import Scalar, Vector, checked, is_traced, masked_exp, safe_divide, safe_log
from ..numerics.derivatives.implicit import implicit
from ..numerics.kernels.components import connected_parts
from ..numerics.means import log_power_mean, power_mean_shares
from ..numerics.newton import Solved, relax
from .data import Production

MAX_STEPS = 300
_SWEEPS = 30
_UNPAID = 1e-9  # the largest total deficit of a part, over its income, that counts as rounding

Arrays = dict[str, Array]


class Block(NamedTuple):
    """Home sales are held apart, so that small foreign ones are not lost to rounding."""

    home: Array  # technology times the trade cost to the -theta, by sector and place
    abroad: Array  # the same by pair, with a diagonal of zeros
    theta: Array  # a column
    value_added: Numbers  # its share of costs
    inputs: Numbers  # shares of costs, by supplying sector, using sector and place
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


def openness(log_cost: Array, elasticity: Scalar) -> Array:
    """The cost to the -elasticity, and 0 if it is infinite, with finite derivatives."""
    finite = log_cost != jnp.inf
    return masked_exp(-elasticity * jnp.where(finite, log_cost, 0.0), finite)


def make_block(
    weights: Array, theta: Array, value_added: Numbers, inputs: Numbers, is_consumed: Array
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


def _is_wanted(inputs: Numbers, makes: Array, is_consumed: Array) -> Array:
    return is_consumed | jnp.any((inputs > 0) & makes, axis=1)


def log_unit_cost(
    value_added: Numbers, inputs: Numbers, log_factor_cost: Numbers, log_price: Numbers
) -> Array:
    return value_added * log_factor_cost + jnp.sum(inputs * log_price[:, None], axis=0)


def intermediate_spending(inputs: Numbers, output: Array) -> Array:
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
    gaps: Callable[[Vector, PyTree], Vector],
    start: Vector,
    inputs: PyTree,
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
    log_price: Array, shares: Array, traded: Numbers, eta: Scalar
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

    eta = jnp.asarray(make.eta)
    log_index, shares = consumer_prices(log_price, world.spending_shares, make.traded, eta)
    log_factor_cost = make.labour_share * log_wage + (1 - make.labour_share) * log_rental
    final = shares * (income + world.deficits)
    trade = trade_at(block, log_price, output, log_factor_cost, final)
    for_capital = jnp.sum(capital_use * output, axis=0)
    for_labour = jnp.sum(make.labour_share * make.value_added * output, axis=0)
    scarcity = safe_log(safe_divide(for_capital * wages, for_labour * rents))
    gaps = [
        goods_gaps(block, trade, log_price, log_output),
        balance_gaps(block, trade, world.deficits, income, world.normal_income),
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
def clear(world: World, tolerance: Array, max_steps: Array) -> tuple[Arrays, Arrays]:
    """The levels, with how the solve ended, and the clues that `explain` a failure."""
    make, (count, size) = world.production, world.spending_shares.shape
    consumed = world.spending_shares > 0
    block = make_block(world.weights, world.theta, make.value_added, make.inputs, consumed)
    log_output = jnp.where(block.makes, jnp.log(world.normal_income / count), 0.0)
    others = jnp.zeros((2 if world.reference is None else 3, size))
    start = jnp.concatenate([0 * log_output, log_output, others]).ravel()
    owed = part_totals(block, world.deficits) / part_totals(block, world.normal_income)
    amounts = (world.weights, *make, world.spending_shares, world.labour, world.capital)
    valid = jnp.all(jnp.stack([jnp.all(x >= 0) for x in amounts])) & jnp.all(world.theta > 0)
    valid &= jnp.all(jnp.abs(owed) < _UNPAID)
    solved = settle(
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
        "flows": flows_of(state.block, state.trade),
        "boost": rows[2 * count + 2 :],
    }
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
    return checked(levels, converged, world) | solved.status(converged), lax.stop_gradient(clues)


def explain(found: Arrays, clues: Arrays, axes: Sequence[Names], quiet: bool = False) -> None:
    """Outside a trace, raise for a failure, and give notice of a world in several parts."""
    if is_traced(found["converged"]):
        return
    clues, names = jax.device_get(clues), np.array(axes[1])
    sizes = np.bincount(clues["parts"])[clues["parts"]]
    if not clues["is_supplied"].all():
        raise InputError(
            f"Nobody can supply what is bought in {places(~clues['is_supplied'], axes[:2])}: there "
            "is no output at home, and no import. Leave a route open, or merge sectors."
        )
    unpaid = np.abs(clues["owed"]) >= _UNPAID
    if unpaid.any():
        group = clues["parts"] == clues["parts"][np.where(unpaid, sizes, np.inf).argmin()]
        raise InputError(
            f"The deficits of {first_few(names[group])} do not add up to zero, though no trade "
            "links them to other countries. Give deficits that do, such as 0."
        )
    stuck = (sizes > 1) & ((clues["exports"] == 0) | (clues["imports"] == 0))
    if stuck.any():
        raise InputError(
            f"Trade cannot balance for {first_few(names[stuck])}: goods can only go one way, and "
            "no deficit pays for them. Open both ways, or close both."
        )
    if not found["converged"]:
        broke = clues["spent"] < 0.02
        if broke.any():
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


def not_converged(found: Arrays, clues: Arrays, names: Names) -> ConvergenceError:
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
