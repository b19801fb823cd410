"""All that is observed of a city: its blocks and times, and any commuters, wages or floor space."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..city.data import City
from ..city.inversion import invert
from ..city.minutes import handed_over
from ..city.modes import Modes
from ..city.params import Params
from ..city.results import Inversion
from ..city.worker_type import WorkerType
from ..errors import InputError, gathered, refuse_all
from ..numerics.kernels.costs import OnHost
from ..transport.traffic.results import Traffic
from .blocks.files import OBSERVED, BlockFiles
from .blocks.read import Blocks, inspect_blocks
from .city import TIME_OPTIONS, with_times
from .pairs.commuters import (
    Commuters,
    check_commutes,
    flow_options_of,
    read_commuters,
    with_stayers,
)
from .pairs.long import FLOW_COLUMNS, TIME_COLUMNS
from .pairs.matrix import Progress
from .pairs.modes import by_mode
from .pairs.options import NEW_OPTIONS, FlowOptions, NewTimes, TimeOptions
from .pairs.sources import Request, open_pairs, own_ids
from .params import change_params
from .settings import check_value
from .travel import TravelKeys
from .worker_types import (
    Types,
    Wages,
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
        traffic: The traffic on the city's roads, for `invert`.
        modes: Travel times and commuters by mode, for `invert`.
    """

    city: City
    params: Params
    wages: np.ndarray | None = None
    flows: Commuters | None = None
    flow_weight: float | str | None = None
    floor_space: np.ndarray | None = None
    types: dict[str, WorkerType] | None = None
    traffic: Traffic | None = None
    modes: Modes | None = None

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
        people |= {"flow_weight": self.flow_weight, "traffic": self.traffic, "modes": self.modes}
        return invert(self.city, self.params if params is None else params, **people | options)

    def __repr__(self) -> str:
        names = ("wages", "flows", "floor_space", "types", "traffic", "modes")
        given = [name for name in names if getattr(self, name) is not None]
        more = f", with {', '.join(given)}" if given else ""
        return f"Observed city of {self.city.size:,} blocks{more}"


class Routed(NamedTuple):
    """Times that no single file holds. `places` are x and y for blocks that have none."""

    minutes: np.ndarray
    traffic: Traffic | None = None
    modes: Modes | None = None
    places: Mapping[str, np.ndarray] = {}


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
    def travel(self) -> TravelKeys:
        return TravelKeys.of(self.keys)

    @property
    def files(self) -> BlockFiles:
        if "blocks" not in self.keys:
            raise InputError("This needs a table of blocks, and the city has only its commuters.")
        return BlockFiles.stated(self.keys["blocks"], self.keys)

    def inspect(self, progress: Progress = None) -> Blocks:
        """The blocks with their commuters, and all that is wrong with them."""
        types, flows, riders = self.types, dict[str, Commuters](), dict[str, Commuters]()
        check_sources(types, dict(self.keys), self.flow_options)
        self.travel.check_complete("flows" in self.keys)
        if "wages" in self.keys:
            check_value("wages", self.keys["wages"], Wages, "The city")
        blocks = self._inspect(types, flows, riders, progress)
        blocks.riders = riders or None
        if types and not blocks.problems:
            with gathered() as blocks.problems:
                blocks.types = worker_types(types, blocks, flows)
        return blocks

    def _inspect(
        self,
        types: Types,
        by_type: dict[str, Commuters],
        riders: dict[str, Commuters],
        progress: Progress,
    ) -> Blocks:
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
        if commuters and self.travel.modes:
            commuters = partial(self._with_riders, commuters, riders)
        named = {name: (keys[k],) for name, k in OBSERVED.items() if isinstance(keys.get(k), str)}
        named |= block_columns(types)
        if "flows" in keys and self.flow_options.stayers_column:
            named["stayers"] = (self.flow_options.stayers_column,)
        if "blocks" in keys:
            files = self.files
            return inspect_blocks(replace(files, columns=files.columns | named), commuters)
        if named or keys.get("columns"):
            raise InputError("Columns such as wages need a table of blocks, which has them by id.")
        blocks = inspect_blocks(BlockFiles.of(pd.DataFrame({"id": self._ids()})), commuters)
        return replace(blocks, origins={})  # no table of the user's holds them

    def _with_riders(
        self,
        commuters: Callable[..., Commuters],
        riders: dict[str, Commuters],
        ids: list[str],
        stayers: np.ndarray | None,
    ) -> Commuters:
        """It returns everyone's commuters, and puts each mode's in `riders`."""
        options = self.flow_options
        if options.stayers not in (None, "none"):
            raise InputError(
                f"{option('flow_options.stayers')} does not say by which mode they travel. Add "
                "their rows to the commuters instead."
            )
        found, everyone = by_mode(self.keys["flows"], ids, self.travel.columns, options)
        riders.update(found)
        if self.types or options.matrix:
            return commuters(ids, stayers=stayers)
        return with_stayers(everyone, ids, options, str(self.keys["flows"]))

    def _ids(self) -> list[str]:
        """Times list every block, and commuters only those with people."""
        timed = [each for each in (self.keys, *self.travel.modes.values()) if "minutes" in each]
        if not timed:  # then the city has roads, and any type's column has the ids of all
            columns = (each.flows or name for name, each in self.types.items())
            options = replace(self.flow_options, matrix=next(columns, self.flow_options.matrix))
            source, request = self.keys["flows"], Request(FLOW_COLUMNS, None, options)
        else:
            times = replace(self.times, matrix=timed[0].get("matrix", self.times.matrix))
            source, request = timed[0]["minutes"], Request(TIME_COLUMNS, None, times)
        with open_pairs(source, request) as found:
            return own_ids(found)

    def load(
        self, progress: Progress = None, route: Callable[[Blocks], Routed] | None = None
    ) -> Observed:
        """With `route`, the minutes are what it returns, once the blocks are found to be sound."""
        if route is None and "minutes" not in self.keys:
            raise InputError("A city needs travel times. Name their file as minutes.")
        blocks = self.inspect(progress)
        refuse_all(blocks.problems)
        wages, floor_space = (blocks.values.pop(name, None) for name in ("wage", "floor_space"))
        for name in block_columns(self.types):
            del blocks.values[name]
        if wages is None and "wages" in self.keys:
            wages = np.full(len(blocks.ids), float(self.keys["wages"]))
        traffic = modes = None
        if route is None:
            city = with_times(blocks.arguments(), self.keys["minutes"], self.times, progress)
        else:
            times, traffic, modes, places = route(blocks)
            columns = blocks.arguments() | dict(places)
            city = City(**columns, travel_time=handed_over(times), check_times=False)
        if blocks.flows is not None and not isinstance(city.travel_time, OnHost):
            minutes = np.asarray(city.travel_time)
            check_commutes(blocks.flows, blocks.ids, minutes, self.keys["flows"])
        people = wages, blocks.flows, self.keys.get("flow_weight"), floor_space, blocks.types
        return Observed(city, self.params, *people, traffic, modes)


def _merged(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(old)
    for name, value in changes.items():
        are_tables = isinstance(value, Mapping) and isinstance(keys.get(name), Mapping)
        keys[name] = _merged(keys[name], value) if are_tables else value
    return keys
