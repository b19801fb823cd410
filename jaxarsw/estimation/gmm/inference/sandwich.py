"""The covariance of the estimates, and Hansen's J."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ....city.estimable import IN_LOGS
from ....numerics.arrays import Numeric, Vector, library_for
from ....numerics.compiling.programs import program
from ..conditions import SPILLOVERS
from ..pooled import Pooled
from .variance import Noise
from .weighting import pooled_root

Z95 = 1.959963984540054
# A parameter that moves the moments by less than this, once the others adjust, is not identified.
_FLAT = 1e-9


class Inference(NamedTuple):
    moments: Numeric
    covariance: Numeric  # of the parameters themselves, not their logs
    white_covariance: Numeric
    moment_errors: Numeric
    repaired: Numeric | bool
    flat: Numeric
    j_statistic: Numeric
    freedom: Numeric | int  # independent moments, less the directions that they identify
    widening: Numeric | float = (
        1.0  # the factor by which each standard error exceeds the delta method's
    )


class Slopes(NamedTuple):
    """The moments near a point, in NumPy or in JAX."""

    moments: Numeric
    jacobian: Numeric  # without the flat directions
    rank: Numeric
    flat: Numeric  # by parameter
    levels: Numeric  # the slope of each parameter in its coordinate, which may be its log

    @classmethod
    def of(
        cls,
        moments: Numeric,
        jacobian: Numeric,
        point: Numeric,
        free: tuple[str, ...],
        used: Numeric | None = None,
    ) -> "Slopes":
        """`used` are orthonormal rows for the moments that have any weight. The default is all."""
        xp = library_for(jacobian)
        seen = jacobian if used is None else used.T @ used @ jacobian
        _, sizes, axes = xp.linalg.svd(seen, full_matrices=False)
        flat = xp.sum((axes / xp.maximum(sizes, 1e-30)[:, None]) ** 2, axis=0) > _FLAT**-2
        kept = sizes > _FLAT / 10
        levels = xp.exp(point * np.isin(free, IN_LOGS))
        return cls(moments, jacobian @ (axes.T * kept) @ axes, kept.sum(), flat, levels)

    def response(self, weights: Numeric) -> Numeric:
        """How the minimum of |weights @ moments|^2 answers the moments, but for its sign."""
        xp = library_for(weights, self.jacobian)
        return xp.linalg.pinv(weights @ self.jacobian, 1e-13) @ weights

    def in_levels(self, covariance: Numeric) -> Numeric:
        """A flat parameter has an infinite variance, and no covariances."""
        xp = library_for(covariance)
        unknown = np.where(np.eye(len(covariance)) > 0, np.inf, np.nan)
        scaled = covariance * xp.outer(self.levels, self.levels)
        return xp.where(self.flat[:, None] | self.flat, unknown, scaled)


@program
def linearise(pooled: Pooled, point: Vector) -> tuple[Vector, Array]:
    jacobian, moments = jax.jacfwd(lambda at: (pooled.moments(at),) * 2, has_aux=True)(point)
    return moments, jacobian


def corrected_inference(
    slopes: Slopes, weights: np.ndarray, noise: Noise, white: Noise, free: tuple[str, ...]
) -> Inference:
    basis = noise.variance.basis
    to_moments = np.linalg.pinv(basis.from_moments)
    response = slopes.response(weights) @ to_moments
    statistic, freedom = _hansen(slopes, noise)
    own, plain = (slopes.in_levels(_sandwich(response, each, free)) for each in (noise, white))
    factors, white_factors = (_widening(each, slopes, free) for each in (own, plain))
    return Inference(
        moments=slopes.moments,
        covariance=own * np.outer(factors, factors),
        white_covariance=plain * np.outer(white_factors, white_factors),
        moment_errors=np.sqrt(np.sum(to_moments @ noise.matrix * to_moments, axis=1).clip(0)),
        repaired=False,
        flat=slopes.flat,
        j_statistic=np.asarray(statistic),
        freedom=freedom,
        widening=factors,
    )


def _sandwich(response: Numeric, noise: Noise, free: tuple[str, ...]) -> Numeric:
    """Enlarged so that 1.96 standard errors span Student's interval (Imbens and Kolesar 2016).

    A strength and its decay share one factor, since their errors offset each other in any outcome.
    """
    from scipy.special import stdtrit

    freedom = noise.freedom(response)
    for pair in SPILLOVERS.values():
        together = np.isin(free, pair)
        freedom[together] = freedom[together].min(initial=np.inf)
    enlarged = response * (stdtrit(freedom, 0.975) / Z95)[:, None]
    return enlarged @ noise.estimated @ enlarged.T + response @ noise.known @ response.T


def _widening(covariance: Numeric, slopes: Slopes, free: tuple[str, ...]) -> np.ndarray:
    """Factors such that 1.96 standard errors each way hold 95% of a lognormal distribution.

    The delta method's would fall short above. Beyond a spread of 1 in logs the factor stays put.
    """
    from scipy.special import ndtr

    spread = np.clip(np.sqrt(np.abs(covariance.diagonal())) / slopes.levels, 1e-4, 1)[:, None]
    factors = np.linspace(0.9, 2.2, 131)
    reach = Z95 * spread * factors
    held = ndtr(np.log1p(reach) / spread) - ndtr(np.log(np.maximum(1 - reach, 1e-9)) / spread)
    return np.where(np.isin(free, IN_LOGS), [np.interp(0.95, row, factors) for row in held], 1.0)


def _hansen(slopes: Slopes, noise: Noise) -> tuple[float, int]:
    """From what a step with pooled weights would leave, so that it is valid after any weighting."""
    basis = noise.variance.basis
    root = pooled_root(basis, noise.pooled, noise.known)
    root = root[root.any(axis=1)]
    rows = np.linalg.svd(root @ basis.from_moments @ slopes.jacobian)[0].T[slopes.rank :] @ root
    if not len(rows):
        return 0.0, 0
    left = rows @ basis.from_moments @ slopes.moments
    return noise.reference(rows).test(left @ left).statistic, len(rows)
