"""Stata's data sets, whose numbers may be shown by value labels."""

import warnings
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc
from pandas.io.stata import StataReader

from .binary import check_bytes, reading
from .frames import frame_table
from .labels import Labels
from .numbers import MISSING, is_number
from .table import PADDING, Table, is_numeric, number_text
from .text import MAX_BYTES, FilePath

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
