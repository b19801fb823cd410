"""Interpolate the costly sums over their decays, so that an optimiser does no N x N work.

A table is a Chebyshev series in the log of a decay. Anchoring makes it meet the exact sums and
their slopes at one point, where the moments and their Jacobian are then exact.
"""

from collections.abc import Sequence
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
# How much more a change counts at an earlier anchor than in a coefficient.
_FIRMNESS = 1e3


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
        angle, count = self.angle(at), len(jax.tree.leaves(self.coefficients)[0])
        return library_for(angle).cos(np.arange(count) * angle)

    def angle(self, at: Any) -> Any:
        """Chebyshev's polynomials are the cosines of its multiples."""
        return library_for(z := self._scaled(at)).arccos(z)

    def anchored(self, at: float, *exact: Any, earlier: Sequence[float] = ()) -> "Series":
        """Meet this value, slope and, if it is given, curvature. All are NumPy's.

        The coefficients change as little as they can, so the table stays good far away. It also
        keeps to its `earlier` anchors, without which a search along a flat valley oscillates.
        """
        count = len(jax.tree.leaves(self.coefficients)[0])
        step = (self.high - self.low) / (2 * _END * count)  # in which derivatives are of order 1

        def derivatives(place: float) -> np.ndarray:
            series = (chebyshev.chebder(np.eye(count), k, 1 / count) for k in range(len(exact)))
            return np.stack([chebyshev.chebval(self._scaled(place), each) for each in series])

        new = derivatives(at)
        kept = np.vstack([np.eye(count), *(_FIRMNESS * derivatives(place) for place in earlier)])
        root = np.linalg.inv(np.linalg.qr(kept, mode="r"))
        changes = root @ np.linalg.pinv(new @ root)
        changes += np.linalg.pinv(new) @ (np.eye(len(new)) - new @ changes)  # mends rounding

        def shift(series: np.ndarray, *wanted: np.ndarray) -> np.ndarray:
            scaled = np.stack([each * step**order for order, each in enumerate(wanted)])
            return series + changes @ (scaled - new @ series)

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
