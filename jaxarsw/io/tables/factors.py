"""Factors that were probably meant as per cent, or as the change alone."""

import numpy as np
from numpy.typing import ArrayLike

from ...advice import option
from ...errors import complain

# How many times up or down the median change may go, and any one. Rezonings are often large.
_LIMITS, _REZONING = (2, 5), (4, np.inf)


def doubt_factors(factors: ArrayLike, place: str, name: str = "") -> None:
    """Zero and infinity shut something down, and are not per cent. But most zeros are no change."""
    values, (typical, single) = np.ravel(factors), _REZONING if name == "floor_space" else _LIMITS
    changed = np.sort(values[(values > 0) & (values != 1) & np.isfinite(values)])
    times, middle = np.maximum(changed, 1 / changed), len(changed) // 2
    confirm = f"If it is meant as it stands, add {option('large_factors', True)}."
    if len(changed) and (times[middle] > typical or times.max() >= single):
        factor = changed[middle if times[middle] > typical else times.argmax()]
        share = factor if factor < 1 else factor / 100
        complain(
            f"{place}: a factor of {factor:g} is a change of {100 * (factor - 1):+,.6g}%. For "
            f"{100 * share:g}% more, write {1 + share:g}, and for no change 1. {confirm}"
        )
    elif 0.5 < np.mean(values == 0) < 1:
        complain(
            f"{place}: a factor of 0, as in most rows, is a change of -100%. For no change, write "
            f"1. {confirm}"
        )
