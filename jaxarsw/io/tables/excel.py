"""Sheets of Excel workbooks."""

import contextlib
import functools
import io
import itertools
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .formats import check_bytes, check_cells, choose_part, need, reading, unpacked_size
from .frames import as_column, cell_text
from .layout import SAMPLE_ROWS, find_header, note_notes, notes_start
from .sheet_xml import Extent, Stream, measure
from .table import PADDING, Table
from .text import FilePath

MAX_UNPACKED = 250_000_000
MAX_SHEET_CELLS = 5_000_000

_LAST_ROWS = 200  # among which notes are looked for
_UNSAVED = object()  # an empty cell, or a formula whose result was never saved


def read_excel(path: FilePath, names: Collection[str], sheet: str | None) -> Table:
    with reading(path, "Excel workbook (.xlsx)"):
        with open_workbook(path, results=True) as book:
            sheets = [each for each in book.worksheets if each.sheet_state == "visible" or sheet]
            if len(sheets) == 1:  # even the first rows of a very wide sheet take seconds
                check_cells(path, sheets[0].extent.cells, MAX_SHEET_CELLS)
            headers = {s.title: header for s in sheets if (header := sheet_header(s, names, path))}
            sheet = choose_part(path, "sheet", headers, names, sheet)
            cells, height, _ = book[sheet].extent
            check_cells(path, max(cells, height * len(headers[sheet])), MAX_SHEET_CELLS)
            rows = list(_rows(book[sheet], path))
        if any(value is _UNSAVED for _, row in rows for value in row):
            with open_workbook(path, results=False) as book:
                rows = _with_formulas(rows, dict(_rows(book[sheet], path)))
    return _table(f"{path}, sheet {sheet}" if len(headers) > 1 else str(path), rows, names)


@contextlib.contextmanager
def open_workbook(path: FilePath, results: bool) -> Iterator[Any]:
    need("openpyxl", path)
    check_bytes(path, unpacked_size(path), MAX_UNPACKED)
    # An open file, because openpyxl would judge a path by its suffix.
    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        reader = _reader()(file, read_only=True, data_only=results, keep_links=False)
        reader.read()
        yield reader.wb


@functools.cache
def _reader() -> type:
    """openpyxl's own parses a whole sheet to learn a size that is not stated, and every blank."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

    class Sheet(ReadOnlyWorksheet):
        def _get_size(self) -> None:
            """Some programs state a wrong size, which would cut the table."""

        def _get_source(self) -> Any:
            kept = vars(self).get("extent") and self.extent.xml
            return io.BytesIO(kept) if kept else Stream(super()._get_source())

        @functools.cached_property
        def extent(self) -> Extent:
            return measure(super()._get_source(), MAX_SHEET_CELLS)

    class Reader(ExcelReader):
        def read_worksheets(self) -> None:
            for about, link in self.parser.find_sheets():
                if link.target not in self.valid_files:
                    continue
                if "chartsheet" in link.Type:
                    self.read_chartsheet(about, link)
                    continue
                sheet = Sheet(self.wb, about.name, link.target, self.shared_strings)
                sheet.sheet_state = about.state
                self.wb._sheets.append(sheet)  # noqa: SLF001

    return Reader


def _rows(sheet: Any, source: object) -> Iterator[tuple[int, list[Any]]]:
    """The rows that exist, with their numbers."""
    from openpyxl.cell.read_only import EMPTY_CELL

    count = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        check_cells(source, count := count + max(len(cells), 1), MAX_SHEET_CELLS)
        if cells:
            yield number, [None if cell is EMPTY_CELL else _value(cell) for cell in cells]


def _value(cell: Any) -> Any:
    return _UNSAVED if cell.value is None and cell.data_type == "n" else cell.value


def _with_formulas(
    rows: list[tuple[int, list[Any]]], formulas: dict[int, list[Any]]
) -> list[tuple[int, list[Any]]]:
    """A formula with no result stays text, so that it cannot pass for a missing number."""
    return [
        (at, [f if v is _UNSAVED else v for v, f in zip(row, formulas[at], strict=True)])
        for at, row in rows
    ]


def _text(value: Any) -> str:
    return "" if value is _UNSAVED else cell_text(value).strip(PADDING)


def sheet_header(sheet: Any, names: Collection[str], path: FilePath) -> list[str]:
    texts = ([_text(value) for value in row] for _, row in _rows(sheet, path))
    first = list(itertools.islice(filter(any, texts), SAMPLE_ROWS))
    return first[find_header(first, names)] if first else []


def _without_notes(source: str, rows: list[tuple[int, list[Any]]]) -> list[tuple[int, list[Any]]]:
    """The first of these rows is the header, and none is blank."""
    named = [at for at, value in enumerate(rows[0][1]) if value is not None]
    left, width = named[0], named[-1] + 1
    left = min(left, next((at for at, v in enumerate(rows[1:2] and rows[1][1]) if v), left))
    last: list[list[str]] = []
    for (before, _), (number, row) in itertools.pairwise(rows[-_LAST_ROWS:]):
        cells = [_text(value) for value in row] + [""] * (width - len(row))
        last += [[]] * (number > before + 1) + [
            cells[left:width] if any(cells[left:width]) else cells
        ]
    if notes := list(filter(any, last[notes_start(last, width - left) :])):
        note_notes(source, notes[0], len(notes))
    return rows[: len(rows) - len(notes)]


def _table(source: str, rows: list[tuple[int, list[Any]]], names: Collection[str]) -> Table:
    cleaned = ((at, [value if _text(value) else None for value in row]) for at, row in rows)
    rows = [(at, row) for at, row in cleaned if any(value is not None for value in row)]
    top = find_header([[_text(value) for value in row] for _, row in rows[:SAMPLE_ROWS]], names)
    numbers, cells = zip(*_without_notes(source, rows[top:]), strict=True)
    if len(numbers) < 2:
        raise InputError(f"{source} has no rows below its header.")
    check_cells(source, len(cells) * max(map(len, cells)), MAX_SHEET_CELLS)
    columns = [c for c in itertools.zip_longest(*cells) if any(value is not None for value in c)]
    header, body = [_text(c[0]) for c in columns], [as_column(c[1:]) for c in columns]
    return Table(source, header, numbers[0], body, np.array(numbers[1:]), ",")
