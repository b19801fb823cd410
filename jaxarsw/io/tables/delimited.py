"""Tables in delimited text, such as CSV: whole, or a piece at a time."""

import codecs
import itertools
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ...errors import InputError
from .layout import Layout, find_layout, without_notes, without_second_header
from .table import PADDING, Table, quoted, trimmed
from .text import FilePath, as_utf8, encoding_of, open_unpacked, read_utf8

PIECE_BYTES = 1 << 24
_LONGEST_ROW = 1 << 26
_MARK_BYTES = 4  # hold any byte-order mark
# Large, because Arrow makes one array for each column of each block.
_BLOCK_BYTES = 1 << 27


def read_delimited(path: FilePath, names: Collection[str]) -> Table:
    text, source = read_utf8(path), str(path)
    layout = find_layout(text, names, source)
    columns, rows = _parse_rows(without_notes(text, layout, source), layout, source)
    table = _table(columns, rows, layout, source)
    if not len(table.rows):
        raise InputError(f"{source} has no rows below its header.")
    used = [at for at, name in enumerate(table.header) if name or not _is_blank(columns[at]).all()]
    return table.select(used)


def _table(columns: list[pa.ChunkedArray], rows: np.ndarray, layout: Layout, source: str) -> Table:
    """Without blank rows. Any cell beyond the header must be blank."""
    columns, rows = without_blank_rows(columns, rows)
    header = layout.header[: layout.width]
    for at in reversed(range(len(header), layout.width)):
        blank = _is_blank(columns[at])
        if not blank.all():
            raise ragged_row(source, rows[np.argmin(blank)], at + 1, len(header))
    return Table(source, header, layout.header_row, columns[: len(header)], rows, layout.delimiter)


def _parse_rows(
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
            csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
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


def _is_blank(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.equal(trimmed(cells), "").to_numpy()


def without_blank_rows(
    columns: list[pa.ChunkedArray], rows: np.ndarray
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    blank = np.ones(len(rows), bool)
    for cells in columns:
        if not blank.any():
            break
        blank &= _is_blank(cells)
    if not blank.any():
        return columns, rows
    filled = pa.array(~blank)
    return [cells.filter(filled) for cells in columns], rows[~blank]


def glimpse(path: Path) -> tuple[str, bool]:
    """How the text begins, and whether it is longer than one piece."""
    with open_unpacked(path) as (file, _):
        start = file.read(PIECE_BYTES + 1)
    text = start[:400].decode(encoding_of(start[:_MARK_BYTES]), "ignore")
    return text.lstrip("\ufeff \t\r\n"), len(start) > PIECE_BYTES


def text_pieces(
    path: Path, names: Collection[str], progress: Callable[[str], None] | None = None
) -> Generator[Table, None, None]:
    """What `read_table` gives, in parts whose rows keep the numbers that they have in the file."""
    parser = _Parser(str(path), names)
    ahead: Future[Table] | None = None
    # Arrow parses the next piece on another core.
    with ThreadPoolExecutor(1) as worker:
        for text, is_last in _with_end(_texts(path, progress)):
            done, ahead = ahead, worker.submit(parser.parse, text, is_last)
            if done and len(done.result().rows):
                yield done.result()
        if ahead and len(ahead.result().rows):
            yield ahead.result()


def _with_end(texts: Iterator[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Whether each is the last. A short end joins the rows before it, since it may be notes."""
    held = next(texts, b"")
    for text in texts:
        if len(text) < PIECE_BYTES // 4:
            held += text
        else:
            yield held, False
            held = text
    if held:
        yield held, True


class _Parser:
    def __init__(self, source: str, names: Collection[str]) -> None:
        self.source, self.names = source, names
        self.layout: Layout | None = None
        self.last_row = 0

    def parse(self, text: bytes, is_last: bool) -> Table:
        start, layout = 0, self.layout
        if layout is None:
            layout = self.layout = find_layout(text, self.names, self.source)
            start, self.last_row = layout.body_start, layout.header_row
        part = layout._replace(header_row=self.last_row, body_start=start)
        text = without_notes(text, part, self.source) if is_last else text
        # A blank row at the end gets a number even if those before it are skipped.
        marker = (layout.delimiter * (layout.width - 1) + "\n").encode()
        marker = marker if text.endswith((b"\n", b"\r")) else b"\n" + marker
        columns, rows = _parse_rows(text + marker, part, self.source)
        self.last_row = rows[-1] - 1
        table = _table([cells[:-1] for cells in columns], rows[:-1], layout, self.source)
        return without_second_header(table) if start else table


def _texts(path: Path, progress: Callable[[str], None] | None) -> Iterator[bytes]:
    shown = 0
    with open_unpacked(path) as (file, packed):
        size = path.stat().st_size
        for text in utf8_pieces(file.read, path):
            yield text
            tenths = 10 * packed.tell() // size if progress else 0
            if progress and tenths > shown:
                progress(f"{path}: {10 * tenths}% read")
                shown = tenths


def utf8_pieces(read: Callable[[int], bytes], source: object) -> Iterator[bytes]:
    """Whole rows of the file that `read` reads, as UTF-8."""
    first = read(PIECE_BYTES)
    encoding = encoding_of(first[:_MARK_BYTES])
    chunks: Iterator[bytes] = itertools.chain([first], iter(partial(read, PIECE_BYTES), b""))
    del first
    if encoding in ("utf_16", "utf_32"):  # whose rows do not end at a byte
        chunks = map(str.encode, codecs.iterdecode(chunks, encoding))
    try:
        yield from filter(None, (as_utf8(rows, source) for rows in _whole_rows(chunks)))
    except UnicodeError:
        raise InputError(f"{source} is damaged {encoding} text. Save it as UTF-8.") from None


def _whole_rows(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        end = _row_end(text, len(text))
        # A line break between quotes belongs to a cell. A stray quote has no such partner.
        if b'"' in text and text.count(b'"', 0, end) % 2:
            before = _row_end(text, text.rfind(b'"', 0, end) + 1)
            end = end if not before or text.count(b'"', 0, before) % 2 else before
        if not end and len(text) > _LONGEST_ROW:
            end = len(text)
        yield text[:end]
        rest = text[end:]
    yield rest


def _row_end(text: bytes, stop: int) -> int:
    """A carriage return in the last place may yet be followed by its line feed."""
    return (text.rfind(b"\n", 0, stop) + 1) or (text.rfind(b"\r", 0, max(stop - 1, 0)) + 1)
