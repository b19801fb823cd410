"""A study's periods: their files, and the cities that are read from them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...advice import with_keys
from ...city.data import City
from ...city.minutes import handed_over
from ...errors import InputError, first_few
from ..blocks.files import COLUMNS, BlockFiles, position_ids
from ..blocks.read import read_blocks
from ..pairs.minutes import read_travel_times
from ..pairs.options import TimeOptions
from ..tables.formats import format_of
from ..tables.ids import match_ids
from ..tables.table import Table
from ..toml_keys import located
from .keys import PERIOD
from .tables import find_columns

Progress = Callable[[str], None]
_INHERITED = ("area", "x", "y")


class Period(NamedTuple):
    """The files of the city at one date, and how to read them."""

    blocks: BlockFiles
    minutes: Path
    times: TimeOptions
    part_of: str | None = None
    where: str | None = None

    @property
    def files(self) -> dict[str, Path]:
        first, *others = map(Path, self.blocks.sources)
        joined = {f"join_{number}": path for number, path in enumerate(others, 1)}
        return {"blocks": first, **joined, "minutes": self.minutes}

    def has_no_ids(self, ids: Collection[str]) -> bool:
        """Whether its blocks were only numbered, by their position in a MATLAB file."""
        numbered = "id" not in self.blocks.columns and list(ids) == position_ids(len(ids))
        return numbered and format_of(self.files["blocks"]) == "matlab"


@dataclass(frozen=True)
class _ByLength(BlockFiles):
    """A workspace holds vectors for a city and for a part of it, whose length tells them apart."""

    candidates: tuple[list[str], ...] = ()

    @classmethod
    def around(cls, files: BlockFiles, *candidates: list[str]) -> "_ByLength":
        return cls(**vars(files), candidates=candidates)

    def table(self, at: int, names: Collection[str] = COLUMNS) -> Table:
        if format_of(Path(self.sources[at])) == "matlab":
            names = [name for name in names if name != "id"]
        table = super().table(at, names)
        fitting = [ids for ids in self.candidates if len(ids) == len(table.rows)]
        if self.find(table, "id") is not None or not fitting:
            return table
        columns = [*table.columns, pa.chunked_array([fitting[0]], pa.string())]
        return replace(table, header=[*table.header, "id"], columns=columns)


@dataclass
class Cities:
    """Each period is read once, when it is first asked for."""

    path: Path
    periods: dict[str, Period]
    _blocks: dict[str, dict[str, Any]] = field(default_factory=dict)
    _cities: dict[str, City] = field(default_factory=dict)
    _matrices: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # often shared, and large

    def read(self, name: str, progress: Progress) -> City:
        if name in self._cities:
            return self._cities[name]
        progress(f"Reading the period {name}")
        period, columns = self.periods[name], self._columns(name)
        with located(f"{self.path}, [periods.{name}]"), with_keys(PERIOD):
            area = columns.get("area") if period.times.within_zone == "area" else None
            key = (period.minutes, period.times, *columns["ids"], *(() if area is None else area))
            if key not in self._matrices:
                xy = columns.get("x"), columns.get("y")
                times = read_travel_times(
                    period.minutes, columns["ids"], None, period.times, progress, area, xy
                )
                self._matrices[key] = handed_over(times)
            city = City(**columns, travel_time=self._matrices[key], check_times=False)
        self._cities[name], self._matrices[key] = city, city.travel_time
        return city

    def files(self, name: str) -> BlockFiles:
        """Where to look for further columns of a period."""
        kin = [other for other in self.periods if other != name and self.are_kin(name, other)]
        if not kin:
            return self.periods[name].blocks
        ids = (self._columns(each)["ids"] for each in (name, *kin))
        return _ByLength.around(self.periods[name].blocks, *ids)

    def are_kin(self, name: str, other: str) -> bool:
        """Whether the study has parts, and these two are, or are parts of, the same blocks."""
        if not any(period.part_of for period in self.periods.values()):
            return False
        own, its = (self._columns(self.periods[each].part_of or each) for each in (name, other))
        return own["ids"] == its["ids"]

    def _columns(self, name: str) -> dict[str, Any]:
        if name not in self._blocks:
            period = self.periods[name]
            whole = None if period.part_of is None else self._columns(period.part_of)
            with located(f"{self.path}, [periods.{name}]"), with_keys(PERIOD):
                own = read_blocks(period.blocks) if whole is None else self._part(period, whole)
            self._blocks[name] = own
        return self._blocks[name]

    def _part(self, period: Period, whole: dict[str, Any]) -> dict[str, Any]:
        """Its own columns, with the areas and places that its blocks have in the whole."""
        parent, files = self.periods[str(period.part_of)], period.blocks
        taken = [n for n in _INHERITED if whole.get(n) is not None and n not in files.columns]
        files = replace(files, columns=files.columns | dict.fromkeys(taken, ("",)))
        if period.where is None:
            own = read_blocks(files)
            if period.has_no_ids(own["ids"]) or parent.has_no_ids(whole["ids"]):
                raise InputError(
                    f"its blocks cannot be found among those of {period.part_of} by position. Name "
                    'the ids in both, as in columns = { id = "block" }, or name with where the '
                    "column of the whole that is 1 for the blocks of this period."
                )
        else:
            ids = _marked(period, parent, whole["ids"])
            own = read_blocks(_ByLength.around(files, ids))
            if sorted(own["ids"]) != sorted(ids):
                raise InputError(
                    f"it has {len(own['ids']):,} blocks ({first_few(own['ids'], 3)}), but "
                    f"{period.where} marks {len(ids):,} ({first_few(ids, 3)}). They must agree."
                )
        rows = match_ids(own["ids"], whole["ids"], f"{period.files['blocks']}")
        spelt = [whole["ids"][row] for row in rows]
        return own | {name: whole[name][rows] for name in taken} | {"ids": spelt}


def _marked(period: Period, parent: Period, ids: list[str]) -> list[str]:
    name = str(period.where)
    marks = find_columns([_ByLength.around(parent.blocks, ids)], ids, [name]).get(name)
    if marks is None:
        raise InputError(f"where is {name!r}, but the period {period.part_of} has no such column.")
    if not np.isin(marks := marks.reindex(ids), (0, 1)).all():
        raise InputError(f"where is {name!r}, which must be 1 or 0 for each block of the whole.")
    return list(marks.index[marks == 1])
