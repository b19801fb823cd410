"""From fundamentals to outcomes: counterfactuals, and cities that were never observed."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import ConvergenceError, InputError
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    checked,
    is_traced,
    masked_exp,
    masked_mean,
    require_x64,
    safe_divide,
    safe_log,
)
from ..numerics.limits import TOLERANCE, solver_limits
from ..numerics.roots import Root, constant, find_root
from . import equations
from .assumed import usable_area
from .checks import as_array, check_shape, check_sign
from .commuting import observed_part
from .data import Fundamentals, Located, Shock, location_of
from .markets import Markets, Unknowns
from .params import Params
from .results import Counterfactual, Equilibrium, Inversion, commuting_of, fields_of
from .verdict import Rest, may_be_unstable, refusal, steps_worth_taking, tipping_between

MAX_STEPS = 100_000


def counterfactual(
    base: Equilibrium,
    shock: Shock | None = None,
    closure: str = "closed",
    *,
    floor_supply_elasticity: Any = 0.0,
    params: Params | None = None,
    population: Any = None,
    utility: Any = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Counterfactual:
    """The stable equilibrium that damped iteration reaches from `base` after a shock.

    A "closed" city keeps its `population` and an "open" one its `utility`, unless a new one is
    given. New `params` apply with the fundamentals of `base` held fixed.
    """
    markets, travel_time = shocked_markets(base, shock, closure, floor_supply_elasticity, params)
    if population is not None or utility is not None:
        if (population if closure == "open" else utility) is not None:
            raise InputError("A closed city takes a population, and an open one a utility.")
        markets = eqx.tree_at(lambda m: m.target, markets, _target(population, utility))
    start = start_at(base)
    fields, after = settle(markets, travel_time, start, base, tolerance, max_steps)
    new = Counterfactual(
        **fields | commuting_of(base), baseline=Equilibrium(**fields_of(base)), closure=closure
    )
    before, inherited = None, base.tipping
    if isinstance(base, Inversion) and may_be_unstable(base.params, closure == "open"):
        unshocked = as_float64(shocked_markets(base, None, closure, floor_supply_elasticity))
        before = Rest(unshocked[0], unshocked[1], start)
    tested = after if before or may_be_unstable(new.params, closure == "open") else None
    same_kernels = params is None and (shock is None or shock.travel_time is None)
    tipping = tipping_between(before, tested, (base, new), inherited, same_kernels)
    return dataclasses.replace(new, tipping=tipping)


def shocked_markets(
    base: Equilibrium,
    shock: Shock | None,
    closure: str,
    floor_supply_elasticity: Any = 0.0,
    params: Params | None = None,
) -> tuple[Markets, Matrix]:
    """The conditions and the travel times that hold after a shock."""
    require_x64()
    if not isinstance(base, Equilibrium):
        raise InputError("A counterfactual starts from a result: pass it invert(city, params).")
    if closure not in ("closed", "open"):
        raise InputError(f"closure is {closure!r}, but must be 'closed' or 'open'.")
    if not is_traced(base.converged) and not np.asarray(base.converged).all():
        raise ConvergenceError("The base did not converge, so no counterfactual can start from it.")
    shock = Shock() if shock is None else shock
    shock.check_size(base.size)
    elasticity = as_array(floor_supply_elasticity, "floor_supply_elasticity")
    check_shape(elasticity, "floor_supply_elasticity", (), (base.size,))
    check_sign(elasticity, "floor_supply_elasticity", base.ids)
    params = base.params if params is None else params
    Params.require_one(params)
    minutes = base._minutes(None) if shock.travel_time is None else shock.travel_time
    markets = Markets(
        production_fundamentals=base.production_fundamentals * shock.productivity,
        residential_fundamentals=base.residential_fundamentals * shock.amenity,
        floor_space=base.floor_space * shock.floor_space,
        reference_price=base.floor_price,
        floor_supply_elasticity=jnp.broadcast_to(elasticity, (base.size,)),
        area=usable_area(base, params),
        params=params,
        target=base.utility if closure == "open" else base.population,
        is_open=jnp.asarray(closure == "open"),
        wedge=base.wedge * shock.wedge,
        workplace_amenity=base.workplace_amenity,
        observed=observed_part(base.pair_factors, minutes, params.nu),
    )
    return markets, minutes


def solve(
    fundamentals: Fundamentals,
    params: Params | None = None,
    *,
    population: Any = None,
    utility: Any = None,
    start: Equilibrium | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Equilibrium:
    """The equilibrium of a closed city of a given `population`, or an open one at a `utility`.

    Damped iteration begins at `start` or, without one, with everyone spread evenly.
    """
    require_x64()
    if start is not None:
        check_shape(start.floor_price, "start", (fundamentals.size,))
    params, minutes = Params() if params is None else params, fundamentals.travel_time
    Params.require_one(params)
    markets = Markets(
        production_fundamentals=fundamentals.production_fundamentals,
        residential_fundamentals=fundamentals.residential_fundamentals,
        floor_space=fundamentals.floor_space,
        reference_price=jnp.zeros(fundamentals.size),
        floor_supply_elasticity=jnp.zeros(fundamentals.size),
        area=usable_area(fundamentals, params),
        params=as_float64(params),
        target=_target(population, utility),
        is_open=jnp.asarray(population is None),
        wedge=fundamentals.wedge,
        workplace_amenity=fundamentals.workplace_amenity,
        observed=observed_part(fundamentals.pair_factors, minutes, params.nu),
    )
    guess = even_start(markets, minutes) if start is None else start_at(start)
    fields, after = settle(markets, minutes, guess, fundamentals, tolerance, max_steps)
    result = Equilibrium(**fields | commuting_of(fundamentals))
    tested = after if may_be_unstable(params, population is None) else None
    return dataclasses.replace(result, tipping=tipping_between(None, tested, (result, result)))


def _target(population: Any, utility: Any) -> Array:
    if (population is None) == (utility is None):
        raise InputError("Give either population (a closed city) or utility (an open one).")
    name, value = ("utility", utility) if population is None else ("population", population)
    check_shape(target := as_array(value, name), name, ())
    check_sign(target, name, None, zero_allowed=False)
    return target


@jax.jit
def _logs(price: Vector, production: tuple, residential: tuple, population: Array) -> Vector:
    jobs, homes = (safe_log(safe_divide(*pair)) for pair in (production, residential))
    return Unknowns(safe_log(price), jobs, homes, jnp.log(population)).pack()


def start_at(base: Equilibrium) -> Vector:
    productivity, fundamentals = base.productivity, base.production_fundamentals
    if base.params.nontraded_home is not None:  # residents may have bid the wage up
        cost = equations.log_unit_cost(
            safe_log(base.wage), safe_log(base.floor_price), base.params.alpha
        )
        productivity = masked_exp(cost, base.wage > 0)
        fundamentals = jnp.where(fundamentals > 0, fundamentals, 1.0)
    return _logs(
        base.floor_price,
        (productivity, fundamentals),
        (base.amenity, base.residential_fundamentals),
        base.population,
    )


@jax.jit
def even_start(markets: Markets, travel_time: Matrix) -> Vector:
    """People spread evenly, at the one floor price that about clears the whole city's market."""
    markets, travel_time = jax.lax.stop_gradient((markets, travel_time))
    params, area = markets.params, markets.area
    _, production, residential = equations.city_kernels(travel_time, params)
    has_firms, has_homes = markets.production_fundamentals > 0, markets.residential_fundamentals > 0
    population = jnp.where(markets.is_open, len(area), markets.target)
    jobs = equations.log_nearby_density(production, population * has_firms / has_firms.sum(), area)
    homes = equations.log_nearby_density(
        residential, population * has_homes / has_homes.sum(), area
    )
    spillovers = (has_firms * params.lambda_ * jobs, has_homes * params.eta * homes)

    log_productivity = safe_log(markets.production_fundamentals) + spillovers[0]
    # Spending is proportional to the wage, which falls with the price to the power 1/alpha - 1.
    wage = jnp.exp(
        equations.log_zero_profit_wage(
            masked_mean(log_productivity, has_firms), jnp.zeros(()), params.alpha
        )
    )
    spending = sum(equations.floor_spending(wage, population, wage, population, params))
    log_price = params.alpha * jnp.log(spending / markets.floor_space.sum())
    return Unknowns(jnp.full_like(area, log_price), *spillovers, jnp.log(population)).pack()


def settle(
    markets: Markets,
    travel_time: Matrix,
    start: Vector,
    blocks: Located,
    tolerance: float,
    max_steps: int,
) -> tuple[dict[str, Any], Rest]:
    """Solve for the fields of an `Equilibrium`. Outside a trace a failure raises."""
    Params.require_one(markets.params)
    system, minutes, start = as_float64((markets, travel_time, start))
    fields, root = _settle(system, minutes, start, *solver_limits(tolerance, max_steps))
    if not is_traced(fields["converged"]) and not fields["converged"]:
        raise refusal(fields, root.drift, markets, blocks.ids, (tolerance, max_steps))
    rest = Rest(system, minutes, root.point, root.shortcut)
    return fields | location_of(blocks) | {"params": markets.params}, rest


@jax.jit
def _settle(
    markets: Markets, travel_time: Matrix, start: Vector, tolerance: Array, max_steps: Array
) -> tuple[dict[str, Any], Root]:
    given = {
        "production_fundamentals": markets.production_fundamentals,
        "residential_fundamentals": markets.residential_fundamentals,
    }
    quantities = jnp.stack([*given.values(), markets.floor_space, markets.floor_supply_elasticity])
    valid = markets.params.in_range() & jnp.all(quantities >= 0) & jnp.all(markets.wedge > 0)
    root = find_root(
        markets,
        markets.kernels(travel_time),
        start,
        Anderson(
            damping=markets.stable_damping(),
            one_root=(markets.params.lambda_ == 0) & (markets.params.eta == 0),
        ),
        tolerance,
        jnp.where(valid, steps_worth_taking(markets, max_steps), 0),
        markets.neighbours,
        Markets.has_tipped,
    )
    converged = root.converged & valid
    status = {"converged": converged, "residual": root.residual, "steps": root.steps}
    fields = checked(root.outputs | given, converged, (markets, travel_time)) | status
    return fields, constant(root._replace(outputs=None))
