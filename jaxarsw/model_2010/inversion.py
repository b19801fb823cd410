"""From an observed city to the 2010 model's fundamentals (section 3.1)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city import equations as shared
from ..city.data import City, location_of
from ..city.inversion.fundamentals import OVERFLOWED, check_wages, report_rescaling
from ..city.inversion.inverse import ObservedBlocks, all_finite
from ..city.padding import Padding
from ..city.params import Params, origins_apart
from ..city.parts.core import Firms, FloorSupply, Labour
from ..city.parts.variant import Fields, evaluated
from ..city.plausible import check_times
from ..city.wages import Wages, solve_wages
from ..errors import InputError
from ..inputs.limits import TOLERANCE, solver_limits
from ..numerics.arrays import (
    as_float64,
    checked,
    is_traced,
    masked_exp,
    require_x64,
    safe_divide,
    safe_log,
)
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from . import equations
from .results import Inversion2010


def invert(
    city: City,
    params: Params | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = 5_000,
) -> Inversion2010:
    """Recover the fundamentals that make the observed city an equilibrium of the 2010 model.

    Workers are rescaled to the residents' total. Wages get a geometric mean of 1, and utility is 1.

    Args:
        city: The observed city.
        params: The parameters, by default the Berlin paper's. eta is set to 0.
        tolerance: The largest gap in the commuting market, in logs, that counts as cleared.
        max_steps: The most steps that the iteration may take.

    Returns:
        The baseline, from which `model_2010.counterfactual` starts.

    Raises:
        InputError: If the data cannot be used, or the parameters have a non-traded good.
        ConvergenceError: If the commuting market does not clear.
    """
    require_x64()
    params, origins = origins_apart(equations.params_2010(params))
    check_times(city, params)
    data = data_of(city, params), params
    padding = Padding.of(city.travel_time, data)
    limits = solver_limits(tolerance, max_steps)
    found = watched(calibrate, *as_float64(padding.blocks(data)), *limits)
    fields, wages = padding.trimmed(found)
    if not is_traced(fields["converged"]):
        check_wages(city, wages, tolerance)
        if not fields["converged"]:
            raise InputError(OVERFLOWED)
        report_rescaling(city, wages)
    return Inversion2010(**fields, **location_of(city), params=params, origins=origins, city=city)


def data_of(city: City, params: Params) -> ObservedBlocks:
    if not isinstance(city, City):
        raise InputError(f"The 2010 model takes a City, not a {type(city).__name__}.")
    return ObservedBlocks.of(city, params)


@program
def calibrate(
    data: ObservedBlocks, params: Params, tolerance: Array, max_steps: Array
) -> tuple[Fields, Wages]:
    blocks, valid = data.checked(params)
    price, workers, residents, area, variants, travel_time = blocks
    has_jobs, model = workers > 0, blocks.behaviour(params)

    commuting, production, _ = shared.city_kernels(travel_time, params)
    wages = solve_wages(workers, residents, commuting, tolerance, jnp.where(valid, max_steps, 0))
    log_wage, log_price = wages.log_omega / params.epsilon, safe_log(price)
    wage, omega = masked_exp(log_wage, has_jobs), masked_exp(wages.log_omega, has_jobs)
    # `solve_wages` cannot tell an access of 0 from one of 1, which matters where nobody lives.
    in_reach = jax.lax.stop_gradient(commuting).dot(has_jobs.astype(float)) > 0
    log_income = equations.log_expected_income(wages.log_access, params.epsilon)
    income = masked_exp(log_income, in_reach)
    pay = shared.labour_supply(commuting, omega, income * residents * jnp.exp(-wages.log_access))
    effective = safe_divide(pay, wage)

    log_amenity = -equations.log_real_income(log_income, model.log_rent(log_price), params.beta)
    levels = {
        "floor_price": price,
        "wage": wage,
        "workers": wages.workers,
        "effective_workers": effective,
        "residents": residents,
        "amenity": masked_exp(log_amenity, model.has_homes),
        "expected_income": income,
        "population": residents.sum(),
        "utility": jnp.ones(()),
    }
    nearby = shared.nearby_density(production, effective, area)
    levels |= Firms.inverse(model, log_wage, log_price, nearby)
    levels |= FloorSupply.inverse(model, Labour(wage, effective, income, residents), price)
    levels = evaluated(variants, (), model, levels)[1]
    converged = wages.root.converged & valid & all_finite(levels)
    status = {"converged": converged, "residual": wages.root.residual, "steps": wages.root.steps}
    return checked(levels, converged, (data, params)) | status, jax.lax.stop_gradient(wages)
