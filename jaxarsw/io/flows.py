"""Commuting flows, beside the travel times between the same blocks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, first_few, notice
from ..estimation.commutes import COMMUTERS, MINUTES, matrix_pairs
from .delimited import read_table
from .ids import absent_ids
from .pairs import ENDS, named_blocks, pair_positions, read_pairs, read_values
from .text import FilePath
from .time_options import AS_WRITTEN, TimeOptions
from .travel_times import MAX_BLOCKS, TIME_COLUMNS, _mark_unreachable, _question

# The last of each is the name in the US Census Bureau's LODES files.
HOME_COLUMNS, WORK_COLUMNS = (ENDS[0], "h_geocode"), (ENDS[1], "w_geocode")
FLOW_COLUMNS = ("commuters", "flow", "S000")


def read_flows(
    flows: FilePath, minutes: FilePath, options: TimeOptions = AS_WRITTEN
) -> pd.DataFrame:
    """A table of from_id, to_id, commuters and travel_time for `gravity`, from two CSV files.

    `flows` has the columns from_id, to_id and commuters, is a LODES file, or is a matrix with homes
    in rows. Pairs that have a travel time but no row in `flows` get 0 commuters.
    """
    ids, times = _read_times(minutes)
    counts = _read_counts(flows, ids)
    return matrix_pairs(ids, np.isfinite(times) | (counts > 0), {COMMUTERS: counts, MINUTES: times})


def _read_times(path: FilePath) -> tuple[list[str], np.ndarray]:
    """Unlike a city's, an absent time within a block stays absent: a guess would tilt the slope."""
    table = read_table(path, (*ENDS, *TIME_COLUMNS))
    ids = named_blocks(table, TIME_COLUMNS)
    if len(ids) > MAX_BLOCKS:
        raise InputError(
            f"{path} names {len(ids):,} blocks, and the limit is {MAX_BLOCKS:,}. "
            "Merge blocks into larger zones."
        )
    times = read_pairs(table, ids, TIME_COLUMNS)
    if absent := np.count_nonzero(np.isnan(times.diagonal())):
        notice(f"{path}: {absent:,} blocks have no time to themselves. Those pairs are left out.")
    _mark_unreachable(times, path)
    _question(times, path)
    return ids, times


def _read_counts(path: FilePath, ids: Sequence[str]) -> np.ndarray:
    table = read_table(path, (*HOME_COLUMNS, *WORK_COLUMNS, *FLOW_COLUMNS))
    if all(table.find(*names) is None for names in (HOME_COLUMNS, WORK_COLUMNS)):
        return read_pairs(table, ids, FLOW_COLUMNS)
    ends = [table.require(*HOME_COLUMNS), table.require(*WORK_COLUMNS)]
    (values,) = read_values(table, [column := table.require(*FLOW_COLUMNS)])
    table.refuse(np.isinf(values), column, "must be a finite number")
    homes, works = pair_positions(table, ids, ends)
    if absent := absent_ids(np.concatenate([homes, works]), ids):
        notice(f"{path} has no row for block {first_few(absent)}, so nobody lives or works there.")
    counts = np.zeros((len(ids), len(ids)))
    counts[homes, works] = values
    return counts
