"""Sandwich covariances of estimates: robust to heteroskedasticity, or clustered."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, notice

FEWEST_CLUSTERS = 5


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


def influence_of(jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """How far each observation (rows) moves each least-squares coefficient (columns).

    `jacobian` holds the slopes of the fitted values, which in a linear model are the regressors.
    """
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
