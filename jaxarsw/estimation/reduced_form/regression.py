"""Least squares of one change on distance cells, with standard errors. Remarks go to `said`."""

import math

import jax
import numpy as np
import pandas as pd
from scipy.special import stdtr

from ...errors import ConvergenceError, InputError, first_few
from ...numerics.covariance import require_clusters, sandwich
from ...numerics.regression import import_pyfixest
from ..conley import neighbour_pairs, spatial_covariance, tapered_covariance

# A column is redundant if the others leave less than this share of its length.
_COLLINEAR = 1e-7
_conley = jax.jit(spatial_covariance)


def regress(
    change: pd.Series,
    dummies: pd.DataFrame,
    controls: pd.DataFrame,
    groups: pd.DataFrame,
    said: list[str],
) -> tuple[np.ndarray, pd.Series, float]:
    """Each block's influence on each coefficient, the coefficients, and R squared."""
    if empty := list(dummies.columns[~dummies.any()]):
        said.append(f"cell {first_few(empty, 20)} is empty, and is dropped")
    terms = dummies.drop(columns=empty).join(controls)
    columns = np.column_stack([change, terms.to_numpy(float)])
    # Centred and scaled, so that one tolerance suits controls in any units.
    varies = np.ptp(columns, axis=0) > 1e-13 * np.abs(columns).max(axis=0)
    scale = np.where(varies, columns.std(axis=0), 1.0)
    within = _within(varies * (columns - columns.mean(axis=0)) / scale, groups)
    y, x = within[:, 0], within[:, 1:]

    kept: list[int] = []
    basis, least = np.empty((len(x), 0)), _COLLINEAR * np.sqrt(len(x))
    for at, name in enumerate(terms):
        left = x[:, at] - basis @ (basis.T @ x[:, at])
        left -= basis @ (basis.T @ left)  # once more, against rounding
        if np.linalg.norm(left) > least:
            kept.append(at)
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
        elif name in controls:
            said.append(f"the control {name} is collinear, and is dropped")
        elif np.linalg.norm(x[:, at]) <= least:
            said.append(f"cell {name} is absorbed by the fixed effects, and is dropped")
        else:  # dropping it would silently make it the benchmark of the other cells
            raise InputError(
                f"{change.name}: the fixed effects, or the cells of another distance, cut cell "
                f"{name} and nearer ones off from the blocks beyond the last cell. Use larger "
                "groups, or fewer cells."
            )
    if dummies.columns.empty and not kept:
        raise InputError(f"{change.name}: no control is left: {'; '.join(said)}. Give others.")
    if len(dummies.columns) and not terms.columns[kept].isin(dummies.columns).any():
        raise InputError(f"{change.name}: no cell is left: {'; '.join(said)}. Give other cells.")
    if len(y) <= len(kept) + max([1, *groups.nunique()]):
        raise InputError(f"{change.name}: {len(y)} blocks are too few for so many coefficients.")
    weights = np.linalg.pinv(x[:, kept]).T
    residual = y - x[:, kept] @ (y @ weights)
    weights *= scale[0] / scale[1:][kept]
    r_squared = 1 - np.mean(residual**2) if varies[0] else np.nan
    return weights * residual[:, None], pd.Series(y @ weights, terms.columns[kept]), r_squared


def _within(columns: np.ndarray, groups: pd.DataFrame) -> np.ndarray:
    """What the fixed effects leave of each column."""
    if groups.columns.empty:
        return columns
    demean = import_pyfixest().estimation.demean

    codes = np.column_stack([pd.factorize(group)[0] for _, group in groups.items()])
    within, converged = demean(columns, codes.astype(np.uint64), np.ones(len(codes)), tol=1e-12)
    if not converged:
        raise ConvergenceError("The fixed effects did not converge. Use fewer or larger groups.")
    return within


def conley_errors(
    estimates: pd.Series,
    influence: np.ndarray,
    dummies: pd.DataFrame,
    places: pd.DataFrame,
    cutoff: float,
    is_tapered: bool,
    said: list[str],
) -> pd.DataFrame:
    """The coefficients with standard errors that allow for neighbours within `cutoff` metres."""
    if cutoff and (unplaced := places.isna().any(axis=1)).any():
        raise InputError(
            "Conley standard errors need x and y, which block "
            f"{first_few(places.index[unplaced])} lacks. "
            "Give coordinates, or clusters, or conley=0 for White's standard errors."
        )
    pairs = neighbour_pairs(places.to_numpy(float), cutoff)
    if is_tapered and cutoff:
        covariance, repaired = tapered_covariance(influence, places.to_numpy(float), cutoff), False
    else:
        covariance, repaired = _conley(influence, pairs)
    if repaired:
        said.append("Conley's covariance had a negative eigenvalue, and was repaired")
    lone = [
        cell
        for cell, inside in dummies.items()
        if inside.to_numpy()[pairs].all(axis=1).sum() == math.comb(inside.sum(), 2)
    ]
    return _table(estimates, np.diag(covariance), np.inf, lone, said)


def clustered_errors(
    estimates: pd.Series,
    influence: np.ndarray,
    dummies: pd.DataFrame,
    cluster: pd.Series,
    said: list[str],
) -> pd.DataFrame:
    """The coefficients with standard errors that allow for any correlation within a cluster."""
    # A cluster that the fixed effects fit by themselves says nothing about the variance.
    moves = (np.abs(influence) >= 1e-9 * np.abs(influence).max(axis=0)).any(axis=1)
    fix = "Use smaller clusters, or leave them out for Conley's standard errors."
    require_clusters(cluster[moves].nunique(), f"their number in {cluster.name}", fix)
    count = cluster.nunique()
    lone = [cell for cell, inside in dummies.items() if cluster[inside].nunique() < 2]
    return _table(estimates, np.diag(sandwich(influence, cluster)), count - 1, lone, said)


def _table(
    estimates: pd.Series, variances: np.ndarray, freedom: float, lone: list, said: list[str]
) -> pd.DataFrame:
    """Residuals sum to zero in a cell, so a `lone` one, all correlated, would look exact."""
    unknown = estimates.index.isin(lone)
    if unknown.any():
        said.append(
            f"cell {first_few(estimates.index[unknown], 20)} has no two independent blocks, "
            "and so no standard error"
        )
    errors = np.where(unknown, np.nan, np.sqrt(variances))
    p_values = 2 * stdtr(freedom, -abs(estimates / errors))
    return pd.DataFrame({"estimate": estimates, "standard_error": errors, "p_value": p_values})
