"""Sandwich covariances of estimates: robust to heteroskedasticity, or clustered."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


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
