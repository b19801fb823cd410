"""Find the delimiter and the header of a text table from its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ...errors import InputError
from .table import PADDING, name_key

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
    if layout := _named(samples, {name_key(name) for name in names}) or _grid(samples):
        return layout
    raise InputError(
        f"{source} holds no table of two or more columns. "
        "Separate the columns with commas, semicolons or tabs."
    )


def find_header(rows: list[list[str]], names: Collection[str]) -> int:
    """Which of a sheet's first rows is its header, by the same rules."""
    width = max(map(len, rows))
    samples = {",": [_Row(at, row + [""] * (width - len(row)), 0) for at, row in enumerate(rows)]}
    layout = _named(samples, {name_key(name) for name in names}) or _grid(samples)
    return layout.header_row if layout else 0


def _named(samples: dict[str, list[_Row]], keys: set[str]) -> Layout | None:
    best, most = None, 1
    for delimiter, rows in samples.items():
        for at, row in enumerate(rows):
            # A title may use the names as words, and a header is never as long as a matrix row.
            if (delimiter == " " and best) or len(row.cells) > 5000:
                break
            if (count := len(keys.intersection(map(name_key, row.cells)))) > most:
                named = max(position for position, cell in enumerate(row.cells) if cell) + 1
                # Notes may outnumber the rows of a short table.
                body = [each for each in rows[at + 1 :] if len(each.cells) >= named]
                width = max(named, _usual_width(body))
                if delimiter != " " or width == named == _usual_width(rows[at + 1 :]):
                    best, most = Layout(delimiter, row.cells, row.number, row.end, width), count
    return best


def _grid(samples: dict[str, list[_Row]]) -> Layout | None:
    for delimiter, rows in samples.items():
        if (width := _usual_width(rows)) < 2 or _is_in_remarks(rows, samples[","]):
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
            if any(cells := [cell.strip(PADDING) for cell in cells]):
                rows.append(_Row(number, cells, end))
            if len(rows) == SAMPLE_ROWS:
                break
    except csv.Error:
        pass  # With the wrong delimiter a matrix row is one overlong cell.
    return rows
