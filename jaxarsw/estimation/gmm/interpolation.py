"""Interpolate the costly sums over their decays, so that an optimiser does no N x N work.

A table is a Chebyshev series in the log of a decay. Anchoring makes it meet the exact sums and
their slopes at one point, where the moments and their Jacobian are then exact.
"""

import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree
from numpy.polynomial import chebyshev

from ...numerics.arrays import Numeric, Scalar, Vector, library_for, safe_divide, safe_log
from ...numerics.compiling.programs import program
from ...numerics.kernels import native
from ...numerics.kernels.anchors import FAINT
from ...numerics.kernels.costs import CPU_SLAB, Lazy, by_device
from ...numerics.kernels.exponential import Form, diagonal_of, quick_entries
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from ...numerics.kernels.sketch import places_of
from .sums import QUICK, TOLERANCE, Commuting, ObservedCity, Sums, commuting_sums

# A table's ends lie just within -1 and 1, where the slope of cos(k arccos z) is finite.
_END = 1 - 1e-5
# How much more a change counts at an earlier anchor than in a coefficient.
_FIRMNESS = 1e3
# Of a small period's nodes and a large one's. Anchoring supplies the last digits.
_NODE_TOLERANCES = (1e-7, 5e-5)
# A solve starts from its guess, plus the polynomial through what so many earlier guesses missed.
_MEMORY = 5
# In log nu. A difference is then off by about 1e-6, or 1e-4 where the table is very coarse.
_STEP = 1e-4
NODES_PER_LOG_UNIT = 2.5
# XLA shares out no smaller slab between cores.
_SLAB = 4 * CPU_SLAB


class Series(eqx.Module):
    """Arrays as functions of one number between `low` and `high`."""

    coefficients: PyTree  # a pytree, with the order of the polynomial on the first axis
    low: Numeric | float
    high: Numeric | float

    @classmethod
    def through(cls, values: PyTree, low: Numeric | float, high: Numeric | float) -> "Series":
        """The series that takes these values at `nodes`."""
        count = len(jax.tree.leaves(values)[0])
        fit = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count) * _END, count - 1))
        return cls(jax.tree.map(lambda leaf: fit @ leaf, values), low, high)

    def __call__(self, at: Numeric | float) -> PyTree:
        xp, count = library_for(at, self.low), len(jax.tree.leaves(self.coefficients)[0])
        basis = xp.cos(np.arange(count) * xp.arccos(scaled(at, self.low, self.high)))
        return jax.tree.map(lambda leaf: basis @ leaf, self.coefficients)

    def anchored(self, at: float, *exact: PyTree, earlier: Sequence[float] = ()) -> "Series":
        """Meet this value, slope and, if it is given, curvature. All are NumPy's.

        The coefficients change as little as they can, so the table stays good far away. It also
        keeps to its `earlier` anchors, without which a search along a flat valley oscillates.
        """
        count = len(jax.tree.leaves(self.coefficients)[0])
        step = (self.high - self.low) / (2 * _END * count)  # in which derivatives are of order 1

        def derivatives(place: float) -> np.ndarray:
            series = (chebyshev.chebder(np.eye(count), k, 1 / count) for k in range(len(exact)))
            z = scaled(place, self.low, self.high)
            return np.stack([chebyshev.chebval(z, each) for each in series])

        new = derivatives(at)
        kept = np.vstack([np.eye(count), *(_FIRMNESS * derivatives(place) for place in earlier)])
        root = np.linalg.inv(np.linalg.qr(kept, mode="r"))
        changes = root @ np.linalg.pinv(new @ root)
        changes += np.linalg.pinv(new) @ (np.eye(len(new)) - new @ changes)  # mends rounding

        def shift(series: np.ndarray, *wanted: np.ndarray) -> np.ndarray:
            in_steps = np.stack([each * step**order for order, each in enumerate(wanted)])
            return series + changes @ (in_steps - new @ series)

        return Series(jax.tree.map(shift, self.coefficients, *exact), self.low, self.high)


def scaled(at: Numeric | float, low: Numeric | float, high: Numeric | float) -> Numeric | float:
    """Chebyshev's polynomials are the cosines of the multiples of its arc cosine."""
    return _END * (2 * at - low - high) / (high - low)


def nodes(low: Scalar, high: Scalar, count: int) -> Numeric:
    return (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(count)


class Tables(eqx.Module):
    """One period's sums as functions of the logs of nu, delta and rho."""

    commuting: Series
    jobs: Series
    homes: Series

    def __call__(self, log_decays: Array) -> Sums:
        return Sums(
            self.commuting(log_decays[0]), self.jobs(log_decays[1]), self.homes(log_decays[2])
        )

    @property
    def coefficients(self) -> Sums:
        return Sums(self.commuting.coefficients, self.jobs.coefficients, self.homes.coefficients)


def tabulate_commuting(
    period: ObservedCity, low: float, high: float, count: int
) -> Callable[[], Series]:
    """Set the device to work. Its table is NaN if the market does not clear at some node."""
    workers, tolerance = np.asarray(period.workers), _NODE_TOLERANCES[period.is_large]
    guess = safe_log(workers / workers.mean())
    found = _solve_along(period, nodes(low, high, count), lambda _: guess, tolerance)

    @functools.cache
    def finish() -> Series:
        return Series.through(jax.tree.map(lambda *each: np.stack(each), *found), low, high)

    return finish


def anchor_commuting(period: ObservedCity, series: Series, log_nu: float) -> Series:
    """The slope is the difference of two exact solves, less what the table's curvature adds."""
    around = log_nu + _STEP * np.array([0, 1, -1])
    found = _solve_along(period, around[:2], lambda at: series(at).log_omega, TOLERANCE)

    def slope(exact: Numeric, above: Numeric, *table: Numeric) -> Numeric:
        return (above - exact + table[0] - (table[1] + table[2]) / 2) / _STEP

    found = jax.device_get(found)
    return series.anchored(log_nu, found[0], jax.tree.map(slope, *found, *map(series, around)))


def is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _solve_along(
    period: ObservedCity, log_nus: Numeric, guess: Callable[[float], Numeric], tolerance: float
) -> list[Commuting]:
    """It waits for no result, so the host can compile the next program meanwhile."""
    found, misses = [], np.zeros((_MEMORY, len(period.area)))
    places = places_of([Kernel(period.travel_time, np.exp(float(log_nus[0])))])
    for turn, at in enumerate(log_nus):
        weights = np.zeros(_MEMORY)
        count = min(turn, _MEMORY)
        if count:
            earlier = log_nus[turn - count : turn] - at
            weights[-count:] = np.polyfit(earlier, np.eye(count), count - 1)[-1]
        sums, misses = _solve(period, np.exp(at), guess(at), weights, misses, tolerance, places)
        found.append(sums)
    return found


@program(quick=QUICK)
def _solve(
    period: ObservedCity,
    nu: Array,
    guess: Vector,
    weights: Vector,
    misses: Array,
    tolerance: Scalar,
    places: Neighbourhoods | None,
) -> tuple[Commuting, Array]:
    sums = commuting_sums(period, nu, guess + weights @ misses, tolerance, places)
    return sums, jnp.vstack([misses[1:], sums.log_omega - guess])


def spillover_tables(
    period: ObservedCity, rows: np.ndarray, ranges: Sequence[tuple[float, float]], fineness: int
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
    period: ObservedCity,
    rows: np.ndarray,
    density: Numeric,
    series: Series,
    log_rates: Sequence[float],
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
    period: ObservedCity, rows: Array, densities: Array, rates: Vector, rough: bool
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
def sums_by_power(period: ObservedCity, rows: Array, density: Vector, rate: Array) -> Array:
    """For these rows, the sum and the same weighted by minutes and by their square."""
    costs = period.travel_time
    if isinstance(costs, Lazy):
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

    def of_slab(own: Array) -> Array:
        part = costs[own]
        return visit(part, diagonal_of(part, own))

    def run(slab: int) -> Array:
        count = -(-len(rows) // max(8, slab // len(costs)))
        slabs = jnp.pad(rows, (0, -len(rows) % count), mode="edge").reshape(count, -1)
        parts = lax.map(of_slab, slabs)
        return jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)[..., : len(rows)]

    return by_device(run, len(costs), _SLAB)


def _by_block(values: Numeric, rows: np.ndarray, period: ObservedCity) -> np.ndarray:
    whole = np.zeros((*values.shape[:-1], len(period.area)))
    whole[..., rows] = values
    return whole
