"""Linear regression with fixed effects, and its robust or clustered covariance.

pyfixest takes the fixed effects out, and every regression in the package then calls `fit_linear`.
"""

import logging
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError, first_few, notice

FEWEST_CLUSTERS = 5
NO_VARIATION = 1e-8  # of a regressor's largest value
TOO_FEW = "There are too few observations for a regression with these fixed effects."


class LinearFit(NamedTuple):
    slopes: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray  # of each observation (rows) on each slope


class Regression(NamedTuple):
    """Errors are robust to heteroskedasticity, or clustered."""

    coefficients: pd.Series
    standard_errors: pd.Series
    observations: int


def fit_linear(y: np.ndarray, x: np.ndarray) -> LinearFit:
    """Least squares on independent columns in any units. It adds no constant."""
    lengths = np.linalg.norm(x, axis=0)
    weights = np.linalg.pinv(x / lengths).T / lengths
    slopes = y @ weights
    residuals = y - x @ slopes
    return LinearFit(slopes, residuals, weights * residuals[:, None])


def regress(
    outcome: ArrayLike,
    regressors: pd.DataFrame,
    effects: pd.DataFrame,
    *,
    clusters: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Regression:
    """Regress on finite numbers, with fixed effects for each of one or more columns of labels.

    Rows are matched by position. One that is alone in its group is not counted. The errors have
    fixest's corrections for small samples.
    """
    counted = ~in_singletons(effects)
    regressors, effects = regressors[counted], effects[counted]
    weights = np.ones(len(effects)) if weights is None else np.asarray(weights, float)[counted]
    x = varying_within(regressors, effects, weights)
    y = within(np.asarray(outcome, float)[counted, None], effects, weights)
    root = np.sqrt(weights)
    fit = fit_linear(root * y[:, 0], root[:, None] * x)

    count, levels = len(x), effects.nunique()
    groups = None if clusters is None else pd.Series(np.asarray(clusters)[counted], effects.index)
    if groups is not None:
        # An effect whose groups each lie within one cluster costs no degrees of freedom.
        is_nested = [
            groups.groupby(own.to_numpy()).nunique().max() == 1 for _, own in effects.items()
        ]
        levels[is_nested] = 1
    parameters = x.shape[1] + (levels - 1).sum() + 1
    if count <= parameters or (groups is not None and groups.nunique() < 2):
        raise InputError(TOO_FEW)
    if groups is None:
        covariance = sandwich(fit.influence, parameters=parameters)
    else:
        covariance = sandwich(fit.influence, groups) * (count - 1) / (count - parameters)
    errors = pd.Series(np.sqrt(covariance.diagonal()), regressors.columns)
    return Regression(pd.Series(fit.slopes, regressors.columns), errors, count)


def within(columns: np.ndarray, groups: ArrayLike, weights: np.ndarray | None = None) -> np.ndarray:
    """What fixed effects leave of each column. `groups` has a column of labels for each effect.

    This is LSMR, because alternating projections crawl when places link only to their neighbours.
    """
    _import_pyfixest()
    from pyfixest.core.demean import demean_within

    size = _largest(columns)  # pyfixest's tolerances are absolute
    left, converged, _ = demean_within(
        columns / size, _codes(groups), weights, tol=1e-12, maxiter=10_000
    )
    if not converged:
        raise ConvergenceError("The fixed effects did not converge. Use fewer or larger groups.")
    return left * size


def varying_within(
    regressors: pd.DataFrame, groups: ArrayLike, weights: np.ndarray | None = None
) -> np.ndarray:
    """As `within`, for regressors that must each keep some variation of their own."""
    x = regressors.to_numpy(dtype=float)
    if len(x) <= x.shape[1]:
        raise InputError(TOO_FEW)
    left = within(x, groups, weights)
    flat = dependent_columns(left / _largest(x))
    if flat.any():
        raise InputError(
            f"The effect of {first_few(regressors.columns[flat])} cannot be estimated: it does not "
            "vary once the fixed effects and any other regressors are removed. Add observations."
        )
    return left


def without_variation(x: np.ndarray, groups: ArrayLike) -> np.ndarray:
    """Which regressors the effects and the earlier regressors explain in full."""
    return dependent_columns(within(x, groups) / _largest(x))


def in_singletons(groups: ArrayLike) -> np.ndarray:
    """The rows that a fixed effect fits by itself, once other such rows are gone."""
    _import_pyfixest()
    from pyfixest.estimation import detect_singletons

    return detect_singletons(_codes(groups))


def standardised(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With mean 0 and variance 1, so that one tolerance suits any units; and their spreads.

    A constant becomes 0, and has no spread.
    """
    size = _largest(columns)
    columns = columns / size
    spread = columns.std(axis=0)
    varies = spread > 1e-12
    return (columns - columns.mean(axis=0)) / np.where(
        varies, spread, np.inf
    ), varies * size * spread


def new_direction(column: np.ndarray, basis: np.ndarray, least: float) -> np.ndarray | None:
    """The unit vector that a column adds to a basis, unless its root mean square is too small."""
    for _ in range(2):  # the second time against rounding
        column = column - basis @ (basis.T @ column)
    length = np.linalg.norm(column)
    return column / length if length > least * np.sqrt(len(column)) else None


def dependent_columns(x: np.ndarray, least: float = NO_VARIATION) -> np.ndarray:
    """Those that the earlier ones span, among columns whose entries are of order 1 at most."""
    short = np.asarray(np.linalg.qr(x, mode="r"))  # the same lengths and angles, in few rows
    basis, dependent = short[:, :0], np.ones(x.shape[1], bool)
    for at, column in enumerate(short.T):
        direction = new_direction(column, basis, least * np.sqrt(len(x) / len(short)))
        if direction is not None:
            basis, dependent[at] = np.column_stack([basis, direction]), False
    return dependent


def influence_of(jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """As `LinearFit.influence`, for a nonlinear model with these slopes of its fitted values."""
    return np.linalg.pinv(jacobian).T * residuals[:, None]


def sandwich(
    influence: np.ndarray, clusters: ArrayLike | None = None, parameters: int = 0
) -> np.ndarray:
    """The covariance of estimates, from each observation's influence on them.

    Without `clusters` it is White's, times n / (n - `parameters`). With a label for each
    observation it allows any correlation within a cluster, and is times G / (G - 1) for G clusters.
    """
    if clusters is not None:
        codes = pd.factorize(np.asarray(clusters))[0]
        influence, parameters = pd.DataFrame(influence).groupby(codes).sum().to_numpy(), 1
    count = len(influence)
    return influence.T @ influence * count / (count - parameters)


def require_clusters(count: int, what: str, fix: str) -> None:
    """The clusters' influences add up to zero, so a few of them look far too precise."""
    if count < FEWEST_CLUSTERS:
        raise InputError(
            f"There are too few clusters: {what} is {count}, where standard errors need at least "
            f"{FEWEST_CLUSTERS}. {fix}"
        )


def has_clusters(count: int, what: str) -> bool:
    """Likewise where the user did not choose the clusters, and the estimate stands by itself."""
    if count < FEWEST_CLUSTERS:
        notice(
            f"No standard error is given: {what} is {count}, where clustering needs at least "
            f"{FEWEST_CLUSTERS}."
        )
    return count >= FEWEST_CLUSTERS


def _codes(groups: ArrayLike) -> np.ndarray:
    columns = pd.DataFrame(groups, copy=False).items()
    return np.column_stack([pd.factorize(labels)[0] for _, labels in columns]).astype(np.uint32)


def _largest(columns: np.ndarray) -> np.ndarray:
    return np.abs(columns).max(axis=0).clip(min=1e-300)


def _import_pyfixest() -> None:
    """It is slow to import, and would turn on every library's log unless a handler is in place."""
    guard = logging.NullHandler()
    logging.root.addHandler(guard)
    try:
        import_module("pyfixest.estimation")  # the package itself loads this only on first use
    finally:
        logging.root.removeHandler(guard)
