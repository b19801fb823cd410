"""What a choice among modes is worth, in minutes."""

from collections.abc import Iterable
from functools import reduce
from typing import TypeVar, cast

from ..numerics.arrays import Numeric, Scalar, library_for

LEAST_MINUTES = 0.1  # that a trip keeps, however much it gains by the logsum
Values = TypeVar("Values", bound=Numeric)


def logsum(utilities: Iterable[Values], slope: Scalar) -> Values:
    """From each mode's utility, which falls by `slope` a minute. Only its changes have a meaning.

    They obey exp(−slope Δτ) = Σ share × exp(−slope Δt), over the modes. A mean time would not do,
    since a quicker train raises it when it draws drivers and is still the slower mode.
    """
    first, *others = utilities
    add = library_for(first, *others).logaddexp
    return cast(Values, -reduce(add, others, first) / slope)
