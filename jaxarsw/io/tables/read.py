"""The reader that every table goes through, whatever its format."""

import contextlib
import os
from collections.abc import Collection
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from ...errors import InputError
from .archives import unzipped
from .binary import format_of
from .delimited import read_delimited
from .excel import read_excel
from .frames import frame_table, read_parquet
from .gis import LAYER_FORMATS, read_layer
from .header import find_layout
from .matlab.read import read_matlab
from .notes import without_second_header
from .stata import read_stata
from .table import Table, quoted
from .text import FilePath, read_utf8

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
            source, part = stack.enter_context(unzipped(source, names, part, _header))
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
