"""All that is observed of a city: its blocks and times, and any commuters, wages or floor space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..advice import option
from ..city.data import City
from ..city.inversion import invert
from ..city.minutes import handed_over
from ..city.params import Params
from ..city.results import Inversion
from ..city.worker_type import WorkerType
from ..errors import InputError, gathered, refuse_all
from ..numerics.kernels.costs import OnHost
from .blocks.files import OBSERVED, BlockFiles
from .blocks.read import Blocks, inspect_blocks
from .city import TIME_OPTIONS, with_times
from .city_file import KEYS, is_city_file, read_city_file
from .pairs.commuters import Commuters, check_commutes, flow_options_of, read_commuters
from .pairs.long import TIME_COLUMNS
from .pairs.matrix import Progress
from .pairs.options import NEW_OPTIONS, FlowOptions, NewTimes, TimeOptions
from .pairs.sources import Request, open_pairs, own_ids
from .params import change_params
from .settings import check_names
from .worker_types import (
    Types,
    block_columns,
    check_sources,
    checked_types,
    flow_reader,
    worker_types,
)


@dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """The result of `read_observed`. Its arrays are in the order of the city's blocks.

    Attributes:
        city: The blocks and their travel times.
        params: The parameters that were stated, and Berlin's, marked as borrowed, for the rest.
        wages: Wages by workplace, in any unit, for `invert`.
        flows: Commuters with homes in rows, for `invert`.
        flow_weight: The weight of observed against fitted commuters, from 0 to 1. With None or
            "cv", `invert` chooses it.
        floor_space: Observed floor space, in any unit, for `model_fit`.
        types: The types of worker by name, for `invert`. `flows` are then the sum of theirs.
    """

    city: City
    params: Params
    wages: np.ndarray | None = None
    flows: Commuters | None = None
    flow_weight: float | str | None = None
    floor_space: np.ndarray | None = None
    types: dict[str, WorkerType] | None = None

    def invert(self, params: Params | None = None, **options: Any) -> Inversion:
        """Invert the city with all that was observed, as the commands do.

        Args:
            params: Parameters in place of those that were read.
            **options: The other arguments of `invert`, such as `tolerance`.

        Returns:
            The baseline.
        """
        people: dict[str, Any] = {"wages": self.wages, "flows": self.flows}
        people = {"types": self.types} if self.types else people
        people["flow_weight"] = self.flow_weight
        return invert(self.city, self.params if params is None else params, **people | options)

    def __repr__(self) -> str:
        names = ("wages", "flows", "floor_space", "types")
        given = [name for name in names if getattr(self, name) is not None]
        more = f", with {', '.join(given)}" if given else ""
        return f"Observed city of {self.city.size:,} blocks{more}"


@dataclass(frozen=True)
class CitySources:
    """The keys of a city file, however they were given. A key that is None or "" is not set."""

    keys: Mapping[str, Any] = field(default_factory=dict)

    def changed(self, changes: Mapping[str, Any]) -> "CitySources":
        """A table such as `columns` is changed name by name."""
        keys = _merged(self.keys, changes)
        unset = [k for k, v in keys.items() if v is None or (isinstance(v, str) and not v)]
        return CitySources({name: value for name, value in keys.items() if name not in unset})

    @property
    def times(self) -> TimeOptions:
        return TimeOptions(**{key: self.keys[key] for key in TIME_OPTIONS if key in self.keys})

    @property
    def new_times(self) -> NewTimes:
        return NewTimes(**{key: self.keys[key] for key in NEW_OPTIONS if key in self.keys})

    @property
    def flow_options(self) -> FlowOptions:
        return flow_options_of(self.keys.get("flow_options"), self.times)

    @property
    def params(self) -> Params:
        return change_params(Params.borrowed(), self.keys.get("parameters", {}), "parameters")

    @property
    def types(self) -> Types:
        return checked_types(self.keys.get("types", {}))

    @property
    def files(self) -> BlockFiles:
        if "blocks" not in self.keys:
            raise InputError("This needs a table of blocks, and the city has only its commuters.")
        return BlockFiles.stated(self.keys["blocks"], self.keys)

    def inspect(self, progress: Progress = None) -> Blocks:
        """The blocks with their commuters, and all that is wrong with them."""
        types, flows = self.types, dict[str, Commuters]()
        check_sources(types, dict(self.keys), self.flow_options)
        blocks = self._inspect(types, flows, progress)
        if types and not blocks.problems:
            with gathered() as blocks.problems:
                blocks.types = worker_types(types, blocks, flows)
        return blocks

    def _inspect(self, types: Types, by_type: dict[str, Commuters], progress: Progress) -> Blocks:
        keys, commuters = self.keys, None
        if "flows" in keys and types:
            commuters = flow_reader(types, keys["flows"], self.flow_options, progress, by_type)
        elif "flows" in keys:
            commuters = partial(
                read_commuters, keys["flows"], options=self.flow_options, progress=progress
            )
        elif "blocks" not in keys:
            raise InputError("A city needs a table of blocks, a table of commuters, or both.")
        elif "flow_weight" in keys or "flow_options" in keys:
            options = (f"flow_options.{key}" for key in keys.get("flow_options", ()))
            name = "flow_weight" if "flow_weight" in keys else next(options, "flow_options")
            raise InputError(f"{option(name)} needs commuters. Add {option('flows', 'FILE')}.")
        named = {name: (keys[key],) for name, key in OBSERVED.items() if key in keys}
        named |= block_columns(types)
        if "flows" in keys and self.flow_options.stayers not in (None, "none"):
            named["stayers"] = (self.flow_options.stayers,)
        if "blocks" in keys:
            files = self.files
            return inspect_blocks(replace(files, columns=files.columns | named), commuters)
        if named or keys.get("columns"):
            raise InputError("Columns such as wages need a table of blocks, which has them by id.")
        blocks = inspect_blocks(BlockFiles.of(pd.DataFrame({"id": self._ids()})), commuters)
        return replace(blocks, origins={})  # no table of the user's holds them

    def _ids(self) -> list[str]:
        """The times list every block, and the commuters only those with people."""
        with open_pairs(self.keys["minutes"], Request(TIME_COLUMNS, None, self.times)) as found:
            return own_ids(found)

    def load(
        self, progress: Progress = None, route: Callable[[], np.ndarray] | None = None
    ) -> Observed:
        """With `route`, the minutes are what it returns, once the blocks are found to be sound."""
        if route is None and "minutes" not in self.keys:
            raise InputError("A city needs travel times. Name their file as minutes.")
        blocks = self.inspect(progress)
        refuse_all(blocks.problems)
        wages, floor_space = (blocks.values.pop(name, None) for name in ("wage", "floor_space"))
        for name in block_columns(self.types):
            del blocks.values[name]
        if route is None:
            city = with_times(blocks.arguments(), self.keys["minutes"], self.times, progress)
        else:
            city = City(**blocks.arguments(), travel_time=handed_over(route()), check_times=False)
        if blocks.flows is not None and not isinstance(city.travel_time, OnHost):
            minutes = np.asarray(city.travel_time)
            check_commutes(blocks.flows, blocks.ids, minutes, self.keys["flows"])
        weight = self.keys.get("flow_weight")
        return Observed(city, self.params, wages, blocks.flows, weight, floor_space, blocks.types)


def _merged(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(old)
    for name, value in changes.items():
        are_tables = isinstance(value, Mapping) and isinstance(keys.get(name), Mapping)
        keys[name] = _merged(keys[name], value) if are_tables else value
    return keys


def read_observed(city_file: str | Path | None = None, **keys: object) -> Observed:
    """Read a city with its commuters, wages and floor space, all aligned by id.

    Args:
        city_file: A TOML file that names the city's files and says how to read them.
        **keys: Any of that file's keys, which override it or stand in for it. They are the
            arguments of `read_city`, and `flows` (a table or matrix of commuters), `flow_options`,
            `flow_weight`, `wages` and `floor_space` (names of columns of the blocks),
            `parameters`, and `types`, as in {"low": {"flows": "SE01", "wages": 9000}}. With
            `flows`, the blocks need no workers or residents, and may be absent.

    Returns:
        The `city`, `params`, `wages`, `flows` (sparse, with homes in rows), `flow_weight` and
        `types`, which its method `invert` uses, and the `floor_space` for `model_fit`. What was
        not named is None.

    Raises:
        InputError: A file, a key or a cell cannot be used.
    """
    if city_file is not None and not is_city_file(city_file):
        raise InputError(
            "The first argument is a city file, whose name ends in .toml. Give tables by name, as "
            'in blocks="blocks.csv", minutes="minutes.csv".'
        )
    check_names(keys, [name for name in KEYS if name != "format"], "read_observed")
    stated = {} if city_file is None else read_city_file(Path(city_file))
    return CitySources(stated).changed(keys).load()
