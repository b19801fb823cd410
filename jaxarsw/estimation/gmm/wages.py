"""Tables and anchors of wages, access to jobs and the share of short commutes.

One program solves at every node and every anchor, since compiling it takes as long as they all do.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics.arrays import Scalar, Vector, safe_log
from ...numerics.compiling.programs import program
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from ...numerics.kernels.sketch import places_of
from .interpolation import Series, nodes
from .sums import QUICK, TOLERANCE, Commuting, Period, commuting_sums

# Of a small period's nodes and a large one's. Anchoring supplies the last digits.
_NODE_TOLERANCES = (1e-7, 5e-5)
# A solve starts from its guess, plus the polynomial through what so many earlier guesses missed.
_MEMORY = 5
# In log nu. A difference is then off by about 1e-6, or 1e-4 where the table is very coarse.
_STEP = 1e-4


def tabulate_commuting(period: Period, low: float, high: float, count: int) -> Callable[[], Series]:
    """Set the device to work. Its table is NaN if the market does not clear at some node."""
    workers, tolerance = np.asarray(period.workers), _NODE_TOLERANCES[period.is_large]
    guess = safe_log(workers / workers.mean())
    found = _solve_along(period, nodes(low, high, count), lambda _: guess, tolerance)

    @functools.cache
    def finish() -> Series:
        return Series.through(jax.tree.map(lambda *each: np.stack(each), *found), low, high)

    return finish


def anchor_commuting(period: Period, series: Series, log_nu: float) -> Series:
    """The slope is the difference of two exact solves, less what the table's curvature adds."""
    around = log_nu + _STEP * np.array([0, 1, -1])
    found = _solve_along(period, around[:2], lambda at: series(at).log_omega, TOLERANCE)

    def slope(exact: Any, above: Any, *table: Any) -> Any:
        return (above - exact + table[0] - (table[1] + table[2]) / 2) / _STEP

    found = jax.device_get(found)
    return series.anchored(log_nu, found[0], jax.tree.map(slope, *found, *map(series, around)))


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _solve_along(
    period: Period, log_nus: np.ndarray, guess: Callable[[float], Any], tolerance: float
) -> list[Commuting]:
    """It waits for no result, so the host can compile the next program meanwhile."""
    found, misses = [], np.zeros((_MEMORY, len(period.area)))
    places = places_of([Kernel(period.travel_time, np.exp(log_nus[0]))])
    for turn, at in enumerate(log_nus):
        weights = np.zeros(_MEMORY)
        if count := min(turn, _MEMORY):
            earlier = log_nus[turn - count : turn] - at
            weights[-count:] = np.polyfit(earlier, np.eye(count), count - 1)[-1]
        sums, misses = _solve(period, np.exp(at), guess(at), weights, misses, tolerance, places)
        found.append(sums)
    return found


@program(quick=QUICK)
def _solve(
    period: Period,
    nu: Array,
    guess: Vector,
    weights: Vector,
    misses: Array,
    tolerance: Scalar,
    places: Neighbourhoods | None,
) -> tuple[Commuting, Array]:
    sums = commuting_sums(period, nu, guess + weights @ misses, tolerance, places)
    return sums, jnp.vstack([misses[1:], sums.log_omega - guess])
