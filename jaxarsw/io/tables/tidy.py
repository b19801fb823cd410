"""Tidy tables: some columns of labels, some of numbers, and one row for each set of labels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.names import loose_name, nearly_repeated
from .ids import find_ids, read_ids
from .numbers import read_numbers
from .read import Source, read_table
from .table import Table, quoted, refuse_lookalikes


class Tidy(NamedTuple):
    """The columns that were found, under our names, with where each cell came from."""

    frame: pd.DataFrame
    table: Table
    places: dict[str, int]

    @property
    def source(self) -> str:
        return self.table.source

    def refuse(
        self, name: str, bad: pd.Series | np.ndarray, problem: str, among: Sequence[str] = ()
    ) -> None:
        rows = np.zeros(len(self.table.rows), bool)
        rows[self.frame.index[np.asarray(bad)]] = True
        self.table.refuse(rows, self.places[name], problem, among)

    def in_year(self, year: int | None) -> "Tidy":
        """A table without years holds in all of them."""
        if "year" not in self.frame:
            return self
        years = self.years()
        if year not in years and (year is not None or len(years) > 1):
            raise InputError(
                f"{self.source} has the years {first_few(years, 12)}. "
                f"Pick one, as in {option('year', years[-1])}."
            )
        return self._replace(frame=self.frame[self.frame["year"] == (year or years[0])])

    def years(self) -> list[int]:
        self.require_years()
        return sorted(map(int, self.frame["year"].unique())) if "year" in self.frame else []

    def codes(self, name: str, known: Sequence[str]) -> np.ndarray:
        """Each row's position among the `known` labels."""
        codes, labels = pd.factorize(self.frame[name])
        found = find_ids(map(str, labels), known)[codes]
        self.refuse(name, found < 0, f"is not one of {first_few(known)}", known)
        return found

    def array(
        self, value: str, axes: Mapping[str, Sequence[str]], fill: float | None
    ) -> np.ndarray:
        """A column as an array, repeated along any axis that the table lacks.

        Cells without a row get `fill`, or are refused if that is None.
        """
        present = [name for name in axes if name in self.frame]
        codes = {name: self.codes(name, axes[name]) for name in present}
        self._replace(frame=self.frame.assign(**codes)).require_unique(*present)
        shape = [len(axes[name]) if name in codes else 1 for name in axes]
        values, given = np.full(shape, np.nan if fill is None else fill), np.zeros(shape, bool)
        cells = tuple(codes.get(name, 0) for name in axes)
        values[cells], given[cells] = self.frame[value].to_numpy(), True
        if fill is None and not given.all():
            first = dict(zip(axes, np.argwhere(~given)[0], strict=True))
            label = ", ".join(f"{name} {axes[name][first[name]]}" for name in present)
            raise InputError(f"{self.source} has no row for {label}. Add one.")
        return np.broadcast_to(values, [len(names) for names in axes.values()]).copy()

    def require_positive(self, *names: str, gaps: bool = False, zero: bool = False) -> None:
        """Of the columns that are there."""
        for name in filter(self.frame.__contains__, names):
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
        repeats = keys.duplicated()
        if repeats.any():
            first = keys[repeats].iloc[0]
            same = keys.index[((keys == first) | (keys.isna() & first.isna())).all(axis=1)]
            rows = self.table.rows[same]
            label = ", ".join(self.table.cell(same[0], self.places[name]) for name in keys)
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
    *,
    columns: Mapping[str, str] | None = None,
    screens: bool = True,
) -> Tidy:
    """`optional` says which of the `labels` and `numbers` may be absent.

    `columns` has the user's names, if the caller takes any. With `screens`, a row of totals is
    refused, and so is a column that looks like an absent one.
    """
    spellings = {name: (name, *(aliases or {}).get(name, ())) for name in (*labels, *numbers)}
    unknown = [name for name in columns or () if name not in spellings]
    if unknown:
        raise InputError(
            f"{option('columns')} names {unknown[0]}, which is not among {', '.join(spellings)}."
        )
    spellings |= {name: (yours,) for name, yours in (columns or {}).items()}
    table = read_table(source, [each for names in spellings.values() for each in names])
    places = {}
    for name, names in spellings.items():
        spelling = next((each for each in names if table.find(each) is not None), None)
        if spelling or name in (columns or ()) or name not in optional:
            advice = "" if columns is None else option("columns", {name: "NAME"})
            places[name] = table.require(spelling or names[0], advice=advice)
    for name in spellings if screens else ():
        if name not in places:
            refuse_lookalikes(table, spellings[name], "Rename or remove it.", set(places.values()))
    cells: dict[str, np.ndarray] = {}
    for name in filter(places.__contains__, labels):
        cells[name] = _read_labels(table, places[name], screens)
    present = [name for name in numbers if name in places]
    cells |= zip(present, read_numbers(table, [places[name] for name in present]), strict=True)
    return Tidy(pd.DataFrame(cells), table, places)


def _read_labels(table: Table, column: int, screens: bool) -> np.ndarray:
    """A second spelling would silently become a second place, so it is refused."""
    distinct, codes = read_ids(table, column)
    labels = pd.Series(distinct, dtype=object)
    keys = labels.map(lambda name: loose_name(name).rstrip("."))
    first = labels.groupby(keys).transform("first")
    respelt = (labels != first).to_numpy()
    if respelt.any():
        problem = f"is also spelt {quoted(first[respelt].iloc[0])}. Use one spelling"
        table.refuse(respelt[codes], column, problem)
    hint = "" if respelt.any() else nearly_repeated(distinct)
    if hint:
        place = f"{table.source}, column {table.header[column]}"
        notice(f"{place} has two labels that may be one.{hint}")
    is_total = keys.str.fullmatch(r"(grand )?totals?|sum").to_numpy(bool)
    if screens and not is_total.all():
        table.refuse(is_total[codes], column, "is a total. Remove its rows")
    return labels.to_numpy()[codes]
