"""Tiny linear solves in plain JAX. LAPACK's would import SciPy, which costs more than they do."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from .arrays import Vector


def _eliminate(at: Array | int, table: Array) -> Array:
    """One step of Gauss-Jordan elimination, without pivoting. Further axes are separate systems."""
    rows = np.arange(len(table)).reshape(-1, *[1] * (table.ndim - 1))
    row = table[at] / table[at, at]
    return jnp.where(rows == at, row, table - table[:, at, None] * row)


def solve_positive(matrix: Array, target: Vector) -> Vector:
    """For a positive definite matrix. On a GPU the loop would launch kernels by the hundred."""
    return lax.platform_dependent(matrix, target, cpu=_by_loop, default=_by_cholesky)


def _by_loop(matrix: Array, target: Vector) -> Vector:
    return lax.fori_loop(0, len(target), _eliminate, jnp.column_stack([matrix, target]))[:, -1]


def _by_cholesky(matrix: Array, target: Vector) -> Vector:
    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), target)


def solve_each(matrices: Array, targets: Array) -> Array:
    """Many systems, along the last axis: matrices (k, k, n) and targets (any, k, n)."""
    table = jnp.concatenate([matrices, targets.swapaxes(0, 1)], axis=1)
    for at in range(len(table)):
        table = _eliminate(at, table)
    return table[:, len(table) :].swapaxes(0, 1)


def determinants(matrices: Array) -> Array:
    """Of matrices (k, k, n): the product of the pivots."""
    product = matrices[0, 0]
    while len(matrices) > 1:
        matrices = _eliminate(0, matrices)[1:, 1:]
        product *= matrices[0, 0]
    return product


def solve_upper(triangle: Array, target: Vector, size: Array) -> Vector:
    """Back substitution in the first `size` rows. The other unknowns are zero."""

    def substitute(done: Array, found: Vector) -> Vector:
        at = size - 1 - done
        return found.at[at].set((target[at] - triangle[at] @ found) / triangle[at, at])

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(target))
