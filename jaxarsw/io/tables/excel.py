"""Sheets of Excel workbooks."""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...errors import InputError
from .formats import check_bytes, check_cells, choose_part, need, reading, unpacked_size
from .frames import as_column, cell_text
from .layout import SAMPLE_ROWS, find_header, note_notes, notes_start
from .table import PADDING, Table
from .text import FilePath

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

Row: TypeAlias = tuple[int, list[object]]  # its number, and its values with None for empty cells

MAX_UNPACKED = 250_000_000
MAX_SHEET_CELLS = 5_000_000

_LAST_ROW = 5_000_000  # Excel's is 1,048,576, but libraries write further
_NOTE_ROWS = 200  # the last ones, among which notes are looked for


def read_excel(path: FilePath, names: Collection[str], sheet: str | None) -> Table:
    with open_workbook(path) as book:
        shown = [each for each in book.worksheets if each.sheet_state == "visible" or sheet]
        headers = {each.title: sheet_header(each, names, path) for each in shown}
        headers = {title: header for title, header in headers.items() if header}
        sheet = choose_part(path, "sheet", headers, names, sheet)
        blank: set[int] = set()
        rows = dict(_rows(book[sheet], path, blank))
    # A formula with no saved result looks blank. It becomes text, and so no missing number.
    if blank:
        with open_workbook(path, results=False) as book:
            for number, formulas in _rows(book[sheet], path, set(), last=max(blank)):
                if number in blank:
                    both = itertools.zip_longest(rows.get(number, ()), formulas)
                    rows[number] = [formula if value is None else value for value, formula in both]
    source = f"{path}, sheet {sheet}" if len(headers) > 1 else str(path)
    return _table(source, sorted(rows.items()), names)


@contextlib.contextmanager
def open_workbook(path: FilePath, results: bool = True) -> Iterator["Workbook"]:
    """With the formulas' saved `results`, or else their text."""
    openpyxl = need("openpyxl", path)
    # An open file, because openpyxl would judge a path by its suffix.
    with reading(path, "Excel workbook (.xlsx)"), Path(path).open("rb") as file:
        check_bytes(path, unpacked_size(path), MAX_UNPACKED)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            yield openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)


def _rows(
    sheet: "Worksheet", path: FilePath, blank: set[int], last: int | None = None
) -> Iterator[Row]:
    """The rows that hold anything. Those with a cell that is stored but blank go in `blank`."""
    from openpyxl.cell.read_only import EMPTY_CELL

    count = 0
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table
    for number, cells in enumerate(sheet.iter_rows(max_row=last), 1):
        if number > _LAST_ROW:
            raise ValueError(f"it numbers its rows beyond {_LAST_ROW:,}")
        values: list[object] = []
        for cell in cells:
            if cell is EMPTY_CELL:
                continue
            if cell.value is None and cell.data_type == "n":
                blank.add(number)
            else:
                values += [None] * (cell.column - 1 - len(values))
                values.append("" if cell.value is None else cell.value)
        if values:
            count += len(values)
            check_cells(path, count, MAX_SHEET_CELLS)
            yield number, values


def _text(value: object) -> str:
    return cell_text(value).strip(PADDING)


def sheet_header(sheet: "Worksheet", names: Collection[str], path: FilePath) -> list[str]:
    texts = (list(map(_text, row)) for _, row in _rows(sheet, path, set()))
    first = list(itertools.islice(filter(any, texts), SAMPLE_ROWS))
    return first[find_header(first, names)] if first else []


def _without_notes(source: str, rows: list[Row]) -> list[Row]:
    """The first of these rows is the header, and none is blank."""
    named = [at for at, value in enumerate(rows[0][1]) if value is not None]
    left, width = named[0], named[-1] + 1
    left = min(left, next((at for at, v in enumerate(rows[1:2] and rows[1][1]) if v), left))
    last: list[list[str]] = []
    for (before, _), (number, row) in itertools.pairwise(rows[-_NOTE_ROWS:]):
        cells = [_text(value) for value in row] + [""] * (width - len(row))
        if number > before + 1:
            last.append([])
        last.append(cells[left:width] if any(cells[left:width]) else cells)
    notes = list(filter(any, last[notes_start(last, width - left) :]))
    if notes:
        note_notes(source, notes[0], len(notes))
    return rows[: len(rows) - len(notes)]


def _table(source: str, rows: list[Row], names: Collection[str]) -> Table:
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
