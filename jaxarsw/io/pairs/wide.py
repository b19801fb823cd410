"""A table with a row and a column for each block: which of its cells are ids, and which values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ...advice import option
from ...errors import InputError, complain, first_few, notice
from ..tables.ids import loose_key, read_unique_ids
from ..tables.numbers import MISSING, is_number, read_numbers
from ..tables.table import Table, is_numeric, name_key, quoted
from .long import ENDS, check_values
from .matrix import Matrix
from .options import FlowOptions, TimeOptions

_HOMES = r"(?i)(?!.*(work|dest))(.*(home|orig|resid)|from(\b|_))"
_WORKPLACES = r"(?i)(?!.*(home|from|orig|resid))(.*(work|dest)|to(\b|_))"

_ASIDES = (
    r"(grand|row|col|column)?(total|sum|mean|average|avg|median|min|max)s?|all|gesamt|summe"
    r"|(remark|note|comment|source)s?"
)
_ASIDE = re.compile(_ASIDES)
_HEADING = re.compile(rf"{_ASIDES}|(name|label|description)s?")
_MOST_ROWS = 100  # beyond the blocks' own. A table with more is a long one.
_SAMPLE = 50

_Cells = Callable[[], list[str]]


def wide_matrix(
    table: Table, ids: Sequence[str] | None, values: Sequence[str], options: TimeOptions
) -> Matrix:
    """Without `ids`, the table must name its own blocks."""
    column = None
    if options.id_names:
        column = table.require(*options.id_names)
    elif "id" not in map(name_key, ids or ()):
        column = table.find("id")
    table = without_margins(table.with_first(column or 0), ids, is_settled=column is not None)
    ids = _own_ids(table, values) if ids is None else ids
    if table.header_row:
        table = replace(table, header=table.header[:1] + _unprefixed(table, 1, ids))
        has_top, has_side = _labels(table, ids, values)
        table = table if has_top else table.without_header()
    else:  # The format keeps the names of columns apart from their cells.
        has_side = len(table.header) != len(table.rows) or _heads_ids(table, options)
        if len(table.header) - has_side != len(table.rows) and not _holds_ids(table.header, ids):
            raise _misshapen(table, len(table.rows), len(ids), values)
        table = replace(table, header=table.header[:has_side] + _unprefixed(table, has_side, ids))
        has_top = not _are_counted(table.header[has_side:], ids)
        if has_side and not has_top and table.cells(0).to_pylist() == table.header[1:]:
            # The rows are only counted too.
            table = table.select(range(1, len(table.header)))
            has_side = False
    if options.matrix is not None:
        notice(
            f"{table.source} is read as one matrix, so the option {option('matrix')} is not used."
        )
    if has_top and has_side:
        _question_corner(table, options)
    columns = _Columns(table, range(has_side, len(table.header)), options)
    # Text is read at once, since the whole file has one decimal mark.
    typed = all(is_numeric(table.columns[at]) for at in columns.places)
    return Matrix(
        table.source,
        columns if typed else columns[:],
        rows=read_unique_ids(table, 0) if has_side else None,
        columns=table.header[has_side:] if has_top else None,
        by_column=True,
    )


@dataclass(frozen=True)
class _Columns:
    table: Table
    places: range
    options: TimeOptions

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), len(self.table.rows)

    def __getitem__(self, part: slice) -> np.ndarray:
        values = read_numbers(self.table, self.places[part], isinstance(self.options, FlowOptions))
        for column, numbers in zip(self.places[part], values, strict=True):
            check_values(self.table, column, numbers, self.options)
        return values


def _own_ids(table: Table, values: Sequence[str]) -> list[str]:
    side = table.cells(0).unique().to_pylist()
    if is_number(table.header[0]) or not _holds_ids(_unprefixed(table, 1, side, quiet=True), side):
        raise InputError(
            f"{table.source} begins {first_few(map(quoted, table.header), 3)}. It needs the "
            f"columns {', '.join(ENDS)} and {values[0]}, or ids in its first row and first column. "
            f"The options {option('ids')} and {option('matrix')} name other columns."
        )
    return read_unique_ids(table, 0)


def _holds_ids(cells: Sequence[str], ids: Sequence[str]) -> bool:
    return 2 * len(set(map(loose_key, ids)).intersection(map(loose_key, cells))) > len(cells)


def _heads_ids(table: Table, options: TimeOptions) -> bool:
    return bool(options.id_names) or name_key(table.header[0]) == "id"


def _stems(names: Sequence[str]) -> list[str]:
    """R and Stata put letters before a name that begins with a digit."""
    prefix = re.split(r"\d", names[0] if names else "", maxsplit=1)[0]
    shared = all(name.startswith(prefix) and name != prefix for name in names)
    return [name.removeprefix(prefix) if shared else name for name in names]


def _counts_up(names: Sequence[str], starts: Sequence[int]) -> bool:
    return any(list(names) == [str(at + start) for at in range(len(names))] for start in starts)


def _are_counted(names: list[str], ids: Sequence[str]) -> bool:
    """Whether these are the names that a program gives to columns with none, such as V1 or 0."""
    if set(map(loose_key, names)) <= set(map(loose_key, ids)):
        return False
    stems = _stems(names)
    return _counts_up(stems, (0,) if stems == names else (0, 1, 2))


def _unprefixed(table: Table, start: int, ids: Sequence[str], quiet: bool = False) -> list[str]:
    names, known = table.header[start:], set(map(loose_key, ids))
    stems = _stems(names)
    if known.intersection(map(loose_key, names)) or not known.issuperset(map(loose_key, stems)):
        return names
    # In a text whose first cell is prefixed too, no column holds ids.
    if start and table.header_row and _stems(table.header)[0] != table.header[0]:
        return names
    order = table.cells(0).to_pylist() if start else ids
    if _counts_up(stems, (0, 1)) and list(map(loose_key, order)) != stems:
        raise InputError(
            f"{table.source}: the columns {first_few(names, 3)} could be counted, or be named "
            "after blocks. Sort the blocks by id, so that both agree, or save a long table."
        )
    if names and not quiet:
        notice(f"{table.source}: the column {names[0]} is taken as block {stems[0]}, and so on.")
    return stems


def _question_corner(table: Table, options: TimeOptions) -> None:
    corner, transposed = table.header[0], options.is_turned
    if re.match(_HOMES if transposed else _WORKPLACES, corner):
        suggested, taken = ("workplaces", "homes")[:: -1 if transposed else 1]
        doubt = f"{table.source}: the heading {quoted(corner)} suggests {suggested} in rows"
        if options.workplaces_in_rows is not None:
            notice(f"{doubt}, but rows are read as {taken}, as stated.")
            return
        complain(
            f"{doubt}. If they are, give {option('workplaces_in_rows', not transposed)}. If they "
            f"are {taken}, give {option('workplaces_in_rows', transposed)}."
        )


def _labels(table: Table, ids: Sequence[str], values: Sequence[str]) -> tuple[bool, bool]:
    """Whether the first row holds ids, and whether the first column does."""
    height, width, count = len(table.rows) + 1, len(table.header), len(ids)
    corner = table.header[0]
    corner_is_id = loose_key(corner) in map(loose_key, ids)
    top = _holds_ids(table.header[1:], ids)
    side = height <= 2 * count + 1 and _holds_ids(table.cells(0).to_pylist(), ids)
    # A corner with no number means labels, unless the diagonal has none or the row has fractions.
    no_diagonal = corner in MISSING and width > 1 and table.cell(0, 1) in MISSING
    fractions = not top and any(is_number(cell) and not cell.isdigit() for cell in table.header)
    corner_is_time = is_number(corner) or no_diagonal or fractions
    if height == width == count and corner_is_time:
        if top and side:
            raise InputError(
                f"{table.source}: the first row and column could be times, or the ids of "
                f"{count - 1:,} of the {count:,} blocks. Label every row and column, and write "
                "id in the corner."
            )
        return False, False
    if (height, width) == (count + 1, count) and corner_is_id and top:
        return True, False
    if (height, width) == (count, count + 1) and corner_is_id and side:
        return False, True
    if (top and side) or (height == width and (height == count + 1 or not corner_is_time)):
        return True, True
    raise _misshapen(table, height, count, values)


def _misshapen(table: Table, height: int, count: int, values: Sequence[str]) -> InputError:
    return InputError(
        f"{table.source} has {height:,} rows and {len(table.header):,} columns, and begins "
        f"{first_few(map(quoted, table.header), 3)}. For {count:,} blocks it needs the columns "
        f"{', '.join(ENDS)} and {values[0]}, or one row and one column for each block. The "
        f"options {option('ids')} and {option('matrix')} name other columns."
    )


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

    parts = [
        *(f"the column {_shown(table.header[at], at + 1)}" for at in columns),
        *(f"the row {_shown(labels[at], table.rows[at])}" for at in rows),
    ]
    if parts:
        notice(f"{table.source}: these belong to no block, and are left out: {first_few(parts)}.")
    order = kept if side is None else [side, *kept]
    return _without_rows(table.select(order), rows)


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
