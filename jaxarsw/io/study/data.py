"""A checked study, and the loading of its data."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...advice import with_keys
from ...city.data import City
from ...city.params import Params
from ...errors import InputError
from ...estimation.gmm.episodes import PREDICTED, Episode
from ...estimation.gmm.targets import Targets
from ..blocks.files import BlockFiles, read_distances
from ..toml_keys import located
from .keys import EPISODE, FILES, TARGETS
from .periods import Cities, Period, Progress
from .tables import find_columns, no_column, read_district_wages, read_weights


@dataclass(frozen=True)
class Study:
    """A checked study file. Its data, which may be large, are read by `load`."""

    path: Path
    cities: Cities
    episodes: list[dict[str, Any]]
    targets: dict[str, Any] | None
    starts: list[Params]
    options: dict[str, Any]  # arguments of `estimate`
    data_options: dict[str, Any]  # where its other arguments are read from
    restrictions: dict[str, dict[str, Any]]
    experiments: dict[str, Any]

    @property
    def periods(self) -> dict[str, Period]:
        return self.cities.periods

    @property
    def has_moments(self) -> bool:
        return bool(self.episodes) or self.targets is not None

    @property
    def _in_moments(self) -> list[str]:
        used = {episode[key] for episode in self.episodes for key in ("before", "after")}
        return [
            name for name in self.periods if name in {*used, (self.targets or {}).get("period")}
        ]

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

    def load(self, progress: Progress = lambda _: None) -> tuple[list[Episode], Targets | None]:
        if not self.has_moments:
            raise InputError(f"{self.path} has no moments. Add [[episodes]], [targets] or both.")
        cities = {name: self.cities.read(name, progress) for name in self._in_moments}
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
        name, ids = self.data_options.get("cluster", "cluster"), all_ids(cities)
        sources = [self.cities.files(period) for period in self._in_moments]
        if "cluster_file" in self.data_options:
            sources = [BlockFiles.of(self.data_options["cluster_file"])]
        found = [find_columns([files], ids, categories=[name]).get(name) for files in sources]
        if not (columns := [column.dropna() for column in found if column is not None]):
            raise no_column(sources, [name], "cluster_file")
        return pd.concat(columns).groupby(level=0, sort=False).first()

    def _episode(self, episode: dict[str, Any], cities: dict[str, City]) -> Episode:
        before, after = cities[episode["before"]], cities[episode["after"]]
        names = (episode["before"], episode["after"])
        early, late = map(self.cities.files, names)
        is_numbered = any(self.periods[name].has_no_ids(cities[name].index) for name in names)
        if before.size != after.size and is_numbered and not self.cities.are_kin(*names):
            raise InputError(
                f"its periods have {before.size:,} and {after.size:,} blocks, which cannot be "
                'matched by position. Name the ids in both, as in columns = { id = "block" }, '
                "or give the smaller period the keys part_of and where."
            )
        ids = all_ids([after, before])
        given: dict[str, Any] = {key: episode[key] for key in ("cells", "name") if key in episode}
        if "instruments" not in episode or {"distance", "distance_file", "cells"} & set(episode):
            sources = [*own_file(episode), late, early]
            given["distance"] = read_distances(
                [episode["distance_file"]] if "distance_file" in episode else sources,
                episode.get("distance", "distance"),
                ids,
            )
        # The earlier period comes first, since what the event has changed is no valid control.
        sources = [*own_file(episode), early, late]
        return Episode(before, after, **given, **_tables(episode, sources, ids))

    def _targets(self, facts: dict[str, Any], cities: dict[str, City]) -> Targets:
        period = facts.pop("period")
        sources = [*own_file(facts), self.cities.files(period)]
        if facts.pop("file", None) or "district_wages" in facts:
            facts.setdefault("districts", "district")
        if name := facts.get("districts"):
            found = find_columns(sources, all_ids([cities[period]]), categories=[name])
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


def all_ids(cities: Iterable[City]) -> list[str]:
    return list(dict.fromkeys(name for city in cities for name in city.index))


def own_file(table: dict[str, Any]) -> list[BlockFiles]:
    return [BlockFiles.of(table["file"])] if "file" in table else []


def listed(table: dict[str, Any], key: str) -> list[str]:
    return [value] if isinstance(value := table.get(key, []), str) else list(value)


def _tables(episode: dict[str, Any], sources: list[BlockFiles], ids: list[str]) -> dict[str, Any]:
    """An episode's instruments, controls and fixed effects, as `Episode` takes them."""
    names = {key: listed(episode, key) for key in ("instruments", "controls", "fixed_effects")}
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
