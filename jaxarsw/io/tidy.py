"""Tidy tables: some columns of labels, some of numbers, and one row for each set of labels."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, first_few
from .delimited import read_table
from .formats import Source
from .ids import read_ids
from .numbers import read_numbers
from .table import Table, quoted


class Tidy(NamedTuple):
    """The columns that were found, under our names, with where each cell came from."""

    frame: pd.DataFrame
    table: Table
    places: dict[str, int]

    @property
    def source(self) -> str:
        return self.table.source

    def refuse(self, name: str, bad: pd.Series | np.ndarray, problem: str) -> None:
        self.table.refuse(np.asarray(bad), self.places[name], problem)

    def require_positive(self, *names: str, gaps: bool = False, zero: bool = False) -> None:
        """Of the columns that are there."""
        for name in set(names) & set(self.frame):
            values = self.frame[name]
            good = np.isfinite(values) & (values >= 0 if zero else values > 0)
            problem = "must be a number of zero or more" if zero else "must be a positive number"
            self.refuse(name, ~(good | (values.isna() & gaps)), problem)

    def require_years(self, gaps: bool = False) -> None:
        if "year" in self.frame:
            years = self.frame["year"]
            good = (years % 1 == 0) & (years.abs() < 10_000)
            self.refuse("year", ~(good | (years.isna() & gaps)), "is not a year such as 2000")

    def require_unique(self, *names: str) -> None:
        keys = self.frame[[name for name in names if name in self.frame]]
        if (repeats := keys.duplicated()).any():
            first = keys[repeats].iloc[0]
            rows = self.table.rows[((keys == first) | (keys.isna() & first.isna())).all(axis=1)]
            label = ", ".join(self.table.cell(int(repeats.argmax()), self.places[n]) for n in keys)
            raise InputError(
                f"{self.source} has {label} in rows {first_few(rows)}. Keep one row for each "
                f"{' and '.join(keys)}."
            )


def read_tidy(
    source: Source,
    labels: Sequence[str],
    numbers: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
) -> Tidy:
    """`optional` says which of the `labels` and `numbers` may be absent."""
    spellings = {name: (name, *(aliases or {}).get(name, ())) for name in (*labels, *numbers)}
    table = read_table(source, [each for names in spellings.values() for each in names])
    places = {}
    for name, names in spellings.items():
        found = (at for each in names if (at := table.find(each)) is not None)
        if (place := next(found, None)) is not None or name not in optional:
            places[name] = table.require(name) if place is None else place
    columns: dict[str, np.ndarray] = {}
    for name in filter(places.__contains__, labels):
        columns[name] = _read_labels(table, places[name])
    present = [name for name in numbers if name in places]
    columns |= zip(present, read_numbers(table, [places[name] for name in present]), strict=True)
    return Tidy(pd.DataFrame(columns), table, places)


def _read_labels(table: Table, column: int) -> np.ndarray:
    """A second spelling would silently become a second place, so it is refused."""
    distinct, codes = read_ids(table, column)
    labels = pd.Series([unicodedata.normalize("NFC", name) for name in distinct], dtype=object)
    keys = labels.map(lambda name: unicodedata.normalize("NFKC", name).casefold().rstrip("."))
    first = labels.groupby(keys).transform("first")
    if (respelt := (labels != first).to_numpy()).any():
        problem = f"is also spelt {quoted(first[respelt].iloc[0])}. Use one spelling"
        table.refuse(respelt[codes], column, problem)
    is_total = keys.str.fullmatch(r"(grand )?totals?|sum").to_numpy(bool)
    if not is_total.all():
        table.refuse(is_total[codes], column, "is a total. Remove its rows")
    return labels.to_numpy()[codes]
