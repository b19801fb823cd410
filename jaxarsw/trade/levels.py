"""The trade model in levels, in one period and through time."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.labels import adding_up, spread
from ..inputs.limits import TOLERANCE, solver_limits, whole_number
from ..numerics.arrays import Vector, as_float64, require_x64, safe_log
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from .block import MAX_STEPS, openness
from .data import Economy, Production, production_of, spread_costs, trade_elasticities
from .markets import World, clear, explain
from .results import Equilibrium

MAX_PERIODS = 10_000


def solve(
    economy: Economy, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Equilibrium:
    """The equilibrium of a world in levels, with balanced trade.

    Args:
        economy: Technologies, trade costs, labour and capital.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the solver may take.

    Returns:
        Wages, prices, incomes and flows.

    Raises:
        InputError: If a value is out of range or has the wrong shape, or trade cannot balance.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> from jaxarsw import trade
        >>> world = trade.Economy(technology=[1.0, 1.0, 2.0], trade_cost=1.5, labour=1.0)
        >>> int(trade.solve(world).real_income.argmax())
        2
    """
    return solve_for_income(economy, None, None, tolerance, max_steps)[0]


def solve_for_income(
    economy: Economy, real_income: Any, reference: int | None, tolerance: float, max_steps: int
) -> tuple[Equilibrium, Array]:
    """With a `real_income` to match, also the log factor on the last sector's T^(1/theta)."""
    require_x64()
    if not isinstance(economy, Economy):
        raise InputError(f"This takes a trade.Economy, not a {type(economy).__name__}.")
    axes = economy.axes
    sectors, countries = axes[:2]
    given = 1 / len(sectors) if economy.spending_shares is None else economy.spending_shares
    shares = spread(given, "spending_shares", axes[:2], "from 0 to 1", True)
    inputs = (
        spread(economy.technology, "technology", axes[:2], "zero or positive"),
        spread_costs(economy.trade_cost, "trade_cost", axes),
        trade_elasticities(economy.theta, sectors),
        production_of(economy.sectors, axes),
        adding_up(shares, "The spending shares", [countries]),
        spread(economy.labour, "labour", [countries], "positive"),
        spread(economy.capital, "capital", [countries], "positive"),
        real_income,
    )
    is_number = np.ndim(economy.trade_cost) == 0
    limits = solver_limits(tolerance, max_steps)
    found = watched(_solve, as_float64(inputs), is_number, reference, *limits)
    explain(found, axes)
    boost = found.pop("boost")
    if np.ndim(economy.technology) == 1:
        found["flows"] = found["flows"][0]
    return Equilibrium(**found, countries=countries, sectors=sectors), boost


def log_cost_constant(production: Production) -> Array:
    """Of the unit cost that is dual to Cobb-Douglas production."""
    labour = production.labour_share * production.value_added
    factors = jnp.stack([labour, production.value_added - labour])
    shares = jnp.concatenate([factors, production.inputs])
    return -jnp.sum(shares * safe_log(shares), axis=0)


@program(quick=0)
def _solve(inputs: Any, free_at_home: Array, reference: Any, *limits: Array) -> dict[str, Any]:
    technology, costs, theta, production, shares, labour, capital, real_income = inputs
    eye, traded = jnp.eye(len(labour), dtype=bool), production.traded[:, None] > 0
    costs = jnp.where(eye & free_at_home, 1.0, jnp.where(eye | traded[:, None], costs, jnp.inf))
    technology = technology * jnp.exp(-theta[:, None] * log_cost_constant(production))
    nests = jnp.vstack([jnp.sum(shares * traded, axis=0), shares * ~traded])
    index_constant = jnp.exp(-jnp.sum(nests * safe_log(nests), axis=0))
    # Capital is counted in units that make its rental near the wage, as a first guess.
    per_unit = capital / labour
    unit_cost = per_unit ** (
        (1 - production.labour_share) * production.value_added * theta[:, None]
    )
    world = World(
        weights=(technology * unit_cost)[:, :, None]
        * openness(jnp.log(costs), theta[:, None, None]),
        theta=theta,
        production=production,
        spending_shares=shares,
        labour=labour,
        capital=labour,
        deficits=0 * labour,
        normal_income=labour,
        log_income_target=None if reference is None else jnp.log(real_income * index_constant),
        reference=reference,
    )
    found = clear(world, *limits)
    del found["spending"]
    price = found["price"] * index_constant
    return found | {
        "rental": found["rental"] / per_unit,
        "price": price,
        "capital": capital,
        "real_income": found["income"] / (price * labour),
    }


def next_capital(capital: Vector, real_spending: Vector, saving: Any, depreciation: Any) -> Vector:
    return (1 - depreciation) * capital + saving * real_spending


def require_periods(periods: int) -> int:
    return whole_number("periods", periods, 1, MAX_PERIODS)


def transition(
    economies: Sequence[Economy], saving_rate: ArrayLike, depreciation: ArrayLike
) -> list[Equilibrium]:
    """The equilibria of a world in which capital accumulates.

    Each rate is one number, one for each country, or has a row for each period.

    Args:
        economies: The world in each period. Only the first one's capital is used.
        saving_rate: The share of income that is invested.
        depreciation: The share of capital that wears out in a period.

    Returns:
        An equilibrium for each period.

    Raises:
        InputError: If a rate is not from 0 to 1, or an economy cannot be used.
        ConvergenceError: If a period has no equilibrium.
    """
    periods = tuple(map(str, range(1, require_periods(len(economies)) + 1)))
    axes, capital, path = (periods, economies[0].axes[1]), economies[0].capital, []
    saving = spread(saving_rate, "saving_rate", axes, "from 0 to 1")
    wear = spread(depreciation, "depreciation", axes, "from 0 to 1")
    for at, economy in enumerate(economies):
        path.append(now := solve(economy.replace(capital=capital)))
        capital = next_capital(now.capital, now.income / now.price, saving[at], wear[at])
    return path
