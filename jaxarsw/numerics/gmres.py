"""One cycle of GMRES, for callers who check the true residual themselves."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import Scalar, Vector, safe_divide
from .elimination import solve_upper

Operator = Callable[[Vector], Vector]
_CHUNK = 16


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array
    rotation: Array  # the product of the Givens rotations so far
    size: Array


def gmres(
    operator: Operator,
    target: Vector,
    reduction: Scalar,
    max_size: int,
) -> Vector:
    """One cycle from zero, until the residual is `reduction` times the target's length."""
    limit = min(max_size, target.size)
    rows = -(-(limit + 1) // _CHUNK) * _CHUNK
    length = jnp.linalg.norm(target)

    def extend(state: _Arnoldi) -> _Arnoldi:
        k = state.size
        vector, column = _orthogonalise(operator(state.basis[k]), state.basis, k)
        remainder = jnp.linalg.norm(vector)
        column = state.rotation @ column
        pivot = jnp.hypot(column[k], remainder)
        cos, sin = column[k] / pivot, remainder / pivot
        upper, lower = state.rotation[k], state.rotation[k + 1]
        rotation = state.rotation.at[k].set(cos * upper + sin * lower)
        return _Arnoldi(
            basis=state.basis.at[k + 1].set(safe_divide(vector, remainder)),
            triangle=state.triangle.at[:, k].set(column.at[k].set(pivot)),
            rotation=rotation.at[k + 1].set(cos * lower - sin * upper),
            size=k + 1,
        )

    def unfinished(state: _Arnoldi) -> Array:
        left = jnp.abs(state.rotation[state.size, 0])
        return (left > reduction) & (state.size < limit) & (length > 0)

    basis = jnp.zeros((rows, target.size)).at[0].set(safe_divide(target, length))
    start = _Arnoldi(basis, jnp.eye(rows), jnp.eye(rows), jnp.zeros((), int))
    end = lax.while_loop(unfinished, extend, start)
    rotated = jnp.where(jnp.arange(rows) < end.size, end.rotation[:, 0], 0.0)
    weights = solve_upper(end.triangle, rotated, end.size)
    return length * (weights @ end.basis)


def _orthogonalise(vector: Vector, basis: Array, last: Array) -> tuple[Vector, Array]:
    """Gram-Schmidt by chunks of the basis, so that its unused rows cost nothing."""

    def remove(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        vector, column = carry
        chunk = lax.dynamic_slice_in_dim(basis, index * _CHUNK, _CHUNK)
        overlap = chunk @ vector
        column = lax.dynamic_update_slice_in_dim(column, overlap, index * _CHUNK, axis=0)
        return vector - overlap @ chunk, column

    return lax.fori_loop(0, last // _CHUNK + 1, remove, (vector, jnp.zeros(len(basis))))
