"""From a file to UTF-8 text, however it was compressed or encoded."""

import codecs
import contextlib
import gzip
import os
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

import charset_normalizer

from ...errors import InputError, notice

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 1_500_000_000

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "latin_1"]
# Windows-1252 as browsers read it: its five gaps keep their codes, so different ids stay different.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, or a workbook or arrays that are stored as one",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"<stata_dta>": "a Stata file",
    b"$FL2@(#)": "an SPSS file",
    b"$FL3@(#)": "an SPSS file",
    b"RDX2\nX\n": "an R file",
    b"RDX3\nX\n": "an R file",
    b"X\n\0\0\0": "an R file",
    b"ARROW1\0": "a Feather file",
    b"SQLite format": "a GeoPackage or a database",
}
# R compresses its files in three ways, which hide their signature.
_OTHER_SUFFIXES = dict.fromkeys((".rda", ".rdata", ".rds"), "an R file") | {
    ".sas7bdat": "a SAS file",
    ".xpt": "a SAS file",
    ".mdb": "an Access database",
    ".accdb": "an Access database",
}
_OTHER_ARCHIVES = {
    b"\xfd7zXZ\0": "xz",
    b"BZh91AY&SY": "bzip2",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!\x1a": "RAR",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}


def encoding_of(raw: bytes) -> str:
    """The encoding that a byte-order mark names, or else the first that fits every byte."""
    if raw.isascii():  # as most large files are, which then need no decoded copy
        return "utf_8"
    # No sample is judged as prose: ids and numbers are none, and UTF-8 would lose to a code page.
    return charset_normalizer.from_bytes(
        raw, cp_isolation=_ENCODINGS, steps=1, chunk_size=0, preemptive_behaviour=False
    )[0].encoding


def decoded(raw: bytes, encoding: str) -> str:
    text = raw.decode(encoding)
    return text.translate(_WINDOWS) if encoding == "latin_1" else text


def as_utf8(raw: bytes, source: object) -> bytes:
    """The text as valid UTF-8, with no byte-order mark."""
    raw = raw.removeprefix(codecs.BOM_UTF8)
    encoding = encoding_of(raw)
    text = raw if encoding == "utf_8" else decoded(raw, encoding).encode()
    if b"\0" in text:
        raise InputError(
            f"{source} is not a text file, or is damaged: it holds zero bytes. If it is UTF-16, "
            "save it again as UTF-8."
        )
    if encoding == "latin_1":
        notice(
            f"{source} is not UTF-8, and is read as Windows-1252. "
            "If letters in its ids come out wrong, save it as UTF-8."
        )
    return text.removesuffix(b"\x1a")  # DOS's end-of-file mark


def read_utf8(path: FilePath) -> bytes:
    """A whole file's text. One in another format is refused by that format's name."""
    with open_unpacked(path) as (file, packed):
        _check_size(path, Path(path).stat().st_size)
        pieces, size = [], 0
        for piece in iter(partial(file.read, -1 if file is packed else 1 << 24), b""):
            size += len(piece)
            _check_size(path, size)
            pieces.append(piece)
    raw = b"".join(pieces)
    del pieces
    formats = (name for start, name in _OTHER_FORMATS.items() if raw.startswith(start))
    name = next(formats, _OTHER_SUFFIXES.get(Path(path).suffix.lower()))
    if name:
        raise InputError(f"{path} is {name}, not text. Export it as CSV.")
    for start, name in _OTHER_ARCHIVES.items():
        if raw.startswith(start):
            raise InputError(f"{path} is compressed with {name}. Unpack it, or use zip or gzip.")
    return as_utf8(raw, path)


@contextlib.contextmanager
def open_unpacked(path: FilePath) -> Iterator[tuple[IO[bytes] | gzip.GzipFile, IO[bytes]]]:
    """A file's content, gzipped or not, and the file as it is on the disk."""
    try:
        with Path(path).open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file, file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: object, error: OSError) -> InputError:
    """`traveltimes` writes CSV or Parquet by the city's size, so the other is worth a look."""
    given, message = Path(str(path)), f"Cannot read {path}: {error.strerror or error}."
    if isinstance(error, FileNotFoundError) and given.suffix in (".csv", ".parquet"):
        other = given.with_suffix(".parquet" if given.suffix == ".csv" else ".csv")
        if other.is_file():
            message += f" There is {other}."
    return InputError(message)


def _check_size(path: FilePath, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds at least {size / 1e9:.2f} GB of text, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB. A wide matrix with two decimals is the smallest form. "
            "In Python, City(...) takes a matrix that is already in memory."
        )
