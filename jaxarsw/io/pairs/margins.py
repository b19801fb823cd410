"""Rows and columns around a matrix that belong to no block: remarks, names and totals."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from ...advice import option
from ...errors import InputError, first_few, notice
from ..tables.ids import loose_key
from ..tables.numbers import MISSING, is_number
from ..tables.table import Table, name_key, quoted

_ASIDES = (
    r"(grand|row|col|column)?(total|sum|mean|average|avg|median|min|max)s?|all|gesamt|summe"
    r"|(remark|note|comment|source)s?"
)
_ASIDE = re.compile(_ASIDES)
_HEADING = re.compile(rf"{_ASIDES}|(name|label|description)s?")
_MOST_ROWS = 100  # beyond the blocks' own. A table with more is a long one.
_SAMPLE = 50

_Cells = Callable[[], list[str]]


def without_margins(table: Table, ids: Sequence[str] | None, is_settled: bool) -> Table:
    """The matrix with its ids, if any, in the first column, where they are if `is_settled`.

    A row or column that could be a zone's is kept, so that its unknown id is refused.
    """
    if len(table.rows) > len(table.header) + _MOST_ROWS:
        return table
    keys = _shared_keys(table) if ids is None else set(map(loose_key, ids))
    if len(keys) < 2:
        return table
    table = _below_names(table, keys)
    first, has_top = _column(table, 0), _holds(table.header, keys)
    has_side = is_settled or _holds(first, keys)
    fits = len(table.header) <= len(keys) + has_side and len(table.rows) <= len(keys)
    if fits and not has_top and not _HEADING.fullmatch(name_key(first[-1])):
        return table
    foreign = [at for at, name in enumerate(table.header) if loose_key(name) not in keys]
    listing = [at for at in foreign[:_SAMPLE] if has_top and _lists(table, at, keys)]
    if not is_settled:
        _refuse_other_order(table, listing)
    side = 0 if has_side else next(iter(listing), None)
    labels = [] if side is None else _column(table, side)

    # A first column of unknown names may be ids that are spelt otherwise.
    held = 0 if side is None and not _ASIDE.fullmatch(name_key(table.header[0])) else side
    cells = {at: partial(_sample, table, at) for at in foreign if at != held}
    columns = _margins(cells, table.header, labels, keys)
    kept = sorted(set(range(len(table.header))) - {side, *columns})
    strange = (at for at, name in enumerate(labels) if loose_key(name) not in keys)
    cells = {at: partial(_row, table, at, kept[:_SAMPLE]) for at in strange}
    rows = _margins(cells, labels, table.header, keys)
    if len(kept) < len(keys) - has_top or not (columns or rows or side):
        return table

    if parts := [
        *(f"the column {_shown(table.header[at], at + 1)}" for at in columns),
        *(f"the row {_shown(labels[at], table.rows[at])}" for at in rows),
    ]:
        notice(f"{table.source}: these belong to no block, and are left out: {first_few(parts)}.")
    order = kept if side is None else [side, *kept]
    header, body = [table.header[at] for at in order], [table.columns[at] for at in order]
    return _without_rows(replace(table, header=header, columns=body), rows)


def _margins(
    cells: Mapping[int, _Cells], own: Sequence[str], across: Sequence[str], keys: set[str]
) -> list[int]:
    """Which of these rows or columns are no zone's. `own` are the labels along their side."""
    if not cells:
        return []
    opposite, is_complete = set(map(loose_key, across)), keys <= set(map(loose_key, own))
    are_numbered = all(re.search(r"\d", key) for key in keys)

    def is_margin(name: str, read: _Cells) -> bool:
        if _HEADING.fullmatch(name_key(name)):
            return True
        if is_number(name):
            return False
        filled = [cell for cell in read() if cell not in MISSING][:_SAMPLE]
        if 2 * sum(map(is_number, filled)) < len(filled):
            return True
        if not is_complete or (name and loose_key(name) in opposite):
            return False
        is_copy = list(map(loose_key, filled)) == list(map(loose_key, across[:_SAMPLE]))
        return is_copy or not (name and filled) or (are_numbered and not re.search(r"\d", name))

    return [at for at, read in cells.items() if is_margin(own[at], read)]


def _column(table: Table, at: int) -> list[str]:
    return list(table.cells(at).to_pylist())


def _sample(table: Table, at: int) -> list[str]:
    """The first cells of a column or, if those are empty, the first distinct ones."""
    cells = table.cells(at)
    first = [cell for cell in cells[:_SAMPLE].to_pylist() if cell not in MISSING]
    return first or list(cells.unique()[:_SAMPLE].to_pylist())


def _row(table: Table, row: int, columns: Sequence[int]) -> list[str]:
    return [table.cell(row, at) for at in columns]


def _holds(names: Sequence[str], keys: set[str]) -> bool:
    return 2 * len(keys.intersection(map(loose_key, names))) > len(keys)


def _lists(table: Table, at: int, keys: set[str]) -> bool:
    """Whether this column has every id. In a matrix without ids, the heading is a time."""
    return not is_number(table.header[at]) and keys <= set(map(loose_key, _column(table, at)))


def _shown(name: str, number: int) -> str:
    return quoted(name) if name else f"number {number}"


def _shared_keys(table: Table) -> set[str]:
    """If no table of blocks lists the ids, they are the labels that both sides have."""

    def labels(at: int) -> set[str]:
        names = (name for name in _column(table, at) if not _HEADING.fullmatch(name_key(name)))
        return set(map(loose_key, names)) - {""}

    ends = dict.fromkeys(at % len(table.header) for at in (0, 1, 2, -1))
    top = set(map(loose_key, table.header))
    sides = [labels(at) & top for at in ends if not is_number(table.header[at])]
    return max(sides, key=len, default=set()) or labels(0)


def _refuse_other_order(table: Table, listing: Sequence[int]) -> None:
    if len({tuple(map(loose_key, _column(table, at))) for at in listing}) > 1:
        names = first_few(_shown(table.header[at], at + 1) for at in listing)
        raise InputError(
            f"{table.source}: the columns {names} could each hold the ids of the rows. Name one "
            f"with the option {option('ids')}."
        )


def _below_names(table: Table, keys: set[str]) -> Table:
    """A row of names may stand above the row of ids, and be taken for the header."""
    if not table.header_row or len(table.rows) <= len(keys) or _holds(table.header, keys):
        return table
    first = _row(table, 0, range(len(table.header)))
    if any(map(is_number, table.header)) or not keys <= set(map(loose_key, first)):
        return table
    notice(f"{table.source}: row {table.header_row} is left out, since the ids are in the next.")
    header = [name or above for name, above in zip(first, table.header, strict=True)]
    return _without_rows(replace(table, header=header, header_row=int(table.rows[0])), [0])


def _without_rows(table: Table, rows: Sequence[int]) -> Table:
    """In slices, so that the matrix is not copied."""
    if not rows:
        return table
    spans = list(zip([0, *(at + 1 for at in rows)], [*rows, len(table.rows)], strict=True))
    columns = [
        pa.chunked_array([part for a, b in spans for part in cells[a:b].chunks], cells.type)
        for cells in table.columns
    ]
    kept = [at for start, end in spans for at in range(start, end)]
    if not kept:
        raise InputError(f"{table.source} has no row for any block.")
    return replace(table, columns=columns, rows=table.rows[kept])
