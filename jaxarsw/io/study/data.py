"""A checked study, and the loading of its periods, episodes and targets."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...advice import with_keys
from ...city.data import City
from ...city.minutes import handed_over
from ...city.params import Params
from ...errors import InputError, first_few
from ...estimation.gmm.episodes import PREDICTED, Episode
from ...estimation.gmm.restrictions import Equalities
from ...estimation.gmm.targets import Targets
from ...numerics.kernels.costs import Costs
from ..blocks.files import COLUMNS, BlockFiles, position_ids, read_distances
from ..blocks.read import read_blocks
from ..city_file import listed
from ..pairs.minutes import read_travel_times
from ..pairs.options import TimeOptions
from ..settings import located, stated
from ..tables.formats import format_of
from ..tables.ids import match_ids
from ..tables.table import Table
from .keys import FILES, PERIOD, EpisodeKeys, EstimateKeys, ExperimentKeys, StudyKeys, TargetKeys
from .tables import find_columns, no_column, read_district_wages, read_weights

Progress = Callable[[str], None]
_INHERITED = ("area", "x", "y")


class PeriodFiles(NamedTuple):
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
    periods: dict[str, PeriodFiles]
    _blocks: dict[str, dict[str, Any]] = field(default_factory=dict)
    _cities: dict[str, City] = field(default_factory=dict)
    _matrices: dict[tuple[Hashable, ...], Costs] = field(default_factory=dict)  # often shared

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

    def _part(self, period: PeriodFiles, whole: dict[str, Any]) -> dict[str, Any]:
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


def _marked(period: PeriodFiles, parent: PeriodFiles, ids: list[str]) -> list[str]:
    name = str(period.where)
    marks = find_columns([_ByLength.around(parent.blocks, ids)], ids, [name]).get(name)
    if marks is None:
        raise InputError(f"where is {name!r}, but the period {period.part_of} has no such column.")
    marks = marks.reindex(ids)
    if not np.isin(marks, (0, 1)).all():
        raise InputError(f"where is {name!r}, which must be 1 or 0 for each block of the whole.")
    return list(marks.index[marks == 1])


@dataclass(frozen=True)
class Study:
    """A checked study file. Its data, which may be large, are read by `load`."""

    path: Path
    keys: StudyKeys
    cities: Cities
    episodes: list[EpisodeKeys]
    targets: TargetKeys | None
    starts: list[Params]
    restrictions: dict[str, Equalities]
    experiments: ExperimentKeys

    @property
    def periods(self) -> dict[str, PeriodFiles]:
        return self.cities.periods

    @property
    def has_moments(self) -> bool:
        return bool(self.episodes) or self.targets is not None

    @property
    def _in_moments(self) -> list[str]:
        used = {name for episode in self.episodes for name in (episode.before, episode.after)}
        if self.targets is not None:
            used.add(self.targets.period)
        return [name for name in self.periods if name in used]

    @property
    def files(self) -> dict[str, Path]:
        """Every data file, by its place in the study."""
        files = {
            f"periods.{name}.{key}": path
            for name, period in self.periods.items()
            for key, path in period.files.items()
        }
        episodes = [(f"episodes.{number}.", each) for number, each in enumerate(self.episodes, 1)]
        for place, table in (*episodes, ("targets.", self.targets), ("", self.keys)):
            named = [key for key in FILES if getattr(table, key, None)]
            files |= {place + key: Path(getattr(table, key)) for key in named}
        return files

    def load(self, progress: Progress = lambda _: None) -> tuple[list[Episode], Targets | None]:
        if not self.has_moments:
            raise InputError(f"{self.path} has no moments. Add [[episodes]], [targets] or both.")
        cities = {name: self.cities.read(name, progress) for name in self._in_moments}
        episodes = []
        for number, episode in enumerate(self.episodes, 1):
            with located(f"{self.path}, episode {number}"), with_keys(episode.__struct_fields__):
                episodes.append(self._episode(episode, cities))
        if self.targets is None:
            return episodes, None
        with located(f"{self.path}, [targets]"), with_keys(self.targets.__struct_fields__):
            return episodes, self._targets(self.targets, cities)

    def arguments(self, episodes: list[Episode], targets: Targets | None) -> dict[str, Any]:
        """The keyword arguments of `estimate` but `start`, for what `load` gave."""
        arguments = stated(self.keys, EstimateKeys.__struct_fields__)
        cities = [city for episode in episodes for city in (episode.before, episode.after)]
        with located(self.path):
            if self.keys.weighting_file:
                arguments["weighting"] = read_weights(Path(self.keys.weighting_file))
            if self.keys.cluster or self.keys.cluster_file:
                arguments["cluster"] = self._cluster(cities + ([targets.city] if targets else []))
        return arguments

    def _cluster(self, cities: list[City]) -> pd.Series:
        """Periods may differ in their blocks, so a later one fills the gaps of an earlier one."""
        name, ids = self.keys.cluster or "cluster", all_ids(cities)
        sources = [self.cities.files(period) for period in self._in_moments]
        if self.keys.cluster_file:
            sources = own_file(self.keys.cluster_file)
        found = [find_columns([files], ids, categories=[name]).get(name) for files in sources]
        columns = [column.dropna() for column in found if column is not None]
        if not columns:
            raise no_column(sources, [name], "cluster_file")
        return pd.concat(columns).groupby(level=0, sort=False).first()

    def _episode(self, episode: EpisodeKeys, cities: dict[str, City]) -> Episode:
        before, after = cities[episode.before], cities[episode.after]
        names = (episode.before, episode.after)
        early, late = map(self.cities.files, names)
        is_numbered = any(self.periods[name].has_no_ids(cities[name].index) for name in names)
        if before.size != after.size and is_numbered and not self.cities.are_kin(*names):
            raise InputError(
                f"its periods have {before.size:,} and {after.size:,} blocks, which cannot be "
                'matched by position. Name the ids in both, as in columns = { id = "block" }, '
                "or give the smaller period the keys part_of and where."
            )
        ids = all_ids([after, before])
        given = stated(episode, ("cells", "name"))
        if stated(episode, ("distance", "distance_file", "cells")) or not episode.instruments:
            sources = own_file(episode.distance_file) or [*own_file(episode.file), late, early]
            given["distance"] = read_distances(sources, episode.distance or "distance", ids)
        # The earlier period comes first, since what the event has changed is no valid control.
        sources = [*own_file(episode.file), early, late]
        return Episode(before, after, **given, **_tables(episode, sources, ids))

    def _targets(self, keys: TargetKeys, cities: dict[str, City]) -> Targets:
        city = cities[keys.period]
        facts = stated(
            keys, [key for key in keys.__struct_fields__ if key not in ("period", "file")]
        )
        if keys.districts or keys.file or keys.district_wages:
            name = keys.districts or "district"
            sources = [*own_file(keys.file), self.cities.files(keys.period)]
            found = find_columns(sources, all_ids([city]), categories=[name])
            if not found:
                raise no_column(sources, [name], "file")
            facts["districts"] = found[name]
        if keys.district_wages:
            table = read_district_wages(Path(keys.district_wages))
            facts["district_wages"] = table["wage"]
            if "standard_error" in table:
                errors = facts["standard_errors"] = dict(facts.get("standard_errors", {}))
                if "district_wages" in errors:
                    raise InputError(
                        "district_wages has standard errors in its file and here. Keep one."
                    )
                errors["district_wages"] = table["standard_error"] / table["wage"]
        return Targets(city, **facts)


def all_ids(cities: Iterable[City]) -> list[str]:
    return list(dict.fromkeys(name for city in cities for name in city.index))


def own_file(path: str | None) -> list[BlockFiles]:
    return [BlockFiles.of(Path(path))] if path else []


def _tables(episode: EpisodeKeys, sources: list[BlockFiles], ids: list[str]) -> dict[str, Any]:
    """An episode's instruments, controls and fixed effects, as `Episode` takes them."""
    names = {
        key: listed(getattr(episode, key)) for key in ("instruments", "controls", "fixed_effects")
    }
    instruments: list[str | pd.DataFrame] = [
        name for name in names["instruments"] if name == PREDICTED
    ]
    names["instruments"] = [name for name in names["instruments"] if name != PREDICTED]
    numbers = [*names["instruments"], *names["controls"]]
    found = find_columns(sources, ids, numbers, names["fixed_effects"])
    absent = [name for own in names.values() for name in own if name not in found]
    if absent:
        raise no_column(sources, absent, "file")
    tables = {
        key: pd.concat([found[name] for name in own], axis=1) for key, own in names.items() if own
    }
    if "instruments" in tables:
        instruments.append(tables["instruments"])
    return tables | {"instruments": instruments or None}
