"""Commuters added up by travel time, without the matrix of flows.

Totals are those under each of `BAND_EDGES`, everyone, their minutes, and those who work at home.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Vector, as_float64, safe_divide
from ..numerics.costs import CPU_SLAB, Costs, Sparse, scan_rows

BAND_EDGES = (10, 20, 30, 45, 60, 90)


def fitted_commutes(
    minutes: Costs, nu: float, residents: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted model's totals, and each home's residents over its access to jobs."""
    if not isinstance(minutes, Sparse):
        by_home, appeal = _sweep(*as_float64((minutes, nu, residents, omega)))
        return np.asarray(appeal) @ np.asarray(by_home), np.asarray(appeal)
    home, work, times = map(np.asarray, (minutes.rows, minutes.columns, minutes.values))
    pull = omega[work] * np.exp(-nu * times)
    appeal = np.asarray(safe_divide(residents, np.bincount(home, pull, len(omega))))
    return listed_totals(appeal[home] * pull, times, home == work), appeal


def listed_totals(commuters: np.ndarray, minutes: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    return _totals(np, commuters, minutes, is_own)


def _totals(xp: Any, commuters: Any, minutes: Any, is_own: Any) -> Any:
    """Along the last axis."""
    weights = (
        *(minutes < edge for edge in BAND_EDGES),
        1.0,
        xp.where(commuters > 0, minutes, 0),
        is_own,
    )
    return xp.stack([(commuters * weight).sum(axis=-1) for weight in weights], axis=-1)


@jax.jit
def _sweep(minutes: Costs, nu: Array, residents: Vector, omega: Vector) -> tuple[Array, Array]:
    def visit(_: None, rows: Array, part: Array) -> tuple[None, Array]:
        part = part.astype(float)
        is_own = rows[:, None] == jnp.arange(len(omega))
        return None, _totals(jnp, omega * jnp.exp(-nu * part), part, is_own)

    by_home = scan_rows(visit, None, minutes, CPU_SLAB)[1]
    return by_home, safe_divide(residents, by_home[:, len(BAND_EDGES)])
