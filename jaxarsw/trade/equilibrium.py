"""The trade model in levels, and in changes, which need no technology or trade cost."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.labels import Numbers, adding_up, places, spread
from ..inputs.limits import TOLERANCE, solver_limits, whole_number
from ..inputs.records import require_kind
from ..numerics.arrays import (
    Vector,
    as_float64,
    is_traced,
    on_host,
    require_x64,
    safe_divide,
    safe_log,
)
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from .data import (
    Economy,
    Flows,
    Production,
    Sectors,
    as_flows,
    production_of,
    spread_costs,
    trade_elasticities,
)
from .markets import MAX_STEPS, Arrays, World, clear, explain, intermediate_spending, openness
from .results import Change, Equilibrium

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
    economy: Economy,
    real_income: Numbers | None,
    reference: int | None,
    tolerance: float,
    max_steps: int,
) -> tuple[Equilibrium, Array]:
    """With a `real_income` to match, also the log factor on the last sector's T^(1/theta)."""
    require_x64()
    require_kind(economy, Economy, "a trade.Economy")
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
    found, clues = watched(_solve_levels, as_float64(inputs), is_number, reference, *limits)
    explain(found, clues, axes)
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
def _solve_levels(
    inputs: PyTree, free_at_home: Array, reference: Array | None, *limits: Array
) -> tuple[Arrays, Arrays]:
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
    found, clues = clear(world, *limits)
    del found["spending"]
    price = found["price"] * index_constant
    found |= {
        "rental": found["rental"] / per_unit,
        "price": price,
        "capital": capital,
        "real_income": found["income"] / (price * labour),
    }
    return found, clues


def next_capital(
    capital: Vector, real_spending: Vector, saving: Numbers, depreciation: Numbers
) -> Vector:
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
        now = solve(economy.replace(capital=capital))
        path.append(now)
        capital = next_capital(now.capital, now.income / now.price, saving[at], wear[at])
    return path


def counterfactual(
    flows: Flows | ArrayLike,
    cost_ratio: ArrayLike = 1.0,
    theta: ArrayLike = 4.0,
    *,
    sectors: Sectors | None = None,
    technology_ratio: ArrayLike = 1.0,
    labour_ratio: ArrayLike = 1.0,
    capital_ratio: ArrayLike = 1.0,
    deficits: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Change:
    """The world after a shock, found from today's flows alone (exact hat algebra).

    Every ratio is new over old. World income stays fixed.

    Args:
        flows: Today's sales, home sales included: a `Flows`, or a matrix with exporters in rows
            that may have a first axis of sectors.
        cost_ratio: The change in trade costs, by pair and perhaps by sector. One number applies
            between countries only. Infinity closes a route.
        theta: The trade elasticity: one number, or one for each sector.
        sectors: How sectors produce. By default, with labour alone.
        technology_ratio: The change in technology: one number, one for each country, or a row for
            each sector.
        labour_ratio: The change in labour: one number, or one for each country.
        capital_ratio: The change in capital: one number, or one for each country.
        deficits: Each country's new imports less exports, in the unit of the flows. By default they
            stay as they are, and 0 balances all trade.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the solver may take.

    Returns:
        The changes in wages, prices and welfare, and the new flows.

    Raises:
        InputError: If an argument does not fit the flows, or trade cannot balance after the shock.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> from jaxarsw import trade
        >>> flows = [[80.0, 15, 5], [10, 50, 0], [8, 2, 30]]
        >>> change = trade.counterfactual(flows, cost_ratio=0.9)
        >>> bool((change.ratio("welfare") > 1).all())
        True
    """
    require_x64()
    flows = as_flows(flows)
    axes, countries = flows.axes, flows.axes[1:2]
    costs = spread_costs(cost_ratio, "cost_ratio", axes)
    if np.ndim(cost_ratio) == 0:
        costs = jnp.where(np.eye(len(flows.countries), dtype=bool), 1.0, costs)
    production = production_of(sectors, axes)
    _check_accounts(flows, production)
    shock = (
        costs,
        spread(technology_ratio, "technology_ratio", axes[:2], "zero or positive"),
        spread(labour_ratio, "labour_ratio", countries, "positive"),
        spread(capital_ratio, "capital_ratio", countries, "positive"),
        None if deficits is None else spread(deficits, "deficits", countries, "finite"),
    )
    given = as_float64((flows.by_sector, trade_elasticities(theta, flows.sectors), production))
    found, clues = watched(
        _solve_changes, *given, as_float64(shock), *solver_limits(tolerance, max_steps)
    )
    is_autarky = not is_traced(cost_ratio) and np.array_equal(cost_ratio, np.inf)
    explain(found, clues, axes, quiet=is_autarky)
    found["flows"] = found["flows"].reshape(flows.values.shape)
    return Change(**found, countries=flows.countries, sectors=flows.sectors)


def _final_spending(flows: Array, production: Production) -> Array:
    return flows.sum(axis=1) - intermediate_spending(production.inputs, flows.sum(axis=2))


def _check_accounts(flows: Flows, production: Production) -> None:
    if is_traced((flows, production)):
        return
    values, axes = on_host(flows).by_sector, flows.axes
    for axis, what in ((2, "output"), (1, "spending")):
        idle = values.sum(axis=(0, axis)) == 0
        if idle.any():
            raise InputError(f"There is no {what} in {places(idle, axes[1:2])}. Leave it out.")
    short = _final_spending(values, production) < -1e-9 * values.sum(1)
    if short.any():
        raise InputError(
            f"Firms' inputs exceed all that is bought in {places(short, axes[:2])}, so the input "
            "shares contradict the flows. Give shares for each country, or merge sectors."
        )


@program(quick=0)
def _solve_changes(
    flows: Array, theta: Array, production: Production, shock: PyTree, *limits: Array
) -> tuple[Arrays, Arrays]:
    costs, technology, labour, capital, deficits = shock
    final, value_added = _final_spending(flows, production), production.value_added * flows.sum(2)
    final = jnp.where(jnp.abs(final) < 1e-9 * flows.sum(axis=1), 0.0, final)
    wages, income = jnp.sum(production.labour_share * value_added, axis=0), value_added.sum(axis=0)
    foreign = jnp.where(jnp.eye(len(income), dtype=bool), 0.0, flows.sum(axis=0))
    shares = safe_divide(flows, flows.sum(axis=1, keepdims=True))
    world = World(
        weights=shares * technology[:, :, None] * openness(jnp.log(costs), theta[:, None, None]),
        theta=theta,
        production=production,
        spending_shares=final / final.sum(axis=0),
        labour=wages * labour,
        capital=jnp.sum((1 - production.labour_share) * value_added, axis=0) * capital,
        deficits=foreign.sum(axis=0) - foreign.sum(axis=1) if deficits is None else deficits,
        normal_income=income,
    )
    new, clues = clear(world, *limits)
    ratios = {f"{name}_ratio": new[name] for name in ("wage", "rental", "price", "sector_price")}
    ratios |= {
        "capital_ratio": capital,
        "real_income_ratio": new["income"] / income / new["price"],
        "welfare_ratio": new["spending"] / final.sum(axis=0) / new["price"],
    }
    return ratios | {name: new[name] for name in ("flows", "converged", "residual", "steps")}, clues


def gains_from_trade(
    flows: Flows | ArrayLike, theta: ArrayLike = 4.0, *, sectors: Sectors | None = None
) -> Array:
    """How much higher each country's real income is than it would be in autarky.

    Args:
        flows: Today's sales, as for `counterfactual`.
        theta: The trade elasticity: one number, or one for each sector.
        sectors: How sectors produce. By default, with labour alone.

    Returns:
        The gain of each country, where 0.1 is 10%.

    Raises:
        InputError: If an argument does not fit the flows, or a country makes none of a good that it
            needs, so that it has no autarky.
        ConvergenceError: If the equilibrium in autarky is not found.
    """
    return (
        1 / counterfactual(flows, np.inf, theta, sectors=sectors, deficits=0).real_income_ratio - 1
    )


def counterfactual_path(
    flows: Flows | ArrayLike,
    periods: int,
    depreciation: ArrayLike,
    *,
    investment_rate: ArrayLike | None = None,
    **shock: Any,
) -> list[Change]:
    """The path after a lasting shock, as capital is built from a fixed share of spending.

    Args:
        flows: Today's sales, as for `counterfactual`.
        periods: The number of periods, from 1 to 10,000.
        depreciation: The share of capital that wears out in a period: one number, or one for each
            country.
        investment_rate: Today's investment over capital. By default it equals `depreciation`, which
            makes today a steady state.
        **shock: The other arguments of `counterfactual`.

    Returns:
        A result for each period, whose ratios are to today.

    Raises:
        InputError: If an argument is out of range, or does not fit the flows.
        ConvergenceError: If a period has no equilibrium.
    """
    flows, path = as_flows(flows), []
    countries, capital = flows.axes[1:2], shock.pop("capital_ratio", 1.0)
    wear = spread(depreciation, "depreciation", countries, "from 0 to 1")
    rate = wear if investment_rate is None else investment_rate
    rate = spread(rate, "investment_rate", countries, "zero or positive")
    for _ in range(require_periods(periods)):
        now = counterfactual(flows, capital_ratio=capital, **shock)
        path.append(now)
        capital = next_capital(now.capital_ratio, now.welfare_ratio, rate, wear)
    return path
