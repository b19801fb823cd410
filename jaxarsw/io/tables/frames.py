"""Tables whose columns have types: data frames, Parquet and Stata."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...inputs.labels import may_be_row_numbers
from .formats import check_bytes, check_cells, reading
from .gis import read_layer
from .numbers import MISSING, is_number
from .table import PADDING, Labels, Table, is_numeric, name_key, number_text
from .text import MAX_BYTES, FilePath, decoded, encoding_of

_STATA_START, _STATA_END = b"<stata_dta>", b"</stata_dta>"
_AS_STORED = {"convert_dates": False, "compression": None}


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


def typed_table(source: str, header: list[str], columns: Sequence[Collection[object]]) -> Table:
    if not columns or not len(columns[0]):
        raise InputError(f"{source} is empty: it has no rows, or no columns.")
    header = [name.strip(PADDING) for name in header]
    rows = np.arange(1, len(columns[0]) + 1)
    return Table(source, header, 0, [as_column(values) for values in columns], rows, ",")


def as_column(values: Collection[object]) -> pa.ChunkedArray:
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


def _among_text(value: object) -> str:
    text = cell_text(value)
    # 1.2340 cannot be taken for 1234, whatever decimal mark the text beside it has.
    is_doubtful = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return text + "0" if is_doubtful else text


def cell_text(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bytes):
        return decoded(value, encoding_of(value))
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


def read_stata(path: FilePath) -> Table:
    with reading(path, "Stata file"), warnings.catch_warnings(action="ignore"):
        size = Path(path).stat().st_size
        check_bytes(path, size, MAX_BYTES)
        with Path(path).open("rb") as file:
            start = file.read(len(_STATA_START))
            file.seek(max(size - 4096, 0))
            if start == _STATA_START and _STATA_END not in file.read():
                raise ValueError("it is cut short")  # the labels come last, and would be lost
        with pd.read_stata(path, convert_categoricals=False, iterator=True, **_AS_STORED) as reader:
            frame, sets = reader.read(), list(reader.value_labels().values())
        table = frame_table(frame, str(path))
        names = list(frame.select_dtypes("number")) if sets else []
        for name, shown in _shown(path, names):
            labels = _labels_of(f"{path}, column {name}", frame[name], shown, sets)
            table = _labelled(table, frame.columns.get_loc(name), labels)
    return table


def _shown(path: FilePath, names: list[str]) -> Iterator[tuple[str, pd.Series | ValueError]]:
    """The labelled columns as Stata shows them, or pandas' refusal of labels that repeat."""
    if not names:
        return
    try:
        yield from (
            pd.read_stata(path, columns=names, **_AS_STORED).select_dtypes("category").items()
        )
    except ValueError as error:
        if len(names) == 1:
            yield names[0], error
        else:
            yield from _shown(path, names[: len(names) // 2])
            yield from _shown(path, names[len(names) // 2 :])


def _labels_of(
    place: str, stored: pd.Series, shown: pd.Series | ValueError, sets: list[dict[int, str]]
) -> list[dict[int, str]]:
    """The sets of labels that turn a column's numbers into what is shown.

    pandas gives the file's sets, but not which of them belongs to a column.
    """
    numbers = stored.dropna().drop_duplicates()

    def texts(labels: dict[int, str]) -> list[object]:
        return [labels.get(number, number) for number in numbers]

    def fits(labels: dict[int, str]) -> bool:
        if isinstance(shown, pd.Series):
            return texts(labels) == list(shown[numbers.index])
        repeated = [text for text, count in Counter(texts(labels)).items() if count > 1]
        return bool(repeated) and all(str(text) in str(shown) for text in repeated)

    fitting = list(filter(fits, sets))
    if not fitting or any(texts(labels) != texts(fitting[0]) for labels in fitting):
        raise InputError(
            f"{place} has one value label for several numbers, which cannot be told apart. Make "
            "its labels differ, or remove them in Stata with: label values NAME ."
        )
    return fitting


def _labelled(table: Table, column: int, sets: list[dict[int, str]]) -> Table:
    """Numbers that `encode` has turned into labels are those labels, whatever they are read as."""
    defined = [{int(n): text.strip(PADDING) for n, text in labels.items()} for labels in sets]
    cells, name = table.columns[column], table.header[column]
    numbers = pc.unique(cells).drop_null().to_pylist()
    shown = {number: defined[0][number] for number in numbers if defined[0].get(number)}
    if not shown:
        return table
    filled = [text for text in shown.values() if text not in MISSING]
    if len(shown) == len(numbers) and 2 * sum(map(is_number, filled)) > len(filled):
        columns = list(table.columns)
        columns[column] = replace(table, labels={name: Labels(shown)}).cells(column)
        return replace(table, columns=columns)
    bare = [number_text(float(number)) for number in numbers if number not in shown]
    labels = Labels.of(shown, bare, any(map(_only_counts, defined)))
    return replace(table, labels={**table.labels, name: labels})


def _only_counts(labels: dict[int, str]) -> bool:
    """Stata's encode counts from 1 in alphabetical order, and pandas from 0 in any order."""
    from_one = [labels.get(number) for number in range(1, len(labels) + 1)]
    return from_one == sorted(labels.values()) or sorted(labels) == list(range(len(labels)))
