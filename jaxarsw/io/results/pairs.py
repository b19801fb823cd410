"""What is stored of observed commuters, and of the factors that make a baseline match them."""

from typing import Any

import numpy as np

from ...city.checks import as_array
from ...city.commuting import PairFactors
from ...city.pairs import Pairs
from .archive import Stored, array, refuse_unknown


def stored_factors(factors: PairFactors | None) -> Stored | None:
    if factors is None:
        return None
    return {"weight": float(factors.weight), "ratios": stored_pairs(factors.ratios)}


def stored_pairs(pairs: Pairs) -> dict[str, np.ndarray]:
    parts = {"from": pairs.rows, "to": pairs.columns, "values": pairs.values}
    return {name: np.asarray(part) for name, part in parts.items() if part is not None}


def read_pairs(stored: Stored, size: int) -> Pairs:
    if set(stored) == {"values"}:
        return Pairs(size, as_array(array(stored, "values", size, size), "values"))
    count = len(stored["values"])
    ends: Any = [array(stored, name, count) for name in ("from", "to")]
    if any(end.dtype.kind != "i" or end.min() < 0 or end.max() >= size for end in ends):
        raise ValueError("a pair lies outside the city")
    return Pairs(size, as_array(array(stored, "values", count), "values"), *ends)


def read_factors(stored: Stored | None, size: int) -> PairFactors | None:
    if stored is None:
        return None
    refuse_unknown(stored, ("weight", "ratios"))
    weight = as_array(float(stored["weight"]), "weight")
    return PairFactors(weight, read_pairs(stored["ratios"], size))
