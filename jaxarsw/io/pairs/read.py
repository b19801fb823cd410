"""Values for pairs of blocks, from any source, as a matrix in the order of the blocks."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError, first_few, notice
from ..tables.ids import absent_ids, match_ids, read_ids, require_all
from ..tables.read import read_table
from ..tables.table import Table
from ..tables.text import FilePath
from .long import Long, check_distinct, gather, named_blocks
from .long_columns import ENDS
from .matrix import Matrix, Progress, arrange
from .options import TimeOptions

__all__ = ["ENDS", "own_ids", "pair_positions", "read_pairs"]


def read_pairs(
    found: Long | Matrix,
    ids: Sequence[str],
    options: TimeOptions,
    progress: Progress = None,
    is_whole: bool = True,
) -> np.ndarray:
    """Homes in rows and workplaces in columns, with NaN for the pairs that have no value.

    Unless it `is_whole`, a long table need not name every block.
    """
    if isinstance(found, Matrix):
        return arrange(found, ids, options, progress)
    matrix, seen = gather(found, ids, options)
    if not is_whole:
        return matrix
    listed = [np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0)]
    require_all(np.concatenate(listed), ids, found.source, "rows")
    for name, places in zip(ENDS, listed, strict=True):
        if absent := absent_ids(places, ids):
            notice(f"{found.source}: block {first_few(absent)} never appears under {name}.")
    return matrix


def own_ids(found: Long | Matrix) -> list[str]:
    """The ids in a source of pairs, for when no table of blocks lists them."""
    ids = named_blocks(found) if isinstance(found, Long) else found.rows or found.columns
    if not ids:
        raise InputError(f"{found.source} has no ids. Give a long table, or a matrix with ids.")
    return ids


def pair_positions(
    table: Table, ids: Sequence[str], ends: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's home and workplace among `ids`, from these two columns. No pair may repeat."""
    found = (read_ids(table, column) for column in ends)
    homes, works = (match_ids(names, ids, table.source)[codes] for names, codes in found)
    pairs = homes.astype(np.int64) * len(ids) + works
    check_distinct(pairs, table.rows, ids, table.source)
    return homes, works


def read_links(path: FilePath, ids: Sequence[str]) -> list[tuple[str, str]]:
    """The columns from_id and to_id, spelt as `ids` are. Other columns are not used."""
    table = read_table(path, ENDS)
    homes, works = pair_positions(table, ids, [table.require(name) for name in ENDS])
    return [(ids[home], ids[work]) for home, work in zip(homes, works, strict=True)]
