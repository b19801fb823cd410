"""A table of text cells that remembers where in its file each came from."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, first_few

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def name_key(name: str) -> str:
    """A column's name without the case, spaces and punctuation that people vary."""
    return re.sub(r"[\W_]", "", name.casefold())


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, PADDING)


def quoted(cell: str) -> str:
    """A cell as a message shows it."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


@dataclass(frozen=True)
class Table:
    """Cells under a header. `rows` holds the number that a spreadsheet shows for each row."""

    source: str
    header: list[str]
    header_row: int
    columns: list[pa.ChunkedArray]
    rows: np.ndarray
    delimiter: str

    def cells(self, column: int) -> pa.ChunkedArray:
        return trimmed(self.columns[column])

    def cell(self, row: int, column: int) -> str:
        return str(self.columns[column][int(row)].as_py()).strip(PADDING)

    def find(self, *names: str) -> int | None:
        """The position of the column that has one of these names, if any has."""
        keys = {name_key(name) for name in names}
        found = [at for at, name in enumerate(self.header) if name_key(name) in keys]
        if len(found) > 1:
            spellings = first_few(quoted(self.header[at]) for at in found)
            raise InputError(
                f"{self.source} has {len(found)} columns for {names[0]}: {spellings}. Keep one."
            )
        return found[0] if found else None

    def require(self, *names: str) -> int:
        if (column := self.find(*names)) is None:
            raise InputError(
                f"{self.source} has no column {names[0]}. Its header, in row {self.header_row}, "
                f"is {first_few(map(quoted, self.header), 12)}."
            )
        return column

    def refuse(self, bad: np.ndarray, column: int, problem: str) -> None:
        """Raise if the mask picks any row of this column, naming the first."""
        if len(found := np.flatnonzero(bad)):
            cell = self.cell(found[0], column)
            others = f" Other rows like it: {first_few(self.rows[found[1:]])}." * (len(found) > 1)
            shown = quoted(cell) if cell else "the empty cell"
            raise InputError(f"{self.place(found[0], column)}: {shown} {problem}.{others}")

    def place(self, row: int, column: int) -> str:
        name = self.header[column] or f"number {column + 1}"
        return f"{self.source}, row {self.rows[row]}, column {name}"

    def with_first(self, column: int) -> "Table":
        """The same table with this column moved to the front."""
        order = sorted(range(len(self.header)), key=lambda at: at != column)
        header, columns = [self.header[at] for at in order], [self.columns[at] for at in order]
        return replace(self, header=header, columns=columns)

    def without_header(self) -> "Table":
        """The same cells, if the first row turns out to be data."""
        columns = [
            pa.chunked_array([pa.array([first], cells.type), *cells.chunks])
            for first, cells in zip(self.header, self.columns, strict=True)
        ]
        rows = np.append(self.header_row, self.rows)
        return Table(self.source, [""] * len(columns), 0, columns, rows, self.delimiter)
