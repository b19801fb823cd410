"""From an observed city to its fundamentals (supplement A.3)."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...advice import offers, option
from ...errors import InputError, about, notice
from ...inputs.limits import TOLERANCE, solver_limits
from ...numerics.arrays import (
    Matrix,
    Scalar,
    Vector,
    as_float64,
    checked,
    is_traced,
    require_x64,
    safe_log,
)
from ...numerics.compiling.programs import program
from ...numerics.derivatives.failures import watched
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from ...numerics.kernels.sketch import places_of
from ...progress import waiting
from ...transport.traffic.results import Traffic
from .. import equations
from ..assumed import usable_area
from ..checks import block_names, check_order
from ..commuting import PairFactors, observed_over_fitted, observed_part, out_of_reach
from ..convergence import not_converged
from ..data import City, altered, location_of
from ..minutes import SparseMatrix, whole_matrix
from ..modes import Modes
from ..padding import Padding
from ..pairs import Pairs
from ..params import FITTED, Params, origins_apart
from ..parts.types import Workers
from ..parts.variant import Fields, Variant, checked_variants
from ..plausible import check_times
from ..results import Inversion
from ..wages import Wages, solve_wages, solve_wages_together
from ..worker_type import WorkerType
from .by_type import check_types, own_parameters, pooled_levels, tastes_of, with_all, with_totals_of
from .from_flows import chosen
from .inverse import Inverse, ObservedBlocks, all_finite
from .mode_shares import check_modes, with_modes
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

Flows: TypeAlias = ArrayLike | pd.DataFrame | SparseMatrix | Pairs
FlowWeight: TypeAlias = Scalar | Literal["cv"] | None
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
    flows: Flows | None = None,
    flow_weight: FlowWeight | Mapping[str, FlowWeight] = None,
    *,
    types: Mapping[str, WorkerType] | None = None,
    traffic: Traffic | None = None,
    modes: Modes | None = None,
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
        wages: Observed wages by workplace, in any unit: a number, an array or a Series by id.
            A block with no jobs may have NaN. They set incomes and the demand for floor space.
        flows: Observed commuters, with homes in rows: an array, a sparse matrix of SciPy or JAX, a
            DataFrame with ids on both sides, or one with from_id, to_id and a count. Their sums
            replace the city's workers and residents.
        flow_weight: From 0 to 1. The baseline's commuters are this times the observed ones, plus
            the rest times those of the fitted model. None or "cv" chooses it by cross-validation.
            With types, it may be a dictionary by type.
        types: Types of worker by name, each with its own flows or totals, and wages. Together they
            must have the city's workers and residents.
        traffic: The result of `assign` for the same zones, whose `minutes` are the city's travel
            times. A pair's trips then follow its commuters in every counterfactual.
        modes: Travel times and commuters by mode. They give each mode's share, and `flows` the
            commuters. With traffic, it is the car whose minutes and riders are on the roads.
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
    if method not in METHODS:
        raise InputError(f"method is {method!r}, but must be {' or '.join(map(repr, METHODS))}.")
    added = checked_variants(variants, city.size)
    usable_area(city, params)
    if modes is not None:
        check_modes(modes, city, traffic is not None)
    if traffic is not None:
        _check_traffic(traffic, city, modes)
    members: list[Workers] = []
    if types is None:
        if isinstance(flow_weight, Mapping):
            raise InputError("flow_weight is by type, but there are no types. Give one number.")
        groups = [_group(city, params, wages, flows, flow_weight, stayers)]
        city, params = groups[0].city, groups[0].params
    else:
        if wages is not None or flows is not None or added or method != METHODS[0]:
            raise InputError(
                "With types, give wages and flows to each type, and leave out variants and method."
            )
        groups, members = _types(city, params, types, flow_weight, stayers)
        city = with_all([group.city for group in groups], city)
    params, origins = origins_apart(params)
    for member, group in zip(members, groups, strict=False):
        if group.params.origins.get("nu") == FITTED and "nu" in member.own:
            origins += ((f"{member.name}.nu", FITTED),)

    people = [group.data() for group in groups]
    data = ObservedBlocks.of(city, params), params, added, people, members
    padding = Padding.of(city.travel_time, data)
    with waiting("Inverting the city"):
        # Apart, so that a counterfactual finds this program compiled.
        places = places_of([Kernel(*as_float64((city.travel_time, params.nu)))])
        arguments = *as_float64(padding.blocks(data)), places, *solver_limits(tolerance, max_steps)
        fields, short, found = watched(partial(_invert, method=method), *arguments)
        fields, short = padding.trimmed(jax.block_until_ready((fields, short)))
        found = [padding.trimmed(own, g.flows) for own, g in zip(found, groups, strict=True)]
    if not is_traced(fields["converged"]):
        subjects = [f"Type {member.name}: " for member in members] or [""]
        for subject, group, own in zip(subjects, groups, found, strict=True):
            with about(subject):
                _judge(group, own, tolerance)
        _check_traded_jobs(np.asarray(short), city, params)
        if not fields["converged"]:
            raise InputError(_NO_INVERSE if added else OVERFLOWED)
    if types is None:
        fields |= {"observed_wages": groups[0].wages, "observed_flows": groups[0].flows}
        fields |= {"pair_factors": found[0].factors, "variants": added or None}
    else:
        pairs = zip(fields["worker_types"], found, strict=True)
        fields["worker_types"] = tuple(altered(m, pair_factors=own.factors) for m, own in pairs)
        fields["flows_by_type"] = tuple(group.flows for group in groups)
    base = Inversion(
        **fields, **location_of(city), city=city, traffic=traffic, params=params, origins=origins
    )
    return base if modes is None else with_modes(base, modes)


class _People(NamedTuple):
    workers: Vector
    residents: Vector
    wages: Vector | None
    flows: Pairs | None
    flow_weight: Scalar | None


class _Group(NamedTuple):
    """One type of worker or everyone, with the city as if it had no others."""

    city: City
    params: Params
    wages: Vector | None
    flows: Pairs | None
    flow_weight: Scalar | None
    is_weight_stated: bool = False

    def data(self) -> _People:
        return _People(self.city.workers, self.city.residents, *self[2:5])


class _Found(NamedTuple):
    """Of one group's commuting market."""

    wages: Wages
    factors: PairFactors | None
    too_far: Array | None


def _group(
    city: City,
    params: Params,
    wages: ArrayLike | None,
    flows: Flows | None,
    flow_weight: FlowWeight,
    stayers: str | None,
    is_everyone: bool = True,
) -> _Group:
    check_times(city, params)
    is_chosen = flow_weight is None or (isinstance(flow_weight, str) and flow_weight == "cv")
    weight = None if is_chosen else as_flow_weight(flow_weight)
    with jax.ensure_compile_time_eval():  # so that known flows stay known under jit
        pairs = None if flows is None else as_flows(flows, city)
    if pairs is not None:
        check_stayers(flows, pairs, stayers)
        city = with_sums_of(pairs, city, is_everyone)
    elif is_everyone and flow_weight is not None and not is_traced(weight) and weight != 1:
        raise InputError("flow_weight is the weight of observed commuters, so it needs flows.")
    given_wages = None if wages is None else as_wages(wages, city)
    if pairs is None:
        return _Group(city, params, given_wages, None, None)
    params, weight = chosen(pairs, city.travel_time, params, weight)
    return _Group(city, params, given_wages, pairs, as_flow_weight(weight), not is_chosen)


def _types(
    city: City,
    params: Params,
    types: Mapping[str, WorkerType],
    flow_weight: FlowWeight | Mapping[str, FlowWeight],
    stayers: str | None,
) -> tuple[list[_Group], list[Workers]]:
    """Each type's data, and its part with nothing but its name and its parameters."""
    check_types(types, params)
    weights = flow_weight if isinstance(flow_weight, Mapping) else dict.fromkeys(types, flow_weight)
    if set(weights) != set(types):
        raise InputError("flow_weight must be one weight for all types, or name each of them.")
    groups, members = [], []
    for name, kind in types.items():
        with about(f"Type {name}: "):
            own = own_parameters(kind)
            alone = city if kind.flows is not None else with_totals_of(kind, city)
            given = Params.require_one(params.replace(**own)), kind.wages, kind.flows
            groups.append(_group(alone, *given, weights[name], stayers, is_everyone=False))
            if groups[-1].params.origins.get("nu") != given[0].origins.get("nu"):
                own["nu"] = groups[-1].params.nu
            members.append(Workers.named(name, as_float64(own), tastes_of(kind)))
    return groups, members


@program(static_argnames="method")
def _invert(
    given: ObservedBlocks,
    params: Params,
    added: tuple[Variant, ...],
    groups: Sequence[_People],
    members: Sequence[Workers],
    places: Neighbourhoods | None,
    tolerance: Array,
    max_steps: Array,
    method: str,
) -> tuple[Fields, Array, list[_Found]]:
    blocks, valid = given.checked(params, added)
    by_type = [member.params(params) for member in members] or [params]
    too_far = []
    for people, own in zip(groups, by_type, strict=True):
        is_valid, far = _in_range(people, own, blocks.minutes)
        valid &= is_valid
        too_far.append(far)

    commuting = Kernel(blocks.minutes, jnp.asarray(params.nu))
    limits = (tolerance, jnp.where(valid, max_steps, 0))
    if members:
        markets = [(g.workers, g.residents, own.nu) for g, own in zip(groups, by_type, strict=True)]
        wages = solve_wages_together(markets, blocks.minutes, *limits, places)
    elif method == "sequential":
        wages = [solve_wages(blocks.workers, blocks.residents, commuting, *limits, None, places)]
    else:
        wages = [solve_both(blocks, commuting, params, *limits, places)]
    each_group = zip(groups, by_type, wages, strict=True)
    inverses, factors = zip(*(_inverse(blocks, added, *each) for each in each_group), strict=True)
    levels, is_solved = inverses[0].levels(*limits)
    if members:
        own_levels = [levels, *(inverse.levels(*limits)[0] for inverse in inverses[1:])]
        spillovers = equations.city_kernels(blocks.minutes, params)
        levels = pooled_levels(blocks, params, members, own_levels, spillovers)
    labour = levels["wage"], levels["workers"], levels["expected_income"], blocks.residents
    pay, local = equations.wage_bills(*labour, params)
    short = local > (1 + 1e3 * tolerance) * pay  # the margin admits blocks with no traded firm

    ratios = [None if each is None else each.ratios.values for each in factors]
    # Market access may be too large for a float.
    is_finite = all_finite(levels | {"market_access": None, "ratios": ratios})
    ends = [(each.root.converged, each.root.residual, each.root.steps) for each in wages]
    cleared, residual, steps = map(jnp.stack, zip(*ends, strict=True))
    converged = cleared.all() & is_solved & valid & is_finite & ~jnp.any(short)
    status = {"converged": converged, "residual": residual.max(), "steps": steps.max()}
    levels, ratios = checked((levels, ratios), converged, (given, params, added, groups, members))
    kept = (own and own.with_ratios(values) for own, values in zip(factors, ratios, strict=True))
    found = map(_Found, jax.lax.stop_gradient(wages), kept, too_far)
    return levels | status, short, list(found)


def _in_range(people: _People, params: Params, minutes: Matrix) -> tuple[Array, Array | None]:
    """Whether a group's data are, and which of its commuters go too far."""
    valid = params.in_range() & jnp.all((people.workers >= 0) & (people.residents >= 0))
    if people.flows is None or people.flow_weight is None:
        return valid, None
    too_far = out_of_reach(people.flows, people.flows.minutes(minutes), params.nu)
    valid &= (people.flow_weight >= 0) & (people.flow_weight <= 1)
    return valid & jnp.all((people.flows.values >= 0) & ~too_far), too_far


def _inverse(
    blocks: ObservedBlocks,
    added: tuple[Variant, ...],
    people: _People,
    params: Params,
    wages: Wages,
) -> tuple[Inverse, PairFactors | None]:
    log_appeal = safe_log(people.residents) - wages.log_access
    log_access, factors, flows = wages.log_access, None, people.flows
    if flows is not None and people.flow_weight is not None:
        minutes = flows.minutes(blocks.minutes)
        ratios = observed_over_fitted(flows, minutes, params.nu, log_appeal, wages.log_omega)
        factors = PairFactors(jnp.asarray(people.flow_weight), flows.with_values(ratios))
        # Nobody is seen to commute from a block without residents, so only the fitted part is left.
        log_access += safe_log(jnp.where(people.residents > 0, 1.0, 1 - people.flow_weight))
    observed = observed_part(factors, blocks.minutes, params.nu)
    own = blocks, (wages.workers, people.residents), params, added, people.wages
    return Inverse(*own, observed, wages.log_omega, log_appeal, log_access), factors


def _judge(group: _Group, found: _Found, tolerance: float) -> None:
    too_far = np.asarray(found.too_far)
    if group.flows is not None and too_far.any():
        raise InputError(
            f"flows has commuters {pair_names(group.flows, too_far, group.city.ids)}, where the "
            "travel time is missing or too long for anyone to commute. Give these pairs a time, or "
            "set their flows to 0."
        )
    check_wages(group.city, found.wages, tolerance)
    report_rescaling(group.city, found.wages)
    if group.flows is not None and found.factors is not None and group.is_weight_stated:
        report_thin(group.flows, found.factors)


def _check_traffic(traffic: Traffic, city: City, modes: Modes | None) -> None:
    if not isinstance(traffic, Traffic):
        raise InputError(
            f"traffic is a {type(traffic).__name__}, but must be the result of `assign`."
        )
    if len(traffic.ids) != city.size:
        raise InputError(f"The traffic has {len(traffic.ids):,} zones, and the city {city.size:,}.")
    check_order([pd.Index(traffic.ids)], "The traffic", city.ids)
    if is_traced((traffic, city.travel_time)):
        return
    its, fix = np.asarray(traffic.minutes), "Use city.replace(travel_time=traffic.minutes)."
    if modes is None:
        ours, whose = np.asarray(whole_matrix(city.travel_time)), "The city's travel times"
    else:
        ours, whose = modes.minutes[modes.names.index(modes.car)], f"The minutes by {modes.car}"
        fix = "Give that mode traffic.minutes, with any time to park."
    shorter = np.argwhere(ours < its * (1 - 1e-6) - 1e-6)
    if len(shorter):
        home, work = shorter[0]
        raise InputError(
            f"{whose} are not those of its traffic: from zone {traffic.ids[home]} "
            f"to zone {traffic.ids[work]} it has {ours[home, work]:.6g} minutes, and the roads "
            f"take {its[home, work]:.6g}. {fix}"
        )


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
