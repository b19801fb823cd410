"""From an observed city to its fundamentals (supplement A.3)."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...advice import offers, option
from ...errors import InputError, notice
from ...inputs.limits import TOLERANCE, solver_limits
from ...numerics.arrays import (
    Matrix,
    Scalar,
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
from ...numerics.compiling.programs import program
from ...numerics.derivatives.failures import watched
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from ...numerics.kernels.sketch import places_of
from ...progress import waiting
from .. import equations
from ..assumed import usable_area
from ..checks import block_names
from ..commuting import PairFactors, mixed, observed_over_fitted, observed_part, out_of_reach
from ..data import City, location_of
from ..minutes import SparseMatrix
from ..padding import Padding
from ..pairs import Pairs
from ..params import Params, origins_apart
from ..parts.part import Labour
from ..parts.selection import parts_of, variants_of, with_columns
from ..parts.variant import Variant
from ..plausible import check_times
from ..results import Inversion
from ..verdict import not_converged
from ..wages import Wages, solve_wages
from .from_flows import chosen
from .observed import (
    as_flow_weight,
    as_flows,
    as_wages,
    check_stayers,
    pair_names,
    report_thin,
    with_sums_of,
)
from .simultaneous import solve_both

METHODS = ("sequential", "simultaneous")


def invert(
    city: City,
    params: Params | None = None,
    wages: ArrayLike | pd.Series | None = None,
    flows: ArrayLike | pd.DataFrame | SparseMatrix | Pairs | None = None,
    flow_weight: Scalar | Literal["cv"] | None = None,
    *,
    stayers: Literal["none"] | None = None,
    method: str = "sequential",
    tolerance: float = TOLERANCE,
    max_steps: int = 5_000,
) -> Inversion:
    """Recover the fundamentals that make the observed city an equilibrium.

    Workers are rescaled to the residents' total. Amenities get a geometric mean of 1, and so do
    wages unless they are given.

    Args:
        city: The observed city.
        params: The parameters. Without them they are borrowed from Berlin, but nu is fitted to
            any `flows`. `Params.borrowed().replace(...)` states only some.
        wages: Observed wages by workplace, in any unit: an array, or a Series by id. A block with
            no jobs may have NaN. They set incomes and the demand for floor space.
        flows: Observed commuters, with homes in rows: an array, a sparse matrix of SciPy or JAX, a
            DataFrame with ids on both sides, or one with from_id, to_id and a count. Their sums
            replace the city's workers and residents.
        flow_weight: From 0 to 1. The baseline's commuters are this times the observed ones, plus
            the rest times those of the fitted model. None or "cv" chooses it by cross-validation.
        stayers: "none" accepts flows in which nobody works in their own block.
        method: "sequential", or "simultaneous" to iterate on productivity and amenities together.
            The two agree.
        tolerance: The largest gap in the commuting market, in logs, that counts as cleared.
        max_steps: The most steps that the iteration may take.

    Returns:
        The baseline, from which counterfactuals start.

    Raises:
        InputError: If the data cannot be used, or spillovers need areas that the city lacks.
        ConvergenceError: If the commuting market does not clear.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50), arsw.Params(nu=0.07))
        >>> base.to_frame()[["wage", "productivity", "amenity"]].shape
        (50, 3)
    """
    require_x64()
    params = Params.require_one(Params.borrowed() if params is None else params)
    check_times(city, params)
    if method not in METHODS:
        raise InputError(f"method is {method!r}, but must be {' or '.join(map(repr, METHODS))}.")
    validated = flow_weight is None or (isinstance(flow_weight, str) and flow_weight == "cv")
    area, weight = usable_area(city, params), None if validated else as_flow_weight(flow_weight)
    with jax.ensure_compile_time_eval():  # so that known flows stay known under jit
        pairs: Any = None if flows is None else as_flows(flows, city)
    if pairs is not None:
        check_stayers(flows, pairs, stayers)
        city = with_sums_of(pairs, city)
    elif flow_weight is not None and not is_traced(weight) and weight != 1:
        raise InputError("flow_weight is the weight of observed commuters, so it needs flows.")
    given_wages = None if wages is None else as_wages(wages, city)
    if pairs is not None:
        params, weight = chosen(pairs, city.travel_time, params, weight)
    weight = None if pairs is None else as_flow_weight(weight)
    params, origins = origins_apart(params)

    padding = Padding.of(city.travel_time, (city, params, given_wages, pairs, weight))
    counts = padding.blocks((city.floor_price, city.workers, city.residents))
    continued = padding.blocks((area, variants_of(city)), continued=True)
    data = (*counts, *continued, padding.minutes(city.travel_time), params)
    with waiting("Inverting the city"):
        # Apart, so that a counterfactual finds this program compiled.
        places = places_of([Kernel(*as_float64((city.travel_time, params.nu)))])
        found = watched(
            partial(_invert, method=method),
            *as_float64((*data, *padding.blocks((given_wages, pairs, weight)))),
            places,
            *solver_limits(tolerance, max_steps),
        )
        fields, fitted, short, too_far = padding.trimmed(jax.block_until_ready(found), pairs)
    if not is_traced(fields["converged"]):
        if flows is not None and np.any(too_far := np.asarray(too_far)):
            raise InputError(
                f"flows has commuters {pair_names(pairs, too_far, city.ids)}, where the "
                "travel time is missing or too long for anyone to commute. Give these pairs a "
                "time, or set their flows to 0."
            )
        check_wages(city, fitted, tolerance)
        if np.any(short := np.asarray(short)):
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
        report_rescaling(city, fitted)
        if flows is not None and not validated:
            report_thin(pairs, fields["pair_factors"])
    observed = {"city": city, "observed_wages": given_wages, "observed_flows": pairs}
    return Inversion(**fields, **location_of(city), **observed, params=params, origins=origins)


@program(static_argnames="method")
def _invert(
    floor_price: Vector,
    workers: Vector,
    residents: Vector,
    area: Vector,
    variants: tuple[Variant, ...],
    travel_time: Matrix,
    params: Params,
    observed_wage: Vector | None,
    flows: Pairs | None,
    flow_weight: Any,
    places: Neighbourhoods | None,
    tolerance: Array,
    max_steps: Array,
    method: str,
) -> tuple[dict[str, Any], Wages, Array, Array | None]:
    data = (floor_price, workers, residents, area, variants, travel_time)
    inputs = (*data, params, observed_wage, flows, flow_weight)
    has_jobs, has_homes = workers > 0, residents > 0
    floor_price, valid = checked_data(floor_price, workers, residents, area, variants, params)
    too_far = None
    if flows is not None:
        minutes = flows.minutes(travel_time)
        too_far = out_of_reach(flows, minutes, params.nu)
        valid &= jnp.all((flows.values >= 0) & ~too_far) & (flow_weight >= 0) & (flow_weight <= 1)

    commuting, production, residential = equations.city_kernels(travel_time, params)
    firms, households, _, spillovers = parts_of(params, has_jobs, has_homes, variants)
    log_price = safe_log(floor_price)
    log_rent = households.log_rent(log_price)
    limits = (tolerance, jnp.where(valid, max_steps, 0))
    if method == "sequential":
        wages = solve_wages(workers, residents, commuting, *limits, None, places)
    else:
        wages = solve_both(
            workers, residents, commuting, (log_price, log_rent), params, *limits, places
        )
    workers = wages.workers
    log_wage, log_omega_unit, extras = _wages_and_amenities(wages, observed_wage, params)
    wage = masked_exp(log_wage, has_jobs)
    log_appeal = safe_log(residents) - wages.log_access
    log_access, factors = wages.log_access, None
    if flows is not None:
        ratios = observed_over_fitted(flows, minutes, params.nu, log_appeal, wages.log_omega)
        factors, extras["ratios"] = PairFactors(flow_weight, flows.with_values(ratios)), ratios
        # Nobody is seen to commute from a block without residents, so only the fitted part is left.
        log_access += safe_log(jnp.where(has_homes, 1.0, 1 - flow_weight))
    # Access is known already, so one product does for expected income.
    kernel = mixed(commuting, observed_part(factors, travel_time, params.nu))
    earnings = kernel.dot(masked_exp(wages.log_omega + log_wage, has_jobs))
    income = earnings * jnp.exp(-log_access)

    log_productivity = equations.log_unit_cost(log_wage, log_price, params.alpha)
    log_prices = households.log_home_prices(log_rent, log_wage)
    log_amenity = equations.log_revealed_amenity(
        log_appeal - log_omega_unit, log_prices, params.epsilon
    )
    log_unit = masked_mean(log_amenity, has_homes)
    log_amenity -= log_unit
    log_total_appeal = jnp.log(residents.sum()) - params.epsilon * log_unit
    jobs_nearby = equations.nearby_density(production, workers, area)
    homes_nearby = equations.nearby_density(residential, residents, area)
    log_a = log_productivity - spillovers.log_production_spillover(jobs_nearby)
    log_b = log_amenity - spillovers.log_residential_spillover(homes_nearby)
    labour = Labour(wage, workers, income, residents)
    commercial = firms.commercial_spending(firms.traded_pay(labour))
    spending = commercial + households.residential_spending(labour)
    pay, local = equations.wage_bills(*labour, params)
    short = local > (1 + 1e3 * tolerance) * pay  # the margin admits blocks with no traded firm

    levels = extras | {
        "floor_price": floor_price,
        "wage": wage,
        "workers": workers,
        "residents": residents,
        "productivity": masked_exp(log_productivity, has_jobs),
        "amenity": masked_exp(log_amenity, has_homes),
        "production_fundamentals": masked_exp(log_a, has_jobs),
        "residential_fundamentals": masked_exp(log_b, has_homes),
        "floor_space": safe_divide(spending, floor_price),
        "commercial_share": safe_divide(commercial, spending),
        "expected_income": income,
        "production_spillover_sum": jobs_nearby,
        "residential_spillover_sum": homes_nearby,
        "population": residents.sum(),
        "utility": jnp.exp(equations.log_expected_utility(log_total_appeal, params.epsilon)),
    }
    levels = with_columns(levels, variants)
    converged = wages.root.converged & valid & all_finite(levels) & ~jnp.any(short)
    status = {"converged": converged, "residual": wages.root.residual, "steps": wages.root.steps}
    levels["market_access"] = equations.market_access(log_access + log_omega_unit, earnings > 0)
    fields = checked(levels, converged, inputs) | status
    if flows is not None:
        fields["pair_factors"] = PairFactors(flow_weight, flows.with_values(fields.pop("ratios")))
    return fields, jax.lax.stop_gradient(wages), short, too_far


def checked_data(
    floor_price: Vector,
    workers: Vector,
    residents: Vector,
    area: Vector,
    variants: tuple[Variant, ...],
    params: Params,
) -> tuple[Vector, Array]:
    """Floor prices with 0 for an empty block's missing one, and whether all data are in range."""
    in_use = (workers > 0) | (residents > 0)
    floor_price = jnp.where(in_use | (floor_price > 0), floor_price, 0.0)
    in_range = (workers >= 0) & (residents >= 0) & (area > 0) & ((floor_price > 0) | ~in_use)
    valid = params.in_range() & jnp.all(in_range)
    for variant in variants:
        valid &= variant.is_valid()
    return floor_price, valid


def all_finite(levels: dict[str, Any]) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(level)) for level in jax.tree.leaves(levels)]))


def _wages_and_amenities(
    fitted: Wages, observed: Vector | None, params: Params
) -> tuple[Vector, Array | float, dict[str, Array]]:
    """Log wages, the log of the factor that puts omega in their unit, and any workplace amenity."""
    if observed is None:
        return fitted.log_omega / equations.wage_elasticity(params), 0.0, {}
    has_jobs = fitted.workers > 0
    log_wage = jnp.log(jnp.where(has_jobs, observed, 1.0))
    rest = fitted.log_omega - equations.wage_elasticity(params) * log_wage
    mean = masked_mean(rest, has_jobs)
    amenity = jnp.exp(jnp.where(has_jobs, rest - mean, 0.0) / params.epsilon)
    return log_wage, -mean, {"workplace_amenity": amenity}


def check_wages(city: City, wages: Wages, tolerance: float) -> None:
    """Raise, naming the blocks, unless the commuting market cleared."""
    if np.asarray(wages.stranded).any():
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
            "Their jobs may be within reach of too few residents: check their travel times."
            + f" Otherwise raise {option('max_steps')}." * offers("max_steps"),
        )


def report_rescaling(city: City, wages: Wages) -> None:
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
