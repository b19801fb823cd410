"""Interpolate the costly sums over their decays, so that an optimiser does no N x N work.

A table is a Chebyshev series in the log of a decay. Anchoring adds the polynomial that makes it
meet the exact sums and their slopes at one point, where the moments and their Jacobian are exact.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from ...numerics.arrays import library_for
from .sums import Sums

# A table's ends lie just within -1 and 1, where the slope of cos(k arccos z) is finite.
_END = 1 - 1e-5


class Series(eqx.Module):
    """Arrays as functions of one number between `low` and `high`."""

    coefficients: Any  # a pytree, with the order of the polynomial on the first axis
    low: Any
    high: Any

    @classmethod
    def through(cls, values: Any, low: Any, high: Any) -> "Series":
        """The series that takes these values at `nodes`."""
        count = len(jax.tree.leaves(values)[0])
        fit = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count) * _END, count - 1))
        return cls(jax.tree.map(lambda leaf: fit @ leaf, values), low, high)

    def __call__(self, at: Any) -> Any:
        basis = self.basis(at)
        return jax.tree.map(lambda leaf: basis @ leaf, self.coefficients)

    def basis(self, at: Any) -> Any:
        z, count = self._scaled(at), len(jax.tree.leaves(self.coefficients)[0])
        xp = library_for(z)
        return xp.cos(np.arange(count) * xp.arccos(z))

    def anchored(self, at: float, *exact: Any) -> "Series":
        """Meet this value, slope and, if it is given, curvature. All are NumPy's.

        Without the curvature, a search along a flat valley oscillates.
        """
        z, unit = self._scaled(at), (self.high - self.low) / (2 * _END)

        def shift(series: np.ndarray, *wanted: np.ndarray) -> np.ndarray:
            shifted, term = np.array(series), np.ones(1)
            for order, derivative in enumerate(wanted):
                own = chebyshev.chebval(z, chebyshev.chebder(series, order))
                shifted[: order + 1] += np.multiply.outer(term, derivative * unit**order - own)
                term = chebyshev.chebmul(term, [-z, 1]) / (order + 1)  # Taylor's next
            return shifted

        return Series(jax.tree.map(shift, self.coefficients, *exact), self.low, self.high)

    def _scaled(self, at: Any) -> Any:
        return _END * (2 * at - self.low - self.high) / (self.high - self.low)


def nodes(low: Any, high: Any, count: int) -> Any:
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

    def with_coefficients(self, coefficients: Sums) -> "Tables":
        pairs = zip(coefficients, (self.commuting, self.jobs, self.homes), strict=True)
        return Tables(*(Series(new, old.low, old.high) for new, old in pairs))
