"""Tables and anchors of the density nearby, for the blocks in the sample alone.

Each visits the travel times once: a slab of rows serves every node, or every derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...numerics.arrays import Vector, safe_divide, safe_log
from ...numerics.compiling.programs import program
from ...numerics.kernels import native
from ...numerics.kernels.anchors import FAINT
from ...numerics.kernels.costs import CPU_SLAB, Lazy, by_device
from ...numerics.kernels.exponential import Form, diagonal_of, quick_entries
from ...numerics.kernels.multipliers import Kernel
from .interpolation import Series, nodes
from .sums import QUICK, Period

NODES_PER_LOG_UNIT = 2.5
# XLA shares out no smaller slab between cores.
_SLAB = 4 * CPU_SLAB


def spillover_tables(
    period: Period, rows: np.ndarray, ranges: Sequence[tuple[float, float]], fineness: int
) -> Callable[[], tuple[Series, Series]]:
    """Set the device to work on the tables over the ranges of log delta and log rho."""
    densities, begun = period.densities(), {}
    unit = densities.max(axis=1, keepdims=True)
    given = (period, rows, densities / unit)
    for low, high in set(ranges):  # equal ranges share their exponentials
        count = max(3, fineness * min(32, math.ceil(NODES_PER_LOG_UNIT * (high - low)) + 1))
        rates = np.exp(nodes(low, high, count))
        begun[low, high] = rates, sums_at_rates(*given, rates, rough=period.is_large)

    @functools.cache
    def finish() -> tuple[Series, Series]:
        both = {}
        for ends, (rates, found) in begun.items():
            sums = np.array(found, float)
            for node in np.flatnonzero(period.is_large & (sums < FAINT).any(axis=(1, 2))):
                sums[node] = np.asarray(sums_at_rates(*given, rates[node, None], rough=False))[0]
            logs = _by_block(safe_log(unit * sums), rows, period)
            both[ends] = [Series.through(logs[:, side], *ends) for side in range(2)]
        return both[ranges[0]][0], both[ranges[1]][1]

    return finish


def anchor_nearby(
    period: Period, rows: np.ndarray, density: np.ndarray, series: Series, log_rates: Any
) -> Series:
    """At the last of `log_rates`. The others are its earlier anchors."""
    *earlier, log_rate = log_rates
    rate = np.exp(log_rate)
    total, *powers = _by_block(np.asarray(sums_by_power(period, rows, density, rate)), rows, period)
    minutes, squares = (safe_divide(power, total) for power in powers)
    curvature = rate**2 * (squares - minutes**2) - rate * minutes
    return series.anchored(log_rate, safe_log(total), -rate * minutes, curvature, earlier=earlier)


@program(static_argnames="rough", quick=QUICK // 4)  # short to compile, and long to run
def sums_at_rates(
    period: Period, rows: Array, densities: Array, rates: Vector, rough: bool
) -> Array:
    """By rate, density and row. They are in 32 bits if `rough`."""
    form, dtype = Form(diagonal=period.own_block), jnp.float32 if rough else jnp.float64
    densities = densities.astype(dtype)
    costs = period.travel_time

    def of_all_rows(rate: Array) -> Array:
        return Kernel(costs, rate, form).dot(densities)[:, rows]

    if rough and native.library().name:  # thrice as quick, which makes up for the other rows
        return jax.vmap(of_all_rows)(rates)
    if isinstance(costs, Lazy):
        return lax.map(of_all_rows, rates)

    def visit(part: Array, own: Array) -> Array:
        def at(rate: Array) -> Array:
            matrix = quick_entries(part, rate, form, own)
            return jnp.stack([jnp.matmul(matrix, each, precision="highest") for each in densities])

        part = part.astype(dtype)
        return lax.map(at, rates)

    return _by_slab(visit, costs, rows)


@program(quick=QUICK)
def sums_by_power(period: Period, rows: Array, density: Vector, rate: Array) -> Array:
    """For these rows, the sum and the same weighted by minutes and by their square."""
    if isinstance(costs := period.travel_time, Lazy):
        forms = (Form(power, period.own_block) for power in range(3))
        return jnp.stack([Kernel(costs, rate, form).dot(density)[rows] for form in forms])

    def visit(part: Array, own: Array) -> Array:
        terms = quick_entries(part, rate, Form(diagonal=period.own_block), own) * density
        minutes = jnp.minimum(part, 1e30)
        # One reduction, or XLA would store the terms, or take each exponential thrice.
        sums = lax.reduce(
            (terms, terms * minutes, terms * minutes**2),
            (0.0, 0.0, 0.0),
            lambda left, right: tuple(map(jnp.add, left, right)),
            (1,),
        )
        return jnp.stack(sums)

    return _by_slab(visit, costs, rows)


def _by_slab(visit: Callable[[Array, Array], Array], costs: Array, rows: Array) -> Array:
    """Join `visit(slab, where the diagonal crosses it)` along its last axis, which is by row."""

    def run(slab: int) -> Array:
        count = -(-len(rows) // max(8, slab // len(costs)))
        slabs = jnp.pad(rows, (0, -len(rows) % count), mode="edge").reshape(count, -1)
        parts = lax.map(lambda own: visit(part := costs[own], diagonal_of(part, own)), slabs)
        return jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)[..., : len(rows)]

    return by_device(run, len(costs), _SLAB)


def _by_block(values: Any, rows: np.ndarray, period: Period) -> np.ndarray:
    whole = np.zeros((*values.shape[:-1], len(period.area)))
    whole[..., rows] = values
    return whole
