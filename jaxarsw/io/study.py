"""A study: the TOML file that names an estimate's data and options."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..city.data import City
from ..city.estimable import BOUNDS
from ..city.params import Params
from ..errors import InputError, first_few, notice
from ..estimation.gmm.estimate import WEIGHTINGS
from ..estimation.gmm.inputs import Episode, Targets
from ..numerics.least_squares import OPTIMISERS
from .blocks.distances import read_distances
from .blocks.files import BlockFiles, position_ids
from .blocks.read import read_blocks
from .city import CITY_KEYS, TIME_OPTIONS
from .pairs.minutes import read_travel_times
from .pairs.options import TimeOptions
from .params import change_params, read_toml
from .tables.binary import format_of
from .toml_keys import (
    FLAG,
    NUMBER,
    PATH,
    TEXT,
    Kind,
    check_format,
    check_keys,
    is_a,
    list_of,
    located,
)

FORMAT = 1


def _one_of(names: Mapping[str, Any]) -> Kind:
    return lambda value: value in list(names), " or ".join(f'"{name}"' for name in names)


_ESTIMABLE = [name.rstrip("_") for name in BOUNDS]
_OPTIONS = {
    "free": (
        lambda names: list_of(str)(names) and set(names) <= {*_ESTIMABLE, *BOUNDS},
        f"a list of some of {json.dumps(_ESTIMABLE)}",
    ),
    "bounds": (is_a(dict), "a table headed [bounds]"),
    "weighting": _one_of(WEIGHTINGS),
    "optimiser": _one_of(OPTIMISERS),
    "own_block": FLAG,
    "conley": NUMBER,
    "max_steps": (is_a(int), "a whole number"),
}
_STUDY = {
    "format": NUMBER,
    "periods": (is_a(dict), "tables headed [periods.NAME]"),
    "episodes": (list_of(dict), "tables headed [[episodes]], with two brackets"),
    "targets": (is_a(dict), "a table headed [targets]"),
    "start": (is_a(dict), "a table headed [start]. Several are each headed [[starts]]"),
    "starts": (list_of(dict), "tables headed [[starts]], with two brackets"),
} | _OPTIONS
_EPISODE = dict.fromkeys(("name", "before", "after", "distance"), TEXT) | {
    "distance_file": PATH,
    "cells": (
        lambda v: is_a(int)(v) or list_of(int, float)(v),
        "a whole number or a list of edges",
    ),
}
_TARGETS = {"period": TEXT} | dict.fromkeys(
    ("short_commute_share", "log_wage_variance", "threshold"), NUMBER
)
_BOUND = (lambda v: list_of(int, float)(v) and len(v) == 2), "two numbers, such as [0, 0.5]"
_check = partial(check_keys, above=_OPTIONS)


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

    @property
    def files(self) -> dict[str, Path]:
        """Every data file, by its place in the study."""
        return {
            f"periods.{name}.{key}": path
            for name, period in self.periods.items()
            for key, path in period.files.items()
        } | {
            f"episodes.{number}.distance_file": episode["distance_file"]
            for number, episode in enumerate(self.episodes, 1)
            if "distance_file" in episode
        }

    def load(
        self, progress: Callable[[str], None] = lambda _: None
    ) -> tuple[list[Episode], Targets | None]:
        cities = self._cities(progress)
        episodes = []
        for number, episode in enumerate(self.episodes, 1):
            with located(f"{self.path}, episode {number}"):
                episodes.append(self._episode(episode, cities))
        if self.targets is None:
            return episodes, None
        facts = dict(self.targets)
        with located(f"{self.path}, [targets]"):
            return episodes, Targets(cities[facts.pop("period")], **facts)

    def _cities(self, progress: Callable[[str], None]) -> dict[str, City]:
        cities: dict[str, City] = {}
        matrices: dict[tuple[Any, ...], Any] = {}  # periods often share one, and it is large
        for name, period in self.periods.items():
            progress(f"Reading the period {name}")
            with located(f"{self.path}, [periods.{name}]"):
                columns = read_blocks(period.blocks)
                area = columns.get("area") if period.times.within_zone == "area" else None
                sizes = () if area is None else area
                if (key := (period.minutes, period.times, *columns["ids"], *sizes)) not in matrices:
                    matrices[key] = read_travel_times(
                        period.minutes, columns["ids"], None, period.times, progress, area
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
        sources = [late.blocks, early.blocks]
        distance = read_distances(
            [episode["distance_file"]] if "distance_file" in episode else sources,
            episode.get("distance", "distance"),
            list(after.index.union(before.index, sort=False)),
        )
        given = {key: episode[key] for key in ("cells", "name") if key in episode}
        return Episode(before, after, distance, **given)


def read_study(path: Path) -> Study:
    study = read_toml(path)
    check_format(study, FORMAT, path, "studies")
    _check(study, str(path), _STUDY, "periods")
    periods, episodes, targets = study["periods"], study.get("episodes", []), study.get("targets")
    if not episodes and targets is None:
        raise InputError(f"{path} has no moments. Add [[episodes]], [targets] or both.")
    for name, period in periods.items():
        _check(period, f"{path}, [periods.{name}]", CITY_KEYS, "blocks", "minutes")
    used = set()
    for number, episode in enumerate(episodes, 1):
        _check(episode, where := f"{path}, episode {number}", _EPISODE, "before", "after")
        used |= {_period(episode, key, periods, where) for key in ("before", "after")}
        if episode["before"] == episode["after"]:
            raise InputError(f"{where}: before and after are one period. Name two.")
        if "distance_file" in episode:
            episode["distance_file"] = _file(episode, "distance_file", path.parent, where)
    if targets is not None:
        _check(targets, where := f"{path}, [targets]", _TARGETS, "period")
        used.add(_period(targets, "period", periods, where))
    bounds = study.get("bounds", {})
    _check(
        bounds, f"{path}, [bounds]", dict.fromkeys([*_ESTIMABLE, *(BOUNDS.keys() & bounds)], _BOUND)
    )
    if unused := [name for name in periods if name not in used]:
        notice(f"{path}: no episode or target uses the period {first_few(unused)}. It is not read.")
    files = {
        name: _period_files(period, path.parent, f"{path}, [periods.{name}]")
        for name, period in periods.items()
        if name in used
    }
    options = {key: study[key] for key in _OPTIONS if key in study}
    return Study(path, files, episodes, targets, _starts(study, path), options)


def _file(table: dict[str, Any], key: str, folder: Path, where: str) -> Path:
    """Found now, so that a slip in the last period does not wait for the others to be read."""
    if not os.path.isfile(path := folder / table[key]):  # noqa: PTH113
        raise InputError(
            f"{where}: {key} is {table[key]!r}, but there is no file {path}. "
            "Write the path from the study's folder."
        )
    return path


def _period_files(table: dict[str, Any], folder: Path, where: str) -> Period:
    names = table["blocks"] if isinstance(table["blocks"], list) else [table["blocks"]]
    blocks = [_file({"blocks": name}, "blocks", folder, where) for name in names]
    minutes = _file(table, "minutes", folder, where)
    with located(where):
        files = BlockFiles.stated(blocks, table)
        times = TimeOptions(**{key: table[key] for key in TIME_OPTIONS if key in table})
    return Period(files, minutes, times)


def _period(table: dict[str, Any], key: str, periods: dict[str, Any], where: str) -> str:
    if table[key] not in periods:
        raise InputError(
            f"{where}: {key} is {table[key]!r}, but there is no [periods.{table[key]}]. "
            f"The periods are {first_few(periods) or 'none'}."
        )
    return table[key]


def _starts(study: dict[str, Any], path: Path) -> list[Params]:
    if "start" in study and "starts" in study:
        raise InputError(f"{path} has both [start] and [[starts]]. Keep one.")
    tables = study.get("starts") or [study.get("start", {})]
    return [
        change_params(Params(), table, f"{path}, start {number}")
        for number, table in enumerate(tables, 1)
    ]
