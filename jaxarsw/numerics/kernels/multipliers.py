"""Kernels exp(-rate * costs). Equations multiply by one and never learn how it is done."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..unknowns import across_blocks
from .costs import Costs, Lazy, Sparse, scan_rows
from .exponential import Form, diagonal_of, differentiable_entries, entries, quick_entries
from .product import decayed_product

# Up to this many rows a stored 64-bit product is about as cheap as the rest of a step.
SMALL = 2048


class Multiplier(Protocol):
    """Anything that multiplies vectors, which lie along the last axis."""

    def dot(self, vectors: Array) -> Array:
        """K v: a weighted sum along each row."""

    def tdot(self, vectors: Array) -> Array:
        """K'v: a weighted sum down each column."""


class Kernel(eqx.Module):
    """The exact kernel: streamed from the costs, and differentiable to any order."""

    costs: Costs
    rate: Array
    form: Form = eqx.field(static=True, default=Form())
    source: int = eqx.field(static=True, default=0)  # kernels with the same one share their costs

    def dot(self, vectors: Array) -> Array:
        if isinstance(self.costs, Sparse):
            return self.stored(jnp.float64).dot(vectors)
        return decayed_product(self.costs, self.rate, vectors, self.form)

    def tdot(self, vectors: Array) -> Array:
        if isinstance(self.costs, Sparse):
            return self.stored(jnp.float64).tdot(vectors)
        return decayed_product(self.costs, self.rate, vectors, replace(self.form, transposed=True))

    def stored(self, dtype: type) -> Multiplier:
        costs = self.costs

        def rows(part: Array, numbers: Array | None = None) -> Array:
            # Only small matrices are stored in 64 bits, and for those compiling is the cost.
            make = entries if dtype == jnp.float64 else quick_entries
            return make(part.astype(dtype), self.rate, self.form, diagonal_of(part, numbers))

        if isinstance(costs, Sparse):
            own = costs.rows == costs.columns
            values = differentiable_entries(costs.values, self.rate, self.form, own)
            return SparseKernel(costs.rows, costs.columns, values)
        if not isinstance(costs, Lazy):
            return StoredKernel(rows(costs))
        return StoredKernel(scan_rows(lambda _, at, part: (None, rows(part, at)), None, costs)[1])


def is_small(kernels: Sequence[Kernel]) -> bool:
    """Whether they are best stored in 64 bits."""
    return not kernels or len(kernels[0].costs) <= SMALL or isinstance(kernels[0].costs, Sparse)


class StoredKernel(eqx.Module):
    """The matrix itself, which pays for its memory after a few products."""

    matrix: Array

    def dot(self, vectors: Array) -> Array:
        return across_blocks(partial(self._multiply, 1), vectors, self.matrix.diagonal)

    def tdot(self, vectors: Array) -> Array:
        return across_blocks(partial(self._multiply, 0), vectors, self.matrix.diagonal)

    def _multiply(self, axis: int, vectors: Array) -> Array:
        if vectors.ndim == 2 and len(vectors) == 2:
            # XLA's matrix product is slower than two matrix-vector products.
            return jnp.stack([self._multiply(axis, vector) for vector in vectors])
        narrow, summed = (
            vectors.astype(self.matrix.dtype),
            (((vectors.ndim - 1,), (axis,)), ((), ())),
        )
        return lax.dot_general(narrow, self.matrix, summed, "highest").astype(vectors.dtype)


class SparseKernel(eqx.Module):
    rows: Array
    columns: Array
    values: Array

    def dot(self, vectors: Array) -> Array:
        return self._multiply(vectors, self.columns, self.rows)

    def tdot(self, vectors: Array) -> Array:
        return self._multiply(vectors, self.rows, self.columns)

    def _multiply(self, vectors: Array, source: Array, target: Array) -> Array:
        def one(vector: Array) -> Array:
            return jax.ops.segment_sum(self.values * vector[source], target, len(vector))

        def own() -> Array:
            values = jnp.where(source == target, self.values, 0)
            return jax.ops.segment_sum(values, target, vectors.shape[-1])

        return across_blocks(jnp.vectorize(one, signature="(n)->(n)"), vectors, own)
