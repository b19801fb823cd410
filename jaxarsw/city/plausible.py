"""Signs that times or commuters are not what was meant. Times are judged by a sample of rows.

A sign is returned as a sentence, or as "". The caller knows the option that settles it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import is_traced
from ..numerics.compiling.programs import is_outside_trace, program
from ..numerics.kernels.costs import Computed, Costs, Lazy, OnHost, Sparse, take_rows
from .checks import Ids, pair_name
from .params import Params

PER_MINUTE = {"seconds": 60, "minutes": 1, "hours": 1 / 60, "hundredths": 100}

NO_STAYERS = (
    "nobody works in the zone where they live. Many tables list only those who leave their zone, "
    "and the model needs those who stay too."
)

_MEDIAN = (2, 180)  # minutes
_MADE_UP = (1, 400)  # an array may also be an experiment, or a whole country
_LONG_COMMUTE = 120
_KMH = (2, 300)  # as the crow flies, from door to door
_LARGEST_CHANGE = 20  # of the median time. Units differ by 60 or more.
_MOSTLY = 0.6
_PAIRS = 2**20
_computed_rows = program(take_rows)
_SAME_PLACE = 2  # minutes, which rounding can account for

Times = np.ndarray | Costs
Coordinates = Sequence[ArrayLike | None] | np.ndarray | None  # x and y, in metres


class Sample(NamedTuple):
    """Some rows of a matrix. `between` has NaN in place of their `own` times."""

    times: Times
    rows: np.ndarray
    between: np.ndarray
    own: np.ndarray
    timed: np.ndarray  # where `between` is positive and finite

    @classmethod
    def of(cls, times: Times, rows: np.ndarray | None = None) -> "Sample":
        size = times.shape[0]
        rows = np.arange(0, size, -(-(size**2) // _PAIRS)) if rows is None else rows
        if isinstance(times, Sparse):
            homes, works, values = map(np.asarray, (times.rows, times.columns, times.values))
            between, listed = np.full((len(rows), size), np.inf), np.isin(homes, rows)
            between[np.searchsorted(rows, homes[listed]), works[listed]] = values[listed]
        elif isinstance(times, Computed):
            between = np.array(_computed_rows(times, rows))
        else:
            stored = times.matrix.array if isinstance(times, OnHost) else np.asarray(times)
            between = np.asarray(stored[rows], float)
        own = between[np.arange(len(rows)), rows]
        between[np.arange(len(rows)), rows] = np.nan
        return cls(times, rows, between, own, (between > 0) & (between < np.inf))


def can_sample(times: object) -> bool:
    if isinstance(times, Computed):
        return is_outside_trace() and times.points.ndim == 2
    is_stored = isinstance(times, Sparse | OnHost) or not isinstance(times, Lazy)
    return is_stored and len(getattr(times, "shape", ())) == 2 and not is_traced(times)


def other_unit(sample: Sample, xy: Coordinates) -> tuple[str, dict[str, float]]:
    """With the median in minutes under each unit that would be plausible."""
    times = sample.between[sample.timed]
    if not len(times):
        return "", {}
    median, speed = float(np.median(times)), median_speed(sample, xy)
    is_usual = _within(median, _MEDIAN) and not speed > _KMH[1]
    is_whole = median < _MEDIAN[0] and not (times % 1).any()  # hours have fractions
    if is_usual or is_whole or _within(speed, _KMH):
        return "", {}
    fitting = {
        unit: median / size
        for unit, size in PER_MINUTE.items()
        if size != 1 and (_within(median / size, _MEDIAN) or _within(speed * size, _KMH))
    }
    if _within(median, _MEDIAN) and not fitting:  # the coordinates are no metres
        return "", {}
    pace = f", at {speed:,.3g} km/h" if np.isfinite(speed) else ""
    return f"the median time is {median:,.2f}{pace}, which is implausible for minutes.", fitting


def are_commutes(sample: Sample, commuters: np.ndarray) -> bool:
    """Whether those who leave their zone take a usual time, however far apart most zones are."""
    used = sample.timed & (commuters > 0)
    times, weights = sample.between[used], commuters[used]
    is_usual = (times >= _MEDIAN[0]) & (times <= _LONG_COMMUTE)
    return bool(weights[is_usual].sum() > weights.sum() / 2)


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] <= value <= limits[1]


def median_speed(sample: Sample, xy: Coordinates) -> float:
    if xy is None or xy[0] is None or xy[1] is None or is_traced(tuple(xy)):
        return np.nan
    x, y = (np.asarray(each, float) for each in xy)
    with np.errstate(all="ignore"):
        speeds = 0.06 * np.hypot(x[sample.rows, None] - x, y[sample.rows, None] - y)
        speeds /= sample.between
    speeds = speeds[sample.timed & np.isfinite(speeds)]
    return float(np.median(speeds)) if len(speeds) else np.nan


def false_zeros(sample: Sample, ids: Ids) -> str:
    """Blocks that really are 0 minutes apart are as far as each other from all the rest."""
    if not (sample.between == 0).any() or not (sample.timed.any() or sample.own.any()):
        return ""
    zeros = np.argwhere(sample.between == 0)
    zeros = zeros[:: 1 + len(zeros) // len(sample.rows)]
    others = Sample.of(sample.times, np.unique(zeros[:, 1]))
    timed, others_timed = sample.timed, others.timed
    for at, work in zeros:
        other = np.searchsorted(others.rows, work)
        both = timed[at] & others_timed[other]
        first, second = sample.between[at, both], others.between[other, both]
        if not both.any() or np.median(np.abs(first - second) - first / 20) > _SAME_PLACE:
            return (
                f"the trip {pair_name(ids, sample.rows[at], work)} takes 0 minutes, "
                "though their other times show that they are not neighbours."
            )
    return ""


def median_ratio(new: Sample, old: Sample, listed: np.ndarray | bool = True) -> float:
    both = new.timed & old.timed & listed
    if 2 * np.count_nonzero(both & (new.between == old.between)) > np.count_nonzero(both):
        return 1.0  # most changes leave most times alone, and a median is slow
    return float(np.median(new.between[both] / old.between[both])) if both.any() else 1.0


def other_scale(ratio: float) -> str:
    if _within(ratio, (1 / _LARGEST_CHANGE, _LARGEST_CHANGE)):
        return ""
    return f"the new times are typically {ratio:,.3g} times the old ones, as if in another unit."


def lost_pairs(new: Sample, old: Sample, absent: np.ndarray | bool, ids: Ids) -> str:
    """Whether the new times seem to list only the changes. `absent` picks the pairs left empty."""
    reached = np.isfinite(old.between)
    lost = np.isinf(new.between) & reached
    if (new.between == old.between)[reached].any():  # then a written infinity is a closure
        lost &= absent
    if not lost.any():
        return ""
    share = lost.sum() / reached.sum()
    # A few long trips may just have passed a router's limit.
    if share < 0.02 and old.between[lost].min() > np.median(old.between[reached]):
        return ""
    at, work = np.argwhere(lost)[0]
    return (
        f"{100 * share:.3g}% of the pairs that have an old time have no new one, such as "
        f"the trip {pair_name(ids, old.rows[at], work)}."
    )


def other_diagonal(new: Sample, old: Sample, only_alone: bool = False) -> str:
    """Whether the times within zones moved by themselves, or to or from 0, as by another rule."""
    known = np.isfinite(new.own + old.own)
    before, after = old.own[known], new.own[known]
    is_changed = ~np.isclose(after, before, 0.02, 0.01)
    if not is_changed.any():
        return ""
    both = np.isfinite(new.between + old.between)
    if not both.any():
        return ""
    shift = new.between[both] - old.between[both]
    if np.allclose(after - before, np.median(shift), 0.02, 0.01):
        return ""
    is_alone = is_changed.mean() > 0.5 > (np.abs(shift) > 0.02 * old.between[both]).mean()
    zeros_differ = before.any() != after.any()
    if not (is_alone or (zeros_differ and not only_alone)):
        return ""
    return (
        f"the time within a zone averages {after.mean():.3g} minutes in the new times and "
        f"{before.mean():.3g} in the old, as if they followed different rules."
    )


def lacks_stayers(flows: Any) -> bool:
    """Of a matrix of commuters: whether some could work where they live, and none do."""
    return bool((flows.sum(axis=0) * flows.sum(axis=1)).any() and not flows.diagonal().any())


def doubt_of(times: Times, ids: Ids, xy: Coordinates) -> str:
    """What is plainly amiss in the array of a `City`, and how to mend it."""
    if not can_sample(times):
        return ""
    sample = Sample.of(times)
    doubt = false_zeros(sample, ids)
    if doubt:
        return f"{doubt} {_INFINITY}"
    if not sample.timed.any() or _within(np.median(sample.between[sample.timed]), _MADE_UP):
        return ""
    doubt, fitting = other_unit(sample, xy)
    return f"{doubt} {_CONVERT} {_INFINITY}" if fitting else ""


def check_times(city: object, params: Params) -> None:
    """Berlin's nu is for minutes. Whoever states another may have chosen it for other times."""
    if not is_traced(params.nu) and params.nu == Params().nu:
        _refuse("travel_time", getattr(city, "_doubt", ""), "City")


def absent_pairs(given: Any) -> np.ndarray | bool:
    """Which of the sample's pairs an array leaves without a time, or True if it is sparse."""
    if isinstance(given, Computed):
        return False
    if isinstance(given, Lazy) or hasattr(given, "tocoo") or np.ma.is_masked(given):
        return True
    return np.isnan(Sample.of(np.asarray(given)).between)


def check_new_times(
    times: Times | None, absent: np.ndarray | bool, before: Times, ids: Ids
) -> None:
    """For the array of a `Shock`, against the baseline's."""
    if times is None or not (can_sample(times) and can_sample(before)):
        return
    new, old, name = Sample.of(times), Sample.of(before), "The shock's travel_time"
    zeros = false_zeros(new, ids) if ((new.between == 0) & (old.between > 0)).any() else ""
    # In an array, infinity is written on purpose, unless little else is left.
    is_mostly_lost = np.isinf(new.between)[old.timed].sum() > _MOSTLY * old.timed.sum()
    has_gaps = is_mostly_lost or (absent & old.timed).any()
    lost = lost_pairs(new, old, absent, ids) if has_gaps else ""
    for doubt, fix in (
        (lost, "Give the pairs that do not change their old times."),
        (zeros, _INFINITY),
        (other_scale(median_ratio(new, old)), _CONVERT),
        (other_diagonal(new, old, only_alone=True), "Copy the old diagonal."),
    ):
        _refuse(name, doubt and f"{doubt} {fix}", "Shock")


_INFINITY = "Use inf for a pair that cannot be reached."
_CONVERT = "Convert seconds or hours to minutes."


def _refuse(name: str, doubt: str, maker: str) -> None:
    if doubt:
        raise InputError(
            f"{name}: {doubt} If the times are as you mean them, give "
            f"{maker}(..., check_times=False)."
        )
