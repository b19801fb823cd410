"""Tables in delimited text, such as CSV: whole, or a piece at a time."""

import codecs
import gzip
import io
import warnings
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ...errors import InputError
from .formats import reading
from .layout import Layout, find_layout, without_notes, without_second_header
from .table import PADDING, Table, quoted, trimmed
from .text import FilePath, from_code_page, is_valid_utf8, read_utf8, wide_encoding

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


PIECE_BYTES = 1 << 24
_GZIP = b"\x1f\x8b"
_LONGEST_ROW = 1 << 26


def glimpse(path: Path) -> tuple[str, bool]:
    """How the text begins, and whether it is longer than one piece."""
    with reading(path, "gzip file"), path.open("rb") as file:
        start = _unpacked(file).read(PIECE_BYTES + 1)
    text = start[:400].decode(wide_encoding(start) or "utf-8", "ignore")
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
            if done and len((table := done.result()).rows):
                yield table
        if ahead and len((table := ahead.result()).rows):
            yield table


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
        start = 0
        if (layout := self.layout) is None:
            layout = self.layout = find_layout(text, self.names, self.source)
            start, self.last_row = layout.body_start, layout.header_row
        part = layout._replace(header_row=self.last_row, body_start=start)
        text = without_notes(text, part, self.source) if is_last else text
        # A blank row at the end gets a number even if those before it are skipped.
        marker = (layout.delimiter * (layout.width - 1) + "\n").encode()
        marker = marker if text.endswith((b"\n", b"\r")) else b"\n" + marker
        columns, rows = parse_rows(text + marker, part, self.source)
        columns, rows, self.last_row = [cells[:-1] for cells in columns], rows[:-1], rows[-1] - 1
        if len(rows) and (blank := blank_rows(columns)).any():
            columns, rows = [cells.filter(pa.array(~blank)) for cells in columns], rows[~blank]
        header = layout.header[: layout.width]
        for at in reversed(range(len(header), layout.width if len(rows) else 0)):
            if not (blank := is_blank(columns[at])).all():
                raise ragged_row(self.source, rows[np.argmin(blank)], at + 1, len(header))
        columns = columns[: len(header)]
        table = Table(self.source, header, layout.header_row, columns, rows, layout.delimiter)
        return without_second_header(table) if start else table


def _unpacked(file: io.BufferedReader) -> io.BufferedIOBase:
    return gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file


def _texts(path: Path, progress: Callable[[str], None] | None) -> Iterator[bytes]:
    """Whole rows, as UTF-8."""
    is_utf8 = True
    for text in _whole_rows(_chunks(path, progress)):
        if b"\0" in text:
            raise InputError(f"{path} is not a text file, or is damaged: it holds zero bytes.")
        if not is_utf8:
            with warnings.catch_warnings(action="ignore"):  # it has been said
                text = from_code_page(text, path)
        elif not (is_utf8 := is_valid_utf8(text)):
            text = from_code_page(text, path)
        yield text


def _chunks(path: Path, progress: Callable[[str], None] | None) -> Iterator[bytes]:
    size, shown = path.stat().st_size, 0
    with reading(path, "gzip file"), path.open("rb") as file:
        stream = _unpacked(file)
        chunk = stream.read(PIECE_BYTES)
        encoding = wide_encoding(chunk)
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        chunk = chunk.removeprefix(codecs.BOM_UTF8)
        while chunk:
            following = stream.read(PIECE_BYTES)
            try:
                yield decoder.decode(chunk, not following).encode() if encoding else chunk
            except UnicodeError:
                raise InputError(f"{path} is damaged {encoding} text. Save it as UTF-8.") from None
            if progress and (tenths := 10 * file.tell() // size) > shown:
                progress(f"{path}: {10 * (shown := tenths)}% read")
            chunk = following


def _whole_rows(chunks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        end = _row_end(text, len(text))
        # A line break between quotes belongs to a cell. A stray quote has no such partner.
        if b'"' in text and text.count(b'"', 0, end) % 2:
            before = _row_end(text, text.rfind(b'"', 0, end) + 1)
            end = end if not before or text.count(b'"', 0, before) % 2 else before
        end = end or len(text) * (len(text) > _LONGEST_ROW)
        if end:
            yield text[:end]
        rest = text[end:]
    if rest := rest.removesuffix(b"\x1a"):  # DOS's end-of-file mark
        yield rest


def _row_end(text: bytes, stop: int) -> int:
    """A carriage return in the last place may yet be followed by its line feed."""
    return (text.rfind(b"\n", 0, stop) + 1) or (text.rfind(b"\r", 0, max(stop - 1, 0)) + 1)
