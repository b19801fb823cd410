"""Counterfactuals in changes, which need flows and shares but no technology or trade cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..numerics.arrays import as_float64, is_traced, on_host, require_x64, safe_divide
from ..numerics.derivatives.failures import watched
from ..numerics.labels import places, spread
from ..numerics.limits import TOLERANCE, solver_limits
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
    flows: Any,
    cost_ratio: Any = 1.0,
    theta: Any = 4.0,
    *,
    sectors: Sectors | None = None,
    technology_ratio: Any = 1.0,
    labour_ratio: Any = 1.0,
    capital_ratio: Any = 1.0,
    deficits: Any = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Change:
    """The world after a shock. World income stays fixed, and so do deficits unless given.

    `flows` has exporters in rows, and may have a first axis of sectors. A `cost_ratio` that is one
    number applies between countries only.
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


@jax.jit
def _solve(
    flows: Array, theta: Array, production: Production, shock: Any, *limits: Array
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


def gains_from_trade(flows: Any, theta: Any = 4.0, *, sectors: Sectors | None = None) -> Array:
    """How much higher real income is than in autarky, by country: 0.1 is 10%."""
    return (
        1 / counterfactual(flows, np.inf, theta, sectors=sectors, deficits=0).real_income_ratio - 1
    )


def counterfactual_path(
    flows: Any, periods: int, depreciation: Any, *, investment_rate: Any = None, **shock: Any
) -> list[Change]:
    """A lasting shock, with capital built from a fixed share of spending. Ratios are to today.

    `investment_rate` is today's investment over capital: by default `depreciation`, a steady state.
    The other arguments are those of `counterfactual`.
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
