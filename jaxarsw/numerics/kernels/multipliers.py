"""Kernels exp(-rate * costs). Equations multiply by one and never learn how it is done."""

from dataclasses import replace
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .costs import Costs, Lazy, Sharded, Sparse, scan_rows
from .product import (
    Form,
    decayed_product,
    diagonal_of,
    differentiable_entries,
    entries,
    quick_entries,
)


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
        if isinstance(costs, Sharded):
            return StoredKernel(rows(costs.matrix), costs.everywhere)
        if not isinstance(costs, Lazy):
            return StoredKernel(rows(costs))

        # Filled in place: joining slabs would hold the matrix twice.
        def fill(matrix: Array, numbers: Array, part: Array) -> tuple[Array, None]:
            return lax.dynamic_update_slice_in_dim(matrix, rows(part, numbers), numbers[0], 0), None

        return StoredKernel(scan_rows(fill, jnp.zeros(costs.shape, dtype), costs)[0])


class RoundedKernel(eqx.Module):
    """Streamed in 32 bits, for when there is no room to store the matrix."""

    kernel: Kernel

    def dot(self, vectors: Array) -> Array:
        return self.kernel.dot(vectors.astype(jnp.float32)).astype(vectors.dtype)

    def tdot(self, vectors: Array) -> Array:
        return self.kernel.tdot(vectors.astype(jnp.float32)).astype(vectors.dtype)


class StoredKernel(eqx.Module):
    """The matrix itself, which pays for its memory after a few products."""

    matrix: Array  # it may end in rows of zeros, to divide evenly between devices
    layout: Any = eqx.field(static=True, default=None)  # where products go, if on several devices

    def dot(self, vectors: Array) -> Array:
        return self._multiply("ij,...j->...i", vectors)[..., : vectors.shape[-1]]

    def tdot(self, vectors: Array) -> Array:
        padding = [(0, 0)] * (vectors.ndim - 1) + [(0, len(self.matrix) - vectors.shape[-1])]
        return self._multiply(
            "ij,...i->...j", jnp.pad(vectors, padding) if padding[-1][1] else vectors
        )

    def _multiply(self, axes: str, vectors: Array) -> Array:
        if vectors.ndim == 2 and len(vectors) == 2:
            # XLA's matrix product is slower than two matrix-vector products.
            return jnp.stack([self._multiply(axes, vector) for vector in vectors])
        narrow = vectors.astype(self.matrix.dtype)
        product = jnp.einsum(axes, self.matrix, narrow, precision=lax.Precision.HIGHEST)
        if self.layout is not None:
            product = lax.with_sharding_constraint(product, self.layout)
        return product.astype(vectors.dtype)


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

        return jnp.vectorize(one, signature="(n)->(n)")(vectors)
