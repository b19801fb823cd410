"""From an observed city to its fundamentals (supplement A.3)."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...advice import offers, option
from ...errors import InputError, notice
from ...inputs.limits import TOLERANCE, solver_limits
from ...numerics.arrays import Scalar, Vector, as_float64, checked, is_traced, require_x64, safe_log
from ...numerics.compiling.programs import program
from ...numerics.derivatives.failures import watched
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from ...numerics.kernels.sketch import places_of
from ...progress import waiting
from .. import equations
from ..assumed import usable_area
from ..checks import block_names
from ..commuting import PairFactors, observed_over_fitted, observed_part, out_of_reach
from ..convergence import not_converged
from ..data import City, location_of
from ..minutes import SparseMatrix
from ..padding import Padding
from ..pairs import Pairs
from ..params import Params, origins_apart
from ..parts.variant import Fields, Variant, checked_variants
from ..plausible import check_times
from ..results import Inversion
from ..wages import Wages, solve_wages
from .from_flows import chosen
from .inverse import Inverse, ObservedBlocks, all_finite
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
OVERFLOWED = "The inversion overflowed. Check the units of the data and parameters."
_NO_INVERSE = (
    "No fundamentals were found that make the observed city an equilibrium with these variants. "
    "Their equations must be linear in the logs of a block's own productivity, wage, amenity and "
    "stock of floor space, and their conditions must have a solution at the observed city."
)


def invert(
    city: City,
    params: Params | None = None,
    wages: ArrayLike | pd.Series | None = None,
    flows: ArrayLike | pd.DataFrame | SparseMatrix | Pairs | None = None,
    flow_weight: Scalar | Literal["cv"] | None = None,
    *,
    stayers: Literal["none"] | None = None,
    variants: Sequence[Variant] = (),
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
        variants: Changes to the model's equations that hold in the observed city.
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
    weight = None if validated else as_flow_weight(flow_weight)
    added = checked_variants(variants, city.size)
    usable_area(city, params)
    with jax.ensure_compile_time_eval():  # so that known flows stay known under jit
        pairs = None if flows is None else as_flows(flows, city)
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

    data = ObservedBlocks.of(city, params), params, added, given_wages, pairs, weight
    padding = Padding.of(city.travel_time, data)
    with waiting("Inverting the city"):
        # Apart, so that a counterfactual finds this program compiled.
        places = places_of([Kernel(*as_float64((city.travel_time, params.nu)))])
        arguments = *as_float64(padding.blocks(data)), places, *solver_limits(tolerance, max_steps)
        found = watched(partial(_invert, method=method), *arguments)
        fields, fitted, short, too_far = padding.trimmed(jax.block_until_ready(found), pairs)
    if not is_traced(fields["converged"]):
        if pairs is not None and np.asarray(too_far).any():
            raise InputError(
                f"flows has commuters {pair_names(pairs, np.asarray(too_far), city.ids)}, where "
                "the travel time is missing or too long for anyone to commute. Give these pairs a "
                "time, or set their flows to 0."
            )
        check_wages(city, fitted, tolerance)
        _check_traded_jobs(np.asarray(short), city, params)
        if not fields["converged"]:
            raise InputError(_NO_INVERSE if added else OVERFLOWED)
        report_rescaling(city, fitted)
        if pairs is not None and not validated:
            report_thin(pairs, fields["pair_factors"])
    observed = {"city": city, "observed_wages": given_wages, "observed_flows": pairs}
    fields |= location_of(city) | observed
    return Inversion(**fields, variants=added or None, params=params, origins=origins)


@program(static_argnames="method")
def _invert(
    given: ObservedBlocks,
    params: Params,
    added: tuple[Variant, ...],
    observed_wage: Vector | None,
    flows: Pairs | None,
    flow_weight: Array,
    places: Neighbourhoods | None,
    tolerance: Array,
    max_steps: Array,
    method: str,
) -> tuple[Fields, Wages, Array, Array | None]:
    blocks, valid = given.checked(params, added)
    too_far = None
    if flows is not None:
        minutes = flows.minutes(blocks.minutes)
        too_far = out_of_reach(flows, minutes, params.nu)
        valid &= jnp.all((flows.values >= 0) & ~too_far) & (flow_weight >= 0) & (flow_weight <= 1)

    kernels = equations.city_kernels(blocks.minutes, params)
    limits = (tolerance, jnp.where(valid, max_steps, 0))
    if method == "sequential":
        wages = solve_wages(blocks.workers, blocks.residents, kernels[0], *limits, None, places)
    else:
        wages = solve_both(blocks, kernels[0], params, *limits, places)
    log_appeal = safe_log(blocks.residents) - wages.log_access
    log_access, factors = wages.log_access, None
    if flows is not None:
        ratios = observed_over_fitted(flows, minutes, params.nu, log_appeal, wages.log_omega)
        factors = PairFactors(flow_weight, flows.with_values(ratios))
        # Nobody is seen to commute from a block without residents, so only the fitted part is left.
        log_access += safe_log(jnp.where(blocks.residents > 0, 1.0, 1 - flow_weight))
    inverse = Inverse(
        blocks._replace(workers=wages.workers),
        params,
        added,
        observed_wage,
        observed_part(factors, blocks.minutes, params.nu),
        wages.log_omega,
        log_appeal,
        log_access,
    )
    levels, is_solved = inverse.levels(*limits)
    labour = levels["wage"], wages.workers, levels["expected_income"], blocks.residents
    pay, local = equations.wage_bills(*labour, params)
    short = local > (1 + 1e3 * tolerance) * pay  # the margin admits blocks with no traded firm

    if factors is not None:
        levels["ratios"] = factors.ratios.values
    is_finite = all_finite(levels | {"market_access": None})  # which may be too large for a float
    converged = wages.root.converged & is_solved & valid & is_finite & ~jnp.any(short)
    status = {"converged": converged, "residual": wages.root.residual, "steps": wages.root.steps}
    inputs = (given, params, added, observed_wage, flows, flow_weight)
    fields = checked(levels, converged, inputs) | status
    if flows is not None:
        fields["pair_factors"] = PairFactors(flow_weight, flows.with_values(fields.pop("ratios")))
    return fields, jax.lax.stop_gradient(wages), short, too_far


def _check_traded_jobs(short: np.ndarray, city: City, params: Params) -> None:
    if short.any():
        raise InputError(
            f"With nontraded_home = {float(params.nontraded_home or 0):g}, residents would "
            f"hire more workers than there are in {short.sum():,} of {city.size:,} blocks "
            f"({block_names(city.ids, short)}), so traded employment would be negative. Lower "
            "the share, merge those blocks with their neighbours, or use nontraded_work."
        )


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
