"""Commuters added up by travel time, without the matrix of flows.

Totals are the commuters in each band, their minutes, and those who work in their own zone.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..numerics.arrays import Numeric, Vector, as_float64, safe_divide
from ..numerics.compiling.programs import QUICK, program
from ..numerics.kernels.costs import Costs, Lazy, Sparse, scan_rows
from ..numerics.kernels.exponential import quick_decay

BAND_EDGES = (10, 20, 30, 45, 60, 90)
_BANDS = len(BAND_EDGES) + 1


def fitted_commutes(
    minutes: Costs, nu: float, residents: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted model's totals, and each home's residents over its access to jobs."""
    if not isinstance(minutes, Lazy) and minutes.size <= QUICK:
        return _in_numpy(np.asarray(minutes), nu, residents, omega)
    if not isinstance(minutes, Sparse):
        by_home, appeal = map(np.asarray, _sweep(*as_float64((minutes, nu, residents, omega))))
        return appeal @ by_home, appeal
    home, work, times = map(np.asarray, (minutes.rows, minutes.columns, minutes.values))
    pull = omega[work] * np.exp(-nu * times)
    appeal = np.asarray(safe_divide(residents, np.bincount(home, pull, len(omega))))
    return listed_totals(appeal[home] * pull, times, home == work), appeal


def listed_totals(commuters: np.ndarray, minutes: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    bands = np.bincount(_band(minutes), commuters, _BANDS)
    travelled = (commuters * np.where(commuters > 0, minutes, 0)).sum()
    return np.append(bands, [travelled, commuters[is_own].sum()])


def _band(minutes: Numeric) -> Numeric:
    return functools.reduce(
        operator.add, ((minutes >= edge).astype(np.int32) for edge in BAND_EDGES)
    )


def _in_numpy(
    minutes: np.ndarray, nu: float, residents: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A small city's sums take less time than a program takes to compile."""
    totals, appeal, blocks = np.zeros(_BANDS + 2), np.empty(len(omega)), np.arange(len(omega))
    for rows in np.array_split(blocks, -(-len(blocks) // 16)):
        times = minutes[rows]
        pull = omega * np.exp(-nu * times)
        appeal[rows] = safe_divide(residents[rows], pull.sum(axis=1))
        pairs = (appeal[rows, None] * pull, times, rows[:, None] == blocks)
        totals += listed_totals(*map(np.ravel, pairs))
    return totals, appeal


@program
def _sweep(minutes: Costs, nu: Array, residents: Vector, omega: Vector) -> tuple[Array, Array]:
    def visit(_: None, rows: Array, part: Array) -> tuple[None, Array]:
        times = part.astype(float)
        pull, band = omega * quick_decay(times, nu), _band(times)
        terms = [jnp.where(band == each, pull, 0) for each in range(_BANDS)]
        terms.append(pull * jnp.where(jnp.isinf(times), 0, times))
        # One reduction of them all is four times quicker on a CPU than a scatter, or a sum of each.
        sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: list(map(jnp.add, a, b)), (1,))
        own = omega[rows] * quick_decay(times[jnp.arange(len(rows)), rows], nu)
        return None, jnp.stack([*sums, own], axis=1)

    by_home = scan_rows(visit, None, minutes)[1]
    return by_home, safe_divide(residents, by_home[:, :_BANDS].sum(axis=1))
