"""Linear regression with fixed effects, and its robust or clustered covariance."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError, first_few, notice

NO_VARIATION = 1e-8  # of a regressor's largest value
FEWEST_CLUSTERS = 5


class Regression(NamedTuple):
    """Errors are robust to heteroskedasticity, or clustered."""

    coefficients: pd.Series
    standard_errors: pd.Series
    observations: int
    r_squared: float


def import_pyfixest() -> Any:
    """It is slow to import, and would turn on every library's log unless a handler is in place."""
    logging.root.addHandler(guard := logging.NullHandler())
    try:
        import pyfixest.estimation  # the package itself loads this only on first use
    finally:
        logging.root.removeHandler(guard)
    return pyfixest


def regress(
    outcome: Any,
    regressors: pd.DataFrame,
    effects: pd.DataFrame,
    *,
    clusters: Any = None,
    weights: Any = None,
) -> Regression:
    """Regress on finite numbers, with fixed effects for each of one or more columns of labels.

    Rows are matched by position. One that is alone in its group is not counted.
    """
    pyfixest = import_pyfixest()
    y, x = np.asarray(outcome, dtype=float), regressors.to_numpy(dtype=float)
    codes = np.column_stack([pd.factorize(labels)[0] for _, labels in effects.items()])
    scale = _variation(x, codes, regressors.columns)
    # pyfixest's tolerances are absolute, so the data are put in units of their own.
    columns = {f"x{at}": column for at, column in enumerate((x / scale).T)}
    groups = {f"g{at}": column for at, column in enumerate(codes.T)}
    data = pd.DataFrame({"y": y} | columns | groups)
    formula = f"y ~ {' + '.join(columns)} | {' + '.join(groups)}"
    options: dict[str, Any] = {"vcov": "hetero", "copy_data": False, "demeaner": _demeaner()}
    if clusters is not None:
        data["cluster"], options["vcov"] = pd.factorize(clusters)[0], {"CRV1": "cluster"}
    if weights is not None:
        data["weight"], options["weights"] = np.asarray(weights, dtype=float), "weight"
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", r"(?s).*singleton")
            fit: Any = pyfixest.feols(formula, data, **options)
    except ZeroDivisionError:
        raise _too_few() from None
    except ValueError as error:
        if not any(sign in str(error) for sign in ("Demeaning failed", "infs or NaNs")):
            raise
        raise ConvergenceError(f"The regression did not converge: {error}") from None
    coefficients, errors = (
        pd.Series(values.to_numpy() / scale, regressors.columns)
        for values in (fit.coef(), fit.se())
    )
    if not np.isfinite([coefficients, errors]).all():
        raise _too_few()
    r_squared = float(fit._r2)  # noqa: SLF001 (pyfixest has no public name)
    return Regression(coefficients, errors, len(fit.resid()), r_squared)


def _demeaner() -> Any:
    """LSMR, because alternating projections crawl when places link only to their neighbours."""
    from pyfixest import LsmrDemeaner

    return LsmrDemeaner(fixef_atol=1e-11, fixef_btol=1e-11, fixef_maxiter=10_000)


def in_singletons(codes: np.ndarray) -> np.ndarray:
    """The rows that `regress` does not count, given each one's groups as whole numbers from 0."""
    import_pyfixest()
    from pyfixest.core.detect_singletons import detect_singletons

    return detect_singletons(codes)


def without_variation(x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Which regressors the effects and the earlier regressors explain in full."""
    return dependent_columns(_within(x, codes)[0])


def dependent_columns(x: np.ndarray) -> np.ndarray:
    """Those that the earlier ones span, among columns whose entries are of order 1 at most."""
    short, kept = np.linalg.qr(x, mode="r") / np.sqrt(len(x)), np.zeros(x.shape[1], bool)
    for at, column in enumerate(short.T):
        own = column - short[:, kept] @ np.linalg.lstsq(short[:, kept], column)[0]
        kept[at] = np.linalg.norm(own) >= NO_VARIATION
    return ~kept


def _within(x: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the effects leave of each regressor, over its largest value, and that value."""
    import_pyfixest()
    from pyfixest.core.demean import demean_within

    size = np.abs(x).max(axis=0).clip(min=1e-300)
    dense = np.column_stack([pd.factorize(column)[0] for column in codes.T]).astype(np.uint32)
    within, converged, _ = demean_within(
        x / size, dense, np.ones(len(x)), tol=1e-12, maxiter=10_000
    )
    if not converged:
        raise ConvergenceError("The regression's fixed effects did not converge.")
    return within, size


def _variation(x: np.ndarray, codes: np.ndarray, names: Sequence[Any]) -> np.ndarray:
    """The spread that the effects leave in each regressor, which must have some of its own."""
    if len(x) <= x.shape[1]:
        raise _too_few()
    within, size = _within(x, codes)
    if (flat := dependent_columns(within)).any():
        raise InputError(
            f"The effect of {first_few(np.asarray(names)[flat])} cannot be estimated: it does not "
            "vary once the fixed effects and any other regressors are removed. Add observations."
        )
    return size * within.std(axis=0)


def _too_few() -> InputError:
    return InputError("There are too few observations for a regression with these fixed effects.")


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
