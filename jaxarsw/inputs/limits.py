"""The limits that every solver takes, and the check of every count."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..advice import option
from ..defaults import TOLERANCE as TOLERANCE
from ..errors import InputError
from ..numerics.arrays import is_traced, library_for, on_host

MOST_STARTS, MOST_ROUNDS = 10_000, 100_000


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """A checked count or size. The manual's table of limits has a row for each."""
    number = value.item() if getattr(value, "shape", None) == () else value
    is_whole = isinstance(number, int) or (isinstance(number, float) and number.is_integer())
    if not is_whole or isinstance(number, bool) or not least <= number <= most:
        span = f"from {least:,} to {most:,}" if most < np.inf else f"of {least:,} or more"
        raise InputError(f"{option(name)} is {number!r}, but must be a whole number {span}.")
    return int(number)


def solver_limits(tolerance: float, max_steps: int) -> tuple[Array, Array]:
    """Checked limits, as arrays so that changing them compiles nothing."""
    if not is_traced(tolerance) and not 0 < np.asarray(tolerance) < 1:
        raise InputError(f"tolerance is {tolerance}, but must lie between 0 and 1.")
    if not is_traced(max_steps):
        max_steps = min(whole_number("max_steps", max_steps, 0), 2**62)  # a cap makes no work
    tolerance = on_host(tolerance)
    xp = library_for(tolerance, max_steps)
    return xp.asarray(tolerance, dtype=float), xp.asarray(max_steps, dtype=int)
