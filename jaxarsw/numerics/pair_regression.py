"""Regressions on pairs of places, with an effect for each end: least squares on logs, or Poisson.

The Poisson fit is Newton's method with halved steps. Reweighted least squares, as in pyfixest,
takes whole steps and divides by the fitted values. Both fail when a few far pairs have flows, since
their fitted values are then almost zero. The normal equations need no such division.

A zero is *separated* if some combination of regressors and effects is zero wherever the outcome is
positive, never negative, and positive on it. The likelihood then rises for ever, and the other
coefficients tend to those of the sample without these rows (Correia, Guimarães and Zylkin).
pyfixest misses many zeros that several regressors separate together. The searches here are exact.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from ..errors import ConvergenceError, InputError
from .regression import (
    FEWEST_CLUSTERS,
    NO_VARIATION,
    TOO_FEW,
    dependent_columns,
    fit_linear,
    in_singletons,
    sandwich,
    varying_within,
    within,
)

MAX_STEPS = 200
_MAX_HALVINGS = 100
_LEAST_GAIN = 1e-14  # that a step promises in the likelihood, when the outcomes add up to 1
_LEAST_CHANGE = 1e-8  # in the slopes, relative to their size
_STEP_TOLERANCE = 1e-4  # each step corrects what the last one's linear solves left
_RIDGE = 1e-12  # it holds the effects of groups that only negligible fitted values link
_POSITIVE = 1e-6  # above the linear programme's own tolerance


class PairRegression(NamedTuple):
    coefficients: pd.Series
    robust_errors: pd.Series
    clustered_errors: pd.Series  # by both ends, or NaN if either has too few places
    observations: int
    r_squared: float | None  # of least squares
    log_fitted: np.ndarray
    influence: np.ndarray  # each pair's part in the error of each coefficient


def regress_pairs(
    flows: np.ndarray, regressors: pd.DataFrame, ends: np.ndarray, poisson: bool
) -> PairRegression:
    """Explain log flows, with an effect for each place at either of the two `ends`.

    A pair that an effect fits by itself is not counted. Least squares needs positive flows, and a
    Poisson sample must be rid of its separated zeros, or a coefficient could drift to infinity.
    """
    ends = np.column_stack([pd.factorize(end)[0] for end in ends.T])
    left = varying_within(regressors, ends)
    counted, r_squared = ~in_singletons(ends), None
    parameters = left.shape[1] + sum(len(np.unique(end)) for end in ends[counted].T) - 1
    if counted.sum() <= parameters:
        raise InputError(TOO_FEW)
    if poisson:
        x, scale = regressors.to_numpy(dtype=float), left.std(axis=0)
        slopes, log_fitted, left = fit_poisson(flows, (x - x.mean(axis=0)) / scale, ends)
        fitted = np.exp(log_fitted)
        influence = np.linalg.solve(left.T * fitted @ left, left.T * (flows - fitted)).T / scale
        slopes = slopes / scale
    else:
        logs = np.log(flows)
        slopes, residuals, influence = fit_linear(within(logs[:, None], ends)[:, 0], left)
        log_fitted, total = logs - residuals, logs[counted].var()
        r_squared = float(1 - np.mean(residuals[counted] ** 2) / total) if total else np.nan
    robust = np.diag(sandwich(influence[counted], parameters=parameters))
    clustered = two_way_variances(influence[counted], ends[counted])
    return PairRegression(
        coefficients=pd.Series(slopes, regressors.columns),
        robust_errors=pd.Series(np.sqrt(robust), regressors.columns),
        clustered_errors=pd.Series(np.sqrt(clustered), regressors.columns),
        observations=int(counted.sum()),
        r_squared=r_squared,
        log_fitted=log_fitted,
        influence=influence,
    )


def two_way_variances(influence: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Variances that allow any correlation between pairs with the same first or second end.

    They are NaN if either end has too few places.
    """
    count = min(len(np.unique(end)) for end in ends.T)
    if count < FEWEST_CLUSTERS:
        return np.full(influence.shape[1], np.nan)
    first, second = ((pd.DataFrame(influence).groupby(end).sum() ** 2).sum() for end in ends.T)
    both = first + second - (influence**2).sum(axis=0)
    # By chance that difference can be far too small, or negative.
    return np.max([both, first, second], axis=0) * count / (count - 1)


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


def separated_by_effects(positive: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`ends` holds each row's two groups, as whole numbers from 0.

    A positive row ties its two effects, and a zero bounds one by the other. A zero is separated
    unless a chain of ties and bounds leads back.
    """
    if positive.all() or not positive.any():
        return ~positive
    first, second, size = _nodes(ends)
    tails, heads = np.append(first, second[positive]), np.append(second, first[positive])
    graph = sparse.coo_array((np.ones(len(tails), bool), (tails, heads)), (size, size))
    labels = connected_components(graph, connection="strong")[1]
    return labels[first] != labels[second]


def separated_by_regressors(positive: np.ndarray, x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For a sample whose positive rows link all its groups, so that effects alone separate none."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    found = np.zeros(len(x), bool)
    if positive.all():
        return found
    left = _less_effects(x / np.abs(x).max(axis=0).clip(min=1e-300), ends, positive)
    # Each regressor that repeats others on the positive rows gives one direction that is free.
    is_free = dependent_columns(left[positive])
    slopes = np.linalg.lstsq(left[positive][:, ~is_free], left[positive][:, is_free])[0]
    directions = left[:, is_free] - left[:, ~is_free] @ slopes
    matters = ~positive & (np.abs(directions) > 10 * NO_VARIATION).any(axis=1)
    while (matters & ~found).any():
        open_ = matters & ~found
        rows = directions[open_] / np.abs(directions[open_]).max(axis=1, keepdims=True)
        # In an orthonormal basis, no long step can blow rounding up into a separation.
        basis, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        rows = basis[:, sizes > _POSITIVE * sizes[0]] * np.sqrt(len(rows))
        distinct = rows[np.unique(rows.round(9), axis=0, return_index=True)[1]]
        best = milp(
            -distinct.sum(axis=0), bounds=Bounds(), constraints=LinearConstraint(distinct, 0, 1)
        )
        if not best.success:
            raise ConvergenceError(f"The search for separated zeros failed: {best.message}")
        lifted = rows @ best.x > _POSITIVE
        if not lifted.any():
            break
        found[open_] = lifted
    return found


def _nodes(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Both sets of groups in one numbering, and its length."""
    first = ends[:, 0].astype(np.int32)
    second = ends[:, 1].astype(np.int32) + first.max() + 1
    return first, second, int(second.max()) + 1


def _less_effects(x: np.ndarray, ends: np.ndarray, fitted_on: np.ndarray) -> np.ndarray:
    """Every row, less the effects that least squares finds on some."""
    first, second, size = _nodes(ends)
    cells = np.tile(np.arange(len(x)), 2), np.append(first, second)
    dummies = sparse.csr_array((np.ones(2 * len(x)), cells), (len(x), size))
    some = dummies[fitted_on]
    return x - dummies @ np.linalg.lstsq((some.T @ some).toarray(), some.T @ x[fitted_on])[0]
