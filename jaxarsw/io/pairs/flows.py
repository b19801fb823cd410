"""Commuting flows, beside the travel times between the same blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from ...estimation.gravity.commutes import COMMUTERS, MINUTES, matrix_pairs
from ...numerics import memory
from .commuters import flow_options_of, naming_flow_options, note_unlisted
from .long import gather
from .long_columns import FLOW_COLUMNS, TIME_COLUMNS
from .matrix import Matrix, arrange, as_stored
from .minutes import question, to_minutes, unit_of
from .options import TimeKeywords, TimeOptions
from .read import own_ids, read_pairs
from .sources import PairSource, Request, open_pairs

_BYTES_PER_PAIR = 20  # two matrices, and masks


def read_flows(
    flows: PairSource,
    minutes: PairSource,
    *,
    flow_options: Mapping[str, Any] | None = None,
    **time_options: Unpack[TimeKeywords],
) -> pd.DataFrame:
    """Read commuters and travel times as one table for `gravity`.

    Args:
        flows: A table of from_id, to_id and commuters, a LODES file, or a matrix with homes in
            rows.
        minutes: The travel times, as for `read_city`.
        flow_options: `matrix`, `ids`, `workplaces_in_rows` and `unreachable`, for the flows.
        **time_options: Those of `read_city`. Their `workplaces_in_rows` holds for both files,
            unless the flows have `flow_options`.

    Returns:
        A row for each pair: from_id, to_id, commuters, and travel_time in minutes. A pair that has
        a time but no row in `flows` has 0 commuters.

    Raises:
        InputError: If a file cannot be used, or the pairs do not fit memory.
    """
    known = [field.name for field in fields(TimeOptions)]
    if unknown := [name for name in (*time_options, *(flow_options or ())) if name not in known]:
        raise InputError(f"read_flows has no option {unknown[0]}. Use {', '.join(known)}.")
    own = None if flow_options is None else TimeOptions(**flow_options)
    return load_flows(flows, minutes, TimeOptions(**time_options), own)


def load_flows(
    flows: PairSource,
    minutes: PairSource,
    options: TimeOptions,
    flow_options: TimeOptions | None = None,
) -> pd.DataFrame:
    flow_options = flow_options or flow_options_of(None, options)
    if flow_options.unit or flow_options.round_trip:
        raise InputError("Flows have no unit and no round trips. Those options are for the times.")
    if "area" in (options.within_zone, flow_options.within_zone):
        raise InputError(
            "within_zone needs the blocks' areas. Read the city with read_city(blocks, minutes, "
            'within_zone="area"), and give it to gravity beside the flows.'
        )
    ids, times = _read_times(minutes, options)
    counts = _read_counts(flows, ids, flow_options)
    return matrix_pairs(ids, np.isfinite(times) | (counts > 0), {COMMUTERS: counts, MINUTES: times})


def _read_times(source: PairSource, options: TimeOptions) -> tuple[list[str], np.ndarray]:
    """Unlike a city's, an absent time within a block stays absent: a guess would tilt the slope."""
    with open_pairs(source, Request(TIME_COLUMNS, None, options)) as found:
        ids = own_ids(found)
        job = f"{found.source}: reading times and flows for {len(ids):,} blocks"
        memory.require_on_host(
            _BYTES_PER_PAIR * len(ids) ** 2, job, "Merge blocks into larger zones."
        )
        times = read_pairs(found, ids, options)
    to_minutes(times, found, options)
    question(times, found.source, unit_of(found, options))
    if len(absent := np.flatnonzero(np.isnan(times.diagonal()))):
        times[absent, absent] = np.inf
        notice(
            f"{found.source}: {len(absent):,} blocks have no time to themselves. "
            "Those pairs are left out."
        )
    return ids, times


def _read_counts(source: PairSource, ids: Sequence[str], options: TimeOptions) -> np.ndarray:
    with naming_flow_options(), open_pairs(source, Request(FLOW_COLUMNS, ids, options)) as found:
        codes = as_stored(options.unreachable, getattr(found, "missing", None))
        if isinstance(found, Matrix):
            counts = arrange(found, ids, options)
        else:
            counts, seen = gather(found, ids, codes)
            note_unlisted(np.flatnonzero(seen.any(axis=0) | seen.any(axis=1)), ids, found.source)
            counts[~seen] = 0
    for code in filter(None, codes):  # a flow of 0 is a flow
        counts[counts == code] = np.nan
    if not (counts > 0).any():
        raise InputError(f"{found.source} holds no commuter: every flow is 0 or missing.")
    if len(infinite := np.argwhere(np.isinf(counts))):
        home, work = (ids[at] for at in infinite[0])
        raise InputError(f"{found.source}: the flow from {home} to {work} must be a finite number.")
    return counts
