"""Commuters by mode, from a table with a column for each."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...city.data import Located
from ...errors import DataNotice, InputError, first_few, notice
from ..tables.read import Source, read_table
from ..tables.table import Table, name_key
from .commuters import Commuters, flow_options_of, read_counts
from .long import ENDS, expected, find_columns
from .options import AS_WRITTEN, FlowOptions

_TOTALS = ("all", "total", "commuters")


def read_modes(
    source: Source,
    blocks: Located | Sequence[str],
    modes: Mapping[str, str | Sequence[str]] | None = None,
    *,
    flow_options: Mapping[str, Any] | None = None,
) -> dict[str, Commuters]:
    """Read commuters by mode, as `Modes` takes them.

    Args:
        source: A table of from_id, to_id and a column for each mode. Any column named all, total or
            commuters is no mode, and the modes need not add up to it.
        blocks: The city, or its ids.
        modes: By the name of a mode, its column or a list of columns to add up. By default, each
            column is a mode.
        flow_options: `ids`, `drop_outside`, `add_up` and `blanks_as_zero`, as for other commuters.

    Returns:
        A sparse matrix for each mode, with homes in rows in the order of the blocks.

    Raises:
        InputError: If a column is missing or used twice, or an id or a count is wrong.

    Examples:
        >>> import pandas as pd
        >>> import jaxarsw as arsw
        >>> ends = {"from_id": ["a", "b"], "to_id": ["b", "a"]}
        >>> table = pd.DataFrame(ends | {"car": [5, 7], "bus": [2, 1], "train": [0, 3]})
        >>> riders = arsw.read_modes(table, ["a", "b"], {"car": "car", "transit": ["bus", "train"]})
        >>> int(riders["transit"].sum())
        6
    """
    ids = [str(each) for each in (blocks.index if isinstance(blocks, Located) else blocks)]
    return by_mode(source, ids, modes, flow_options_of(flow_options, AS_WRITTEN))[0]


def by_mode(
    source: Source,
    ids: Sequence[str],
    modes: Mapping[str, str | Sequence[str]] | None,
    options: FlowOptions,
) -> tuple[dict[str, Commuters], Commuters]:
    """Each mode's commuters, and everyone's: those of a column of totals, or else their sum."""
    from scipy.sparse import csr_array

    table = read_table(source, expected(_TOTALS, options))
    columns = _counts_of(table, options)
    totals = [name for name in columns if name_key(name) in map(name_key, _TOTALS)]
    listed = [name for name in columns if name not in totals]
    groups = _groups(table, {name: name for name in listed} if modes is None else modes)
    used = [column for group in groups.values() for column in group]
    counts: dict[str, Commuters] = {}
    for column in dict.fromkeys(used + totals[:1]):
        own = dataclasses.replace(options, matrix=column)
        with warnings.catch_warnings():
            if counts:  # what is said of the ids holds for every column
                warnings.simplefilter("ignore", DataNotice)
            _, homes, works, values, _ = read_counts(source, ids, own, may_be_empty=True)
        counts[column] = csr_array((values, (homes, works)), shape=(len(ids), len(ids)))
    found = {name: sum(counts[column] for column in group) for name, group in groups.items()}
    left_out = [name for name in listed if name not in used]
    if left_out:
        notice(f"{table.source}: no mode has the column {first_few(left_out, 12)}.")
    if not totals or totals[0] in used:
        return found, sum(found.values())
    _compare(sum(found.values()), counts[totals[0]], f"{table.source}: the modes", totals[0])
    return found, counts[totals[0]]


def _counts_of(table: Table, options: FlowOptions) -> list[str]:
    """The columns other than the home and the workplace."""
    ends = find_columns(table, (), dataclasses.replace(options, matrix=table.header[0]))
    if ends is None:
        raise InputError(
            f"{table.source} needs the columns {' and '.join(ENDS)}, and one for each mode. "
            f"{table.describe_header()}"
        )
    return [name for at, name in enumerate(table.header) if at not in (ends.home, ends.work)]


def _groups(table: Table, modes: Mapping[str, str | Sequence[str]]) -> dict[str, list[str]]:
    """Each mode's columns, as the table spells them."""
    if not isinstance(modes, Mapping) or not modes or not all(modes.values()):
        raise InputError(
            'modes must give each mode its columns, as in {"car": ["driver", "taxi"]}.'
        )
    groups, seen = {}, set()
    for mode, given in modes.items():
        names = [given] if isinstance(given, str) else given
        groups[mode] = [table.header[table.require(name)] for name in names]
        for column in groups[mode]:
            if column in seen:
                raise InputError(f"{table.source}: the column {column} is used twice. Keep one.")
            seen.add(column)
    return groups


def _compare(by_mode: Commuters, everyone: Commuters, subject: str, column: str) -> None:
    ours, theirs = by_mode.sum(), everyone.sum()
    if not np.isclose(ours, theirs):
        rest = "The others are taken to choose as these do." if ours < theirs else ""
        notice(
            f"{subject} have {ours:,.0f} commuters, and {column} has {theirs:,.0f}. {rest}".strip()
        )
