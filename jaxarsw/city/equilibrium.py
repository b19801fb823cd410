"""From fundamentals to outcomes: counterfactuals, and cities that were never observed."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.limits import TOLERANCE
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Matrix,
    Scalar,
    Vector,
    as_float64,
    checked,
    masked_exp,
    masked_mean,
    require_x64,
    safe_divide,
    safe_log,
)
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from ..numerics.kernels.multipliers import Multiplier
from ..numerics.roots import Root, constant, find_root
from ..numerics.unknowns import Unknowns
from . import equations
from .checks import check_shape
from .data import Fundamentals, Located, Shock
from .markets import Markets, unknowns
from .params import Params
from .parts.part import Labour
from .parts.selection import parts_of
from .parts.variant import Variant, checked_variants
from .results import Counterfactual, Equilibrium
from .solving import MAX_STEPS as MAX_STEPS
from .solving import Change, CityModel, markets_of
from .verdict import may_be_unstable, steps_worth_taking


def counterfactual(
    base: Equilibrium,
    shock: Shock | None = None,
    closure: str = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    params: Params | None = None,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    variants: Sequence[Variant] | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Counterfactual:
    """The stable equilibrium that damped iteration reaches from `base` after a shock.

    Args:
        base: The result of `invert`. Any other result needs the travel times in `shock`.
        shock: What changes. None changes nothing.
        closure: A "closed" city keeps its population, and an "open" one its utility.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        params: New parameters, which apply with the fundamentals of `base` held fixed.
        population: A closed city's new number of people.
        utility: An open city's new utility, in the unit of `base.utility`.
        variants: Changes to the model's equations, as the guide for contributors describes. They
            take the place of any that `base` has, and None keeps those.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The new equilibrium, whose `ratio` compares it with `base`.

    Raises:
        InputError: If an argument is out of range or does not fit the blocks, or if spillovers
            that were borrowed from Berlin dominate the result.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> new = arsw.counterfactual(base, arsw.Shock(amenity=1.1))
        >>> round(float(new.ratio("utility")), 6)
        1.1
    """
    _require_result(base)
    added = None if variants is None else checked_variants(variants, base.size)
    change = Change(shock, closure, floor_supply_elasticity, params, population, utility, added)
    return _MODEL.change(base, change, (tolerance, max_steps))


def shocked_markets(
    base: Equilibrium,
    shock: Shock | None,
    closure: str,
    floor_supply_elasticity: ArrayLike = 0.0,
    params: Params | None = None,
) -> tuple[Markets, Matrix]:
    """The conditions and the travel times that hold after a shock."""
    _require_result(base)
    return Change(shock, closure, floor_supply_elasticity, params).markets(base)


def _require_result(base: Equilibrium) -> None:
    require_x64()
    if not isinstance(base, Equilibrium):
        raise InputError("A counterfactual starts from a result: pass it invert(city, params).")


def solve(
    fundamentals: Fundamentals,
    params: Params | None = None,
    *,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    start: Equilibrium | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Equilibrium:
    """The equilibrium of a closed city of a given `population`, or an open one at a `utility`.

    Args:
        fundamentals: What the model takes as given.
        params: The parameters, by default the Berlin paper's.
        population: The number of people in a closed city.
        utility: The expected utility of an open city. Give this or `population`.
        start: Where damped iteration begins. By default, with everyone spread evenly.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The stable equilibrium that the iteration reaches.

    Raises:
        InputError: If an argument is out of range, or does not fit the blocks.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> larger = arsw.solve(base.fundamentals(), population=9000)
        >>> round(float(larger.residents.sum()))
        9000
    """
    require_x64()
    if start is not None:
        check_shape(start.floor_price, "start", (fundamentals.size,))
    params = as_float64(Params.require_one(Params.borrowed() if params is None else params))
    markets = markets_of(fundamentals, params, population, utility)
    guess = even_start(markets, fundamentals.travel_time) if start is None else start_at(start)
    return _MODEL.solve(markets, fundamentals, guess, population is None, (tolerance, max_steps))


@program
def _logs(price: Vector, production: tuple, residential: tuple, population: Array) -> Unknowns:
    jobs, homes = (safe_log(safe_divide(*pair)) for pair in (production, residential))
    return unknowns(safe_log(price), jobs, homes, jnp.log(population))


def start_at(base: Equilibrium) -> Unknowns:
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


@program
def even_start(markets: Markets, travel_time: Matrix) -> Unknowns:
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
    firms, households, _, _ = parts_of(params, has_firms, has_homes)
    everyone = Labour(wage, population, wage, population)
    spending = firms.commercial_spending(firms.traded_pay(everyone))
    spending += households.residential_spending(everyone)
    log_price = params.alpha * jnp.log(spending / markets.floor_space.sum())
    return unknowns(jnp.full_like(area, log_price), *spillovers, jnp.log(population))


def settle(
    markets: Markets,
    travel_time: Matrix,
    start: Unknowns,
    blocks: Located,
    tolerance: float,
    max_steps: int,
) -> dict[str, Any]:
    """Solve for the fields of an `Equilibrium`. Outside a trace a failure raises."""
    return _MODEL.settle(markets, travel_time, start, blocks, (tolerance, max_steps))


def _find(markets: Markets, *arguments: Any) -> tuple[dict[str, Any], Root, Markets]:
    fields, root = watched(_settle, markets, *arguments)
    return fields, root, markets


@program
def _settle(
    markets: Markets,
    travel_time: Matrix,
    start: Unknowns,
    tolerance: Array,
    max_steps: Array,
    sketches: Sequence[Multiplier] | None,
) -> tuple[dict[str, Any], Root]:
    given = {
        "production_fundamentals": markets.production_fundamentals,
        "residential_fundamentals": markets.residential_fundamentals,
    }
    valid = markets.is_valid()
    has_spillovers = jnp.logical_or(markets.params.lambda_ != 0, markets.params.eta != 0)
    root = find_root(
        markets,
        markets.kernels(travel_time),
        start,
        Anderson(damping=markets.stable_damping(), one_root=~has_spillovers),
        tolerance,
        jnp.where(valid, steps_worth_taking(markets, max_steps), 0),
        sketches,
        Markets.has_tipped,
        needs_all=has_spillovers,
    )
    converged = root.converged & valid
    status = {"converged": converged, "residual": root.residual, "steps": root.steps}
    fields = checked(root.outputs | given, converged, (markets, travel_time)) | status
    return fields, constant(root._replace(outputs=None))


_MODEL = CityModel(
    equilibrium=Equilibrium,
    counterfactual=Counterfactual,
    conditions=lambda markets, _: markets,
    find=_find,
    start_at=start_at,
    may_be_unstable=may_be_unstable,
    spillovers=("lambda_", "eta"),
)
