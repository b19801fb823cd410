"""Interpolate the costly sums over their decays, so that an optimiser does no N x N work.

A table is a Chebyshev series in the log of a decay. Anchoring adds the line that makes it meet the
exact sums and their exact slopes at one point, where the moments and their Jacobian are then exact.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .sums import Commuting, Period, Sums, commuting_sums, nearby_sums

NODES_PER_LOG_UNIT = 2.5
# Up to this many blocks a node costs next to nothing, and tables get twice as many.
_CHEAP_NODES = 5000
# Anchoring supplies the last digits.
_NODE_TOLERANCE = 1e-7


class Series(eqx.Module):
    """Arrays as functions of one number between `low` and `high`."""

    coefficients: Any  # a pytree, with the order of the polynomial on the first axis
    low: Array
    high: Array

    @classmethod
    def through(cls, values: Any, low: Array, high: Array) -> "Series":
        """The series that takes these values at `nodes`."""
        count = len(jax.tree.leaves(values)[0])
        fit = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
        return cls(jax.tree.map(lambda leaf: jnp.tensordot(fit, leaf, 1), values), low, high)

    def __call__(self, at: Array) -> Any:
        count = len(jax.tree.leaves(self.coefficients)[0])
        x = self._scaled(at)

        # The recurrence, unlike cos(k arccos x), has finite slopes at the ends.
        def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (last[1], 2 * x * last[1] - last[0]), last[0]

        _, basis = jax.lax.scan(step, (jnp.ones_like(x), x), length=count)
        return jax.tree.map(lambda leaf: jnp.tensordot(basis, leaf, 1), self.coefficients)

    def anchored(self, at: Array, value: Any, slope: Any, last: Any = jnp.nan) -> "Series":
        """Meet this value and slope. If it met the slope at `last`, it keeps that too.

        The two slopes give the curvature, without which a search along a flat valley oscillates.
        """
        own_value, own_slope = jax.jvp(self, (at,), (jnp.ones_like(at),))
        x, apart = self._scaled(at), self._scaled(at) - self._scaled(last)

        def shift(series: Array, exact: Array, own: Array, rise: Array, own_rise: Array) -> Array:
            tilt = (rise - own_rise) * (self.high - self.low) / 2
            bend = jnp.where(jnp.abs(apart) > 1e-8, tilt / apart / 2, 0.0)
            # gap + tilt (z - x) + bend (z - x)^2, in Chebyshev polynomials of z
            constant = exact - own - tilt * x + bend * (x**2 + 0.5)
            terms = jnp.stack([constant, tilt - 2 * bend * x, bend / 2])
            return series.at[:3].add(terms[: len(series)])

        shifted = jax.tree.map(shift, self.coefficients, value, own_value, slope, own_slope)
        return Series(shifted, self.low, self.high)

    def _scaled(self, at: Array) -> Array:
        return (2 * at - self.low - self.high) / (self.high - self.low)


def fineness(period: Period) -> int:
    return 2 if len(period.area) <= _CHEAP_NODES else 1


def nodes(low: Array, high: Array, count: int) -> Array:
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


@eqx.filter_jit
def tabulate_commuting(period: Period, low: Array, high: Array, count: int) -> Series:
    def solve(start: Array, log_nu: Array) -> tuple[Array, Commuting]:
        sums = commuting_sums(period, jnp.exp(log_nu), start, _NODE_TOLERANCE)
        return sums.log_omega, sums

    start = jnp.log(jnp.where(period.workers > 0, period.workers / period.workers.mean(), 1.0))
    return Series.through(jax.lax.scan(solve, start, nodes(low, high, count))[1], low, high)


@eqx.filter_jit
def tabulate_spillovers(
    period: Period, low: Array, high: Array, count: int
) -> tuple[Series, Series]:
    people = jnp.stack([period.workers, period.residents])
    values = jax.lax.map(
        lambda at: nearby_sums(period, jnp.exp(at), people), nodes(low, high, count)
    )
    return Series.through(values[:, 0], low, high), Series.through(values[:, 1], low, high)


def spillover_tables(
    period: Period, ranges: Sequence[tuple[float, float]]
) -> tuple[Series, Series]:
    """Tables over the ranges of log delta and log rho. Equal ranges share their exponentials."""
    both = {}
    for low, high in set(ranges):
        count = fineness(period) * min(32, math.ceil(NODES_PER_LOG_UNIT * (high - low)) + 1)
        both[low, high] = tabulate_spillovers(period, jnp.asarray(low), jnp.asarray(high), count)
    return both[ranges[0]][0], both[ranges[1]][1]


@jax.jit
def anchor_commuting(period: Period, series: Series, log_nu: Array) -> Series:
    start = series(log_nu).log_omega
    return series.anchored(
        log_nu, *_with_slope(lambda nu: commuting_sums(period, nu, start), log_nu)
    )


@jax.jit
def anchor_nearby(period: Period, people: Array, series: Series, at: Array, last: Array) -> Series:
    return series.anchored(
        at, *_with_slope(lambda rate: nearby_sums(period, rate, people), at), last
    )


def _with_slope(exact: Callable[[Array], Any], log_rate: Array) -> tuple[Any, Any]:
    return jax.jvp(lambda at: exact(jnp.exp(at)), (log_rate,), (jnp.ones_like(log_rate),))
