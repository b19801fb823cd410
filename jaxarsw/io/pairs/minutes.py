"""Travel times, and the rules for those that are absent or cannot be meant."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ...advice import option
from ...city import plausible
from ...city.data import City
from ...city.minutes import whole_matrix
from ...city.plausible import PER_MINUTE, Sample, lost_pairs
from ...errors import InputError, complain, first_few, notice
from ...inputs.names import plain_names
from ...numerics import memory
from ...numerics.kernels.costs import OnHost
from ...transport.within_zone import minutes_from_area
from .long import TIME_COLUMNS, Long
from .matrix import Matrix, Progress, as_stored, positions, strips
from .options import AS_WRITTEN, LIKE_THE_OLD, NewTimes, TimeOptions
from .routers import XY, check_waypoints
from .sources import CORNER, PairSource, Request, may_be_first_format, open_pairs, read_pairs

# The last is what 32-bit floats make of the one before it.
UNREACHABLE_CODES = (999_999, 1_000_000, 2_147_483_647, 2_147_483_648)
_ABSENT = "absent or empty"

DAY = 24 * 60


def read_travel_times(
    source: PairSource,
    ids: Sequence[str],
    baseline: np.ndarray | None = None,
    options: TimeOptions = AS_WRITTEN,
    progress: Progress = None,
    area: np.ndarray | None = None,
    xy: XY = None,
    new: NewTimes = LIKE_THE_OLD,
) -> np.ndarray:
    """Minutes from each home (rows) to each workplace in the order of `ids`; inf if unreachable.

    `baseline` is the matrix that this one replaces, if any, and `new` says how the two differ. It
    supplies the absent own times, and all of them under the rule "area". Without a baseline, that
    rule uses the blocks' `area`. `xy` are the blocks' x and y, against which times are checked.
    A large .npy file that needs no change is returned mapped from the disk.
    """
    options, absent = new.over(options), np.zeros((), bool)
    request = Request(TIME_COLUMNS, ids, options, progress)
    with open_pairs(source, request) as found:
        name, options = found.source, options_for(source, found, options, baseline is not None)
        is_kept = "unchanged" in (new.new_absent, new.new_within_zone)
        if isinstance(found, Matrix) and not is_kept and _can_stream(found, len(ids), options):
            positions(found, ids)
            minutes = cast(np.ndarray, found.values)
            notice(f"{name} is too large to hold, and is streamed from the disk.")
        else:
            minutes = read_pairs(found, ids, options, progress, is_whole=baseline is None)
            if isinstance(found, Matrix) and found.waypoints:
                check_waypoints(found.waypoints, ids, xy, name, options.max_moved)
            if baseline is not None:
                absent = np.isnan(Sample.of(minutes).between)
            to_minutes(minutes, found, options, baseline if new.new_absent == "unchanged" else None)
            _settle_own_times(minutes, ids, baseline, area, options, new, name)
    times = Sample.of(minutes)
    if baseline is None:
        check_pairs(times, ids, found, options)
        check_unit(times, xy, found, options)
        return minutes
    old = Sample.of(baseline)
    doubt = new.new_absent is None and lost_pairs(times, old, absent, tuple(ids))
    if doubt:
        complain(
            f"{name}: {doubt} If the file lists only the pairs that change, give "
            f"{option('new_absent', 'unchanged')}. If the others can no longer be reached, give "
            f"{option('new_absent', 'unreachable')}."
        )
    if ((times.between == 0) & (old.between > 0)).any():
        check_pairs(times, ids, found, replace(options, symmetric=False))
    check_against(times, old, ~absent, found, options, new)
    return minutes


def options_for(
    source: PairSource, found: Long | Matrix, options: TimeOptions, is_new: bool = False
) -> TimeOptions:
    """The options describe the user's own files, and not a matrix that describes itself."""
    if found.is_ours:
        if options.converts:
            notice(f"{found.source} says that it holds minutes one way, by home, and is read so.")
        unit = "minutes" if options.unit == "minutes" else None
        return TimeOptions(unit=unit, within_zone=options.within_zone)
    if options.converts and may_be_first_format(source):
        plain = {"unit": "minutes", "round_trip": False, "workplaces_in_rows": False}
        used = (
            name for name, value in plain.items() if getattr(options, name) not in (None, value)
        )
        undone = " and ".join(option("new_" * is_new + name, plain[name]) for name in used)
        raise InputError(
            f"{source} would be converted, but the summary.json beside it says that traveltimes "
            f"wrote it, in minutes one way. If so, give {undone}, or write {CORNER} in its first "
            "cell. If it is your own, move it to another folder."
        )
    return options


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
    if options.round_trip or options.symmetric or options.unit not in (None, "minutes"):
        return False
    is_coded = bool(as_stored(options.unreachable))
    if is_coded or options.is_turned != matrix.by_column or options.within_zone != "given":
        return False
    return all(
        rows.min() >= 0 and not (rows.max() > DAY and np.isin(rows, UNREACHABLE_CODES).any())
        for _, rows in strips(values)
    )


def to_minutes(
    times: np.ndarray, found: Long | Matrix, options: TimeOptions, old: np.ndarray | None = None
) -> None:
    """In place: one way, and inf for unreachable pairs. Absent own times are left NaN.

    With `old`, the pairs that have no time keep theirs from there.
    """
    declared = as_stored(options.unreachable, found.missing)
    codes = list(dict.fromkeys([*UNREACHABLE_CODES, *declared]))
    # No block is cut off from itself by a code.
    absent = np.flatnonzero(np.isnan(times.diagonal()) | np.isin(times.diagonal(), codes))
    times[absent, absent] = 0
    unit = unit_of(found, options)
    if found.unit not in (None, unit):
        notice(
            f"{found.source} is in {found.unit} by its own account, but is read in "
            f"{spelt(unit)} because of {option('unit', unit)}."
        )
    divisor = (1 + options.round_trip) * PER_MINUTE[unit]
    causes: Counter[str] = Counter()
    for rows, strip in strips(times):
        if declared or not strip.max() < min(UNREACHABLE_CODES):
            causes["infinite"] += int(np.count_nonzero(np.isinf(strip)))
            causes[_ABSENT] += int(np.count_nonzero(np.isnan(strip)))
            for code in codes:
                coded = strip == code
                np.fill_diagonal(coded[:, rows], False)
                count = int(np.count_nonzero(coded))
                if count:
                    causes[f"coded {code:.10g}"] += count
                    np.putmask(strip, coded, np.inf)
        if divisor != 1:
            strip /= divisor
    if causes[_ABSENT] + len(absent) == times.size:
        raise InputError(f"{found.source} holds no travel time: every value is missing.")
    if unit != "minutes" or options.round_trip:
        kind = f"{'round trips' if options.round_trip else 'times'} in {spelt(unit)}"
        notice(f"{found.source}: {kind} are converted to minutes one way.")
    if causes.total():
        _fill_pairs(times, causes, bool(options.symmetric), old, found.source)
    times[absent, absent] = np.nan


def _fill_pairs(
    times: np.ndarray, causes: Counter[str], symmetric: bool, old: np.ndarray | None, source: str
) -> None:
    """Beside empty cells, a code or an infinity closes its pair. Without any, it stands for one."""
    for rows, strip in strips(times) if symmetric else ():
        np.fmin(strip, times[:, rows].T, out=strip, where=~np.isfinite(strip))
    is_gap, left = np.isnan if causes[_ABSENT] else np.isinf, 0
    for rows, strip in strips(times):
        if causes[_ABSENT] or old is not None:  # a mapped page is copied once it is written to
            np.copyto(strip, np.inf if old is None else old[rows], where=is_gap(strip))
        left += int(np.count_nonzero(np.isinf(strip)))
    detail = ", ".join(f"{count:,} {cause}" for cause, count in sorted(causes.items()) if count)
    if symmetric or old is not None:
        taken = " or else ".join(
            ["the way back"] * symmetric + ["the baseline"] * (old is not None)
        )
        notice(
            f"{source}: pairs with no time ({detail}) take that of {taken}. "
            f"{left:,} are unreachable."
        )
    else:
        notice(f"{source}: {left:,} of {times.size:,} pairs are unreachable ({detail}).")


def _settle_own_times(
    minutes: np.ndarray,
    ids: Sequence[str],
    baseline: np.ndarray | None,
    area: np.ndarray | None,
    options: TimeOptions,
    new: NewTimes,
    source: str,
) -> None:
    by_area = options.within_zone == "area" and new.new_within_zone != "given"
    if baseline is not None and (by_area or new.new_within_zone == "unchanged"):
        # Finding the pace again would add a small shock to every zone.
        np.fill_diagonal(minutes, baseline.diagonal())
        notice(f"{source}: the time within each zone stays as it is in the baseline.")
    elif by_area:
        set_own_times(minutes, area, source)
    else:
        _fill_own_times(minutes, ids, baseline, source)
    cut = np.count_nonzero(np.isinf(minutes.diagonal()))
    if cut:
        notice(
            f"{source}: {cut:,} blocks cannot be reached from themselves, so nobody works where "
            "they live. If that is not meant, leave those cells empty."
        )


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
    absent = np.flatnonzero(np.isnan(minutes.diagonal()))
    if len(absent):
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


def unit_of(found: Long | Matrix, options: TimeOptions) -> str:
    return options.unit or found.unit or "minutes"


def spelt(unit: str) -> str:
    return f"{unit} of a minute" if unit == "hundredths" else unit


def check_pairs(
    times: Sample, ids: Sequence[str], found: Long | Matrix, options: TimeOptions
) -> None:
    """Codes for no connection, and ways back."""
    name = found.source
    if found.is_ours:
        return
    doubt = options.unreachable is None and plausible.false_zeros(times, tuple(ids))
    if doubt:
        complain(
            f"{name}: {doubt} If 0 means no connection, give {option('unreachable', 0)}. If it is "
            f"a time, give {option('unreachable', 'none')}."
        )
    reached = np.isfinite(times.between[:, times.rows])
    # Trips from homes to other places, where the jobs are, need no way back.
    is_chained = (reached.any(axis=0) & reached.any(axis=1)).any()
    if options.symmetric is None and is_chained and not (reached & reached.T).any():
        complain(
            f"{name}: no pair has a time in both directions. If the way back takes as long, give "
            f"{option('symmetric', True)}. If there is none, give {option('symmetric', False)}."
        )


def check_unit(times: Sample, xy: XY, found: Long | Matrix, options: TimeOptions) -> None:
    name, unit = found.source, unit_of(found, options)
    doubt, fitting = plausible.other_unit(times, xy)
    longest = times.between.max(where=times.timed, initial=0)
    if doubt and (options.unit or found.unit):
        notice(f"{name}: {doubt} It was read in {spelt(unit)}, as stated.")
    elif doubt:
        others = "".join(
            f" If the times are {spelt(other)}, it is {median:.3g} minutes: give "
            f"{option('unit', other)}."
            for other, median in fitting.items()
        )
        code = f" If they include a code for no connection, give it as {option('unreachable')}."
        fix = _CONVERTED if found.is_ours else others + code
        complain(f"{name}: {doubt}{fix} If they are minutes, give {option('unit', 'minutes')}.")
    elif isinstance(found, Long) and found.unit and not options.unit and _are_metres(times, xy):
        complain(
            f"{name}: the costs are about the metres between the blocks, as QNEAT3 gives them for "
            "the shortest path. Solve again for the fastest. If they are seconds, give "
            f"{option('unit', 'seconds')}."
        )
    elif longest > DAY:
        notice(
            f"{name}: the longest time is {longest:,.10g} minutes. If it is a code for no "
            f"connection, give it as the option {option('unreachable')}, as the file writes it."
        )


def _are_metres(times: Sample, xy: XY) -> bool:
    """Read as seconds, a route's metres give 3.6 km/h, less its detours."""
    return 2 < plausible.median_speed(times, xy) <= 3.61


_CONVERTED = " It says that it holds minutes. If you converted it, write id in its first cell."


def check_against(
    times: Sample,
    old: Sample,
    listed: np.ndarray,
    found: Long | Matrix,
    options: TimeOptions,
    new: NewTimes,
) -> None:
    """New times whose unit, direction or diagonal is not that of the old ones.

    `listed` picks the pairs that the file has a time for.
    """
    name, ratio = found.source, plausible.median_ratio(times, old, listed)
    unit = unit_of(found, options)
    size = PER_MINUTE[unit]
    scale_doubt = new.new_unit != unit and plausible.other_scale(ratio)
    diagonal_doubt = new.new_within_zone is None and plausible.other_diagonal(times, old)
    if scale_doubt:
        near = min(PER_MINUTE, key=lambda other: abs(np.log(ratio * size / PER_MINUTE[other])))
        fix = f" If they are {spelt(near)}, give {option('new_unit', near)}."
        fix = _CONVERTED if found.is_ours else fix * (near != unit)
        complain(
            f"{name}: {scale_doubt}{fix} If they are {spelt(unit)}, give "
            f"{option('new_unit', unit)}."
        )
    elif options.round_trip and new.new_round_trip is None and abs(ratio - 0.5) < 0.05:
        complain(
            f"{name}: read as round trips, the new times are typically half the old ones. If they "
            f"are one way, give {option('new_round_trip', False)}. If not, give "
            f"{option('new_round_trip', True)}."
        )
    elif new.new_workplaces_in_rows is None and not found.is_ours and _is_turned(times, old):
        fix = f"If so, give {option('new_workplaces_in_rows', not options.is_turned)}"
        complain(
            f"{name}: most new times are the old ones of the opposite direction, as if homes and "
            f"workplaces were exchanged. {fix if isinstance(found, Matrix) else _EXCHANGE}. If "
            f"not, give {option('new_workplaces_in_rows', options.is_turned)}."
        )
    elif diagonal_doubt:
        complain(
            f"{name}: {diagonal_doubt} To keep the old times within zones, give "
            f"{option('new_within_zone', 'unchanged')}. If the change is meant, give "
            f"{option('new_within_zone', 'given')}."
        )


_EXCHANGE = "If so, exchange the headings of its ids"


def _is_turned(new: Sample, old: Sample) -> bool:
    after, before = new.between[:, new.rows], old.between[:, old.rows]
    telling = ~np.isclose(before, before.T, 1e-3, equal_nan=True)
    turned = np.isclose(after, before.T, 1e-4)[telling]
    return len(turned) > 2 and bool(turned.mean() > 0.6)
