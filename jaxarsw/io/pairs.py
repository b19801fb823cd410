"""Long and wide tables of block pairs, as a matrix in the order of the blocks."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, first_few, notice
from .ids import absent_ids, loose_key, match_ids, read_ids, read_unique_ids, require_all
from .numbers import MISSING, is_number, read_numbers
from .table import Table, name_key, quoted

ENDS = ("from_id", "to_id")


def read_pairs(table: Table, ids: Sequence[str], value_names: Sequence[str]) -> np.ndarray:
    """Homes in rows and workplaces in columns, with NaN for the pairs that have no value."""
    if _is_long(table):
        return _long(table, ids, value_names)
    if "id" not in map(name_key, ids) and (column := table.find("id")):
        table = table.with_first(column)
    return _wide(table, ids, value_names)


def named_blocks(table: Table, value_names: Sequence[str]) -> list[str]:
    """The ids in a table of pairs, for when no table of blocks lists them."""
    if _is_long(table):
        homes, works = (read_ids(table, table.require(name))[0] for name in ENDS)
        known = set(map(loose_key, homes))
        return homes + [name for name in works if loose_key(name) not in known]
    column = table.find("id") or 0
    side = set(map(loose_key, table.cells(column).unique().to_pylist()))
    shared = side.intersection(map(loose_key, table.header))
    if is_number(table.header[column]) or 2 * len(shared) < len(table.header):
        raise InputError(
            f"{table.source} begins {first_few(map(quoted, table.header), 3)}. It needs the "
            f"columns {', '.join(ENDS)} and {value_names[0]}, or ids in its first row and first "
            "column."
        )
    return read_unique_ids(table, column)


def pair_positions(
    table: Table, ids: Sequence[str], ends: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's home and workplace among `ids`, from these two columns. No pair may repeat."""
    found = (read_ids(table, column) for column in ends)
    homes, works = (match_ids(names, ids, table.source)[codes] for names, codes in found)
    seen = np.zeros((len(ids), len(ids)), bool)
    seen[homes, works] = True
    if np.count_nonzero(seen) < len(homes):
        pairs = homes.astype(np.int64) * len(ids) + works
        distinct, counts = np.unique(pairs, return_counts=True)
        repeated = distinct[counts > 1]
        names = (f"{ids[pair // len(ids)]} to {ids[pair % len(ids)]}" for pair in repeated[:3])
        raise InputError(
            f"{table.source} has duplicate pairs ({len(repeated):,} in all): {first_few(names)}. "
            f"The first is in rows {first_few(table.rows[pairs == repeated[0]])}."
        )
    return homes, works


def _is_long(table: Table) -> bool:
    return any(table.find(name) is not None for name in ENDS)


def read_values(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Numbers that may be missing, but not negative."""
    values = read_numbers(table, columns)
    for column, numbers in zip(columns, values, strict=True):
        table.refuse(numbers < 0, column, "is negative. Leave it empty if the pair has no value")
    return values


def _long(table: Table, ids: Sequence[str], value_names: Sequence[str]) -> np.ndarray:
    ends, value_column = [table.require(name) for name in ENDS], table.require(*value_names)
    homes, works = pair_positions(table, ids, ends)
    listed = [np.flatnonzero(np.bincount(end)) for end in (homes, works)]
    require_all(np.concatenate(listed), ids, table.source, "rows")
    for name, places in zip(ENDS, listed, strict=True):
        if absent := absent_ids(places, ids):
            notice(f"{table.source}: block {first_few(absent)} never appears under {name}.")
    matrix = np.full((len(ids), len(ids)), np.nan)
    matrix[homes, works] = read_values(table, [value_column])[0]
    return matrix


def _wide(table: Table, ids: Sequence[str], value_names: Sequence[str]) -> np.ndarray:
    has_top, has_side = _labels(table, ids, value_names)
    source, first = table.source, int(has_side)
    table = table if has_top else table.without_header()
    homes = works = np.arange(len(ids), dtype=np.int32)
    if has_top:
        homes = works = match_ids(table.header[first:], ids, source)
        require_all(works, ids, source, "column")
    if has_side:
        homes = match_ids(read_unique_ids(table, 0), ids, source)
        require_all(homes, ids, source, "row")
        works = works if has_top else homes

    if not (has_top or has_side):
        notice(f"{source} has no ids: its rows and columns are taken in the order of the blocks.")
    elif not (has_top and has_side):
        notice(f"{source} has ids on one side only: rows and columns are taken in the same order.")
    elif re.match(r"(?i)(?!.*(home|from|orig|resid))(.*(work|dest)|to(\b|_))", table.header[0]):
        notice(
            f"{source}: the heading {quoted(table.header[0])} suggests workplaces in rows, but "
            "rows are read as homes. If they are workplaces, transpose the matrix."
        )
    by_workplace = read_values(table, range(first, len(table.header)))
    matrix = np.empty_like(by_workplace)
    # In strips, because a whole reordered copy would be a third matrix.
    order = np.argsort(works)
    for start in range(0, len(ids), 64):
        matrix[homes[start : start + 64]] = by_workplace[order, start : start + 64].T
    return matrix


def _labels(table: Table, ids: Sequence[str], value_names: Sequence[str]) -> tuple[bool, bool]:
    """Whether the first row holds ids, and whether the first column does."""
    height, width, count = len(table.rows) + 1, len(table.header), len(ids)
    known = {loose_key(name) for name in ids}

    def are_ids(cells: list[str]) -> bool:
        return 2 * len(known.intersection(map(loose_key, cells))) > len(cells)

    corner = table.header[0]
    top = are_ids(table.header[1:])
    side = height <= 2 * count + 1 and are_ids(table.cells(0).to_pylist())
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
    if (height, width) == (count + 1, count) and loose_key(corner) in known and top:
        return True, False
    if (height, width) == (count, count + 1) and loose_key(corner) in known and side:
        return False, True
    if (top and side) or (height == width and (height == count + 1 or not corner_is_time)):
        return True, True
    raise InputError(
        f"{table.source} has {height:,} rows and {width:,} columns, and begins "
        f"{first_few(map(quoted, table.header), 3)}. For {count:,} blocks it needs the columns "
        f"{', '.join(ENDS)} and {value_names[0]}, or one row and one column for each block."
    )
