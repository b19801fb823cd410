"""The weight of observed commuters, chosen by cross-validation over commuters."""

from collections.abc import Callable

import numpy as np

from ...advice import option
from ...errors import InputError, notice
from ...numerics.arrays import is_traced
from ..data import City
from ..pairs import Pairs, costs_at
from ..params import Params
from ..wages import REACH, Wages

FOLDS, _SEED = 5, 0


def cross_validated_weight(
    flows: Pairs, city: City, params: Params, fit: Callable[[np.ndarray, np.ndarray], Wages]
) -> float:
    """The mix of observed and fitted commuters that best predicts commuters who are held out.

    `fit` clears the commuting market for given workers and residents. It is run again without
    each fold, since the fitted model would otherwise have seen the people whom it predicts.
    """
    if is_traced((flows, city, params)):
        raise InputError(
            'flow_weight="cv" cannot be used under jit, grad or vmap. Run it once outside, and '
            'pass the number in base.summary()["flow_weight"].'
        )
    pairs, nu = flows.to_scipy(), float(params.nu)
    home, work, counts = pairs.row, pairs.col, _people(pairs.data)
    minutes = np.asarray(costs_at(city.travel_time, home, work))
    if not (minutes < REACH / nu).all():
        return 1.0  # the inversion refuses these flows, and names the pairs
    rng, left, scored = np.random.default_rng(_SEED), counts, []
    for fold in range(FOLDS):
        held = rng.binomial(left, 1 / (FOLDS - fold))
        left, kept = left - held, counts - held
        workers, residents = (np.bincount(end, kept, city.size) for end in (work, home))
        # No weight can predict a commuter whose home or workplace is otherwise empty.
        if not (at := np.flatnonzero((held > 0) & (residents[home] * workers[work] > 0))).size:
            continue
        wages = fit(workers, residents)
        log_access, log_omega = np.asarray(wages.log_access), np.asarray(wages.log_omega)
        log_shares = log_omega[work[at]] - nu * minutes[at] - log_access[home[at]]
        scored.append([held[at], kept[at], residents[home[at]] * np.exp(log_shares)])
    if not scored:
        raise InputError(
            f"There are too few commuters to cross-validate. Give {option('flow_weight')} a number."
        )
    weight = most_likely_weight(*np.concatenate(scored, axis=1))
    notice(
        f"Cross-validation over {counts.sum():,} commuters gives the observed flows a weight of "
        f"{weight:.3g}, and the fitted ones the rest."
    )
    return weight


def most_likely_weight(held: np.ndarray, observed: np.ndarray, fitted: np.ndarray) -> float:
    """The w that maximises the sum of held * log(w observed + (1 − w) fitted), which is concave."""
    from scipy.optimize import brentq  # slow to import

    def slope(weight: float) -> float:
        mix = weight * observed + (1 - weight) * fitted
        return float(held @ ((observed - fitted) / np.maximum(mix, 1e-200)))

    if slope(0) <= 0:
        return 0.0
    return 1.0 if slope(1) >= 0 else float(brentq(slope, 0, 1, xtol=1e-9, maxiter=500))


def _people(flows: np.ndarray) -> np.ndarray:
    counts = np.rint(flows)
    if not np.allclose(flows, counts, rtol=1e-9, atol=0):
        raise InputError(
            f"{option('flow_weight', 'cv')} holds out people, so flows must be whole numbers of "
            "them, not shares or weighted counts. Give the counts of the sample, or give "
            f"{option('flow_weight')} a number."
        )
    return counts.astype(np.int64)
