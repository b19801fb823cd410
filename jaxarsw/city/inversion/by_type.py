"""Invert a city with types of worker: check each type's data, and pool what each reveals."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from ...errors import InputError, first_few
from ...numerics.arrays import Scalar, is_traced, safe_divide, safe_log, total
from ...numerics.kernels.multipliers import Multiplier
from .. import equations
from ..checks import as_array, block_names, check_shape, check_sign
from ..data import City, altered
from ..params import Params
from ..parts.core import Columns, Firms, Households, Labour
from ..parts.types import (
    BY_BLOCK,
    OWN_PARAMETERS,
    TypesOfWorker,
    Workers,
    columns_of,
    pooled,
    refuse_nontraded,
    require_substitution,
)
from ..parts.variant import Fields, evaluated
from ..worker_type import WorkerType
from .inverse import ObservedBlocks
from .observed import by_block

MOST_TYPES = 12
ROUNDING = 1e-4  # by which the types' totals may differ from the city's


def check_types(types: Mapping[str, WorkerType], params: Params) -> None:
    if not isinstance(types, Mapping) or not 0 < len(types) <= MOST_TYPES:
        raise InputError(
            f'types must name from 1 to {MOST_TYPES} types, as in {{"low": WorkerType(...)}}.'
        )
    for name, kind in types.items():
        if not isinstance(name, str) or not name or name.rpartition("_")[2] == "ratio":
            raise InputError(f"A type cannot be named {name!r}. Give it some other text.")
        if not isinstance(kind, WorkerType):
            raise InputError(f"Type {name} is a {type(kind).__name__}, but must be a WorkerType.")
        if kind.wages is None:
            raise InputError(
                f"Type {name} has no wages. They decide what each type spends on floor space, so "
                "give one for each workplace, or one for all."
            )
        unknown = [other for other in kind.taste_for or () if other not in types]
        if unknown:
            raise InputError(
                f"Type {name} has a taste for {unknown[0]!r}, but the types are {first_few(types)}."
            )
    require_substitution(len(types), params)
    refuse_nontraded(params)


def own_parameters(kind: WorkerType) -> dict[str, Scalar]:
    values = {name: getattr(kind, name) for name in OWN_PARAMETERS}
    return {name: value for name, value in values.items() if value is not None}


def tastes_of(kind: WorkerType) -> Columns:
    tastes = {name: as_array(slope, "taste_for") for name, slope in (kind.taste_for or {}).items()}
    for slope in tastes.values():
        check_shape(slope, "taste_for", ())
        if not is_traced(slope) and not np.isfinite(slope):
            raise InputError(f"taste_for is {slope}, but must be a finite number.")
    return tastes


def with_totals_of(kind: WorkerType, city: City) -> City:
    """The city, with this type's people alone. A block that a Series leaves out has none."""
    totals = {}
    for name in ("workers", "residents"):
        people = by_block(getattr(kind, name), city, name, absent=0.0)
        check_sign(people, name, city.ids)
        if not is_traced(people) and not np.asarray(people).any():
            raise InputError(f"It has no {name} in any block. Leave this type out.")
        totals[name] = people
    return altered(city, **totals)


def with_all(cities: Sequence[City], city: City) -> City:
    """The city with the types' people together, who must be as many as it has."""
    totals = {}
    for name in ("workers", "residents"):
        parts, stated = [getattr(each, name) for each in cities], getattr(city, name)
        if is_traced((parts, stated)):
            totals[name] = jnp.stack(parts).sum(axis=0)
            continue
        summed, stated = np.sum(parts, axis=0), np.asarray(stated)
        differs = np.flatnonzero(~np.isclose(summed, stated, rtol=ROUNDING, atol=0))
        if len(differs):
            raise InputError(
                f"The types' {name} do not add up to the city's in block "
                f"{block_names(city.ids, differs)}: they have {summed[differs[0]]:,.8g}, and it "
                f"has {stated[differs[0]]:,.8g}. Add any type that is missing, put homes in the "
                "rows of flows, or give the city the types' sums."
            )
        totals[name] = as_array(summed, name)
    return altered(city, **totals)


def pooled_levels(
    blocks: ObservedBlocks,
    params: Params,
    given: Sequence[Workers],
    by_type: Sequence[Fields],
    kernels: Sequence[Multiplier],
) -> Fields:
    """The whole city's fields, from those of each type. `given` has names and parameters alone."""
    labours = [Labour(*(levels[name] for name in BY_BLOCK)) for levels in by_type]
    everyone, model = pooled(labours), blocks.behaviour(params)
    jobs_nearby = equations.nearby_density(kernels[1], everyone.workers, blocks.area)
    homes_nearby = equations.nearby_density(kernels[2], everyone.residents, blocks.area)
    log_amenity = total(
        safe_divide(own["residents"], everyone.residents) * safe_log(own["amenity"])
        for own in by_type
    )
    residents = {each.name: own.residents for each, own in zip(given, labours, strict=True)}

    members: list[Workers] = []
    columns: Columns = {}
    for each, labour, own in zip(given, labours, by_type, strict=True):
        members.append(
            altered(
                each,
                share=safe_divide(labour.workers, everyone.workers),
                skill=safe_divide(labour.wage, everyone.wage),
                taste=own["amenity"] * jnp.exp(-log_amenity - each.log_sorting(residents)),
                workplace_amenity=own["workplace_amenity"],
                weight=labour.wage @ labour.workers / (everyone.wage @ everyone.workers),
            )
        )
        columns |= columns_of(each, labour, own["population"], own["utility"])

    levels = dict(zip(BY_BLOCK, everyone, strict=True)) | {
        "floor_price": blocks.floor_price,
        "production_spillover_sum": jobs_nearby,
        "residential_spillover_sum": homes_nearby,
    }
    levels |= Firms.inverse(
        model, safe_log(everyone.wage), safe_log(blocks.floor_price), jobs_nearby
    )
    levels |= Households.amenities(model, log_amenity, homes_nearby) | _floor_space(by_type)
    levels |= TypesOfWorker(tuple(members), ()).totals(columns)
    fields = evaluated(blocks.variants, (), model, levels, columns)[1]
    return fields | {"worker_types": tuple(members)}


def _floor_space(by_type: Sequence[Fields]) -> Columns:
    space = total(own["floor_space"] for own in by_type)
    commercial = total(own["floor_space"] * own["commercial_share"] for own in by_type)
    return {"floor_space": space, "commercial_share": safe_divide(commercial, space)}
