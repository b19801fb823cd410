"""Fit a logit to observed commuters by mode. Arrays are by mode, home and workplace."""

from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError

# The constants of homes and workplaces have a standard normal prior. Without it, a zone where
# nobody takes a mode would never take it, whatever was built.
_OF_ZONES, _OF_OTHERS = 1.0, 1e-6
_CLOSE_ENOUGH = 1e-3  # in standard errors


class Logit(NamedTuple):
    """A mode's utility is its constant at the home, plus that at work, less slope × minutes."""

    slope: float
    standard_error: float | None  # of a slope that was estimated
    at_home: np.ndarray
    at_work: np.ndarray

    def shares(self, minutes: np.ndarray) -> np.ndarray:
        """All 0 for a pair that no mode reaches."""
        constants = self.at_home[:, :, None] + self.at_work[:, None]
        return np.exp(_log_shares(constants - self.slope * _finite(minutes), np.isfinite(minutes)))


def fitted_logit(minutes: np.ndarray, riders: np.ndarray, slope: float | None) -> Logit:
    """By maximum likelihood. The slope is estimated if it is None."""
    from scipy.optimize import minimize  # slow to import
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import LinearOperator, cg

    count, size = riders.shape[:2]
    homes, works = np.nonzero(riders.sum(axis=0))
    riders, minutes = riders[:, homes, works], minutes[:, homes, works]
    people, reaches = riders.sum(axis=0), np.isfinite(minutes)
    saved = np.where(reaches, minutes.min(axis=0) - minutes, 0)

    # The unknowns are the slope, and each mode's constants: its own, by home and by workplace.
    first = 1 + (2 * size + 1) * np.arange(count)[:, None] + 0 * homes
    columns = np.stack([0 * first, first, first + 1 + homes, first + 1 + size + works])
    rows = np.broadcast_to(np.arange(riders.size).reshape(riders.shape), columns.shape)
    entries = np.stack([saved * (slope is None), *np.ones((3, *saved.shape))])
    prior = np.append(_OF_OTHERS, np.tile([_OF_OTHERS, *[_OF_ZONES] * (2 * size)], count))
    where, shape = (rows.ravel(), columns.ravel()), (riders.size, len(prior))
    design = coo_array((entries.ravel(), where), shape).tocsr()
    unit = (design.power(2).T @ riders.ravel() + prior) ** -0.5  # about a standard error
    design, prior = design.multiply(unit).tocsr(), prior * unit**2
    latest: dict[bytes, np.ndarray] = {}

    def misfit(at: np.ndarray) -> tuple[float, np.ndarray]:
        utilities = (design @ at).reshape(riders.shape) + (slope or 0) * saved
        logs = _log_shares(utilities, reaches)
        latest.clear()
        shares = latest[at.tobytes()] = np.exp(logs)
        gradient = design.T @ (people * shares - riders).ravel() + prior * at
        return prior @ at**2 / 2 - np.sum(riders * _finite(logs)), gradient

    def curvature(at: np.ndarray, step: np.ndarray) -> np.ndarray:
        if at.tobytes() not in latest:
            misfit(at)
        shares, moves = latest[at.tobytes()], (design @ step).reshape(riders.shape)
        moves -= np.sum(shares * moves, axis=0)
        return design.T @ (people * shares * moves).ravel() + prior * step

    options = {"gtol": 1e-7, "initial_trust_radius": people.sum() ** 0.5, "max_trust_radius": 1e12}
    how = {"method": "trust-ncg", "jac": True, "hessp": curvature, "options": options}
    found = minimize(misfit, 0 * prior, **how)
    if not np.abs(found.jac).max() < _CLOSE_ENOUGH:
        raise ConvergenceError(
            "The logit of modes could not be fitted to the commuters. Check that each mode's "
            "times are minutes, and that its flows count people."
        )
    error = None
    if slope is None:
        hessian = LinearOperator((len(prior),) * 2, lambda step: curvature(found.x, step))
        variance, failed = cg(hessian, 1.0 * (np.arange(len(prior)) == 0))
        slope, error = unit[0] * found.x[0], np.inf if failed else unit[0] * variance[0] ** 0.5
    own, at_home, at_work = np.split((unit * found.x)[1:].reshape(count, -1), [1, 1 + size], axis=1)
    return Logit(slope, error, own + at_home, at_work)


def with_shares(
    logit: Logit, minutes: np.ndarray, commuters: np.ndarray, wanted: np.ndarray
) -> Logit | None:
    """With constants at which each mode has its `wanted` share of these commuters, if any do."""
    weights = commuters.ravel() / commuters.sum()
    for _ in range(100):
        shares = logit.shares(minutes).reshape(len(wanted), -1)
        totals = shares @ weights
        if np.abs(totals / wanted - 1).max() < 1e-11:
            return logit
        slopes = np.diag(totals) - (shares * weights) @ shares.T
        step = np.linalg.lstsq(slopes, wanted - totals, rcond=1e-12)[0]
        logit = logit._replace(at_home=logit.at_home + step[:, None] / max(1, np.abs(step).max()))
    return None


def _log_shares(utilities: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    utilities = np.where(reaches, utilities, -np.inf)
    return utilities - _finite(np.logaddexp.reduce(utilities))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
