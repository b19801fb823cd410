"""Traffic and modes as a city file names them, and the modes' times, commuters and fares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd
from msgspec import Meta, Struct

from ..advice import option, with_keys
from ..city.modes import Modes
from ..errors import InputError, about, first_few
from .blocks.read import Blocks
from .pairs.commuters import Commuters
from .pairs.matrix import Progress
from .pairs.minutes import read_travel_times
from .pairs.options import FLOW_OPTIONS, TimeOptions
from .settings import (
    File,
    Line,
    Lines,
    Number,
    Text,
    TomlTable,
    check_names,
    checked,
)

CAR = "car"
_FILES = ("roads", "junctions", "trips", "background", "minutes", "fare")
_Amount: TypeAlias = Annotated[
    Annotated[float, Meta(ge=0, lt=1e300)] | Line,
    Meta(description="a number, 0 or more, or a path in quotes"),
]
Share: TypeAlias = Annotated[float, Meta(gt=0, le=1, description="above 0 and at most 1")]
_Numbers: TypeAlias = Annotated[dict[str, float], Meta(description="a table of numbers by class")]
_Names: TypeAlias = Annotated[
    dict[str, str], Meta(description='a table such as { capacity = "cap" }')
]
_Options: TypeAlias = Annotated[TomlTable, Meta(description='a table such as { matrix = "am" }')]
_Columns: TypeAlias = Annotated[Lines, Meta(description="a column in quotes, or a list of them")]


class TrafficKeys(Struct, kw_only=True):
    """The table [traffic]. All but `mode` are arguments of `assign`."""

    roads: File
    trips: File | None = None
    driving_share: Share | None = None
    background: _Amount | None = None
    mode: Text | None = None
    junctions: File | None = None
    toll_minutes: Number | None = None
    distance_minutes: Number | None = None
    lane_capacities: _Numbers | None = None
    speeds: _Numbers | None = None
    link_columns: _Names | None = None
    road_units: Text | None = None
    road_crs: Text | None = None
    road_reach: Number | None = None
    snap: Number | None = None
    flow_options: _Options | None = None
    gap: Number | None = None
    max_rounds: Number | None = None


class ModeKeys(Struct, kw_only=True):
    """A mode's table. Its `flows` are columns of the city's, by default the one of its name."""

    minutes: File | None = None
    matrix: Text | None = None
    unit: Text | None = None
    flows: _Columns | None = None
    fare: _Amount | None = None


@dataclass(frozen=True)
class TravelKeys:
    """A city's checked tables of traffic and modes, which are empty if it has none."""

    traffic: TomlTable
    modes: dict[str, TomlTable]
    nest: float | None

    @classmethod
    def of(
        cls, keys: Mapping[str, Any], source: str = "", above: tuple[str, ...] = ()
    ) -> "TravelKeys":
        traffic, tables = keys.get("traffic"), keys.get("modes", {})
        if traffic is not None:
            traffic = _checked(traffic, TrafficKeys, f"{source}[traffic]", above)
            where = f"{source}[traffic.flow_options]"
            check_names(traffic.get("flow_options", {}), FLOW_OPTIONS, where, above)
        if not isinstance(tables, Mapping):
            raise InputError(f"{source}modes must have a table for each mode, as in [modes.car].")
        modes = {n: _checked(x, ModeKeys, f"{source}[modes.{n}]", above) for n, x in tables.items()}
        return cls(traffic or {}, modes, keys.get("nest"))

    @property
    def what(self) -> str:
        """For a message. It is empty if the city has neither."""
        return " and ".join(name for name in ("traffic", "modes") if getattr(self, name))

    @property
    def car(self) -> str:
        return str(self.traffic.get("mode", CAR))

    @property
    def columns(self) -> dict[str, str | list[str]]:
        return {name: each.get("flows", name) for name, each in self.modes.items()}

    @property
    def inputs(self) -> dict[str, Path]:
        tables = {"": self.traffic} | {f":{name}": each for name, each in self.modes.items()}
        return {
            f"{'today_' * bool(whose)}{key}{whose}": Path(table[key])
            for whose, table in tables.items()
            for key in _FILES
            if isinstance(table.get(key), str | Path)
        }

    def check_complete(self, has_flows: bool) -> None:
        """Refuse what would go unused, and traffic or modes whose people or times are nowhere."""
        traffic, modes, flows = self.traffic, self.modes, option("flows", "FILE")
        has_trips, has_share = "trips" in traffic, "driving_share" in traffic
        untimed = [
            n for n, x in modes.items() if "minutes" not in x and not (traffic and n == self.car)
        ]
        for is_wrong, problem in (
            (self.nest is not None and not modes, "nest is for a city with modes. Leave it out."),
            ("mode" in traffic and not modes, "[traffic] names a mode, but the city has no modes."),
            (len(modes) == 1, f"There is only the mode {first_few(modes)}. Add another."),
            (modes and not has_flows, f"Modes need commuters. Add {flows} with a column for each."),
            (untimed, f"The mode {first_few(untimed)} has no times. Name their file as minutes."),
            (
                traffic and modes and self.car not in modes,
                f"No mode is called {self.car}, so none uses the roads. Name it in [traffic], as "
                f'in mode = "{next(iter(modes), CAR)}".',
            ),
            (
                traffic and not (has_trips or has_share),
                "[traffic] does not say who drives. Add trips, a file of the vehicles in one hour, "
                "or driving_share, the share of commuters that drives in that hour.",
            ),
            (
                traffic and not (has_trips or has_flows),
                f"driving_share is a share of commuters, and there are none. Add {flows}, or name "
                "the vehicles' trips.",
            ),
        ):
            if is_wrong:
                raise InputError(problem)

    def read_modes(
        self,
        blocks: Blocks,
        riders: Mapping[str, Commuters],
        by_car: np.ndarray | None,
        times: TimeOptions,
        progress: Progress,
    ) -> Modes:
        """`by_car` are the minutes in traffic, for a car that names none of its own."""
        from .policy import read_charges  # only now, since SciPy is slow to import

        ids, area = blocks.ids, blocks.values.get("area")
        xy = blocks.values.get("x"), blocks.values.get("y")
        minutes, fares = {}, {}
        for name, keys in self.modes.items():
            with about(f"Mode {name}: "), with_keys(("matrix", "unit")):
                own = replace(
                    times, **{key: keys[key] for key in ("matrix", "unit") if key in keys}
                )
                minutes[name] = by_car
                if "minutes" in keys:
                    minutes[name] = read_travel_times(
                        keys["minutes"], ids, None, own, progress, area, xy
                    )
                fare = keys.get("fare")
                if isinstance(fare, str | Path):
                    fare = dense(read_charges(Path(fare), "fare", ids, ()))
                if fare is not None:
                    fares[name] = fare
        return Modes(minutes, riders, fares or None, self.nest, self.car)  # type: ignore[arg-type]


def _checked(table: object, kind: type[Struct], where: str, above: tuple[str, ...]) -> TomlTable:
    """In Python a file may be a path or a data frame, for which a name stands in meanwhile."""
    if not isinstance(table, Mapping):
        checked(table, kind, where)
    given = {key: value for key, value in dict(table).items() if value is not None}  # type: ignore[call-overload]
    held = {
        k: "a file" for k in _FILES if isinstance(given.get(k), Path | pd.DataFrame | np.ndarray)
    }
    checked(given | held, kind, where, above=above)
    return given


def with_paths(keys: Mapping[str, Any], moved: Callable[[Path], object]) -> TomlTable:
    """The tables of traffic and modes among these keys, with each of their files `moved`."""

    def own(table: TomlTable) -> TomlTable:
        named = (key for key in _FILES if isinstance(table.get(key), str | Path))
        return table | {key: moved(Path(table[key])) for key in named}

    tables = {"traffic": own(keys["traffic"])} if "traffic" in keys else {}
    modes = {name: own(table) for name, table in keys.get("modes", {}).items()}
    return tables | ({"modes": modes} if modes else {})


def dense(charge: Any) -> Any:
    """A charge that was read from a table of pairs is sparse."""
    return charge.toarray() if hasattr(charge, "toarray") else charge
