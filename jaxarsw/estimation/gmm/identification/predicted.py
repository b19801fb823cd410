"""Instruments that the model predicts from a change in travel times.

A residual is the change in productivity or amenity, less a strength times the change in log density
nearby. So the best instruments are what can be foreseen of that change and of its slope in the
decay, and predictions at a few decays span both. They use nothing of the later city but its travel
times and which blocks it still has, so no later shock to fundamentals can enter them.
"""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from ....city.data import City, Shock
from ....city.equilibrium import counterfactual
from ....city.inversion import invert
from ....city.params import Params
from ....errors import ConvergenceError, DataNotice, InputError
from ....numerics.arrays import safe_log
from ....numerics.kernels.costs import Lazy
from ..inputs import Episode
from ..nearby import sums_at_rates
from ..sums import Period
from .instruments import SIDES, text_ids

# Per minute. They are the same for every start, so that a poor start costs no precision.
DECAYS = np.array([0.03, 0.1, 0.3, 0.9])
_NO_CHANGE = 1e-8


def predicted_changes(
    episode: Episode, name: str, start: Params, own_block: bool
) -> dict[str, pd.DataFrame]:
    """For each side, the change in log density near each earlier block, at each of the decays."""
    before = episode.before
    minutes, remains = _later_minutes(before, episode.after, name)
    # Without spillovers the equilibrium is unique, so the prediction can neither tip nor fail.
    params = start.replace(lambda_=0.0, eta=0.0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataNotice)
            shock = Shock(1.0 * remains, 1.0 * remains, travel_time=minutes, check_times=False)
            new = counterfactual(invert(before, params), shock)
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"{name}: the instruments cannot be predicted. {error}") from None
    old = Period.of(before, own_block)
    later = dataclasses.replace(
        old, workers=new.workers, residents=new.residents, travel_time=minutes
    )
    change = _log_nearby(later) - _log_nearby(old)
    if np.ptp(change[..., remains], axis=-1).max() < _NO_CHANGE:
        raise InputError(
            f"{name}: the travel times are the same before and after, so the model predicts no "
            "change. Give the later city its own travel times, or use other instruments."
        )
    names = [f"predicted at a decay of {rate:g}" for rate in DECAYS]
    return {
        side: pd.DataFrame(change[:, at].T, text_ids(before), names)
        for at, side in enumerate(SIDES)
    }


def _log_nearby(period: Period) -> Any:
    """By decay, side and block."""
    rows = np.arange(len(period.area))
    return safe_log(
        np.asarray(sums_at_rates(period, rows, period.densities(), DECAYS, rough=False))
    )


def _later_minutes(before: City, after: City, name: str) -> tuple[Any, np.ndarray]:
    """The later travel times in the order of the earlier blocks, and which of those remain."""
    place = text_ids(after).get_indexer(text_ids(before))
    remains = place >= 0
    if np.array_equal(place, np.arange(after.size)):
        return Period.of(after, False).travel_time, remains
    if any(isinstance(city.travel_time, Lazy) for city in (before, after)):
        raise InputError(
            f"{name}: to predict instruments, give both cities the same blocks in the same order, "
            "or their travel times as plain matrices."
        )
    minutes, kept = np.array(before.travel_time, float), place[remains]
    minutes[np.ix_(remains, remains)] = np.asarray(after.travel_time)[np.ix_(kept, kept)]
    return jax.device_put(minutes), remains
