"""Poisson pseudo-likelihood with two sets of effects, by Newton's method with halved steps.

Reweighted least squares, as in pyfixest, takes whole steps and divides by the fitted values. Both
fail when a few far pairs have flows, since their fitted values are then almost zero. Here the steps
solve the normal equations, which need no such division.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ..errors import ConvergenceError

MAX_STEPS = 200
_MAX_HALVINGS = 100
_LEAST_GAIN = 1e-14  # that a step promises in the likelihood, when the outcomes add up to 1
_LEAST_CHANGE = 1e-8  # in the slopes, relative to their size
_STEP_TOLERANCE = 1e-4  # each step corrects what the last one's linear solves left
_RIDGE = 1e-12  # it holds the effects of groups that only negligible fitted values link


class PoissonFit(NamedTuple):
    slopes: np.ndarray
    log_fitted: np.ndarray
    within: np.ndarray  # the regressors less their effects, weighted by the fitted values


class _Effects:
    """The weighted normal equations of both sets of effects, with the first eliminated."""

    def __init__(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> None:
        self.first, self.second = first, second
        self.links = sparse.csr_array((weights, (first, second)))
        self.first_totals, totals = self.links.sum(axis=1), self.links.sum(axis=0)
        self.totals = totals * (1 + _RIDGE)
        own = np.bincount(second, weights * (weights / self.first_totals[first]))
        self.scale = (self.totals - own) ** -0.5  # for a diagonal of ones

    def explaining(self, weighted: np.ndarray) -> np.ndarray:
        """Each row's effects in a weighted regression, given the outcome times the weights."""
        means = np.bincount(self.first, weighted) / self.first_totals
        right = self.scale * (np.bincount(self.second, weighted) - self.links.T @ means)
        matrix = LinearOperator((len(right),) * 2, self._product, dtype=float)
        second = self.scale * cg(matrix, right, rtol=_STEP_TOLERANCE)[0]
        first = means - self.links @ second / self.first_totals
        return first[self.first] + second[self.second]

    def _product(self, scaled: np.ndarray) -> np.ndarray:
        second = self.scale * scaled
        through_first = self.links.T @ (self.links @ second / self.first_totals)
        return self.scale * (self.totals * second - through_first)


def fit_poisson(y: np.ndarray, x: np.ndarray, ends: np.ndarray) -> PoissonFit:
    """`ends` holds each row's two groups, as whole numbers from 0 with none unused.

    The regressors should be of order 1. The sample must be rid of its separated zeros, or the
    likelihood has no maximum.
    """
    first, second = np.ascontiguousarray(ends.T)
    unit = y.sum()
    y, within = y / unit, np.array(x, float, order="F")
    slopes, log_fitted = np.zeros(x.shape[1]), np.zeros(len(y))
    for _ in range(MAX_STEPS):
        # Matching each group's total is a cheap gain, and exact for groups too small to matter.
        for end in (first, second):
            log_fitted += np.log(np.bincount(end, y) / np.bincount(end, np.exp(log_fitted)))[end]
        fitted = np.exp(log_fitted)
        effects, residuals = _Effects(first, second, fitted), y - fitted
        for column in within.T:
            column -= effects.explaining(fitted * column)
        change = np.linalg.solve(within.T * fitted @ within, within.T @ residuals)
        step = within @ change + effects.explaining(residuals)
        is_still = np.abs(change).max() < _LEAST_CHANGE * (1 + np.abs(slopes).max())
        if is_still and residuals @ step < _LEAST_GAIN:
            return PoissonFit(slopes + change, log_fitted + step + np.log(unit), within)
        length = _rising_length(y, fitted, step)
        slopes += length * change
        log_fitted += length * step
    raise ConvergenceError(
        f"The Poisson regression did not converge in {MAX_STEPS} steps. "
        "Look for extreme values in the data."
    )


def _rising_length(y: np.ndarray, fitted: np.ndarray, step: np.ndarray) -> float:
    """How much to take of a step in log fitted values: it is halved until the likelihood rises."""
    slope = (y - fitted) @ step
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        # The gain is written as its linear part less the rest, so that rounding cannot hide it.
        with np.errstate(over="ignore", invalid="ignore"):
            rest = fitted @ (np.expm1(length * step) - length * step)
        if rest <= 0.9 * length * slope:
            return float(length)
    return 0.0
