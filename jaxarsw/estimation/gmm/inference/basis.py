"""The moments as residuals times orthonormal instruments, which is how their noise is measured.

A *series* has one residual for each block: one side of an episode, or one further moment. In the
basis, a series' moments are Q'u for orthonormal Q, and the targets' moments stay as they are.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....city.params import Params
from ....numerics.arrays import Vector, library_for
from ....numerics.compiling.programs import program
from ..conditions import Condition, Conditions, EpisodeCondition, TargetCondition
from ..pooled import Surface
from ..sums import Sums

# No residual is taken to vary less than the solver's own precision.
LEAST_VARIANCE = 1e-15


class Basis(eqx.Module):
    """A series takes the first places among its own moments, and the others stay empty."""

    instruments: Any  # Q: blocks by moments
    overlap: Any  # Q'Q, which links the series
    from_moments: Any
    series: Any  # moments by series: 1 where one belongs to the other
    is_centred: Any  # by series: whether enough blocks remain once the instruments are fitted
    freedom: Any  # by series: the degrees of freedom of its residuals

    @classmethod
    def of(cls, conditions: Conditions) -> "Basis":
        size, owners = conditions.size, list(series_of(conditions))
        instruments, series = (
            np.zeros((conditions.observations, size)),
            np.zeros((size, len(owners))),
        )
        from_moments, left = np.eye(size), np.zeros(len(owners))
        for index, (group, moments) in enumerate(owners):
            if isinstance(group, EpisodeCondition):
                given, rank, absorbed = group.instruments, int(group.rank), group.controls.count
            else:
                given, rank, absorbed = group.weight[:, None], 1, 0
            columns, sizes, axes = np.linalg.svd(given, full_matrices=False)
            own = moments[:rank]
            instruments[np.ix_(group.rows, own)], series[own, index] = columns[:, :rank], 1
            from_moments[moments] = 0
            from_moments[np.ix_(own, moments)] = axes[:rank] / sizes[:rank, None]
            left[index] = len(group.rows) - absorbed
        ranks = series.sum(axis=0)
        is_centred = left - ranks >= np.maximum(ranks / 2, 2)
        freedom = np.maximum(left - is_centred * ranks, 1)
        return cls(
            instruments, instruments.T @ instruments, from_moments, series, is_centred, freedom
        )

    def centred(self, residuals: Any) -> Any:
        """Less what the instruments explain, so a false moment adds nothing to its variance."""
        slopes = (self.instruments.T @ residuals) * self.series * self.is_centred
        return residuals - self.instruments @ slopes

    def pooled(self, centred: Any) -> Any:
        """The covariance of the series within a block, as if all blocks had the same."""
        xp = library_for(centred, self.freedom)
        scaled = centred / xp.sqrt(self.freedom)
        return scaled.T @ scaled + LEAST_VARIANCE * np.eye(len(self.freedom))

    def places(self, series: int) -> np.ndarray:
        return np.flatnonzero(self.series[:, series])


def series_of(conditions: Conditions) -> Iterator[tuple[Condition, np.ndarray]]:
    """Each series' condition, and the places of its moments."""
    for group in conditions.groups:
        if isinstance(group, EpisodeCondition):
            yield group, group.moment
        elif not isinstance(group, TargetCondition):
            yield from ((group, place) for place in group.moment[:, None])


def residuals_of(conditions: Conditions, sums: Sequence[Sums], params: Params) -> Array:
    """Blocks by series, and zero outside a series' sample."""
    columns = [jnp.zeros((conditions.observations, 0))]
    for group in conditions.groups:
        if isinstance(group, TargetCondition):
            continue
        if isinstance(group, EpisodeCondition):
            own = ((group.weight > 0) * group.residuals(conditions.blocks, sums, params))[:, None]
        else:
            own = len(group.weight) * group.terms(conditions.blocks, sums, params)
        columns.append(jnp.zeros((conditions.observations, own.shape[1])).at[group.rows].add(own))
    return jnp.hstack(columns)


@program
def residuals_at(surface: Surface, point: Vector) -> Array:
    params = surface.params(point)
    return residuals_of(surface.conditions, surface.sums(params), params)


def targets_of(conditions: Conditions) -> list[TargetCondition]:
    return [group for group in conditions.groups if isinstance(group, TargetCondition)]


def target_covariance(targets: Sequence[TargetCondition], size: int, scales: Any = None) -> Any:
    """Among all `size` moments. Each condition's covariance may be multiplied by its own scale."""
    total = np.zeros((size, size))
    for group, scale in zip(targets, scales or [1.0] * len(targets), strict=True):
        own = np.arange(size)[:, None] == group.moment
        total = total + scale * own @ group.covariance @ own.T
    return total
