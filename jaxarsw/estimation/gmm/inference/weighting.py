"""The weights of each step of GMM. A step minimises |weights @ moments|^2."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....errors import InputError, first_few
from ....inputs.labels import counts_rows
from ....inputs.names import spelt_as
from ....numerics.arrays import Numeric, Vector, holds_numbers, library_for, on_host
from ...conley import matrix_roots
from ..conditions import FurtherMean
from ..pooled import Surface
from .variance import Basis, residuals_at, series_of, target_covariance

# The first step takes log fundamentals to change by about a tenth.
_FIRST_VARIANCE = 0.01
# Series that add up to zero, as with exact data, would otherwise get endless weight.
_MOST_CORRELATION = 0.98
# A larger epsilon shrinks the noise in every moment of an episode, which pulls it upward. With
# k such moments, a target of relative error e has its weight multiplied by this times k e.
_FIRMNESS = 5.0
_ROUNDING = 1e-8


class Weighting(eqx.Module):
    """Both methods run under `vmap`, and in NumPy where all is known."""

    def first(self, surface: Surface, start: Vector) -> Numeric:
        raise NotImplementedError

    def next(self, surface: Surface, point: Vector) -> Numeric:
        """The weights of the step after the one that ended at `point`."""
        return self.first(surface, point)


class GivenWeights(Weighting):
    """The identity, or the user's own matrix."""

    root: Numeric

    def first(self, surface: Surface, start: Vector) -> Numeric:
        return _padded(self.root, surface)


class PooledWeights(Weighting):
    """Two-stage and then three-stage least squares: one variance for all of a series' blocks.

    A variance for each cell would come from the same few residuals as its moment, and the estimate
    would lean on whichever cells happened to look precise.
    """

    basis: Basis

    def first(self, surface: Surface, start: Vector) -> Numeric:
        variances = np.full(len(self.basis.freedom), _FIRST_VARIANCE)
        is_further = [isinstance(group, FurtherMean) for group, _ in series_of(surface.conditions)]
        if not any(is_further):
            return self._weights(surface, np.diag(variances))
        found = self._covariance(surface, start).diagonal()  # their units are the user's
        xp = library_for(found)
        return self._weights(surface, xp.diag(xp.where(np.array(is_further), found, variances)))

    def next(self, surface: Surface, point: Vector) -> Numeric:
        return self._weights(surface, self._covariance(surface, point))

    def _covariance(self, surface: Surface, point: Vector) -> Numeric:
        residuals = on_host(residuals_at(surface, point))[: len(self.basis.instruments)]
        return self.basis.pooled(self.basis.centred(residuals))

    def _weights(self, surface: Surface, covariance: Numeric) -> Numeric:
        targets, count = on_host(surface.conditions.targets), self.basis.series.sum()
        xp = library_for(count, *jax.tree.leaves(targets))
        errors = (xp.median(g.covariance.diagonal() ** 0.5 / abs(g.scale)) for g in targets)
        scales = [1 / xp.maximum(1, _FIRMNESS * count * error) for error in errors]
        known = target_covariance(targets, len(self.basis.series), scales)
        root = pooled_root(self.basis, covariance, known)
        return _padded(root @ self.basis.from_moments, surface)


def pooled_root(basis: Basis, covariance: Numeric, known: Numeric) -> Numeric:
    """R with R'R the inverse of the pooled covariance of the moments, in the basis."""
    shrunk = covariance * np.where(np.eye(len(covariance)) > 0, 1, _MOST_CORRELATION)
    return matrix_roots(basis.series @ shrunk @ basis.series.T * basis.overlap + known)[1]


def root_of_matrix(matrix: pd.DataFrame | ArrayLike, labels: pd.Index) -> np.ndarray:
    """R with R'R the user's weighting matrix, which may be labelled by moment."""
    if isinstance(matrix, pd.DataFrame) and not counts_rows(matrix.index):
        for side in (0, 1):
            axis = pd.Index(spelt_as(matrix.axes[side], labels))
            matrix, odd = matrix.set_axis(axis, axis=side), labels.symmetric_difference(axis)
            if len(odd) or axis.has_duplicates:
                raise InputError(
                    "The rows and columns of the weighting matrix must each name every moment "
                    f"once, as Moments(...).labels does. Check {first_few(map(repr, odd), 3)}."
                )
        matrix = matrix.loc[labels, labels]
    try:
        matrix = np.asarray(matrix)
    except ValueError:
        matrix = np.empty(0)
    if not holds_numbers(matrix) or matrix.shape != (len(labels),) * 2:
        raise InputError(
            f"weighting must be 'identity' or 'two-step', or a matrix of {len(labels):,} by "
            f"{len(labels):,} numbers in the order of Moments(...).labels."
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError("The weighting matrix must be finite, and not all zero.")
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.where(size > 0, size, 1.0)
    scaled = matrix / np.outer(size, size)
    values, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    if np.abs(scaled - scaled.T).max() > _ROUNDING**0.5 or values[0] < -(_ROUNDING**0.5):
        raise InputError("The weighting matrix must be symmetric and positive semi-definite.")
    return np.sqrt(np.where(values > 1e-14, values, 0))[:, None] * axes.T * size


def _padded(weights: Numeric, surface: Surface) -> Numeric:
    return library_for(weights).pad(weights, (0, surface.conditions.size - len(weights)))
