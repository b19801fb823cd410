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

from ..city.commuting import PairFactors
from ..city.data import additions_of
from ..city.economy import SPILLOVER_KERNELS, Economy
from ..city.pairs import costs_at
from ..city.parts.variant import Fields
from ..city.results import Equilibrium
from ..numerics.arrays import Vector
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


class TimeKernel(NamedTuple):
    """One of an economy's kernels, with what else decides how its entries move with travel time."""

    kernel: Kernel
    factors: PairFactors | None = None
    days_at_work: Vector | None = None


def time_kernels(economy: Economy, result: Equilibrium) -> list[TimeKernel]:
    """In the economy's order, in which the two spillovers follow the first of commuting."""
    first, production, residential, *others = economy.kernels()
    groups, charges = result.groups(), economy.travel.charges
    commuting = [
        TimeKernel(
            kernel,
            additions_of(groups[at % len(groups)]).pair_factors,
            charges[at % len(groups)].days_at_work() if charges else None,
        )
        for at, kernel in enumerate((first, *others))
    ]
    return [commuting[0], TimeKernel(production), TimeKernel(residential), *commuting[1:]]


def slopes_by_time(
    kernels: Sequence[TimeKernel],
    vectors: Products,
    adjoints: Products,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """The derivative by each pair's time: through commuting, and through each spillover."""
    costs = {each.kernel.source: each.kernel.costs for each in kernels}
    costs = {source: costs_at(matrix, rows, columns) for source, matrix in costs.items()}
    slopes = np.zeros((3, len(rows)))
    for key in vectors:
        _, position, transposed = key
        kernel, factors, days = kernels[position]
        left, right = np.atleast_2d(adjoints[key]), np.atleast_2d(vectors[key])
        if transposed:
            left, right = right, left
        form = astuple(kernel.form)
        decay = _entry_slopes(costs[kernel.source], kernel.rate, rows == columns, form=form)
        slope = np.asarray(decay) * (left[:, rows] * right[:, columns]).sum(axis=0)
        if factors is not None:
            slope *= np.asarray(factors.at(rows, columns))
        if days is not None:
            slope *= np.asarray(days)[columns]
        slopes[position if position in SPILLOVER_KERNELS else 0] += slope
    return slopes
