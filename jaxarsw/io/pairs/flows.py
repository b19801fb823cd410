"""Commuting flows, beside the travel times between the same blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ...advice import option
from ...city.plausible import Sample, are_commutes
from ...errors import InputError, notice
from ...estimation.gravity.commutes import COMMUTERS, MINUTES, matrix_pairs
from ...numerics import memory
from .commuters import flow_options_of, pair_list, read_counts
from .long import TIME_COLUMNS, Long
from .matrix import Matrix
from .minutes import check_pairs, check_unit, options_for, to_minutes
from .options import AS_WRITTEN, FLOW_REPAIRS, FlowOptions, TimeKeywords, TimeOptions
from .sources import PairSource, Request, open_pairs, own_ids, read_pairs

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
            Also `drop_outside`, `add_up`, `blanks_as_zero` and `without_aux`.
        **time_options: Those of `read_city`. Their `workplaces_in_rows` holds for both files,
            unless the flows have one of the first four `flow_options`.

    Returns:
        A row for each pair: from_id, to_id, commuters, and travel_time in minutes. A pair that has
        a time but no row in `flows` has 0 commuters.

    Raises:
        InputError: If a file cannot be used, or the pairs do not fit memory.
    """
    known = [field.name for field in fields(TimeOptions)]
    unknown = [name for name in time_options if name not in known]
    if unknown:
        raise InputError(f"read_flows has no option {unknown[0]}. Use {', '.join(known)}.")
    times = TimeOptions(**time_options)
    has_form = bool(set(flow_options or ()) - set(FLOW_REPAIRS))
    own = flow_options_of(flow_options, AS_WRITTEN if has_form else times)
    return load_flows(flows, minutes, times, own)


def load_flows(
    flows: PairSource,
    minutes: PairSource,
    options: TimeOptions,
    flow_options: FlowOptions,
) -> pd.DataFrame:
    if options.within_zone == "area":
        raise InputError(
            "within_zone needs the blocks' areas. Read the city with read_city(blocks, minutes, "
            'within_zone="area"), and give it to gravity beside the flows.'
        )
    with open_pairs(minutes, Request(TIME_COLUMNS, None, options)) as found:
        ids, options = own_ids(found), options_for(minutes, found, options)
        times = _read_times(found, ids, options)
    counts = _read_counts(flows, ids, flow_options, times)
    sample = Sample.of(times)
    check_pairs(sample, ids, found, options)
    if not are_commutes(sample, counts[sample.rows]):
        check_unit(sample, None, found, options)
    return matrix_pairs(ids, np.isfinite(times) | (counts > 0), {COMMUTERS: counts, MINUTES: times})


def _read_times(found: Long | Matrix, ids: Sequence[str], options: TimeOptions) -> np.ndarray:
    """Unlike a city's, an absent time within a block stays absent: a guess would tilt the slope."""
    job = f"{found.source}: reading times and flows for {len(ids):,} blocks"
    memory.require_on_host(_BYTES_PER_PAIR * len(ids) ** 2, job, "Merge blocks into larger zones.")
    times = read_pairs(found, ids, options)
    to_minutes(times, found, options)
    absent = np.flatnonzero(np.isnan(times.diagonal()))
    if len(absent):
        times[absent, absent] = np.inf
        notice(
            f"{found.source}: {len(absent):,} blocks have no time to themselves. "
            "Those pairs are left out."
        )
    return times


def _read_counts(
    source: PairSource, ids: Sequence[str], options: FlowOptions, times: np.ndarray
) -> np.ndarray:
    """NaN where the commuters are not known."""
    name, homes, works, values, is_matrix = read_counts(source, ids, options, may_lack=True)
    counts = np.zeros(times.shape)
    np.add.at(counts, (homes, works), values)
    blank = np.isnan(counts) & np.isfinite(times)
    np.fill_diagonal(blank, False)
    is_open = options.blanks_as_zero is None and options.unreachable is None
    if is_matrix and is_open and blank.any() and counts.all():
        raise InputError(
            f"{name} has no 0, but is empty {pair_list(ids, *np.nonzero(blank))}. If empty cells "
            f"mean none, give {option('flow_options.blanks_as_zero', True)}. If they are unknown, "
            f"give {option('flow_options.blanks_as_zero', False)}."
        )
    return counts
