"""The paper's own procedure (supplement A.5.3): a uniform kernel, and each block's own terms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....city.padding import rounded_up
from ....errors import InputError, notice
from ....numerics.arrays import Numeric, Vector, library_for
from ....numerics.compiling.programs import program
from ...conley import matrix_roots, spatial_covariance
from ..conditions import CommuteShares, Conditions, TargetCondition, WageVariance
from ..pooled import Pooled, Surface
from .sandwich import Inference, Slopes, linearise
from .weighting import Weighting

# No moment is weighted as if known to better than the solver's own precision.
_VARIANCE_FLOOR = 1e-18


class PaperNoise(NamedTuple):
    """The covariance of the moments at some point."""

    conley: Array
    white: Array
    repaired: Array
    efficient_weights: Numeric


class PaperWeights(Weighting):
    pairs: Numeric  # of neighbours

    def first(self, surface: Surface, start: Vector) -> Numeric:
        """The identity, but each target's gap counts as a share of the target.

        In levels, a small variance of wages counts for so little that epsilon runs off to its
        bound, where it shrinks the noise in the cells.
        """
        conditions = surface.conditions
        xp = library_for(*(group.moment for group in conditions.groups))
        scales = xp.zeros(conditions.size)
        for group in conditions.groups:
            own = np.arange(conditions.size)[:, None] == group.moment
            scales += own @ (1 / group.scale) if isinstance(group, TargetCondition) else own.any(1)
        return xp.diag(scales)

    def next(self, surface: Surface, point: Vector) -> Numeric:
        return noise_at(surface, self.pairs, point).efficient_weights


def padded_pairs(pairs: np.ndarray) -> np.ndarray:
    """Similar studies then share a program. A pair that is out of range adds to no covariance."""
    count = len(pairs)
    length = rounded_up(count) if count > 2**18 else 1 << (count - 1).bit_length()
    return np.pad(pairs, ((0, length - count if count else 0), (0, 0)), constant_values=2**31 - 1)


def check_targets(conditions: Conditions) -> None:
    """The paper takes a target's error from its spread over blocks, which only some have."""
    for group in conditions.targets:
        if not isinstance(group, CommuteShares | WageVariance):
            raise InputError(
                f"The paper's procedure has no standard error for the target {group.name}, which "
                "is not a mean over blocks. Use the default procedure."
            )
        if group.stated:
            notice(
                f"The paper's procedure ignores the stated error of {group.name}, and uses its "
                "spread over blocks."
            )


@program
def noise_at(surface: Surface, pairs: Array, point: Vector) -> PaperNoise:
    contributions = surface.contributions(point)
    conley, repaired = spatial_covariance(contributions, pairs)
    weights = matrix_roots(conley, _VARIANCE_FLOOR)[1]
    return PaperNoise(conley, contributions.T @ contributions, repaired, weights)


@program
def paper_inference(
    pooled: Pooled, noise: PaperNoise, point: Vector, weights: Array, used: Array | None = None
) -> Inference:
    """The sandwich covariance, and Hansen's J. It runs under `vmap`."""
    moments, jacobian = linearise(pooled, point)
    slopes = Slopes.of(moments, jacobian, point, pooled.free, used)
    conley, white, repaired, efficient = noise
    response = slopes.response(weights)
    # What the efficient step from here would leave, so that J is valid after either weighting.
    left = efficient @ (moments - slopes.jacobian @ slopes.response(efficient) @ moments)
    return Inference(
        moments=moments,
        covariance=slopes.in_levels(response @ conley @ response.T),
        white_covariance=slopes.in_levels(response @ white @ response.T),
        moment_errors=jnp.sqrt(jnp.diag(conley)),
        repaired=repaired,
        flat=slopes.flat,
        j_statistic=left @ left,
        freedom=jnp.sum(jnp.any(efficient != 0, axis=1)) - slopes.rank,
    )
