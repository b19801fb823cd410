"""Tiny linear solves in plain JAX. LAPACK's would import SciPy, which costs more than they do."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import Vector


def solve_positive(matrix: Array, target: Vector) -> Vector:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    rows = jnp.arange(len(target))[:, None]

    def eliminate(at: Array, table: Array) -> Array:
        row = table[at] / table[at, at]
        return jnp.where(rows == at, row, table - table[:, at, None] * row)

    return lax.fori_loop(0, len(target), eliminate, jnp.column_stack([matrix, target]))[:, -1]


def solve_upper(triangle: Array, target: Vector, size: Array) -> Vector:
    """Back substitution in the first `size` rows. The other unknowns are zero."""

    def substitute(done: Array, found: Vector) -> Vector:
        at = size - 1 - done
        return found.at[at].set((target[at] - triangle[at] @ found) / triangle[at, at])

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(target))
