"""Counterfactuals in changes, which need flows and shares but no technology or trade cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.labels import places, spread
from ..inputs.limits import TOLERANCE, solver_limits
from ..numerics.arrays import as_float64, is_traced, on_host, require_x64, safe_divide
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from .block import MAX_STEPS, intermediate_spending, openness
from .data import (
    Flows,
    Production,
    Sectors,
    as_flows,
    production_of,
    spread_costs,
    trade_elasticities,
)
from .levels import next_capital, require_periods
from .markets import World, clear, explain
from .results import Change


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
    found = watched(_solve, *given, as_float64(shock), *solver_limits(tolerance, max_steps))
    is_autarky = not is_traced(cost_ratio) and np.array_equal(cost_ratio, np.inf)
    explain(found, axes, quiet=is_autarky)
    found["flows"] = found["flows"].reshape(flows.values.shape)
    return Change(**found, countries=flows.countries, sectors=flows.sectors)


def _final_spending(flows: Array, production: Production) -> Array:
    return flows.sum(axis=1) - intermediate_spending(production.inputs, flows.sum(axis=2))


def _check_accounts(flows: Flows, production: Production) -> None:
    if is_traced((flows, production)):
        return
    values, axes = on_host(flows).by_sector, flows.axes
    for axis, what in ((2, "output"), (1, "spending")):
        if (idle := values.sum(axis=(0, axis)) == 0).any():
            raise InputError(f"There is no {what} in {places(idle, axes[1:2])}. Leave it out.")
    if (short := _final_spending(values, production) < -1e-9 * values.sum(1)).any():
        raise InputError(
            f"Firms' inputs exceed all that is bought in {places(short, axes[:2])}, so the input "
            "shares contradict the flows. Give shares for each country, or merge sectors."
        )


@program(quick=0)
def _solve(
    flows: Array, theta: Array, production: Production, shock: tuple[Any, ...], *limits: Array
) -> dict[str, Any]:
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
    new = clear(world, *limits)
    ratios = {f"{name}_ratio": new[name] for name in ("wage", "rental", "price", "sector_price")}
    return ratios | {
        "capital_ratio": capital,
        "real_income_ratio": new["income"] / income / new["price"],
        "welfare_ratio": new["spending"] / final.sum(axis=0) / new["price"],
        **{name: new[name] for name in ("flows", "converged", "residual", "steps", "clues")},
    }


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
        path.append(now := counterfactual(flows, capital_ratio=capital, **shock))
        capital = next_capital(now.capital_ratio, now.welfare_ratio, rate, wear)
    return path
