"""Delimited text of any length, a piece at a time."""

import codecs
import gzip
import io
import warnings
from collections.abc import Collection, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..tables.binary import reading
from ..tables.delimited import blank_rows, is_blank, parse_rows, ragged_row
from ..tables.header import Layout, find_layout
from ..tables.notes import without_notes, without_second_header
from ..tables.table import Table
from ..tables.text import from_code_page, is_valid_utf8, wide_encoding
from .matrix import Progress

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
    path: Path, names: Collection[str], progress: Progress = None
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


def _texts(path: Path, progress: Progress) -> Iterator[bytes]:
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


def _chunks(path: Path, progress: Progress) -> Iterator[bytes]:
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
