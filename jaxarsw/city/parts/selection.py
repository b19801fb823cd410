"""Which variants a city's data and parameters call for, and where their columns go."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxtyping import Array

from ...errors import InputError
from ...numerics.arrays import Mask, times
from ..params import Params
from .nontraded import NonTradedAtHome, NonTradedAtWork
from .variant import Parts, Variant, require_defined
from .wedge import Wedge
from .workplace_amenity import WorkplaceAmenity

# Optional columns of a city. Each is a positive factor, 1 where it is not given, and a shock
# multiplies it. Cities, shocks and results have a field of that name, and readers follow this list.
FACTOR_COLUMNS: dict[str, Any] = {"wedge": Wedge}
# Every result has those fields, so every solve has these variants.
NEUTRAL: tuple[Variant, ...] = tuple(kind() for kind in FACTOR_COLUMNS.values())


def variants_of(blocks: Any, shock: Any = None) -> tuple[Variant, ...]:
    """The variants that the data of a city, its fundamentals or a result call for."""
    variants = []
    for name, kind in FACTOR_COLUMNS.items():
        factor = getattr(blocks, name)
        variants.append(kind(factor if shock is None else times(factor, getattr(shock, name))))
    if (amenity := getattr(blocks, "workplace_amenity", None)) is not None:
        variants.append(WorkplaceAmenity(amenity))
    require_defined(added := getattr(blocks, "variants", None) or ())
    return (*variants, *added)


def parts_of(
    params: Params, has_firms: Mask, has_homes: Mask, variants: Iterable[Variant] = ()
) -> Parts:
    """The model's equations with these variants, and with those that the parameters call for."""
    shares = ((NonTradedAtWork, params.nontraded_work), (NonTradedAtHome, params.nontraded_home))
    nontraded = [kind() for kind, share in shares if share is not None]
    return Parts.of(params, has_firms, has_homes, (*nontraded, *variants))


def with_columns(blocks: Mapping[str, Array], variants: Iterable[Variant]) -> dict[str, Any]:
    """The fields of a result: the model's outcomes, and the columns of its variants."""
    added: dict[str, Array] = {}
    for variant in variants:
        for name, column in variant.columns(blocks).items():
            if name in blocks or name in added or column.shape != blocks["residents"].shape:
                raise InputError(
                    f"The column {name} of {type(variant).__name__} needs a name that no other "
                    "column has, and one number for each block."
                )
            added[name] = column
    fields = {name: added.pop(name) for name in FACTOR_COLUMNS}
    return {**blocks, **fields} | ({"variant_columns": added} if added else {})
