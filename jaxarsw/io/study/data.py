"""A checked study, and the loading of its data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...advice import with_keys
from ...city.data import City
from ...city.params import Params
from ...errors import InputError
from ...estimation.gmm.inputs import PREDICTED, Episode, Targets
from ..blocks.distances import read_distances
from ..blocks.files import BlockFiles, position_ids
from ..blocks.read import read_blocks
from ..city import CITY_KEYS
from ..pairs.minutes import read_travel_times
from ..pairs.options import TimeOptions
from ..tables.binary import format_of
from ..toml_keys import located
from .keys import EPISODE, FILES, TARGETS
from .tables import find_columns, no_column, read_district_wages, read_weights


class Period(NamedTuple):
    """The files of the city at one date, and how to read them."""

    blocks: BlockFiles
    minutes: Path
    times: TimeOptions

    @property
    def files(self) -> dict[str, Path]:
        first, *others = map(Path, self.blocks.sources)
        joined = {f"join_{number}": path for number, path in enumerate(others, 1)}
        return {"blocks": first, **joined, "minutes": self.minutes}

    def has_no_ids(self, city: City) -> bool:
        """Whether its blocks were only numbered, by their position in a MATLAB file."""
        numbered = "id" not in self.blocks.columns and list(city.index) == position_ids(city.size)
        return numbered and format_of(self.files["blocks"]) == "matlab"


@dataclass(frozen=True)
class Study:
    """A checked study file. Its data, which may be large, are read by `load`."""

    path: Path
    periods: dict[str, Period]
    episodes: list[dict[str, Any]]
    targets: dict[str, Any] | None
    starts: list[Params]
    options: dict[str, Any]  # arguments of `estimate`
    data_options: dict[str, Any]  # where its other arguments are read from
    restrictions: dict[str, dict[str, Any]]

    @property
    def files(self) -> dict[str, Path]:
        """Every data file, by its place in the study."""
        tables = {f"episodes.{number}.": each for number, each in enumerate(self.episodes, 1)}
        tables |= {"targets.": self.targets or {}, "": self.data_options}
        return {
            f"periods.{name}.{key}": path
            for name, period in self.periods.items()
            for key, path in period.files.items()
        } | {at + key: table[key] for at, table in tables.items() for key in FILES if key in table}

    def load(
        self, progress: Callable[[str], None] = lambda _: None
    ) -> tuple[list[Episode], Targets | None]:
        cities = self._cities(progress)
        episodes = []
        for number, episode in enumerate(self.episodes, 1):
            with located(f"{self.path}, episode {number}"), with_keys(EPISODE):
                episodes.append(self._episode(episode, cities))
        if self.targets is None:
            return episodes, None
        with located(f"{self.path}, [targets]"), with_keys(TARGETS):
            return episodes, self._targets(dict(self.targets), cities)

    def arguments(self, episodes: list[Episode], targets: Targets | None) -> dict[str, Any]:
        """The keyword arguments of `estimate` but `start`, for what `load` gave."""
        arguments, given = dict(self.options), self.data_options
        cities = [city for episode in episodes for city in (episode.before, episode.after)]
        with located(self.path):
            if "weighting_file" in given:
                arguments["weighting"] = read_weights(given["weighting_file"])
            if "cluster" in given or "cluster_file" in given:
                arguments["cluster"] = self._cluster(cities + ([targets.city] if targets else []))
        return arguments

    def _cluster(self, cities: list[City]) -> pd.Series:
        """Periods may differ in their blocks, so a later one fills the gaps of an earlier one."""
        name, ids = self.data_options.get("cluster", "cluster"), _all_ids(cities)
        sources = [period.blocks for period in self.periods.values()]
        if "cluster_file" in self.data_options:
            sources = [BlockFiles.of(self.data_options["cluster_file"])]
        found = [find_columns([files], ids, categories=[name]).get(name) for files in sources]
        if not (columns := [column.dropna() for column in found if column is not None]):
            raise no_column(sources, [name], "cluster_file")
        return pd.concat(columns).groupby(level=0, sort=False).first()

    def _cities(self, progress: Callable[[str], None]) -> dict[str, City]:
        cities: dict[str, City] = {}
        matrices: dict[tuple[Any, ...], Any] = {}  # periods often share one, and it is large
        for name, period in self.periods.items():
            progress(f"Reading the period {name}")
            with located(f"{self.path}, [periods.{name}]"), with_keys(CITY_KEYS):
                columns = read_blocks(period.blocks)
                area = columns.get("area") if period.times.within_zone == "area" else None
                sizes = () if area is None else area
                if (key := (period.minutes, period.times, *columns["ids"], *sizes)) not in matrices:
                    xy = columns.get("x"), columns.get("y")
                    matrices[key] = read_travel_times(
                        period.minutes, columns["ids"], None, period.times, progress, area, xy
                    )
                cities[name] = City(**columns, travel_time=matrices[key])
                matrices[key] = cities[name].travel_time
        return cities

    def _episode(self, episode: dict[str, Any], cities: dict[str, City]) -> Episode:
        before, after = cities[episode["before"]], cities[episode["after"]]
        late, early = (self.periods[episode[key]] for key in ("after", "before"))
        if before.size != after.size and (early.has_no_ids(before) or late.has_no_ids(after)):
            raise InputError(
                f"its periods have {before.size:,} and {after.size:,} blocks, which cannot be "
                'matched by position. Name the ids in both, as in columns = { id = "block" }.'
            )
        ids = _all_ids([after, before])
        given: dict[str, Any] = {key: episode[key] for key in ("cells", "name") if key in episode}
        if "instruments" not in episode or {"distance", "distance_file", "cells"} & set(episode):
            sources = [*_own_file(episode), late.blocks, early.blocks]
            given["distance"] = read_distances(
                [episode["distance_file"]] if "distance_file" in episode else sources,
                episode.get("distance", "distance"),
                ids,
            )
        # The earlier period comes first, since what the event has changed is no valid control.
        sources = [*_own_file(episode), early.blocks, late.blocks]
        return Episode(before, after, **given, **_tables(episode, sources, ids))

    def _targets(self, facts: dict[str, Any], cities: dict[str, City]) -> Targets:
        period = facts.pop("period")
        sources = [*_own_file(facts), self.periods[period].blocks]
        if facts.pop("file", None) or "district_wages" in facts:
            facts.setdefault("districts", "district")
        if name := facts.get("districts"):
            found = find_columns(sources, _all_ids([cities[period]]), categories=[name])
            if not found:
                raise no_column(sources, [name], "file")
            facts["districts"] = found[name]
        if "district_wages" in facts:
            table = read_district_wages(facts["district_wages"])
            facts["district_wages"] = table["wage"]
            if "standard_error" in table:
                errors = facts["standard_errors"] = dict(facts.get("standard_errors", {}))
                if "district_wages" in errors:
                    raise InputError(
                        "district_wages has standard errors in its file and here. Keep one."
                    )
                errors["district_wages"] = table["standard_error"] / table["wage"]
        return Targets(cities[period], **facts)


def _all_ids(cities: list[City]) -> list[str]:
    return list(dict.fromkeys(name for city in cities for name in city.index))


def _own_file(table: dict[str, Any]) -> list[BlockFiles]:
    return [BlockFiles.of(table["file"])] if "file" in table else []


def _tables(episode: dict[str, Any], sources: list[BlockFiles], ids: list[str]) -> dict[str, Any]:
    """An episode's instruments, controls and fixed effects, as `Episode` takes them."""
    names = {
        key: [value] if isinstance(value := episode.get(key, []), str) else list(value)
        for key in ("instruments", "controls", "fixed_effects")
    }
    instruments: list[Any] = [name for name in names["instruments"] if name == PREDICTED]
    names["instruments"] = [name for name in names["instruments"] if name != PREDICTED]
    numbers = [*names["instruments"], *names["controls"]]
    found = find_columns(sources, ids, numbers, names["fixed_effects"])
    if absent := [name for own in names.values() for name in own if name not in found]:
        raise no_column(sources, absent, "file")
    tables: dict[str, Any] = {
        key: pd.concat([found[name] for name in own], axis=1) for key, own in names.items() if own
    }
    if "instruments" in tables:
        instruments.append(tables["instruments"])
    return tables | {"instruments": instruments or None}
