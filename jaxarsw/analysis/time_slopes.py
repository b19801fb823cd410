"""Derivatives by single travel times, without a derivative by the whole matrix.

A zero is added to each product K v. If the outcome's derivative by that zero is u, its derivative
by the entry K_ij is u_i v_j, so a few vectors hold the answer for every pair of blocks.
"""

from collections.abc import Sequence
from dataclasses import astuple
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city.economy import Economy
from ..city.parts.variant import Fields
from ..numerics.compiling.programs import program
from ..numerics.kernels.exponential import Form, differentiable_entries
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.unknowns import Unknowns

# One array for each product, under its turn, its kernel's position and whether it is transposed.
Products = dict[tuple[int, int, bool], Array]


class _TappedKernel(NamedTuple):
    kernel: Multiplier
    position: int
    offsets: Products
    vectors: Products

    def dot(self, vectors: Array) -> Array:
        return self.kernel.dot(vectors) + self._offset(vectors, False)

    def tdot(self, vectors: Array) -> Array:
        return self.kernel.tdot(vectors) + self._offset(vectors, True)

    def _offset(self, vectors: Array, transposed: bool) -> Array | float:
        key = (len(self.vectors), self.position, transposed)
        self.vectors[key] = vectors
        return self.offsets.get(key, 0.0)


class Tapped(eqx.Module):
    """Conditions with `offsets` added to their products. They also output what they multiplied."""

    economy: Economy
    offsets: Products

    def __call__(
        self, point: Unknowns, kernels: Sequence[Multiplier]
    ) -> tuple[Unknowns, tuple[Fields, Products]]:
        vectors: Products = {}
        tapped = [
            _TappedKernel(kernel, at, self.offsets, vectors)
            for at, kernel in enumerate(self.economy.travel.with_observed(kernels))
        ]
        drift, outputs = self.economy.conditions(point, tapped)
        return drift, (outputs, vectors)


def zero_offsets(economy: Economy, point: Unknowns) -> Products:
    shapes = jax.eval_shape(lambda: Tapped(economy, {})(point, economy.kernels())[1][1])
    return jax.tree.map(jnp.zeros_like, shapes)


@program(static_argnames="form")
def _entry_slopes(costs: Array, rate: Array, own: Array, form: tuple[int, bool, bool]) -> Array:
    return -rate * differentiable_entries(costs, rate, Form(*form), own)


def slopes_by_cost(
    kernels: Sequence[Kernel],
    vectors: Products,
    adjoints: Products,
    rows: np.ndarray,
    columns: np.ndarray,
    costs: Array,
) -> np.ndarray:
    """The derivative by each of these `costs`, with one row for the part through each kernel.

    Where a city has pair factors, the first row must still be multiplied by them.
    """
    slopes = np.zeros((len(kernels), len(rows)))
    for key in vectors:
        _, position, transposed = key
        kernel = kernels[position]
        left, right = np.atleast_2d(adjoints[key]), np.atleast_2d(vectors[key])
        if transposed:
            left, right = right, left
        decay = _entry_slopes(costs, kernel.rate, rows == columns, form=astuple(kernel.form))
        slopes[position] += np.asarray(decay) * (left[:, rows] * right[:, columns]).sum(axis=0)
    return slopes
