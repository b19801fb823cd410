"""What is stored of a result's added variants: their names, data and columns, and never code."""

from typing import Any

import numpy as np

from ...city.checks import as_array
from ...city.parts.variant import described, restored
from .archive import array, refuse_unknown

VARIANT_FIELDS = ("variants", "variant_columns")


def variants_content(result: Any) -> dict[str, Any]:
    """Nothing for a result without variants. Otherwise earlier releases refuse the file."""
    if not getattr(result, "variants", None):
        return {}
    variants = {}
    for position, (name, data) in enumerate(map(described, result.variants)):
        values = {key: np.asarray(v) if np.ndim(v) else float(v) for key, v in data.items()}
        variants[str(position)] = {"name": name, "data": values}
    columns = {name: np.asarray(v) for name, v in (result.variant_columns or {}).items()}
    return {"variants": variants, "variant_columns": columns}


def read_variants(stored: dict[str, Any], size: int) -> dict[str, Any]:
    if "variants" not in stored:
        return {}
    variants = []
    for position in range(len(stored["variants"])):
        refuse_unknown(one := stored["variants"][str(position)], ("name", "data"))
        data = {name: _number_or_column(one["data"], name, size) for name in one["data"]}
        variants.append(restored(str(one["name"]), data))
    given = stored["variant_columns"]
    columns = {name: as_array(array(given, name, size), name) for name in given}
    return {"variants": tuple(variants), "variant_columns": columns or None}


def _number_or_column(data: dict[str, Any], name: str, size: int) -> Any:
    return as_array(array(data, name, size) if np.ndim(data[name]) else float(data[name]), name)
