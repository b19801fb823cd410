"""Tables in delimited text, such as CSV."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ...errors import InputError
from .header import Layout, find_layout
from .notes import without_notes
from .table import PADDING, Table, quoted, trimmed
from .text import FilePath, read_utf8

# Large, because Arrow makes one array for each column of each piece.
_PIECE_BYTES = 1 << 27


def read_delimited(path: FilePath, names: Collection[str]) -> Table:
    text, source = read_utf8(path), str(path)
    layout = find_layout(text, names, source)
    columns, rows = parse_rows(without_notes(text, layout, source), layout, source)
    if (blank := blank_rows(columns)).any():
        keep = pa.array(~blank)
        columns, rows = [cells.filter(keep) for cells in columns], rows[~blank]
    if not len(rows):
        raise InputError(f"{source} has no rows below its header.")
    header = (layout.header + [""] * layout.width)[: layout.width]
    used = [at for at, name in enumerate(header) if name or not is_blank(columns[at]).all()]
    if used[-1] >= len(layout.header):
        row = rows[np.argmin(is_blank(columns[used[-1]]))]
        raise ragged_row(source, row, used[-1] + 1, len(layout.header))
    header, columns = [header[at] for at in used], [columns[at] for at in used]
    return Table(source, header, layout.header_row, columns, rows, layout.delimiter)


def parse_rows(
    text: bytes, layout: Layout, source: str
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    if layout.body_start == len(text):
        raise InputError(f"{source} has no rows below its header.")
    skipped, ragged = [], []

    def on_odd_row(row: csv.InvalidRow) -> str:
        if row.text.replace('""', "").strip(PADDING + layout.delimiter):
            ragged.append(row)
            return "error"
        skipped.append(row.number - 1)
        return "skip"

    names = [str(at) for at in range(layout.width)]
    try:
        parsed = csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[layout.body_start :]),
            # Only a single thread knows the number of a faulty row.
            csv.ReadOptions(column_names=names, use_threads=False, block_size=_PIECE_BYTES),
            csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_odd_row,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"{source} cannot be read as a table: {error}") from None
        row = ragged[0]
        number = layout.header_row + row.number
        raise ragged_row(source, number, row.actual_columns, layout.width, row.text) from None
    rows = layout.header_row + 1 + np.delete(np.arange(len(parsed) + len(skipped)), skipped)
    # An open quote in the last column swallows the rest of the file without an error.
    last = parsed.columns[-1][-1].as_py() if len(parsed) else ""
    if ("\n" in last or "\r" in last) and not text[-100:].rstrip().endswith(b'"'):
        raise InputError(f"{source}, row {rows[-1]}: a quotation mark is never closed.")
    return parsed.columns, rows


def ragged_row(source: str, row: int, found: int, expected: int, text: str = "") -> InputError:
    shown = f" ({quoted(text)})" if text else ""
    advice = (
        "Put quotes around text or numbers that hold the delimiter."
        if found > expected
        else "Fill in the row, close its quotes, or delete it if it is a note."
    )
    return InputError(
        f"{source}, row {row}{shown} has {found:,} cells, but the table has {expected:,} "
        f"columns. {advice}"
    )


def is_blank(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.equal(trimmed(cells), "").to_numpy()


def blank_rows(columns: list[pa.ChunkedArray]) -> np.ndarray:
    blank = np.ones(len(columns[0]), bool)
    for cells in columns:
        if not (blank := blank & is_blank(cells)).any():
            break
    return blank
