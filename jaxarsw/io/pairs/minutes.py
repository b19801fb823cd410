"""Travel times, and the rules for those that are absent or cannot be meant."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...advice import option
from ...city.data import City
from ...city.minutes import whole_matrix
from ...errors import InputError, first_few, notice
from ...numerics import memory
from ...numerics.kernels.costs import OnHost
from ...numerics.names import plain_names
from ...transport.within_zone import minutes_from_area
from .long import Long
from .long_columns import TIME_COLUMNS
from .matrix import Matrix, Progress, as_stored, positions, strips
from .options import AS_WRITTEN, PER_MINUTE, TimeOptions
from .read import read_pairs
from .sources import PairSource, Request, open_pairs
from .waypoints import check_waypoints

# The last is what 32-bit floats make of the one before it.
UNREACHABLE_CODES = (999_999, 1_000_000, 2_147_483_647, 2_147_483_648)
PLAUSIBLE_MEDIAN = (2, 180)
_DAY = 24 * 60
_ABSENT = "absent or empty"


def read_travel_times(
    source: PairSource,
    ids: Sequence[str],
    baseline: np.ndarray | None = None,
    options: TimeOptions = AS_WRITTEN,
    progress: Progress = None,
    area: np.ndarray | None = None,
    xy: Any = None,
) -> np.ndarray:
    """Minutes from each home (rows) to each workplace in the order of `ids`; inf if unreachable.

    `baseline` is the matrix that this one replaces, if any. It supplies the absent own times, and
    all of them under the rule "area". Without a baseline, that rule uses the blocks' `area`.
    `xy` are the blocks' x and y, against which a router's own points are checked.
    A large .npy file that needs no change is returned mapped from the disk.
    """
    with open_pairs(source, Request(TIME_COLUMNS, ids, options, progress)) as found:
        name = found.source
        if isinstance(found, Matrix) and _can_stream(found, len(ids), options):
            positions(found, ids)
            minutes = found.values
            notice(f"{name} is too large to hold, and is streamed from the disk.")
        else:
            minutes = read_pairs(found, ids, options, progress)
            if isinstance(found, Matrix) and found.waypoints:
                check_waypoints(found.waypoints, ids, xy, name)
            to_minutes(minutes, found, options)
            if options.within_zone == "given":
                _fill_own_times(minutes, ids, baseline, name)
            elif baseline is None:
                set_own_times(minutes, area, name)
            else:
                # Finding the pace again would add a small shock to every zone.
                np.fill_diagonal(minutes, baseline.diagonal())
                notice(f"{name}: the time within each zone stays as it is in the baseline.")
    question(minutes, name, unit_of(found, options))
    if baseline is not None:
        if minutes.diagonal().any() != baseline.diagonal().any():
            notice(
                f"{name}: the time within every zone is 0 in only one of the old and the new "
                "times, which is itself a shock. To treat both alike, read both with "
                f"{option('within_zone', 'area')}."
            )
        both = zip(strips(minutes), strips(baseline), strict=True)
        if lost := sum(np.count_nonzero(np.isinf(a) > np.isinf(b)) for (_, a), (_, b) in both):
            notice(
                f"{name}: {lost:,} pairs that could be reached no longer can. This file replaces "
                "the whole matrix, so it must list the unchanged pairs too."
            )
    return minutes


def times_of(baseline: City, ids: Sequence[str]) -> np.ndarray:
    """The matrix that new times for these blocks replace."""
    if not isinstance(baseline, City) or plain_names(baseline.index) != plain_names(ids):
        raise InputError("baseline must be a City with the same blocks, in the same order.")
    times = baseline.travel_time  # too large a file is still on the disk
    return times.matrix.array if isinstance(times, OnHost) else np.asarray(whole_matrix(times))


def _can_stream(matrix: Matrix, size: int, options: TimeOptions) -> bool:
    """Whether `City` would leave this matrix where it is, and reading would change nothing."""
    values = matrix.values
    if not isinstance(values, np.memmap) or memory.can_hold(8 * size**2):
        return False
    if matrix.shape != (size, size):
        return True  # to be refused for its shape
    plain = TimeOptions(unit=options.unit, workplaces_in_rows=matrix.by_column)
    if options != plain or options.unit not in (None, "minutes"):
        return False
    return all(
        rows.min() >= 0 and not (rows.max() > _DAY and np.isin(rows, UNREACHABLE_CODES).any())
        for _, rows in strips(values)
    )


def unit_of(found: Long | Matrix, options: TimeOptions) -> str:
    return options.unit or found.unit or "minutes"


def _spelt(unit: str) -> str:
    return f"{unit} of a minute" if unit == "hundredths" else unit


def to_minutes(times: np.ndarray, found: Long | Matrix, options: TimeOptions) -> None:
    """In place: one way, and inf for unreachable pairs. Absent own times are left NaN."""
    declared = as_stored(options.unreachable, getattr(found, "missing", None))
    # No block is cut off from itself by a code such as 0.
    own = np.where(np.isin(times.diagonal(), declared), np.nan, times.diagonal())
    np.fill_diagonal(times, np.nan_to_num(own, posinf=np.inf))
    unit = unit_of(found, options)
    if found.unit not in (None, unit):
        notice(
            f"{found.source} is in {found.unit} by its own account, but is read in "
            f"{_spelt(unit)} because of {option('unit', unit)}."
        )
    divisor = (1 + options.round_trip) * PER_MINUTE[unit]
    causes: Counter[str] = Counter()
    for rows, strip in strips(times):
        if declared or not strip.max() < min(UNREACHABLE_CODES):
            causes["infinite"] += int(np.count_nonzero(np.isinf(strip)))
            for code in (np.nan, *dict.fromkeys([*UNREACHABLE_CODES, *declared])):
                coded = np.isnan(strip) if np.isnan(code) else strip == code
                np.fill_diagonal(coded[:, rows], coded.diagonal(rows.start) & ~np.isnan(own[rows]))
                if count := int(np.count_nonzero(coded)):
                    causes[_ABSENT if np.isnan(code) else f"coded {code:.10g}"] += count
                    np.putmask(strip, coded, np.inf)
        if divisor != 1:
            strip /= divisor
    absent = np.flatnonzero(np.isnan(own))
    times[absent, absent] = np.nan
    if causes[_ABSENT] + len(absent) == times.size:
        raise InputError(f"{found.source} holds no travel time: every value is missing.")
    if unit != "minutes" or options.round_trip:
        kind = f"{'round trips' if options.round_trip else 'times'} in {_spelt(unit)}"
        notice(f"{found.source}: {kind} are converted to minutes one way.")
    if total := causes.total():
        detail = ", ".join(f"{count:,} {cause}" for cause, count in sorted(causes.items()) if count)
        notice(f"{found.source}: {total:,} of {times.size:,} pairs are unreachable ({detail}).")


def set_own_times(minutes: np.ndarray, area: np.ndarray | None, source: str) -> None:
    """In place: the time within each zone from its area, in place of any that was given."""
    if area is None:
        notice("The blocks have no areas, so the times within them are those of equal zones.")
    own = minutes_from_area(minutes, np.ones(len(minutes)) if area is None else np.asarray(area))
    given = np.count_nonzero(minutes.diagonal() > 0)
    np.fill_diagonal(minutes, own)
    span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (own.min(), own.max())))
    notice(
        f"{source}: the time within each zone is set from its area, at the pace of trips between "
        f"neighbouring zones: {span} minutes."
        + f" This replaces {given:,} times that were given."
        * bool(given)
    )


def _fill_own_times(
    minutes: np.ndarray, ids: Sequence[str], baseline: np.ndarray | None, source: str
) -> None:
    if len(absent := np.flatnonzero(np.isnan(minutes.diagonal()))):
        minutes[absent, absent] = 0 if baseline is None else baseline[absent, absent]
        notice(
            f"{source}: no time within the block itself for {len(absent):,} of {len(ids):,} blocks "
            f"({first_few(ids[at] for at in absent.tolist())}). It is taken as "
            + (
                f"0 minutes, unless you give {option('within_zone', 'area')}."
                if baseline is None
                else "unchanged."
            )
        )


def question(minutes: np.ndarray, source: str, unit: str) -> None:
    """Point out what is legal, but more often a mistake. The file was read in `unit`."""
    if cut := np.count_nonzero(np.isinf(minutes.diagonal())):
        notice(
            f"{source}: {cut:,} blocks cannot be reached from themselves, so nobody works where "
            "they live. If that is not meant, leave those cells empty."
        )
    stride = 1 + minutes.size // 1_000_000  # a sample is enough for a unit
    samples, zeros, longest, both_ways = [], 0, 0.0, False
    for rows, strip in strips(minutes):
        between = np.isfinite(strip)
        np.fill_diagonal(between[:, rows], False)
        times = strip[between]
        samples.append(times[::stride].copy())
        zeros += int(np.count_nonzero(times == 0))
        longest = max(longest, times.max(initial=0))
        both_ways = both_ways or (between & np.isfinite(minutes[:, rows]).T).any()
    if not len(sample := np.concatenate(samples)):
        return
    if not both_ways:
        notice(f"{source}: no pair has a time in both directions. The way back is not filled in.")
    if zeros:
        notice(
            f"{source}: {zeros:,} pairs of different blocks are 0 minutes apart. "
            f"If 0 means unreachable, give it as the option {option('unreachable')}."
        )
    low, high = PLAUSIBLE_MEDIAN
    if not low <= (median := np.median(sample)) <= high:
        medians = {other: median * PER_MINUTE[unit] / size for other, size in PER_MINUTE.items()}
        offers = "".join(
            f" If the times are {_spelt(other)}, it is {value:.3g} minutes: give "
            f"{option('unit', other)}."
            for other, value in medians.items()
            if low <= value <= high
        )
        notice(
            f"{source}: the median time is {median:,.2f}, which is implausible for minutes one "
            f"way.{offers} If the times include a code for no connection, give it as "
            f"{option('unreachable')}."
        )
    elif longest > _DAY:
        notice(
            f"{source}: the longest time is {longest:,.10g} minutes. If it is a code for no "
            f"connection, give it as the option {option('unreachable')}, as the file writes it."
        )
