"""Tables whose columns have types: data frames, Parquet and Stata."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.io.stata import StataReader

from ...errors import InputError
from ...inputs.labels import may_be_row_numbers
from .formats import check_bytes, check_cells, reading
from .gis import read_layer
from .numbers import MISSING, is_number
from .table import PADDING, Labels, Table, is_numeric, name_key, number_text
from .text import MAX_BYTES, FilePath


def frame_table(frame: pd.DataFrame, source: str) -> Table:
    """Rows are numbered from 1. The index is a column if it holds names."""
    shapes = getattr(frame, "active_geometry_name", None)
    named = [
        (str(name), values) for name, values in frame.items() if shapes is None or name != shapes
    ]
    header = [name for name, _ in named]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is not None and str(name) not in header:
            named.insert(level, (str(name), values))
        elif name is None and "id" not in map(name_key, header) and _are_ids(values, header):
            named.insert(level, ("id", values))
    if shapes is not None and not named:
        named = [("", [""] * len(frame))]
    table = typed_table(source, [name for name, _ in named], [values for _, values in named])
    return table if shapes is None else replace(table, shapes=frame.geometry)


def _are_ids(index: pd.Index, header: list[str]) -> bool:
    """Whole numbers are mostly left over from a filter, unless they label a matrix."""
    if not may_be_row_numbers(index):
        return True
    return len(index) == len(header) and set(map(str, index)) == set(header)


def typed_table(source: str, header: list[str], columns: Sequence[Any]) -> Table:
    if not columns or not len(columns[0]):
        raise InputError(f"{source} is empty: it has no rows, or no columns.")
    header = [name.strip(PADDING) for name in header]
    rows = np.arange(1, len(columns[0]) + 1)
    return Table(source, header, 0, [as_column(values) for values in columns], rows, ",")


def as_column(values: Any) -> pa.ChunkedArray:
    """Numbers stay numbers. Anything else becomes text, which is empty where it is missing."""
    try:
        cells = pa.array(values, from_pandas=True)
        cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if is_numeric(cells):
            return cells
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            return cells.cast(pa.string()).fill_null("")
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    return pa.chunked_array([[_among_text(value) for value in values]], pa.string())


def _among_text(value: Any) -> str:
    text = cell_text(value)
    # 1.2340 cannot be taken for 1234, whatever decimal mark the text beside it has.
    return (
        text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
    )


def cell_text(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return number_text(value) if isinstance(value, float) else str(value)


def read_parquet(path: FilePath) -> Table:
    from pyarrow import parquet

    with reading(path, "Parquet file"), parquet.ParquetFile(path) as file:
        about = file.metadata
        check_cells(path, about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_bytes(path, sum(group.total_byte_size for group in groups), MAX_BYTES)
        if b"geo" in (about.metadata or {}):
            return frame_table(read_layer(path), str(path))
        return frame_table(file.read().to_pandas(types_mapper=pd.ArrowDtype), str(path))


_START, _END = b"<stata_dta>", b"</stata_dta>"


def read_stata(path: FilePath) -> Table:
    with reading(path, "Stata file"), warnings.catch_warnings(action="ignore"):
        check_bytes(path, size := Path(path).stat().st_size, MAX_BYTES)
        with Path(path).open("rb") as file:
            start, _ = file.read(len(_START)), file.seek(max(size - 4096, 0))
            if start == _START and _END not in file.read():
                raise ValueError("it is cut short")  # the labels come last, and would be lost
        with StataReader(
            path, convert_dates=False, convert_categoricals=False, compression=None
        ) as reader:
            table = frame_table(reader.read(), str(path))
            # pandas' own conversion drops the numbers, and refuses labels that repeat.
            names, sets = reader._lbllist, reader.value_labels()  # noqa: SLF001
        for column, name in enumerate(names):
            if name in sets and is_numeric(table.columns[column]):
                table = _labelled(table, column, sets[name])
    return table


def _labelled(table: Table, column: int, defined: dict[int, str]) -> Table:
    """Numbers that `encode` has turned into labels are those labels, whatever they are read as."""
    texts = {int(number): text.strip(PADDING) for number, text in defined.items()}
    cells, name = table.columns[column], table.header[column]
    numbers = pc.unique(cells).drop_null().to_pylist()
    shown = {number: texts[number] for number in numbers if texts.get(number)}
    if not shown:
        return table
    filled = [text for text in shown.values() if text not in MISSING]
    if len(shown) == len(numbers) and 2 * sum(map(is_number, filled)) > len(filled):
        labels = replace(table, labels={name: Labels(shown)}).cells(column)
        return replace(
            table, columns=[*table.columns[:column], labels, *table.columns[column + 1 :]]
        )
    bare = [number_text(float(number)) for number in numbers if number not in shown]
    return replace(table, labels={**table.labels, name: Labels.of(shown, bare, texts)})
