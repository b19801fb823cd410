"""Travel times, and the rules for those that are absent or cannot be meant."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, first_few, notice
from .delimited import read_table
from .pairs import ENDS, read_pairs
from .text import FilePath
from .time_options import AS_WRITTEN, TimeOptions

MAX_BLOCKS = 25_000
TIME_COLUMNS = ("travel_time", "travel_time_p50", "minutes")
UNREACHABLE_CODES = (999_999, 1_000_000, 2_147_483_647)
PLAUSIBLE_MEDIAN = (2, 180)
_DAY = 24 * 60


def read_travel_times(
    path: FilePath,
    ids: Sequence[str],
    baseline: np.ndarray | None = None,
    options: TimeOptions = AS_WRITTEN,
    progress: Callable[[str], None] | None = None,
) -> np.ndarray:
    """Minutes from each home (rows) to each workplace in the order of `ids`; inf if unreachable.

    `baseline` is the matrix that this one replaces, if any. It supplies the absent own times.
    """
    if len(ids) > MAX_BLOCKS:
        raise InputError(
            f"{path}: the matrix for {len(ids):,} blocks needs {8e-9 * len(ids) ** 2:,.1f} GB of "
            f"memory. The limit for a file is {MAX_BLOCKS:,} blocks."
        )
    minutes = read_pairs(read_table(path, (*ENDS, *TIME_COLUMNS)), ids, TIME_COLUMNS)
    if np.isnan(minutes).all():
        raise InputError(f"{path} holds no travel time: every value is missing.")
    if len(absent := np.flatnonzero(np.isnan(minutes.diagonal()))):
        minutes[absent, absent] = 0 if baseline is None else baseline[absent, absent]
        notice(
            f"{path}: no time within the block itself for {len(absent):,} of {len(ids):,} blocks "
            f"({first_few(ids[at] for at in absent.tolist())}). It is taken as "
            f"{'0 minutes' if baseline is None else 'unchanged'}."
        )
    _mark_unreachable(minutes, path)
    _question(minutes, path)
    if baseline is not None and (lost := np.count_nonzero(np.isinf(minutes) > np.isinf(baseline))):
        notice(
            f"{path}: {lost:,} pairs that could be reached no longer can. This file replaces the "
            "whole matrix, so it must list the unchanged pairs too."
        )
    return minutes


def _mark_unreachable(minutes: np.ndarray, path: FilePath) -> None:
    causes = {"infinite": np.count_nonzero(np.isinf(minutes))}
    for code in (np.nan, *UNREACHABLE_CODES):
        found = np.isnan(minutes) if np.isnan(code) else minutes == code
        causes["absent or empty" if np.isnan(code) else f"coded {code}"] = np.count_nonzero(found)
        minutes[found] = np.inf
    if total := sum(causes.values()):
        detail = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        notice(f"{path}: {total:,} of {minutes.size:,} pairs are unreachable ({detail}).")


def _question(minutes: np.ndarray, path: FilePath) -> None:
    """Point out what is legal, but more often a mistake."""
    between = np.isfinite(minutes)
    np.fill_diagonal(between, False)
    if not between.any():
        return
    if not (between & between.T).any():
        notice(f"{path}: no pair has a time in both directions. The way back is not filled in.")
    if zeros := np.count_nonzero(between & (minutes == 0)):
        notice(
            f"{path}: {zeros:,} pairs of different blocks are 0 minutes apart. "
            "If 0 means unreachable, leave those cells empty."
        )
    stride = 1 + np.count_nonzero(between) // 1_000_000  # a sample of rows is enough for a unit
    sample = minutes[::stride][between[::stride]]
    median = np.median(sample if sample.size else minutes[between])
    low, high = PLAUSIBLE_MEDIAN
    if not low <= median <= high:
        unit, fix = ("hours", "multiply") if median < low else ("seconds", "divide")
        notice(
            f"{path}: the median time is {median:,.2f}, which is implausible for minutes one way. "
            f"If these are {unit}, {fix} them by 60."
        )
    elif (longest := minutes.max(where=between, initial=0)) > _DAY:
        notice(
            f"{path}: the longest time is {longest:,.10g} minutes. "
            "If it means unreachable, leave those cells empty."
        )
