"""The moments as residuals times orthonormal instruments, which is how their noise is measured.

A *series* has one residual for each block: one side of an episode, or one further moment. In the
basis, a series' moments are Q'u for orthonormal Q, and the targets' moments stay as they are.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ....city.params import Params
from ....errors import InputError, first_few
from ....inputs.names import near_miss
from ....numerics.arrays import Numeric, Vector, library_for
from ....numerics.compiling.programs import program
from ...by_id import by_id, one_column
from ...conley import Neighbours, Pairwise, matrix_roots
from ..conditions import Condition, Conditions, EpisodeCondition, TargetCondition
from ..pooled import Surface
from ..sums import Sums

# No residual is taken to vary less than the solver's own precision.
LEAST_VARIANCE = 1e-15
# Where centring leaves less than this share of a variance, the series' mean makes up the rest.
LEAST_KEPT = 0.25
_ENDLESS = 1e9  # degrees of freedom


class Basis(eqx.Module):
    """A series takes the first places among its own moments, and the others stay empty."""

    instruments: Numeric  # Q: blocks by moments
    overlap: Numeric  # Q'Q, which links the series
    from_moments: Numeric
    series: Numeric  # moments by series: 1 where one belongs to the other
    is_centred: Numeric  # by series: whether enough blocks remain once the instruments are fitted
    freedom: Numeric  # by series: the degrees of freedom of its residuals

    @classmethod
    def of(cls, conditions: Conditions) -> "Basis":
        size, owners = conditions.size, list(series_of(conditions))
        instruments = np.zeros((conditions.observations, size))
        series = np.zeros((size, len(owners)))
        from_moments, left = np.eye(size), np.zeros(len(owners))
        for index, (group, moments) in enumerate(owners):
            if isinstance(group, EpisodeCondition):
                given, rank = group.instruments, int(group.rank)
                absorbed = int(group.controls.count)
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
        overlap = instruments.T @ instruments
        return cls(instruments, overlap, from_moments, series, is_centred, freedom)

    def centred(self, residuals: Numeric) -> Numeric:
        """Less what the instruments explain, so a false moment adds nothing to its variance."""
        slopes = (self.instruments.T @ residuals) * self.series * self.is_centred
        return residuals - self.instruments @ slopes

    def pooled(self, centred: Numeric) -> Numeric:
        """The covariance of the series within a block, as if all blocks had the same."""
        xp = library_for(centred, self.freedom)
        scaled = centred / xp.sqrt(self.freedom)
        return scaled.T @ scaled + LEAST_VARIANCE * np.eye(len(self.freedom))

    def places(self, series: int) -> np.ndarray:
        return np.flatnonzero(self.series[:, series])


def series_of(conditions: Conditions) -> Iterator[tuple[Condition, Numeric]]:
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


def target_covariance(
    targets: Sequence[TargetCondition], size: int, scales: Sequence[Numeric | float] | None = None
) -> Numeric:
    """Among all `size` moments. Each condition's covariance may be multiplied by its own scale."""
    total = np.zeros((size, size))
    for group, scale in zip(targets, scales or [1.0] * len(targets), strict=True):
        own = np.arange(size)[:, None] == group.moment
        total = total + scale * own @ group.covariance @ own.T
    return total


def cluster_numbers(cluster: object, ids: Sequence[str], needed: np.ndarray) -> np.ndarray:
    """A number for each block's cluster. Blocks that are not `needed` may have none, and get -1."""
    if not isinstance(cluster, pd.Series | dict):
        raise InputError("cluster must be a pandas Series, or a dict, of labels by block id.")
    labels = one_column(by_id(cluster, "cluster"), "cluster")
    labels = labels.reindex(ids).astype(object).replace(r"^\s*$", None, regex=True)
    missing = needed & labels.isna().to_numpy()
    if missing.any():
        raise InputError(
            f"cluster has no label for {missing.sum():,} of the sample's {needed.sum():,} blocks: "
            f"{first_few(labels.index[missing])}. Its ids look like "
            f"{first_few(pd.Series(cluster).index, 2)}. Give every block of the sample a cluster."
            + near_miss(pd.Series(cluster).index.difference(ids), labels.index[missing])
        )
    return pd.factorize(labels.where(needed))[0]


class Test(NamedTuple):
    """A test of a hypothesis.

    Attributes:
        statistic: It is chi-squared if the hypothesis holds.
        degrees_of_freedom: Those of that distribution.
        p_value: The chance of so large a statistic. It is NaN with no degree of freedom.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


class Reference(NamedTuple):
    """A sum of `terms` squares over its estimated mean has about this F distribution (Box 1954)."""

    terms: int
    mean: float
    numerator: float
    denominator: float

    def test(self, squares: float) -> Test:
        """The statistic is the chi-squared value that has the same p-value."""
        from scipy.special import chdtri, fdtrc

        ratio = max(squares, 0.0) / self.mean
        p_value = float(fdtrc(self.numerator, self.denominator, ratio))
        statistic = float(chdtri(self.terms, max(p_value, 1e-300)))
        if p_value < 1e-300:
            statistic = max(statistic, self.terms * ratio)
        return Test(statistic, self.terms, p_value)

    def critical(self, level: float) -> float:
        from scipy.special import fdtri

        return self.mean * float(fdtri(self.numerator, self.denominator, level))


class Variance:
    """All of the estimator of the covariance that does not depend on the residuals."""

    def __init__(self, basis: Basis, conditions: Conditions, neighbours: Neighbours) -> None:
        self.basis, self.neighbours = basis, neighbours
        self.instruments = np.zeros_like(basis.instruments)  # enlarged for what centring takes
        self.missing = np.zeros_like(basis.overlap)  # the share that enlarging does not restore
        self.kept = np.zeros(len(basis.freedom))  # by series, the mean share that centring leaves
        for series, (group, _) in enumerate(series_of(conditions)):
            places = basis.places(series)
            own = np.asarray(basis.instruments)[:, places]
            fitted = _leverage(group, own * bool(basis.is_centred[series]))
            kept, axes = np.linalg.eigh(np.eye(len(places)) - own.T @ neighbours.times(own, fitted))
            trusted = np.maximum(kept, LEAST_KEPT)
            self.instruments[:, places] = own @ ((axes / np.sqrt(trusted)) @ axes.T)
            self.missing[np.ix_(places, places)] = (axes * (1 - kept / trusted)) @ axes.T
            self.kept[series] = kept.mean()
        self.counts = np.maximum((1 - self.missing.diagonal()) @ basis.series, 1e-6)

    def form(self, series: int, columns: np.ndarray) -> np.ndarray:
        """G such that c'Gc is the series' mean variance when its residuals are `columns` @ c."""
        places = self.basis.places(series)
        plain, own = self.basis.instruments[:, places], self.instruments[:, places]
        columns = columns - self.basis.is_centred[series] * plain @ (plain.T @ columns)
        spread = self.neighbours.times(columns, lambda rows, near: own[rows] @ own[near].T)
        return columns.T @ spread / self.counts[series]


class Noise:
    """The covariance of the moments in the basis, given the residuals and that of the targets."""

    def __init__(self, variance: Variance, residuals: np.ndarray, known: Numeric) -> None:
        basis = variance.basis
        self.variance, self.known = variance, known
        centred = basis.centred(residuals)
        self.pooled = basis.pooled(centred)
        self.scores = variance.instruments * (centred @ basis.series.T)
        self.nearby = variance.neighbours.times(self.scores)
        plain = self.scores.T @ self.nearby
        self.means = plain.diagonal() @ basis.series / variance.counts + LEAST_VARIANCE
        self.estimated = (plain + plain.T) / 2 + variance.missing * (basis.series @ self.means)
        self.estimated += LEAST_VARIANCE * np.diag(basis.series.sum(axis=1))
        self.matrix = self.estimated + known

    def freedom(self, rows: Numeric) -> np.ndarray:
        """Satterthwaite's degrees of freedom of the estimated variance of each row @ moments."""
        variances, series = self.pooled.diagonal(), self.variance.basis.series
        # By block, series and row. A square of rank one needs no work by pair of blocks.
        apart = (series.T[:, None] * rows).reshape(-1, len(series))
        terms = (self.variance.instruments @ apart.T) ** 2 * variances.repeat(len(rows))
        enlarged, squares = (
            total.reshape(-1, len(rows)).sum(axis=0)
            for total in (terms.sum(axis=0), self.variance.neighbours.squared_form(terms))
        )
        each = zip(rows[:, None], enlarged, squares, strict=True)
        return np.array([self._freedom(*own)[0] for own in each])

    def reference(self, rows: np.ndarray) -> Reference:
        """The distribution of |rows @ moments|^2, if those moments hold."""
        covariance = rows @ self.matrix @ rows.T
        mean = float(covariance.trace())
        freedom, enlarged = self._freedom(rows, *self._sums(rows))
        shares = np.sum((self.scores @ rows.T) * (self.nearby @ rows.T), axis=1)
        # What the estimate's own noise adds to the sum of its squares.
        noise = self.variance.neighbours.squared_form(shares)
        squares = max(np.sum(covariance**2) - noise, mean**2 / len(rows))
        if noise > 0:  # a few noisy blocks leave fewer degrees of freedom than equal ones do
            freedom = max(1.0, min(freedom, 3 * mean**2 / noise / enlarged))
        return Reference(len(rows), mean, mean**2 / squares, freedom)

    def _sums(self, rows: np.ndarray) -> tuple[float, float]:
        """The trace of the estimated mean of |rows @ moments|^2 as a form, and of its square."""
        enlarged, squares = 0.0, 0.0
        for series, variance in enumerate(self.pooled.diagonal()):
            places = self.variance.basis.places(series)
            own = self.variance.instruments[:, places]
            weighted = own @ (variance * rows[:, places].T @ rows[:, places])
            enlarged += float(np.vdot(weighted, own))
            squares += self.variance.neighbours.squares(weighted, own)
        return enlarged, squares

    def _freedom(self, rows: np.ndarray, enlarged: float, squares: float) -> tuple[float, float]:
        """From the `_sums`. Also the factor by which centring was corrected in these directions."""
        plain = np.sum(rows**2 @ self.variance.basis.series @ self.pooled.diagonal())
        estimated, known = (np.vdot(rows @ part, rows) for part in (self.estimated, self.known))
        if not squares > 0 or estimated <= 1e-9 * known:
            return _ENDLESS, 1.0
        freedom = plain * enlarged / squares * (1 + known / estimated) ** 2
        return float(np.clip(freedom, 1, _ENDLESS)), float(enlarged / plain)

    @functools.cached_property
    def standardising(self) -> np.ndarray:
        """Rows that divide each series' moments by their mean standard error, and the targets'."""
        root = matrix_roots(np.diag(self.variance.basis.series @ self.means) + self.known)[1]
        return np.asarray(root[root.any(axis=1)])


def _leverage(group: Condition, instruments: np.ndarray) -> Pairwise:
    """The projection on a series' instruments, controls and fixed effects."""
    count = len(instruments)
    level, share = np.zeros(count, int), np.zeros(count)
    if isinstance(group, EpisodeCondition):
        controls = np.zeros((count, group.controls.basis.shape[1]))
        controls[group.rows], share[group.rows] = group.controls.basis, group.controls.share
        level[group.rows] = 0 if group.controls.level is None else group.controls.level
        instruments = np.hstack([instruments, controls])

    def entries(rows: np.ndarray, near: np.ndarray) -> np.ndarray:
        same = level[rows, None] == level[near]
        return instruments[rows] @ instruments[near].T + same * share[near]

    return entries
