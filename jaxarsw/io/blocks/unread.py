"""Columns of the blocks that look like ours, but would not be read."""

from collections.abc import Sequence

from ...advice import offers, option
from ...errors import complain, notice
from ..tables.lookalikes import lookalikes, resemblance, words_of
from ..tables.numbers import is_number
from ..tables.table import Table
from .files import COLUMNS, BlockFiles

_NO_AMOUNTS = {"id", "code", "name", "no", "nr", "num", "number", "key", "type", "stat"}


def check_unread(
    files: BlockFiles,
    tables: Sequence[Table],
    names: Sequence[str],
    is_lost: bool = True,
    read: Sequence[str] = (),
) -> None:
    """Refuse a column like one of `names`, if no table has that and it is not `read` otherwise.

    A notice is enough unless the values are lost, as when shapes or commuters supply them.
    """
    for name in names:
        if name in files.columns or any(files.find(table, name) is not None for table in tables):
            continue
        for table in tables:
            for column in _amounts_like(files, table, name, read)[:1]:
                fix = f"To read it, rename it to {name}."
                if offers("columns"):
                    fix = f"If it is {name}, add {option('columns', {name: table.header[column]})}"
                    fix += f". If not, add {option('columns', {name: ''})}" * is_lost + "."
                (complain if is_lost else notice)(f"{resemblance(table, column, name)} {fix}")


def _amounts_like(files: BlockFiles, table: Table, name: str, read: Sequence[str]) -> list[int]:
    used = [files.find(table, each) for each in (*COLUMNS, *files.columns, *read)]
    return [
        at
        for at in lookalikes(table, [name], used)
        if _NO_AMOUNTS.isdisjoint(words_of(table.header[at]))
        and any(map(is_number, table.cells(at).unique().to_pylist()))
    ]
