"""Tables and anchors of wages, access to jobs and the share of short commutes.

One program solves at every node and every anchor, since compiling it takes as long as they all do.
"""

from typing import Any

import jax
import numpy as np

from ...numerics.arrays import safe_log
from ...numerics.compiling.programs import program
from .interpolation import Series, nodes
from .sums import QUICK, TOLERANCE, Commuting, Period, commuting_sums

# Of a small period's nodes and a large one's. Anchoring supplies the last digits.
_NODE_TOLERANCES = (1e-7, 1e-5)
# A node starts from the polynomial through so many before it.
_MEMORY = 5
# In log nu. A central difference is then off by about 1e-6, as much from the solver as from curves.
_STEP = 1e-3

_solve = program(commuting_sums, quick=QUICK)


def tabulate_commuting(period: Period, low: float, high: float, count: int) -> Series | None:
    """None if the market does not clear at some node."""
    at, found = nodes(low, high, count), []
    start = safe_log(np.asarray(period.workers) / np.mean(np.asarray(period.workers)))
    for log_nu in at:
        if found:
            places, values = at[: len(found)][-_MEMORY:], [s.log_omega for s in found[-_MEMORY:]]
            start = np.polyfit(places - log_nu, values, len(places) - 1)[-1]
        found.append(_solved(period, log_nu, start, _NODE_TOLERANCES[period.is_large]))
        if not is_finite(found[-1]):
            return None
    return Series.through(jax.tree.map(lambda *each: np.stack(each), *found), low, high)


def anchor_commuting(period: Period, series: Series, log_nu: float) -> Series | None:
    """None if the market does not clear there, or just beside it."""
    lower, middle, upper = (series(log_nu + move).log_omega for move in (-_STEP, 0, _STEP))
    if not is_finite(exact := _solved(period, log_nu, middle, TOLERANCE)):
        return None
    # The table's error is all but linear here, so each start allows for what is known of it.
    error = exact.log_omega - middle
    above = _solved(period, log_nu + _STEP, upper + error, TOLERANCE)
    below = _solved(period, log_nu - _STEP, lower + 2 * error + upper - above.log_omega, TOLERANCE)
    slope = jax.tree.map(lambda up, down: (up - down) / (2 * _STEP), above, below)
    return series.anchored(log_nu, exact, slope) if is_finite(slope) else None


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _solved(period: Period, log_nu: float, start: Any, tolerance: float) -> Commuting:
    return jax.device_get(_solve(period, np.exp(log_nu), start, np.float64(tolerance)))
