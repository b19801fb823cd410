"""A list of pairs of blocks."""

from collections.abc import Sequence

from .delimited import read_table
from .pairs import ENDS, pair_positions
from .text import FilePath


def read_links(path: FilePath, ids: Sequence[str]) -> list[tuple[str, str]]:
    """The columns from_id and to_id, spelt as `ids` are. Other columns are not used."""
    table = read_table(path, ENDS)
    homes, works = pair_positions(table, ids, [table.require(name) for name in ENDS])
    return [(ids[home], ids[work]) for home, work in zip(homes, works, strict=True)]
