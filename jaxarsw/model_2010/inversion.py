"""From an observed city to the 2010 model's fundamentals (section 3.1)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city import equations as shared
from ..city.assumed import usable_area
from ..city.data import City, location_of
from ..city.inversion.fundamentals import all_finite, check_wages, checked_data, report_rescaling
from ..city.padding import Padding
from ..city.params import Params, origins_apart
from ..city.parts.part import Labour
from ..city.parts.selection import parts_of, variants_of, with_columns
from ..city.parts.variant import Variant
from ..city.plausible import check_times
from ..city.wages import Wages, solve_wages
from ..errors import InputError
from ..inputs.limits import TOLERANCE, solver_limits
from ..numerics.arrays import (
    Matrix,
    Vector,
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
    usable_area(city, params)
    *counts, area, variants, minutes = data_of(city)
    padding = Padding.of(minutes, (city, params))
    continued = padding.blocks((area, variants), continued=True)
    data = (*padding.blocks(counts), *continued, padding.minutes(minutes))
    found = watched(calibrate, *as_float64((data, params)), *solver_limits(tolerance, max_steps))
    fields, wages = padding.trimmed(found)
    if not is_traced(fields["converged"]):
        check_wages(city, wages, tolerance)
        if not fields["converged"]:
            raise InputError(
                "The inversion overflowed. Check the units of the data and parameters."
            )
        report_rescaling(city, wages)
    return Inversion2010(**fields, **location_of(city), params=params, origins=origins, city=city)


Data = tuple[Vector, Vector, Vector, Vector, tuple[Variant, ...], Matrix]


def data_of(city: City) -> Data:
    """The arrays alone, so that cities with other ids share a compilation."""
    if not isinstance(city, City):
        raise InputError(f"The 2010 model takes a City, not a {type(city).__name__}.")
    observed = (city.floor_price, city.workers, city.residents, city.area)
    return *observed, variants_of(city), city.travel_time


@program
def calibrate(
    data: Data, params: Params, tolerance: Array, max_steps: Array
) -> tuple[dict[str, Any], Wages]:
    price, workers, residents, area, variants, travel_time = data
    has_jobs, has_homes = workers > 0, residents > 0
    price, valid = checked_data(price, workers, residents, area, variants, params)
    firms, households, _, spillovers = parts_of(params, has_jobs, has_homes, variants)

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

    log_amenity = -equations.log_real_income(
        log_income, households.log_rent(log_price), params.beta
    )
    log_productivity = shared.log_unit_cost(log_wage, log_price, params.alpha)
    nearby = shared.nearby_density(production, effective, area)
    spillover = spillovers.log_production_spillover(nearby)
    labour = Labour(wage, effective, income, residents)
    commercial = firms.commercial_spending(firms.traded_pay(labour))
    spending = commercial + households.residential_spending(labour)

    levels = {
        "floor_price": price,
        "wage": wage,
        "workers": wages.workers,
        "effective_workers": effective,
        "residents": residents,
        "productivity": masked_exp(log_productivity, has_jobs),
        "amenity": masked_exp(log_amenity, has_homes),
        "production_fundamentals": masked_exp(log_productivity - spillover, has_jobs),
        "floor_space": safe_divide(spending, price),
        "commercial_share": safe_divide(commercial, spending),
        "expected_income": income,
        "population": residents.sum(),
        "utility": jnp.ones(()),
    }
    levels = with_columns(levels, variants)
    converged = wages.root.converged & valid & all_finite(levels)
    status = {"converged": converged, "residual": wages.root.residual, "steps": wages.root.steps}
    return checked(levels, converged, (data, params)) | status, jax.lax.stop_gradient(wages)
