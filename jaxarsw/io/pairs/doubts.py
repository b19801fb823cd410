"""Refuse times that were probably read otherwise than they were meant, until an option says."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...advice import option
from ...city import plausible
from ...city.plausible import PER_MINUTE, Sample
from ...errors import complain, notice
from .long import Long
from .matrix import Matrix
from .options import NewTimes, TimeOptions

DAY = 24 * 60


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
    if options.unreachable is None and (doubt := plausible.false_zeros(times, tuple(ids))):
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


def check_unit(times: Sample, xy: Any, found: Long | Matrix, options: TimeOptions) -> None:
    name, unit = found.source, unit_of(found, options)
    doubt, fitting = plausible.other_unit(times, xy)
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
    elif (longest := times.between.max(where=times.timed, initial=0)) > DAY:
        notice(
            f"{name}: the longest time is {longest:,.10g} minutes. If it is a code for no "
            f"connection, give it as the option {option('unreachable')}, as the file writes it."
        )


def _are_metres(times: Sample, xy: Any) -> bool:
    """Read as seconds, a route's metres give 3.6 km/h, less its detours."""
    return 2 < plausible.median_speed(times, xy) <= 3.61


_CONVERTED = " It says that it holds minutes. If you converted it, write id in its first cell."


def check_against(
    times: Sample,
    old: Sample,
    listed: Any,
    found: Long | Matrix,
    options: TimeOptions,
    new: NewTimes,
) -> None:
    """New times whose unit, direction or diagonal is not that of the old ones.

    `listed` picks the pairs that the file has a time for.
    """
    name, ratio = found.source, plausible.median_ratio(times, old, listed)
    size = PER_MINUTE[unit := unit_of(found, options)]
    if new.new_unit != unit and (doubt := plausible.other_scale(ratio)):
        near = min(PER_MINUTE, key=lambda other: abs(np.log(ratio * size / PER_MINUTE[other])))
        fix = f" If they are {spelt(near)}, give {option('new_unit', near)}."
        fix = _CONVERTED if found.is_ours else fix * (near != unit)
        complain(
            f"{name}: {doubt}{fix} If they are {spelt(unit)}, give {option('new_unit', unit)}."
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
    elif new.new_within_zone is None and (doubt := plausible.other_diagonal(times, old)):
        complain(
            f"{name}: {doubt} To keep the old times within zones, give "
            f"{option('new_within_zone', 'unchanged')}. If the change is meant, give "
            f"{option('new_within_zone', 'given')}."
        )


_EXCHANGE = "If so, exchange the headings of its ids"


def _is_turned(new: Sample, old: Sample) -> bool:
    after, before = new.between[:, new.rows], old.between[:, old.rows]
    telling = ~np.isclose(before, before.T, 1e-3, equal_nan=True)
    turned = np.isclose(after, before.T, 1e-4)[telling]
    return len(turned) > 2 and bool(turned.mean() > 0.6)
