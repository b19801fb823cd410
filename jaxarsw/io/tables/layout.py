"""Where the data are in a table: its delimiter, its header, and the notes around it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, notice
from .numbers import DASHES, MISSING, is_number
from .table import PADDING, Table, name_key, quoted, table_rows

# Commas and spaces come last, because they also occur inside numbers and titles.
DELIMITERS = "\t;|, "
SAMPLE_ROWS = 60
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class _Row(NamedTuple):
    number: int
    cells: list[str]
    end: int


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    header_row: int
    body_start: int  # in bytes
    width: int  # cells in each row of the body


def find_layout(text: bytes, names: Collection[str], source: str) -> Layout:
    """The header is the row with most of `names` or, failing that, the first row of a grid."""
    samples = {delimiter: _sample(text, delimiter) for delimiter in DELIMITERS}
    if not any(samples.values()):
        raise InputError(f"{source} is empty, or holds no table.")
    layout = _layout(samples, names)
    if layout is None:
        raise InputError(
            f"{source} holds no table of two or more columns. "
            "Separate the columns with commas, semicolons or tabs."
        )
    return layout


def find_header(rows: list[list[str]], names: Collection[str]) -> int:
    """Which of a sheet's first rows is its header, by the same rules."""
    width = max(map(len, rows))
    samples = {",": [_Row(at, row + [""] * (width - len(row)), 0) for at, row in enumerate(rows)]}
    layout = _layout(samples, names)
    return layout.header_row if layout else 0


def _layout(samples: dict[str, list[_Row]], names: Collection[str]) -> Layout | None:
    keys = set(map(name_key, names))
    best, most = None, 1
    for delimiter, rows in samples.items():
        for at, row in enumerate(rows):
            # A title may use the names as words, and a header is never as long as a matrix row.
            if (delimiter == " " and best) or len(row.cells) > 5000:
                break
            count = len(keys.intersection(map(name_key, row.cells)))
            if count > most:
                named = max(position for position, cell in enumerate(row.cells) if cell) + 1
                # Notes may outnumber the rows of a short table.
                body = [each for each in rows[at + 1 :] if len(each.cells) >= named]
                width = max(named, _usual_width(body))
                if delimiter != " " or width == named == _usual_width(rows[at + 1 :]):
                    best, most = Layout(delimiter, row.cells, row.number, row.end, width), count
    return best or _grid(samples)


def _grid(samples: dict[str, list[_Row]]) -> Layout | None:
    for delimiter, rows in samples.items():
        width = _usual_width(rows)
        if width < 2 or _is_in_remarks(rows, samples[","]):
            continue
        for row in rows:
            filled = [cell for cell in row.cells if cell]
            is_title = len(filled) == 1 and not re.fullmatch(r"[\d.,eE+-]+", filled[0])
            if len(row.cells) >= width - 1 and not is_title:
                # R leaves out the corner of a labelled matrix.
                header = [""] * (width - len(row.cells)) + row.cells
                width = max(width, max(at for at, cell in enumerate(header) if cell) + 1)
                return Layout(delimiter, header, row.number, row.end, width)
    return None


def _is_in_remarks(rows: list[_Row], by_comma: list[_Row]) -> bool:
    """Whether a delimiter is absent from the first row of what commas make a perfect grid of."""
    widths = {len(row.cells) for row in by_comma}
    return len(rows[0].cells) == 1 and len(widths) == 1 and min(widths) > 2


def _usual_width(rows: list[_Row]) -> int:
    """The commonest number of cells, and of two as common the later, since titles come first."""
    widths = Counter(len(row.cells) for row in reversed(rows))
    return widths.most_common(1)[0][0] if widths else 0


def _sample(text: bytes, delimiter: str) -> list[_Row]:
    """The first rows that are not blank."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in _LINE.finditer(text):
            end = line.end()
            yield line.group().decode()

    rows: list[_Row] = []
    try:
        for number, cells in enumerate(csv.reader(lines(), delimiter=delimiter), 1):
            cells = [cell.strip(PADDING) for cell in cells]
            if any(cells):
                rows.append(_Row(number, cells, end))
            if len(rows) == SAMPLE_ROWS:
                break
    except csv.Error:
        pass  # With the wrong delimiter a matrix row is one overlong cell.
    return rows


_LAST_BYTES = 1 << 16
_MORE_HEADERS = 3
# A rule, a footnote's mark, a label such as "Source:", or a sentence.
_NOTE = re.compile(r"[*©#†]\s*\w|[_=-]{3}|[(\[]?\w{1,2}[)\]]\s|[^:]*:(\s|$)|(\S+\s+){5}")
_LETTERS = re.compile(r"[^\W\d_]")


def notes_start(rows: Sequence[Sequence[str]], width: int) -> int:
    """Where notes begin among a table's last rows, with its blank ones. They may be absent.

    A row that could be data, if only cut short, is never a note, and nor is any above it.
    """
    start, has_numbers = len(rows), any(map(_has_values, rows))
    while start and _could_be_note(rows[start - 1], width, has_numbers):
        start -= 1
    ids = {row[0] for row in rows[:start] if any(row)}
    start = max([start, *(at + 1 for at, row in enumerate(rows) if row and row[0] in ids - {""})])
    are_codes = all(map(_has_digit, filter(any, rows[:start])))
    for at in range(start, len(rows) if ids else 0):
        row = rows[at]
        if not any(row):
            continue
        is_apart = not any(rows[at - 1])
        is_words = len(row) < width and len(row[0]) > 3 and not _has_digit(row)
        if (
            _is_marked(row)
            or (is_words and (are_codes or (is_apart and not _has_values(row))))
            or (is_apart and _is_marked([" ".join(row)]))
            or (is_apart and not any(row[width - 1 :]) and any(map(_is_prose, rows[at:])))
        ):
            return at
    return len(rows)


def _could_be_note(row: Sequence[str], width: int, has_numbers: bool) -> bool:
    """In a table that `has_numbers`, a sentence may run over every column."""
    is_full = len(row) == width and bool(row[-1])
    if not any(row) or (_is_marked(row) and len(row) != width):
        return True
    if _is_prose(row) and not _has_values(row) and (has_numbers or not is_full):
        return True
    filled = [cell for cell in row if cell]
    is_short = len(filled) <= 2 and not any(row[width - 1 :])
    return is_short and any(_LETTERS.search(cell) and cell not in MISSING for cell in filled)


def _has_values(row: Sequence[str]) -> bool:
    return any(is_number(cell) or cell in MISSING + DASHES for cell in row[1:] if cell)


def _has_digit(row: Sequence[str]) -> bool:
    """In its first cell, as a code has."""
    return any(map(str.isdigit, row[0]))


def _is_marked(row: Sequence[str]) -> bool:
    return bool(_NOTE.match(next(filter(None, row), "")))


def _is_prose(row: Sequence[str]) -> bool:
    return _is_marked(row) or (" " in "".join(row) and not _has_values(row))


def note_notes(source: str, row: Sequence[str], count: int) -> None:
    rows = "its last row" if count == 1 else f"its last {count:,} rows"
    notice(
        f"{source} has notes below the table: {rows}, from {quoted(' '.join(filter(None, row)))} "
        "on. They are not read."
    )


def without_notes(text: bytes, layout: Layout, source: str) -> bytes:
    """The end of a file, less any notes. What lies before `layout.body_start` is kept."""
    start = max(layout.body_start, text.rfind(b"\n", 0, max(len(text) - _LAST_BYTES, 0)) + 1)
    if len(text) - start > 100 * _LAST_BYTES:  # no line feeds, or rows too long to be notes
        return text
    lines = text[start:].splitlines(keepends=True)
    reader = csv.reader((line.decode() for line in lines), delimiter=layout.delimiter)
    try:
        found = [([cell.strip(PADDING) for cell in row], reader.line_num) for row in reader]
    except csv.Error:
        return text
    rows = [row for row, _ in found]
    width = max(at for at, name in enumerate(layout.header) if name or not at) + 1
    first = notes_start(rows, width)
    if first == len(rows):
        return text
    end = start + sum(map(len, lines[: found[first - 1][1]]))
    if text.count(b'"', end) % 2:  # a quote that is never closed has swallowed rows of data
        return text
    note_notes(source, rows[first], sum(map(any, rows[first:])))
    return text[:end]


def without_second_header(table: Table) -> Table:
    """Less the rows that label the columns again, as the US Census Bureau's and units do."""

    def is_wordy(row: int) -> bool:
        return not any(is_number(table.cell(row, at)) for at in range(len(table.header)))

    first = range(min(len(table.rows) - 1, _MORE_HEADERS))
    body = len(list(itertools.takewhile(is_wordy, first)))
    if not body:
        return table
    top = replace(table, columns=[cells[:SAMPLE_ROWS] for cells in table.columns])
    columns = [top.cells(at).to_pylist() for at in range(len(table.header))]
    count = next((row for row in range(body) if not _labels_columns(columns, row, body)), body)
    if not count:
        return table
    shown = quoted(", ".join(filter(None, (cells[0] for cells in columns))))
    rows = f"row {table.rows[0]}" + f" to {table.rows[count - 1]}" * (count > 1)
    notice(f"{table.source}: {rows} ({shown}) is taken as a second header, and is not read.")
    return table_rows(table, np.arange(count, len(table.rows)))


def _labels_columns(columns: list[list[str]], row: int, body: int) -> bool:
    """Text over numbers may be one bad cell. So the row must lack an id too, or name several."""
    none = {*MISSING, *DASHES}
    below = ([cell for cell in cells[body:] if cell not in none] for cells in columns[1:])
    labels = [
        cells[row]
        for cells, values in zip(columns[1:], below, strict=True)
        if 2 * sum(map(is_number, values)) >= max(len(values), 1)
    ]
    has_digit = [any(map(str.isdigit, name)) for name in columns[0]]
    if not columns[0][row] or (all(has_digit[body:]) and not has_digit[row]):
        return not none.issuperset(labels)
    return len(set(labels)) > 1 and all(len(_LETTERS.findall(each)) > 4 for each in labels)
