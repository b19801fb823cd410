"""The options, the reading and the inversion with which every solving command begins."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from ..advice import shared_with
from ..defaults import TOLERANCE
from ..errors import InputError, notice
from ..inputs.names import plain_name, plain_names
from . import options
from .options import REQUIRED, Command, Crs, LargeFactors, Options, with_options
from .reading import Reading, reads_observed
from .run import Run

if TYPE_CHECKING:
    from ..analysis.fit import ModelFit
    from ..city.data import City, Shock
    from ..city.params import Params
    from ..city.results import Inversion
    from ..io.observed import Observed


class Closure(StrEnum):
    closed = "closed"
    open = "open"


ClosureOption = Annotated[
    Closure, Option(help="A closed city keeps its population, an open one its utility.")
]
_SHOCK = Option(
    metavar="FILE", help="A table of id and factors, such as productivity, amenity and floor_space."
)
_NEW_MINUTES = Option(metavar="FILE", help="All the travel times after the change.")
_FACTOR = Option(
    metavar="NAME=NUMBER",
    help="The shock for --within or --point, as in productivity=1.1. May be repeated.",
)
_WITHIN = Option(metavar="FILE", help="Shock the blocks in this layer's polygons.")
_POINT = Option(metavar="X,Y|ID", help="Shock the blocks within --radius of this point or block.")
_RADIUS = Option(metavar="METRES", help="The distance from --point.")
_SUPPLY = Option(
    metavar="NUMBER|FILE",
    help="How floor space responds to its price, or a table of id and floor_supply_elasticity.",
)
SupplyOption = Annotated[str, _SUPPLY]
CHANGES = "--shock, --within, --point or --new-minutes"


@dataclass(frozen=True)
class ShockOptions:
    """Each field is an option."""

    shock: Annotated[Path | None, _SHOCK] = None
    new_minutes: Annotated[Path | None, _NEW_MINUTES] = None
    factor: Annotated[list[str] | None, _FACTOR] = None
    within: Annotated[Path | None, _WITHIN] = None
    point: Annotated[str | None, _POINT] = None
    radius: Annotated[float | None, _RADIUS] = None
    large_factors: LargeFactors = False
    crs: Crs = None
    floor_supply_elasticity: SupplyOption = "0"

    @property
    def is_local(self) -> bool:
        return any(v is not None for v in (self.within, self.point, self.radius, self.factor))

    @property
    def is_empty(self) -> bool:
        return not (self.shock or self.new_minutes or self.is_local)

    @property
    def _supply(self) -> float | Path:
        try:
            return float(self.floor_supply_elasticity)
        except ValueError:
            return Path(self.floor_supply_elasticity)

    @property
    def inputs(self) -> dict[str, Path | None]:
        from ..io.blocks.shock import SUPPLY

        files = {"shock": self.shock, "new_minutes": self.new_minutes, "within": self.within}
        return files | {SUPPLY: self._supply if isinstance(self._supply, Path) else None}

    def summary(self) -> dict[str, Any]:
        from ..io.blocks.shock import SUPPLY

        said: dict[str, Any] = {SUPPLY: "by block" if self.inputs[SUPPLY] else self._supply}
        if self.is_local:
            said["local_shock"] = {
                "factor": self.factor,
                "point": self.point,
                "radius": self.radius,
            }
        return said

    def read_shock(self, city: "City", reading: Reading) -> "Shock":
        from ..city.data import Shock
        from ..city.minutes import handed_over
        from ..io.blocks.shock import parse_factors, read_factors
        from ..io.pairs.minutes import read_travel_times, times_of
        from ..workflows.regions import local_factors

        ids = list(city.ids or city.index)
        large = self.large_factors
        changes = read_factors(self.shock, ids, reading.id_names, large) if self.shock else {}
        if self.is_local:
            from ..io.blocks.places import read_places

            if "blocks" not in reading.sources.keys:
                raise InputError("A shock by place needs a table of blocks with their coordinates.")
            given, point = parse_factors(self.factor or (), large), _point(self.point, ids)
            places = read_places(reading.sources.files, self.crs)
            for name, local in local_factors(
                places, given, self.within, point, self.radius, large
            ).items():
                changes[name] = changes.get(name, 1) * local
        if self.new_minutes:
            before = times_of(city, ids)
            new = reading.sources.new_times
            with shared_with("MINUTES"):
                minutes = read_travel_times(
                    self.new_minutes, ids, before, reading.times, xy=(city.x, city.y), new=new
                )
            changes["travel_time"] = handed_over(minutes)
        return Shock(check_times=False, **changes)

    def read_supply(self, city: "City", reading: Reading) -> Any:
        from ..io.blocks.shock import read_supply_elasticities

        if isinstance(self._supply, Path):
            return read_supply_elasticities(
                self._supply, list(city.ids or city.index), reading.id_names
            )
        return self._supply


def _point(text: str | None, ids: list[str]) -> Any:
    if text is None or plain_name(text) in plain_names(ids) or "," not in text:
        return text
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"--point {text}: write two numbers with decimal points, as in 13.41,52.52, or an id."
        ) from None
    return x, y


_FILES: Options = {
    "blocks": (options.Blocks, REQUIRED),
    "minutes": (options.Minutes, REQUIRED),
    "out": (options.Out, REQUIRED),
}
_CHANGE: Options = {
    each.name: (each.type, each.default) for each in dataclasses.fields(ShockOptions)
}
_SOLVER: Options = {
    "params_file": (options.ParamsFile, None),
    "settings": (options.Settings, None),
    "tolerance": (options.Tolerance, TOLERANCE),
    "max_steps": (options.MaxSteps, None),
}


class Inputs(NamedTuple):
    params: "Params"
    observed: "Observed"
    shock: "Shock"
    how: dict[str, Any]  # the other arguments of a counterfactual


@dataclass(frozen=True)
class Job:
    out: Path
    reading: Reading
    change: ShockOptions | None
    params_file: Path | None
    settings: list[str] | None
    tolerance: float
    max_steps: int | None

    @property
    def limits(self) -> dict[str, Any]:
        return options.limits(self.tolerance, self.max_steps)

    def start(self, command: str, outputs: Sequence[str], **others: Path | None) -> Run:
        keys = self.reading.sources.keys
        inputs = {"blocks": keys.get("blocks", [None])[0], "minutes": keys.get("minutes")}
        inputs |= {"flows": keys.get("flows")} | (self.change.inputs if self.change else {})
        inputs |= others | {"params": self.params_file} | self.reading.inputs
        return Run(command, self.out, outputs, **inputs)

    def params(self, defaults: "Params | None" = None) -> "Params":
        """The `defaults`, or else the city file's, changed by --params and then by --set."""
        from ..io.params import read_params

        stated = self.reading.sources.params if defaults is None else defaults
        return read_params(self.params_file, self.settings or (), stated)

    def read(self, run: Run, params: "Params | None" = None, if_unchanged: str = "") -> Inputs:
        """`if_unchanged` is what the user should know when no change is given."""
        from ..city.data import Shock
        from ..io.blocks.shock import SUPPLY

        with run.step("Reading the files") as progress:
            params = self.params() if params is None else params
            observed = self.reading.sources.load(progress)
            if self.change is None:
                return Inputs(params, observed, Shock(), {})
            shock = self.change.read_shock(observed.city, self.reading)
            supply = self.change.read_supply(observed.city, self.reading)
            if if_unchanged and self.change.is_empty:
                notice(f"There is no {CHANGES}, so {if_unchanged}.")
        return Inputs(params, observed, shock, {SUPPLY: supply} | self.limits)

    def invert(self, run: Run, inputs: Inputs, **how: Any) -> "Inversion":
        from ..city.inversion import invert

        observed = inputs.observed
        require_areas("area" in observed.city.assumed, inputs.params)
        how |= {name: getattr(observed, name) for name in ("wages", "flows", "flow_weight")}
        with run.step(f"Inverting {observed.city.size:,} blocks"):
            return invert(observed.city, inputs.params, **how, **self.limits)

    def summary(self) -> dict[str, Any]:
        """What was asked for, beside the files."""
        said = {"tolerance": self.tolerance, "within_zone": self.reading.times.within_zone}
        said["reading"] = self.reading.summary()
        return (self.change.summary() if self.change else {}) | said


def beside_fit(result: object, fit: "ModelFit") -> str:
    """What to print: the fit too, if anything was observed to compare with."""
    return f"{fit}\n\n{result}" if fit.table["observed"].notna().any() else str(result)


def require_areas(are_absent: bool, params: "Params") -> None:
    """`invert` refuses this too, but cannot name the options that mend it."""
    if are_absent and (params.lambda_ or params.eta):
        raise InputError(
            "Spillovers depend on density, and the blocks have no areas. Name their column with "
            "--column area=NAME, add them with --join FILE, or switch spillovers off with "
            "--set lambda=0 --set eta=0."
        )


def solves(
    *, change: bool, reads: Callable[[Command], Command] = reads_observed, has_minutes: bool = True
) -> Callable[[Command], Command]:
    """Give a command's parameter `job` its arguments and options, with those of a `change`."""
    files = {name: kind for name, kind in _FILES.items() if has_minutes or name != "minutes"}
    shared = files | (_CHANGE if change else {}) | _SOLVER | {"reading": (Reading, REQUIRED)}

    def build(given: dict[str, Any]) -> Job:
        asked = ShockOptions(**{name: given[name] for name in _CHANGE}) if change else None
        return Job(given["out"], given["reading"], asked, *(given[name] for name in _SOLVER))

    return lambda command: reads(with_options(command, "job", shared, build))
