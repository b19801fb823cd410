"""A table of text or numbers that remembers where in its file each came from."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, complain, first_few
from ...inputs.names import loose_name, near_miss
from .labels import Labels

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def name_key(name: str) -> str:
    """A column's name without the case, spaces and punctuation that people vary."""
    return re.sub(r"[\W_]", "", loose_name(name))


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, PADDING)


def is_numeric(cells: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type))


def number_text(number: float) -> str:
    """Whole numbers in full, since they may be ids."""
    return str(int(number)) if number.is_integer() and abs(number) < 1e21 else str(number)


def _as_text(cells: pa.ChunkedArray, labels: Mapping[float, str]) -> pa.ChunkedArray:
    if pa.types.is_integer(cells.type) and not labels:
        return cells.cast(pa.string()).fill_null("")
    distinct = pc.unique(cells := cells.cast(pa.float64()))
    texts = ["" if n is None else labels.get(n) or number_text(n) for n in distinct.to_pylist()]
    return pa.chunked_array([texts], pa.string()).take(pc.index_in(cells, distinct))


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
    shapes: Any = None  # a layer's GeoSeries
    by_position: bool = False  # whether the format's tables usually have no ids
    area_optional: bool = False  # for the one city that is published without areas
    labels: Mapping[str, Labels] = field(default_factory=dict)  # Stata's, by column
    _refused: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    def cells(self, column: int) -> pa.ChunkedArray:
        """A column as text."""
        cells = self.columns[column]
        return _as_text(cells, self._shown(column)) if is_numeric(cells) else trimmed(cells)

    def _shown(self, column: int) -> Mapping[float, str]:
        labels = self.labels.get(self.header[column]) if self.labels else None
        return labels.shown if labels else {}

    def cell(self, row: int, column: int) -> str:
        value = self.columns[column][int(row)].as_py()
        value = self._shown(column).get(value, value)
        if isinstance(value, float):
            return number_text(value)
        return "" if value is None else str(value).strip(PADDING)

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
            facts = self.describe_header() + near_miss(names, self.header)
            raise InputError(f"{self.source} has no column {names[0]}. {facts}")
        return column

    def describe_header(self) -> str:
        start = f"Its header, in row {self.header_row}, is" if self.header_row else "It has"
        return f"{start} {first_few(map(quoted, self.header), 12)}."

    def refuse(self, bad: np.ndarray, column: int, problem: str, among: Iterable[str] = ()) -> None:
        """Complain if the mask picks any row of this column, but of each cell only once.

        `among` are the names that it should have been one of, of which a near one is shown.
        """
        known = self._refused.get(column, np.empty(0, int))
        if len(found := np.setdiff1d(np.flatnonzero(bad), known, assume_unique=True)):
            self._refused[column] = np.union1d(known, found)
            cell = self.cell(found[0], column)
            others = f" Other rows like it: {first_few(self.rows[found[1:]])}." * (len(found) > 1)
            shown, hint = quoted(cell) if cell else "the empty cell", near_miss([cell], among)
            complain(f"{self.place(found[0], column)}: {shown} {problem}.{hint}{others}")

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
            pa.chunked_array([pa.array([first], pa.string()), *self.cells(column).chunks])
            for column, first in enumerate(self.header)
        ]
        rows = np.append(self.header_row, self.rows)
        return Table(self.source, [""] * len(columns), 0, columns, rows, self.delimiter)
