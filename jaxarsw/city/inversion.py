"""From an observed city to its fundamentals (supplement A.3)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError, notice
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
from . import equations
from .checks import block_names
from .data import City, location_of
from .params import Params
from .results import Inversion, not_converged
from .simultaneous import solve_both
from .wages import Wages, solve_wages

METHODS = ("sequential", "simultaneous")


def invert(
    city: City,
    params: Params | None = None,
    *,
    method: str = "sequential",
    tolerance: float = TOLERANCE,
    max_steps: int = 5_000,
) -> Inversion:
    """Recover the fundamentals that make the observed city an equilibrium.

    Workers are rescaled to the residents' total. Wages and amenities get a geometric mean of 1.
    The `method` "simultaneous" iterates on productivity and amenities together, and agrees.
    """
    require_x64()
    params = Params() if params is None else params
    Params.require_one(params)
    if method not in METHODS:
        raise InputError(f"method is {method!r}, but must be {' or '.join(map(repr, METHODS))}.")
    data = (city.floor_price, city.workers, city.residents, city.area, city.wedge, city.travel_time)
    fields, wages, short = _invert(
        *as_float64((*data, params)), *solver_limits(tolerance, max_steps), method=method
    )
    if not is_traced(fields["converged"]):
        check_wages(city, wages, tolerance)
        if np.any(short):
            raise InputError(
                f"With nontraded_home = {float(params.nontraded_home or 0):g}, residents would "
                f"hire more workers than there are in {np.sum(short):,} of {city.size:,} blocks "
                f"({block_names(city.ids, short)}), so traded employment would be negative. Lower "
                "the share, merge those blocks with their neighbours, or use nontraded_work."
            )
        if not fields["converged"]:
            raise InputError(
                "The inversion overflowed. Check the units of the data and parameters."
            )
        _report_rescaling(city, wages)
    return Inversion(**fields, **location_of(city), params=params, city=city)


@jax.jit(static_argnames="method")
def _invert(
    floor_price: Vector,
    workers: Vector,
    residents: Vector,
    area: Vector,
    wedge: Vector,
    travel_time: Matrix,
    params: Params,
    tolerance: Array,
    max_steps: Array,
    method: str,
) -> tuple[dict[str, Any], Wages, Array]:
    inputs = (floor_price, workers, residents, area, wedge, travel_time, params)
    has_jobs, has_homes = workers > 0, residents > 0
    floor_price = jnp.where(has_jobs | has_homes | (floor_price > 0), floor_price, 0.0)
    valid = params.in_range() & jnp.all(
        (workers >= 0) & (residents >= 0) & (area > 0) & (wedge > 0)
    )
    valid &= jnp.all((floor_price > 0) | ~(has_jobs | has_homes))

    commuting, production, residential = equations.city_kernels(travel_time, params)
    log_price, binding = safe_log(floor_price), jnp.where(has_jobs, wedge, 1.0)
    limits = (tolerance, jnp.where(valid, max_steps, 0))
    if method == "sequential":
        wages = solve_wages(workers, residents, commuting, *limits)
    else:
        prices = (log_price, jnp.log(binding))
        wages = solve_both(workers, residents, commuting, prices, params, *limits)
    workers = wages.workers
    log_wage = wages.log_omega / equations.wage_elasticity(params)
    wage = masked_exp(log_wage, has_jobs)
    # Access is known already, so one product does for expected income.
    earnings = commuting.dot(masked_exp(wages.log_omega + log_wage, has_jobs))
    income = earnings * jnp.exp(-wages.log_access)

    log_productivity = equations.log_unit_cost(log_wage, log_price, params.alpha)
    log_appeal = safe_log(residents) - wages.log_access
    log_prices = equations.log_home_prices(log_price, log_wage, jnp.log(binding), params)
    log_amenity = equations.log_revealed_amenity(log_appeal, log_prices, params.epsilon)
    log_unit = masked_mean(log_amenity, has_homes)
    log_amenity -= log_unit
    log_total_appeal = jnp.log(residents.sum()) - params.epsilon * log_unit
    log_a = log_productivity - params.lambda_ * equations.log_nearby_density(
        production, workers, area
    )
    log_b = log_amenity - params.eta * equations.log_nearby_density(residential, residents, area)
    firms, homes = equations.floor_spending(wage, workers, income, residents, params)
    homes *= binding
    pay, local = equations.wage_bills(wage, workers, income, residents, params)
    short = local > (1 + 1e3 * tolerance) * pay  # the margin admits blocks with no traded firm

    levels = {
        "floor_price": floor_price,
        "wage": wage,
        "workers": workers,
        "residents": residents,
        "productivity": masked_exp(log_productivity, has_jobs),
        "amenity": masked_exp(log_amenity, has_homes),
        "production_fundamentals": masked_exp(log_a, has_jobs),
        "residential_fundamentals": masked_exp(log_b, has_homes),
        "floor_space": safe_divide(firms + homes, floor_price),
        "commercial_share": safe_divide(firms, firms + homes),
        "expected_income": income,
        "wedge": wedge,
        "population": residents.sum(),
        "utility": jnp.exp(equations.log_expected_utility(log_total_appeal, params.epsilon)),
    }
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(level)) for level in levels.values()]))
    converged = wages.root.converged & valid & finite & ~jnp.any(short)
    status = {"converged": converged, "residual": wages.root.residual, "steps": wages.root.steps}
    return checked(levels, converged, inputs) | status, jax.lax.stop_gradient(wages), short


def check_wages(city: City, wages: Wages, tolerance: float) -> None:
    """Raise, naming the blocks, unless the commuting market cleared."""
    if np.any(wages.stranded):
        raise InputError(
            f"Block {block_names(city.ids, wages.stranded)}: its residents can reach no job, or "
            "its jobs no resident. Add the missing travel times, or drop the block."
        )
    if not wages.root.converged:
        raise not_converged(
            "The inversion",
            wages.root._asdict(),
            tolerance,
            wages.root.drift,
            city.ids,
            "Their jobs may be within reach of too few residents: check their travel times. "
            "Otherwise raise max_steps.",
        )


def _report_rescaling(city: City, wages: Wages) -> None:
    if is_traced((city.workers, city.residents, wages)):
        return
    given, used, part = np.asarray(city.workers), np.asarray(wages.workers), np.asarray(wages.part)
    labels, sizes = np.unique(part[given > 0], return_counts=True)
    if len(labels) > 1:
        outside = (given > 0) & (part != labels[sizes.argmax()])
        factors = used[given > 0] / given[given > 0]
        notice(
            f"Nobody can commute between {len(labels):,} parts of the city; block "
            f"{block_names(city.ids, outside)} lies outside the largest. Each part is solved by "
            f"itself, with its workers rescaled to its residents (factors {factors.min():.6g} to "
            f"{factors.max():.6g}). Wages cannot be compared between parts."
        )
    elif abs(used.sum() / given.sum() - 1) > 1e-9:
        notice(
            f"Workers total {given.sum():,.10g} and residents {used.sum():,.10g}: workers are "
            f"rescaled by {used.sum() / given.sum():.6g}."
        )
