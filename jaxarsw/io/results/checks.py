"""Checks on what a saved result holds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...city.params import Params

# Every file has these. A parameter that came later takes its default where a file lacks it.
_FIRST_PARAMETERS = "alpha beta mu epsilon nu lambda_ delta eta rho own_block"


class Unknown(Exception):
    """The file holds something that only a later version knows."""


def refuse_unknown(stored: Mapping[str, Any], known: Iterable[str]) -> None:
    """A field that is dropped in silence could change what the others mean."""
    if unknown := sorted(set(stored) - set(known)):
        raise Unknown(f"the field {unknown[0]!r}")


def array(stored: Mapping[str, Any], name: str, *shape: int) -> np.ndarray:
    value = stored[name]
    if not isinstance(value, np.ndarray) or value.shape != shape:
        raise ValueError(f"{name} is not an array of shape {shape}")
    return value


def parameters(stored: Mapping[str, Any]) -> Params:
    refuse_unknown(stored, Params.names())
    values = {name: stored[name] for name in (*_FIRST_PARAMETERS.split(), *stored)}
    if wrong := [name for name, x in values.items() if not isinstance(x, int | float | None)]:
        raise ValueError(f"{wrong[0]} is not a number")
    return Params(**values)
