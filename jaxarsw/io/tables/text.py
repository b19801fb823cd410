"""From a file to UTF-8 text, however it was compressed or encoded."""

import codecs
import gzip
import os
import zlib
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa

from ...errors import InputError, notice

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 1_500_000_000

_GZIP = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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


def read_utf8(path: FilePath) -> bytes:
    """The file's text as valid UTF-8, with no byte-order mark."""
    raw = _read_bytes(Path(path))
    for start, name in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"{path} is {name}, not text. Export it as CSV.")
    if name := _OTHER_SUFFIXES.get(Path(path).suffix.lower(), ""):
        raise InputError(f"{path} is {name}, not text. Export it as CSV.")
    for start, name in _OTHER_ARCHIVES.items():
        if raw.startswith(start):
            raise InputError(f"{path} is compressed with {name}. Unpack it, or use zip or gzip.")
    if encoding := wide_encoding(raw):
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{path} is damaged {encoding} text. Save it as UTF-8.") from None
    if b"\0" in raw:
        raise InputError(f"{path} is not a text file, or is damaged: it holds zero bytes.")
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end-of-file mark
    return raw if is_valid_utf8(raw) else from_code_page(raw, path)


def _read_bytes(path: Path) -> bytes:
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            if not file.peek(2).startswith(_GZIP):
                return file.read()
            pieces, size = [], 0
            with gzip.open(file) as unpacked:
                while piece := unpacked.read(1 << 24):
                    _check_size(path, size := size + len(piece))
                    pieces.append(piece)
            return b"".join(pieces)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: object, error: OSError) -> InputError:
    """`traveltimes` writes CSV or Parquet by the city's size, so the other is worth a look."""
    given, hint = Path(str(path)), ""
    if isinstance(error, FileNotFoundError) and given.suffix in (".csv", ".parquet"):
        other = given.with_suffix(".parquet" if given.suffix == ".csv" else ".csv")
        hint = f" There is {other}." * other.is_file()
    return InputError(f"Cannot read {path}: {error.strerror or error}.{hint}")


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds at least {size / 1e9:.2f} GB of text, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB. A wide matrix with two decimals is the smallest form. "
            "In Python, City(...) takes a matrix that is already in memory."
        )


def wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if abs(even - odd) > len(raw[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_valid_utf8(raw: bytes) -> bool:
    # Arrow checks in place, where decoding would copy the whole file.
    offsets = pa.array([0, len(raw)], pa.int64()).buffers()[1]
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(raw)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def from_code_page(raw: bytes, path: FilePath) -> bytes:
    notice(
        f"{path} is not UTF-8, and is read as Windows-1252. "
        "If letters in its ids come out wrong, save it as UTF-8."
    )
    # Latin-1 fills the five gaps in Windows-1252, so that different ids stay different.
    letters = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}
    return raw.decode("latin-1").translate(letters).encode()
