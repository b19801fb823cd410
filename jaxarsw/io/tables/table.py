"""A table of text or numbers that remembers where in its file each came from."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, complain, first_few, notice
from ...inputs.names import loose_name, near_miss, plain_name

if TYPE_CHECKING:
    from geopandas import GeoSeries

_NO_VALUE = re.compile(
    r"(?i)missing|unknown|refus|suppress|n.t know|not? (avail|applic|stated|data|answer)|^n\W?a\W?$"
)


class Label(str):
    """An id that remembers its `number`, by which another file may know it."""

    number: str
    is_counted: bool

    def __str__(self) -> str:
        return self  # so that a city's ids still know their numbers when its shocks are read


@dataclass(frozen=True)
class Labels:
    """Those of one column, by number. `is_counted` if the numbers only count the labels."""

    shown: Mapping[float, str]
    is_counted: bool = False
    is_dummy: bool = False
    repeated: Sequence[str] = ()

    @classmethod
    def of(cls, shown: Mapping[float, str], bare: Sequence[str], is_counted: bool) -> "Labels":
        """`bare` are the column's numbers without a label."""
        uses = Counter([*shown.values(), *bare])
        apart = {n: text if uses[text] == 1 else f"{text} ({n:.0f})" for n, text in shown.items()}
        is_dummy = set(shown) <= {0, 1} and set(bare) <= {"0", "1"}
        return cls(apart, is_counted, is_dummy, [text for text, n in uses.items() if n > 1])

    def as_ids(self, ids: Sequence[str], place: str) -> list[str]:
        if self.repeated:
            notice(
                f"{place}: the label {first_few(map(repr, self.repeated), 3)} stands for several "
                "numbers. To keep them apart, each id is the label with its number in brackets."
            )
        numbers = {text: number for number, text in self.shown.items()}
        return [self._label(name, numbers[name]) if name in numbers else name for name in ids]

    def _label(self, text: str, number: float) -> Label:
        label = Label(text)
        label.number, label.is_counted = f"{number:.0f}", self.is_counted
        return label

    def as_amounts(self, place: str) -> None:
        """A label on an amount often marks a code for a missing value. One on a dummy does not."""
        if self.is_dummy:
            return
        codes = {n: text for n, text in self.shown.items() if _NO_VALUE.search(text)}
        listed = first_few((f"{n:.0f} for {t!r}" for n, t in (codes or self.shown).items()), 3)
        fix = "If one stands for a missing value, replace it with a full stop in Stata."
        if codes:
            raise InputError(f"{place} has the code {listed}. {fix} If not, remove its label.")
        notice(f"{place}: labelled values are read as their numbers ({listed}). {fix}")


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
    cells = cells.cast(pa.float64())
    distinct = pc.unique(cells)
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
    shapes: "GeoSeries" = None  # None unless the table is a layer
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

    def require(self, *names: str, advice: str = "") -> int:
        """`advice` is how to name another column, as `option` spells it."""
        column = self.find(*names)
        if column is None:
            facts = self.describe_header() + near_miss(names, self.header)
            fix = f" Name the right one with {advice}." if advice else ""
            raise InputError(f"{self.source} has no column {names[0]}. {facts}{fix}")
        return column

    def describe_header(self) -> str:
        start = f"Its header, in row {self.header_row}, is" if self.header_row else "It has"
        return f"{start} {first_few(map(quoted, self.header), 12)}."

    def refuse(self, bad: np.ndarray, column: int, problem: str, among: Iterable[str] = ()) -> None:
        """Complain if the mask picks any row of this column, but of each cell only once.

        `among` are the names that it should have been one of, of which a near one is shown.
        """
        known = self._refused.get(column, np.empty(0, int))
        found = np.setdiff1d(np.flatnonzero(bad), known, assume_unique=True)
        if len(found):
            self._refused[column] = np.union1d(known, found)
            cell = self.cell(found[0], column)
            others = f" Other rows like it: {first_few(self.rows[found[1:]])}." * (len(found) > 1)
            shown, hint = quoted(cell) if cell else "the empty cell", near_miss([cell], among)
            complain(f"{self.place(found[0], column)}: {shown} {problem}.{hint}{others}")

    def place(self, row: int, column: int) -> str:
        name = self.header[column] or f"number {column + 1}"
        return f"{self.source}, row {self.rows[row]}, column {name}"

    def select(self, columns: Sequence[int]) -> "Table":
        header, cells = [self.header[at] for at in columns], [self.columns[at] for at in columns]
        return replace(self, header=header, columns=cells)

    def with_first(self, column: int) -> "Table":
        """The same table with this column moved to the front."""
        return self.select(sorted(range(len(self.header)), key=lambda at: at != column))

    def without_header(self) -> "Table":
        """The same cells, if the first row turns out to be data."""
        columns = [
            pa.chunked_array([pa.array([first], pa.string()), *self.cells(column).chunks])
            for column, first in enumerate(self.header)
        ]
        rows = np.append(self.header_row, self.rows)
        return Table(self.source, [""] * len(columns), 0, columns, rows, self.delimiter)


def table_rows(table: Table, rows: np.ndarray) -> Table:
    """These rows, which keep their numbers."""
    shapes = None if table.shapes is None else table.shapes.iloc[rows]
    columns = [cells.take(rows) for cells in table.columns]
    return replace(table, columns=columns, rows=table.rows[rows], shapes=shapes)


_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# Additions with no space between, as in lndist, distw and AREASQKM, but not in district.
_BEFORE, _AFTER = "(l|ln|log|avg|mean|max|min|tot|total|land|year|yr)?", "(?!rict).{0,4}"
_MISSPELT = 0.82  # about one letter in six


def words_of(heading: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(plain_name(heading))]


def lookalikes(table: Table, names: Sequence[str], used: Collection[int | None] = ()) -> list[int]:
    """The columns, other than those `used`, that have one of `names` with additions or a slip."""
    keys = set(map(name_key, names))
    return [
        at
        for at, heading in enumerate(table.header)
        if at not in used
        and name_key(heading) not in keys
        and any(_looks_like(heading, key) for key in keys)
    ]


def refuse_lookalikes(
    table: Table, names: Sequence[str], fix: str, used: Collection[int | None] = ()
) -> None:
    """For a table that has no column with one of these `names`."""
    for at in lookalikes(table, names, used)[:1]:
        complain(f"{resemblance(table, at, names[0])} {fix}")


def resemblance(table: Table, column: int, name: str) -> str:
    heading = quoted(table.header[column])
    return f"{table.source}: the column {heading} looks like {name}, but is not read as that."


def _looks_like(heading: str, key: str) -> bool:
    words = words_of(heading)[:20]
    runs = {"".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)}
    if len(key) < 4:  # x and lat are part of too many other words
        return key in runs
    joined = re.compile(f"{_BEFORE}{re.escape(key)}{_AFTER}")
    if any(joined.fullmatch(run) or sorted(run) == sorted(key) for run in runs):
        return True
    return len(key) > 5 and bool(difflib.get_close_matches(key, runs, 1, _MISSPELT))
