"""Sheets of Excel workbooks."""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .binary import check_bytes, check_cells, choose_part, reading, unpacked_size
from .extras import need
from .frames import as_column, cell_text
from .header import SAMPLE_ROWS, find_header
from .table import PADDING, Table
from .text import FilePath

MAX_UNPACKED = 250_000_000
MAX_SHEET_CELLS = 5_000_000

_UNSAVED = object()  # an empty cell, or a formula whose result was never saved


def read_excel(path: FilePath, names: Collection[str], sheet: str | None) -> Table:
    with reading(path, "Excel workbook (.xlsx)"):
        check_bytes(path, unpacked_size(path), MAX_UNPACKED)
        with open_workbook(path, results=True) as book:
            headers = {
                each.title: header
                for each in book.worksheets
                if (each.sheet_state == "visible" or sheet)
                and (header := sheet_header(each, names, path))
            }
            sheet = choose_part(path, "sheet", headers, names, sheet)
            rows = list(_rows(book[sheet], path))
        if any(value is _UNSAVED for _, row in rows for value in row):
            with open_workbook(path, results=False) as book:
                rows = _with_formulas(rows, dict(_rows(book[sheet], path)))
    return _table(f"{path}, sheet {sheet}" if len(headers) > 1 else str(path), rows, names)


@contextlib.contextmanager
def open_workbook(path: FilePath, results: bool) -> Iterator[Any]:
    openpyxl = need("openpyxl", path)
    # An open file, because openpyxl would judge a path by its suffix.
    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        yield openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)


def _rows(sheet: Any, source: object) -> Iterator[tuple[int, list[Any]]]:
    """The rows that exist, with their numbers."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table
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


def _table(source: str, rows: list[tuple[int, list[Any]]], names: Collection[str]) -> Table:
    cleaned = ((at, [value if _text(value) else None for value in row]) for at, row in rows)
    rows = [(at, row) for at, row in cleaned if any(value is not None for value in row)]
    top = find_header([[_text(value) for value in row] for _, row in rows[:SAMPLE_ROWS]], names)
    numbers, cells = zip(*rows[top:], strict=True)
    if len(numbers) < 2:
        raise InputError(f"{source} has no rows below its header.")
    check_cells(source, len(cells) * max(map(len, cells)), MAX_SHEET_CELLS)
    columns = [c for c in itertools.zip_longest(*cells) if any(value is not None for value in c)]
    header, body = [_text(c[0]) for c in columns], [as_column(c[1:]) for c in columns]
    return Table(source, header, numbers[0], body, np.array(numbers[1:]), ",")
