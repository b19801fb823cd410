"""The zeros that a Poisson regression with two sets of effects would predict perfectly.

They are *separated*: some combination of regressors and effects is zero wherever the outcome is
positive, never negative, and positive on them. The likelihood then rises for ever along it, and the
other coefficients tend to those of the sample without these rows (Correia, Guimarães and Zylkin).

pyfixest looks only for groups that hold nothing but zeros, unless asked for its iterative check,
which misses many zeros that several regressors separate together. The two searches here are exact.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import ConvergenceError
from .regression import NO_VARIATION, dependent_columns

_POSITIVE = 1e-6  # above the linear programme's own tolerance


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
    while (open_ := matters & ~found).any():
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
        if not (lifted := rows @ best.x > _POSITIVE).any():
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
