"""The reader that every table goes through, whatever its format."""

import contextlib
import os
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import TypeAlias

import pandas as pd

from ...errors import InputError, first_few
from .delimited import read_delimited
from .excel import read_excel
from .formats import check_bytes, choose_part, format_of, reading
from .frames import frame_table, read_parquet, read_stata
from .gis import LAYER_FORMATS, read_layer
from .layout import find_layout, without_second_header
from .matlab import read_matlab
from .table import Table, quoted
from .text import MAX_BYTES, FilePath, read_utf8

Source: TypeAlias = FilePath | pd.DataFrame

_SHAPEFILE_NAME_LENGTH = 10


def source_name(source: Source) -> str:
    return "The data frame" if isinstance(source, pd.DataFrame) else str(source)


def read_table(source: Source, names: Collection[str], part: str | None = None) -> Table:
    """A file in any format, or a data frame. `part` names a sheet or a layer.

    `names` are the columns expected, by which the header, the sheet or the layer is recognised.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"A table is a path or a pandas data frame, not {type(source).__name__}.")
    with contextlib.ExitStack() as stack:
        if not isinstance(source, pd.DataFrame) and format_of(source) == "zip":
            source, part = stack.enter_context(_unzipped(source, names, part))
        table = _read_typed(source, names, part) or read_delimited(source, names)
    return without_second_header(table)


def _header(path: FilePath, names: Collection[str]) -> list[str]:
    table = _read_typed(path, names, None)
    return (table or find_layout(read_utf8(path), names, str(path))).header


def _read_typed(source: Source, names: Collection[str], part: str | None) -> Table | None:
    """None if the source is text."""
    kind = "frame" if isinstance(source, pd.DataFrame) else format_of(source)
    if kind == "old excel":
        raise InputError(
            f"{source} is an Excel workbook in the old .xls format, or has a password. "
            "Save it as .xlsx without one."
        )
    if kind == "opendocument":
        raise InputError(f"{source} is an OpenDocument file (.ods). Save it as .xlsx or CSV.")
    if kind == "excel":
        return read_excel(source, names, part)
    if kind == "matlab":
        return read_matlab(source, names, part)
    if kind in LAYER_FORMATS:
        # Shapefiles cut names short, and layers that were made from them keep the cut.
        whole = {name[:_SHAPEFILE_NAME_LENGTH].lower(): name for name in names}
        whole = {cut: name for cut, name in whole.items() if len(cut) < len(name)}
        table = frame_table(read_layer(source, part, [*names, *whole]), str(source))
        whole = {cut: name for cut, name in whole.items() if table.find(name) is None}
        header = [whole.get(name.lower(), name) for name in table.header]
        return replace(table, header=header)
    if part is not None:
        raise InputError(f"{source_name(source)} has no sheets or layers, so no {quoted(part)}.")
    if isinstance(source, pd.DataFrame):
        return frame_table(source, source_name(source))
    readers = {"parquet": read_parquet, "stata": read_stata}
    return readers[kind](source) if kind in readers else None


_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".xlsx", ".parquet", ".dta", ".mat")
_LAYERS = (".gpkg", ".geojson", ".dbf")
_NO_TABLES = (".", "readme", "licen")


@dataclass(frozen=True)
class _Member:
    """It is opened where it was unpacked, and named by where the user has it."""

    unpacked: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.unpacked)

    def __str__(self) -> str:
        return self.name


@contextlib.contextmanager
def _unzipped(
    path: FilePath, names: Collection[str], part: str | None
) -> Iterator[tuple[FilePath, str | None]]:
    """The file with most of `names`, and its `part`. Among several files, `part` names the file."""
    with tempfile.TemporaryDirectory() as folder:
        members = _unpack(path, Path(folder))
        if len(members) == 1:
            yield next(iter(members.values())), None if part in members else part
            return
        headers: dict[str, list[str]] = {name: [] for name in members}
        for name, member in members.items():
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                headers[name] = _header(member, names)  # notes need not be tables
        yield members[choose_part(path, "file", headers, names, part)], None


def _unpack(path: FilePath, folder: Path) -> dict[str, _Member]:
    with reading(path, "zip archive"), zipfile.ZipFile(path) as archive:
        tables = [each for each in archive.infolist() if _is_table(each.filename)]
        if not tables:
            raise InputError(
                f"{path} is a zip archive with no table that can be read. It holds "
                f"{first_few(archive.namelist()) or 'nothing'}. Unpack it, and name one file."
            )
        check_bytes(path, sum(each.file_size for each in tables), MAX_BYTES)
        members = {}
        for at, each in enumerate(tables):
            target = folder / f"{at}{PurePosixPath(each.filename).suffix}"
            with archive.open(each) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
            members[each.filename] = _Member(target, f"{path}, file {each.filename}")
    return members


def _is_table(member: str) -> bool:
    name = PurePosixPath(member.lower()).name
    return name.endswith(_TABLES + _LAYERS) and not name.startswith(_NO_TABLES)
