"""Kernels exp(-rate * costs). Equations multiply by one and never learn how it is done."""

from dataclasses import replace
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .product import Form, decayed_product, entries


class Multiplier(Protocol):
    """Anything that multiplies vectors, which lie along the last axis."""

    def dot(self, vectors: Array) -> Array:
        """K v: a weighted sum along each row."""

    def tdot(self, vectors: Array) -> Array:
        """K'v: a weighted sum down each column."""


class Kernel(eqx.Module):
    """The exact kernel: streamed from the costs, and differentiable to any order."""

    costs: Array
    rate: Array
    form: Form = eqx.field(static=True, default=Form())

    def dot(self, vectors: Array) -> Array:
        return decayed_product(self.costs, self.rate, vectors, self.form)

    def tdot(self, vectors: Array) -> Array:
        return decayed_product(self.costs, self.rate, vectors, replace(self.form, transposed=True))

    def stored(self, dtype: type) -> "StoredKernel":
        rows = jnp.arange(len(self.costs))
        return StoredKernel(entries(self.costs.astype(dtype), self.rate, self.form, rows))


class StoredKernel(eqx.Module):
    """The matrix itself, which pays for its memory after a few products."""

    matrix: Array

    def dot(self, vectors: Array) -> Array:
        return self._multiply("ij,...j->...i", vectors)

    def tdot(self, vectors: Array) -> Array:
        return self._multiply("ij,...i->...j", vectors)

    def _multiply(self, axes: str, vectors: Array) -> Array:
        if vectors.ndim == 2 and len(vectors) == 2:
            # XLA's matrix product is slower than two matrix-vector products.
            return jnp.stack([self._multiply(axes, vector) for vector in vectors])
        narrow = vectors.astype(self.matrix.dtype)
        product = jnp.einsum(axes, self.matrix, narrow, precision=lax.Precision.HIGHEST)
        return product.astype(vectors.dtype)
