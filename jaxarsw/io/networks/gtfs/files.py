"""A feed's files, read a piece at a time, and the kinds of value in them."""

import contextlib
import csv
import io
import itertools
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ....errors import InputError
from ....inputs.names import plain_names, repeated_names
from ...tables.delimited import ragged_row, utf8_pieces, without_blank_rows
from ...tables.formats import reading
from ...tables.layout import Layout, find_layout
from ...tables.numbers import MISSING, read_numbers
from ...tables.table import PADDING, Table, name_key, trimmed
from ...tables.text import FilePath

_TIME = r"^(?P<h>\d{1,3}):(?P<m>[0-5]?\d)(?::(?P<s>[0-5]?\d))?$"


class Feed:
    """A folder or a zip archive."""

    def __init__(self, path: FilePath) -> None:
        self.path, self._is_folder = path, Path(path).is_dir()
        if self._is_folder:
            self._names = [item.name for item in Path(path).iterdir()]
        else:
            with reading(path, "zip archive"), zipfile.ZipFile(path) as archive:
                self._names = archive.namelist()

    def source(self, name: str) -> str:
        return str(Path(self.path, name)) if self._is_folder else f"{self.path}: {name}"

    def _members(self, name: str) -> list[str]:
        # The reference forbids a folder inside, but zipping by hand makes one.
        return [each for each in self._names if PurePosixPath(each).name.lower() == name]

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        found = self._members(name)
        if len(found) != 1:
            raise InputError(f"{self.path} holds {len(found)} files {name}. A GTFS feed has one.")
        with reading(self.source(name), "file"):
            if self._is_folder:
                with Path(self.path, found[0]).open("rb") as file:
                    yield file
            else:
                with zipfile.ZipFile(self.path) as archive, archive.open(found[0]) as member:
                    yield member

    def pieces(self, name: str, columns: Sequence[str]) -> Iterator[Table]:
        """Runs of rows, with those of these columns that the file has."""
        source, keys = self.source(name), set(map(name_key, columns))
        with self._open(name) as file:
            texts = utf8_pieces(file.read, source)
            first = next(texts, b"")
            if not first.strip():
                return
            layout = find_layout(first, columns, source)
            used = [at for at, heading in enumerate(layout.header) if name_key(heading) in keys]
            whole = Table(source, layout.header, layout.header_row, [], np.empty(0, int), ",")
            whole.require(columns[0])
            header = [layout.header[at] for at in used]
            first, last = first[layout.body_start :], layout.header_row
            for text in filter(None, itertools.chain([first], texts)):
                cells = _parse(text, layout, used, source, last)
                rows, last = last + 1 + np.arange(len(cells[0])), last + len(cells[0])
                cells, rows = without_blank_rows(cells, rows)
                if len(rows):
                    yield Table(source, header, layout.header_row, cells, rows, layout.delimiter)

    def table(self, name: str, columns: Sequence[str]) -> Table:
        parts = list(self.pieces(name, columns))
        if not parts:
            raise InputError(f"{self.source(name)} has no rows. A GTFS feed needs them.")
        return _whole(parts)

    def optional(self, name: str, columns: Sequence[str]) -> Table | None:
        parts = list(self.pieces(name, columns)) if self._members(name) else []
        return _whole(parts) if parts else None


def _whole(parts: list[Table]) -> Table:
    columns = [
        pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])
        for pieces in zip(*(part.columns for part in parts), strict=True)
    ]
    return replace(parts[0], columns=columns, rows=np.concatenate([part.rows for part in parts]))


def _parse(
    text: bytes, layout: Layout, used: list[int], source: str, before: int
) -> list[pa.ChunkedArray]:
    """Arrow's streaming reader would stop at a short row, and the standard's sample has some."""
    width = len(layout.header)
    every, names = list(map(str, range(width))), list(map(str, used))
    try:
        cells: list[pa.ChunkedArray] = arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=every),
            arrow_csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), include_columns=names
            ),
        ).columns
    except pa.ArrowInvalid:
        kept: list[list[str]] = [[] for _ in used]
        rows = csv.reader(io.StringIO(text.decode(), newline=""), delimiter=layout.delimiter)
        with contextlib.suppress(csv.Error):  # a cell without end, which is explained below
            for number, row in enumerate(rows, before + 1):
                if len(row) > width and "".join(row[width:]).strip(PADDING):
                    raise ragged_row(source, number, len(row), width) from None
                row += [""] * (width - len(row))
                for column, at in zip(kept, used, strict=True):
                    column.append(row[at])
        cells = [pa.chunked_array([column], pa.string()) for column in kept]
    lines = text.rstrip().splitlines() if text.count(b'"') % 2 else []
    if len(cells[0]) < len(lines):
        first = before + next(at for at, line in enumerate(lines, 1) if line.count(b'"') % 2)
        raise InputError(f"{source}, row {first}: a quotation mark is never closed. Close it.")
    return cells


def distinct(table: Table, name: str) -> tuple[pa.Array, np.ndarray]:
    """A column's different values, and which of them each row has. An absent column is empty."""
    column = table.find(name)
    if column is None:
        return pa.array([""]), np.zeros(len(table.rows), np.int32)
    coded = table.columns[column].combine_chunks().dictionary_encode()
    return trimmed(coded.dictionary), coded.indices.to_numpy()


def words(table: Table, name: str) -> np.ndarray:
    values, codes = distinct(table, name)
    return np.array(values.to_pylist(), object)[codes]


def filled(table: Table, *names: str) -> np.ndarray:
    """The rows that have a value in any of these columns."""
    found = np.zeros(len(table.rows), bool)
    for name in names:
        values, codes = distinct(table, name)
        found |= pc.not_equal(values, "").to_numpy(False)[codes]
    return found


def numbers(table: Table, name: str) -> np.ndarray:
    """NaN, if there is no such column or value."""
    if not filled(table, name).any():
        return np.full(len(table.rows), np.nan)
    return np.asarray(read_numbers(table, [table.require(name)])[0])


def seconds(table: Table, name: str) -> np.ndarray:
    """Since the start of the service day, or −1 if there is no such column or value."""
    column = table.find(name)
    if column is None:
        return np.full(len(table.rows), -1)
    values, codes = distinct(table, name)
    parts = pc.extract_regex(values, _TIME)
    valid = parts.is_valid().to_numpy(False)
    wrong = ~valid & ~pc.is_in(values, pa.array(MISSING)).to_numpy(False)
    table.refuse(wrong[codes], column, "is not a time. Write it as in 08:05:00 or 25:10:00")
    hours, minutes, rest = (
        pc.utf8_lpad(parts.field(part), 1, "0").cast(pa.int32()).to_numpy(False) for part in "hms"
    )
    return np.asarray(np.where(valid, 3600 * hours + 60 * minutes + rest, -1)[codes])


class Keys:
    """The ids of a table's rows, to which other tables refer."""

    def __init__(self, table: Table, name: str) -> None:
        column, self.name, self.source = table.require(name), name, table.source
        self.ids = pd.Index(words(table, name), object)
        self._keys = pd.Index(plain_names(self.ids.tolist()), object)
        table.refuse(self._keys == "", column, "must hold an id")
        if self._keys.has_duplicates:
            problem = f"is listed twice. Keep one row for each of {repeated_names(self.ids)}"
            table.refuse(self._keys.duplicated(), column, problem)

    def find(self, table: Table, name: str) -> np.ndarray:
        """The row to which each row of `table` refers, or −1."""
        values, codes = distinct(table, name)
        keys = pd.Index(plain_names(values.to_pylist()), object)
        return np.asarray(self._keys.get_indexer(keys)[codes])

    def require(self, table: Table) -> np.ndarray:
        column, rows = table.require(self.name), self.find(table, self.name)
        problem = f"is not a {self.name} in {self.source}. Add it there, or delete this row"
        table.refuse(rows < 0, column, problem, self.ids)
        return rows
