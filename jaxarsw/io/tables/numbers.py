"""From text cells to numbers, with one decimal mark for the whole file."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from ...advice import option
from ...errors import InputError, complain, notice
from .table import Table, is_numeric, quoted

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "None")
DASHES = ("-", "\u2013", "\u2014", "\u2212")  # "none" in official tables

_WORDS = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f\u2009"


def _grammar(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}]\d{{3}})+)"
    return rf"(?i)^[+\-−]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


_NUMBER = {mark: _grammar(mark) for mark in _WORDS}


def is_number(cell: str) -> bool:
    return any(re.match(pattern, cell) for pattern in _NUMBER.values())


def read_numbers(table: Table, columns: Sequence[int], dashes: bool = False) -> np.ndarray:
    """One row of floats for each of these columns, with NaN for missing values.

    `dashes` count among those only for a caller that never drops one, since they often mean zero.
    """
    mark = _decimal_mark(table, [at for at in columns if not is_numeric(table.columns[at])])
    numbers = np.empty((len(columns), len(table.rows)))
    missing = pa.array(MISSING + DASHES * dashes)
    example = ""
    for values, column in zip(numbers, columns, strict=True):
        if is_numeric(table.columns[column]):
            plain = table.columns[column].cast(pa.float64(), safe=False)
            labels = table.labels.get(table.header[column])
            if labels:
                labels.as_amounts(f"{table.source}, column {table.header[column]}")
            values[:] = plain.to_numpy()
            continue
        plain = _plain(table.columns[column], mark)
        if plain is None:
            cells = table.cells(column)
            cells = pc.if_else(pc.is_in(cells, missing), None, cells)
            plain = _plain(cells, mark)
        if plain is None:
            plain = _formatted(table, column, cells, mark)
            row = pc.index(pc.match_substring(cells, _OTHER[mark]), True).as_py()
            if row >= 0 and plain[row].is_valid and not example:
                shown = f"{table.place(row, column)}: {quoted(table.cell(row, column))}"
                example = f"{shown} is read as {plain[row].as_py():.15g}"
        values[:] = plain.to_numpy()
    if example:
        notice(f"{example}, because other numbers in the file have a decimal {_WORDS[mark]}.")
    return numbers


def read_amounts(table: Table, columns: Sequence[int], dashes: bool = False) -> np.ndarray:
    """Numbers that are neither infinite nor negative, though they may be missing."""
    numbers = read_numbers(table, columns, dashes)
    for column, values in zip(columns, numbers, strict=True):
        table.refuse(np.isinf(values), column, "is infinite")
        table.refuse(values < 0, column, "is negative")
    return numbers


def _plain(cells: pa.ChunkedArray, mark: str) -> pa.ChunkedArray | None:
    """The quick way, for numbers with nothing but a decimal mark."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        return pc.cast(cells, pa.float64())
    return None


def _formatted(table: Table, column: int, cells: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    bad = ~_matches(cells, _NUMBER[mark], missing=True)
    if bad.any():
        problem = "is not a number"
        if is_number(table.cell(int(bad.argmax()), column)):
            problem = f"does not have the decimal {_WORDS[mark]} of other numbers in the file"
        table.refuse(bad, column, problem)
        cells = pc.if_else(pa.array(bad), None, cells)
    cells = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_SPACERS}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "−", "-")
    return pc.cast(cells, pa.float64())


def _matches(cells: pa.ChunkedArray, pattern: str, missing: bool = False) -> np.ndarray:
    return pc.fill_null(pc.match_substring_regex(cells, pattern), missing).to_numpy()


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The first number that can be read in one way only settles it: 0.5 does, 1.234 does not."""
    usual = "," if table.delimiter == ";" else "."
    doubtful: dict[str, tuple[int, int]] = {}
    for length in (100, len(table.rows)):  # the first rows nearly always do
        for column in columns:
            cells = pc.utf8_trim_whitespace(table.columns[column][:length])
            marked = _matches(cells, r"[.,]")
            if not marked.any():
                continue
            point, comma = (_matches(cells, _NUMBER[mark]) for mark in ".,")
            decisive = point != comma
            if decisive.any():
                return "." if point[decisive.argmax()] else ","
            for mark in ".,":
                found = marked & point & _matches(cells, f"[{mark}]")
                if found.any():
                    doubtful.setdefault(mark, (int(found.argmax()), column))
    if not doubtful:
        return "."
    mark = _OTHER[usual] if _OTHER[usual] in doubtful else usual
    cell = table.cell(*doubtful[mark])
    doubt = (
        f"{table.place(*doubtful[mark])}: {quoted(cell)} could be {cell.replace(mark, '.')} or "
        f"{cell.replace(mark, '')}"
    )
    if mark != usual or (table.delimiter != "," and _has_hundreds(table, doubtful[mark][1], mark)):
        raise InputError(
            f"{doubt}. Save the file with commas between columns, decimal points and no "
            "thousands separators."
        )
    if table.delimiter != ",":
        notice(f"{doubt}. The {_WORDS[mark]} is taken as the decimal mark.")
    return mark


def _has_hundreds(table: Table, column: int, mark: str) -> bool:
    """Beside 987, and with no 1987, the mark in 1.234 probably parts the thousands."""
    cells = table.cells(column)
    is_small = _matches(cells, rf"^\d\d?[{mark}]").any()
    return bool(is_small and _matches(cells, r"^\d{3}$").any() > _matches(cells, r"^\d{4}").any())


# How many times up or down the median change may go, and any one. Rezonings are often large.
_LIMITS, _REZONING = (2, 5), (4, np.inf)


def doubt_factors(factors: ArrayLike, place: str, name: str = "") -> None:
    """Zero and infinity shut something down, and are not per cent. But most zeros are no change."""
    values, (typical, single) = np.ravel(factors), _REZONING if name == "floor_space" else _LIMITS
    changed = np.sort(values[(values > 0) & (values != 1) & np.isfinite(values)])
    times, middle = np.maximum(changed, 1 / changed), len(changed) // 2
    confirm = f"If it is meant as it stands, add {option('large_factors', True)}."
    if len(changed) and (times[middle] > typical or times.max() >= single):
        factor = changed[middle if times[middle] > typical else times.argmax()]
        share = factor if factor < 1 else factor / 100
        complain(
            f"{place}: a factor of {factor:g} is a change of {100 * (factor - 1):+,.6g}%. For "
            f"{100 * share:g}% more, write {1 + share:g}, and for no change 1. {confirm}"
        )
    elif 0.5 < np.mean(values == 0) < 1:
        complain(
            f"{place}: a factor of 0, as in most rows, is a change of -100%. For no change, write "
            f"1. {confirm}"
        )
