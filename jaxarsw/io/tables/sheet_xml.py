"""The XML of a sheet, searched as bytes, which is far quicker than parsing it."""

import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

_CHUNK = 1 << 20
_KEPT = 1 << 24


class Extent(NamedTuple):
    cells: int
    rows: int
    xml: bytes | None  # without its blanks, if that is small, so that they are passed only once


def measure(xml: IO[bytes], limit: int) -> Extent:
    """The filled cells and rows, counted no further than the limit."""
    cells, rows, size, kept = 0, 0, 0, []
    for piece, more_cells, more_rows in _without_blanks(xml):
        cells, rows, size = cells + more_cells, rows + more_rows, size + len(piece)
        if cells > limit:
            return Extent(cells, rows, None)
        kept += [piece] * (size <= _KEPT)
    return Extent(cells, rows, b"".join(kept) if size <= _KEPT else None)


def _without_blanks(xml: IO[bytes]) -> Iterator[tuple[bytes, int, int]]:
    """Pieces of the XML, without cells and rows that are only formatted, and how many are left."""
    with xml:
        rest = xml.read(_CHUNK)
        root = re.search(rb"<(\w{1,20}:)?worksheet\b", rest)
        prefix = (root and root[1]) or b""
        cell, row, value = (prefix + name for name in (b"c", b"row", b"v"))
        nothing = b"(?:<%b ?/>|<%b></%b>)?" % (value, value, value)
        while rest:
            following = xml.read(_CHUNK)
            end = rest.rfind(b"<" + row)
            end = end if following and end > 0 else len(rest)
            piece, rest = rest[:end], rest[end:] + following
            if b"/>" in piece or b'"></' in piece or b"<%b></" % value in piece:
                piece = _without_empty(_without_empty(piece, cell, nothing), row, b"")
            yield piece, piece.count(b"</%b>" % cell), piece.count(b"</%b>" % row)


def _without_empty(piece: bytes, tag: bytes, content: bytes) -> bytes:
    """Only if each states its place, since otherwise the empty ones give the others theirs."""
    if re.search(rb"<%b(?:[/>]|\s(?!r=))" % tag, piece):
        return piece
    return re.sub(rb"<%b r=[^<>]*+(?:(?<=/)>|>%b</%b>)" % (tag, content, tag), b"", piece)


class Stream(io.RawIOBase):
    """The XML without its blanks, as a file."""

    def __init__(self, xml: IO[bytes]) -> None:
        self.pieces, self.piece = _without_blanks(xml), io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        while not (data := self.piece.read(size)) and (following := next(self.pieces, None)):
            self.piece = io.BytesIO(following[0])
        return data
