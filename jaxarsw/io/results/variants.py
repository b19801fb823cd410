"""What is stored of a result's added variants: their names, data and columns, and never code."""

from typing import Any

import numpy as np

from ...city.checks import as_array
from ...city.data import additions_of
from ...city.parts.core import Columns
from ...city.parts.variant import described, restored
from ...city.results import CityResult, variant_values
from .archive import array, refuse_unknown

VARIANT_FIELDS = ("variants", "variant_columns")


def variants_content(result: CityResult) -> dict[str, Any]:
    """Nothing for a result without variants. Otherwise earlier releases refuse the file."""
    added = map(described, additions_of(result).variants or ())
    variants = {str(at): {"name": n, "data": _stored(data)} for at, (n, data) in enumerate(added)}
    if not variants and not variant_values(result):
        return {}
    return {"variants": variants, "variant_columns": _stored(variant_values(result))}


def read_variants(stored: dict[str, Any], size: int) -> dict[str, Any]:
    if "variants" not in stored:
        return {}
    variants = []
    for position in range(len(stored["variants"])):
        refuse_unknown(one := stored["variants"][str(position)], ("name", "data"))
        variants.append(restored(str(one["name"]), _read(one["data"], size)))
    columns = _read(stored["variant_columns"], size)
    return {"variants": tuple(variants) or None, "variant_columns": columns or None}


def _stored(values: Columns) -> dict[str, np.ndarray | float]:
    return {
        name: np.asarray(each) if np.ndim(each) else float(each) for name, each in values.items()
    }


def _read(stored: dict[str, Any], size: int) -> Columns:
    return {
        name: as_array(array(stored, name, size) if np.ndim(each) else float(each), name)
        for name, each in stored.items()
    }
