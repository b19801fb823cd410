"""The options, the reading and the inversion with which every solving command begins."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Option

import jaxarsw as arsw

from ..advice import shared_with
from ..defaults import TOLERANCE
from ..errors import InputError, notice
from ..inputs.names import plain_name, plain_names
from . import options
from .options import REQUIRED, Command, Crs, Given, LargeFactors, Options, with_options
from .policy import POLICY, Policy
from .reading import Reading, reads_observed
from .run import Run
from .travel import TRAVEL, TravelChanges

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from ..city.lines import Segments

Closure = Literal["closed", "open"]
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


@dataclass(frozen=True)
class ShockOptions:
    """Each field is an option, and so is each of the last two's."""

    shock: Annotated[Path | None, _SHOCK] = None
    new_minutes: Annotated[Path | None, _NEW_MINUTES] = None
    factor: Annotated[list[str] | None, _FACTOR] = None
    within: Annotated[Path | None, _WITHIN] = None
    point: Annotated[str | None, _POINT] = None
    radius: Annotated[float | None, _RADIUS] = None
    large_factors: LargeFactors = False
    crs: Crs = None
    floor_supply_elasticity: Annotated[str, _SUPPLY] = "0"
    policy: Policy = dataclasses.field(default_factory=Policy)
    travel: TravelChanges = dataclasses.field(default_factory=TravelChanges)

    @property
    def is_local(self) -> bool:
        return any(v is not None for v in (self.within, self.point, self.radius, self.factor))

    @property
    def is_empty(self) -> bool:
        is_policy = self.policy.summary() or self.travel.summary()
        return not (self.shock or self.new_minutes or self.is_local or is_policy)

    @property
    def new_times(self) -> Path | None:
        """The file beside which any new lines lie: the city's new minutes, or a mode's."""
        by_mode = map(Path, self.travel.by_mode("mode_minutes").values())
        return self.new_minutes or next(by_mode, None)

    @property
    def _supply(self) -> float | Path:
        try:
            return float(self.floor_supply_elasticity)
        except ValueError:
            return Path(self.floor_supply_elasticity)

    @property
    def inputs(self) -> dict[str, Path | None]:

        files = {"shock": self.shock, "new_minutes": self.new_minutes, "within": self.within}
        table = self._supply if isinstance(self._supply, Path) else None
        return files | {"floor_supply_elasticity": table} | self.policy.inputs | self.travel.inputs

    def summary(self) -> dict[str, object]:

        supply = "by block" if isinstance(self._supply, Path) else self._supply
        place = {"factor": self.factor, "point": self.point, "radius": self.radius}
        policy = self.travel.summary() | self.policy.summary()
        said = {"local_shock": place if self.is_local else {}, "policy": policy}
        return {"floor_supply_elasticity": supply} | {name: x for name, x in said.items() if x}

    def check_applies(self, reading: Reading) -> None:
        """Refuse a change to what the city lacks, or to times that come from roads or modes."""
        self.travel.check_applies(reading)
        if self.new_minutes and reading.sources.travel.what:
            raise InputError(
                f"The times of {reading.city_file} come from its {reading.sources.travel.what}, so "
                "--new-minutes does not apply. Give a mode its own with --mode-minutes MODE=FILE, "
                "or change the roads, as with --capacity or --new-roads."
            )

    def read_shock(
        self, observed: "arsw.Observed", reading: Reading, lines: "Segments" = ()
    ) -> "arsw.Shock":
        """`lines` are the new links, unless they lie beside the new minutes."""
        from ..city.minutes import handed_over
        from ..io.blocks.shock import parse_factors, read_factors
        from ..io.networks.output import lines_beside
        from ..io.pairs.minutes import read_travel_times, times_of
        from ..workflows.regions import local_factors

        city, large = observed.city, self.large_factors
        ids, changes = list(city.ids or city.index), self.travel.read(observed, reading, large)
        if self.shock:
            changes |= read_factors(self.shock, ids, reading.id_names, large)
        if self.is_local:
            from ..io.blocks.places import read_places

            if "blocks" not in reading.sources.keys:
                raise InputError("A shock by place needs a table of blocks with their coordinates.")
            given, point = parse_factors(self.factor or (), large), _point(self.point, ids)
            places = read_places(reading.sources.files, self.crs)
            local = local_factors(places, given, self.within, point, self.radius, large)
            changes |= {name: changes.get(name, 1) * factors for name, factors in local.items()}
        if self.new_minutes:
            before = times_of(city, ids)
            new = reading.sources.new_times
            with shared_with("MINUTES"):
                minutes = read_travel_times(
                    self.new_minutes, ids, before, reading.times, xy=(city.x, city.y), new=new
                )
            changes["travel_time"] = handed_over(minutes)
        if self.policy.tax_radius is not None:
            lines = lines or lines_beside(self.new_times, city)
        is_paid = bool(changes.keys() & {"road_toll", "fares"})
        changes |= self.policy.read(ids, reading, self.crs, lines, is_paid)
        return arsw.Shock(check_times=False, **changes)

    def read_supply(self, city: "arsw.City", reading: Reading) -> "float | np.ndarray":
        from ..io.blocks.shock import read_supply_elasticities

        if isinstance(self._supply, Path):
            ids = list(city.ids or city.index)
            return read_supply_elasticities(self._supply, ids, reading.id_names)
        return self._supply


def _point(text: str | None, ids: list[str]) -> str | tuple[float, float] | None:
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
PLACES_AND_TIMES: Options = {
    each.name: (each.type, each.default) for each in dataclasses.fields(ShockOptions)[:-2]
}
ANY_CHANGE: Options = PLACES_AND_TIMES | POLICY | TRAVEL
SUPPLY_ALONE: Options = {"floor_supply_elasticity": ANY_CHANGE["floor_supply_elasticity"]}
_SOLVER: Options = {
    "params_file": (options.ParamsFile, None),
    "settings": (options.Settings, None),
    "tolerance": (options.Tolerance, TOLERANCE),
    "max_steps": (options.MaxSteps, None),
}


class How(options.Limits):
    """The other arguments of a counterfactual."""

    floor_supply_elasticity: "float | np.ndarray"


class Inputs(NamedTuple):
    params: "arsw.Params"
    observed: "arsw.Observed"
    shock: "arsw.Shock"
    how: How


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
    def limits(self) -> options.Limits:
        return options.limits(self.tolerance, self.max_steps)

    @property
    def changes(self) -> str:
        """The chief options that change this city."""
        travel = self.reading.sources.travel
        times = ["--capacity"] * bool(travel.traffic) + ["--mode-minutes"] * bool(travel.modes)
        *first, last = "--shock", "--within", "--point", *(times or ["--new-minutes"])
        return f"{', '.join(first)} or {last}"

    def start(self, command: str, outputs: Sequence[str], **others: Path | None) -> Run:
        if self.change:
            self.change.check_applies(self.reading)
        keys = self.reading.sources.keys
        inputs = {"blocks": keys.get("blocks", [None])[0], "minutes": keys.get("minutes")}
        inputs |= {"flows": keys.get("flows")} | (self.change.inputs if self.change else {})
        inputs |= others | {"params": self.params_file} | self.reading.inputs
        return Run(command, self.out, outputs, **inputs)

    def params(self, defaults: "arsw.Params | None" = None) -> "arsw.Params":
        """The `defaults`, or else the city file's, changed by --params and then by --set."""
        from ..io.params import read_params

        stated = self.reading.sources.params if defaults is None else defaults
        return read_params(self.params_file, self.settings or (), stated)

    def estimated(
        self, run: Run, estimate: Path | None
    ) -> "tuple[arsw.Params, pd.DataFrame | None]":
        """The parameters, and their covariance if they come from an estimate's summary."""
        from ..analysis.uncertainty import check_centre, checked_covariance
        from ..io.results.estimate_summary import read_estimate

        with run.step("Reading the parameters"):
            if estimate is None:
                return self.params(), None
            estimated, covariance = read_estimate(estimate)
            if "parameters" in self.reading.sources.keys:
                notice(f"{self.reading.city_file}: its parameters give way to those of {estimate}.")
            params = self.params(estimated)
            try:
                covariance = checked_covariance(covariance, params)
                fix = "With --estimate, --params and --set may change only the others."
                check_centre(estimated, covariance.index, params, fix)
            except InputError as error:
                raise InputError(f"{estimate}: {error}") from None
            return params, covariance

    def read(self, run: Run, params: "arsw.Params | None" = None, if_unchanged: str = "") -> Inputs:
        """`if_unchanged` is what the user should know when no change is given."""
        from ..workflows.observed import load_city

        with run.step("Reading the files") as progress:
            params = self.params() if params is None else params
            inputs = self.inputs(params, load_city(self.reading.sources, progress))
            if if_unchanged and self.change and self.change.is_empty:
                notice(f"There is no {self.changes}, so {if_unchanged}.")
        return inputs

    def inputs(
        self, params: "arsw.Params", observed: "arsw.Observed", lines: "Segments" = ()
    ) -> Inputs:
        """Read the change to a city that has been read."""
        change = self.change or ShockOptions()
        shock = change.read_shock(observed, self.reading, lines)
        supply = change.read_supply(observed.city, self.reading)
        return Inputs(params, observed, shock, {"floor_supply_elasticity": supply, **self.limits})

    def invert(self, run: Run, inputs: Inputs, **how: Any) -> "arsw.Inversion":
        observed = inputs.observed
        require_areas("area" in observed.city.assumed, inputs.params)
        with run.step(f"Inverting {observed.city.size:,} blocks"):
            _note_overridden(inputs.params, observed.types or {})
            return observed.invert(inputs.params, **how, **self.limits)

    def summary(self) -> dict[str, object]:
        """What was asked for, beside the files."""
        said = self.change.summary() if self.change else {}
        said |= {"tolerance": self.tolerance, "within_zone": self.reading.times.within_zone}
        return said | {"reading": self.reading.summary()}


def _note_overridden(params: "arsw.Params", types: "dict[str, arsw.WorkerType]") -> None:
    from ..city.params import BORROWED
    from ..city.parts.types import OWN_PARAMETERS

    for name in OWN_PARAMETERS:
        is_unused = types and all(getattr(each, name) is not None for each in types.values())
        if is_unused and params.origins.get(name) != BORROWED:
            notice(
                f"The city's {name} is not used, since each type has its own. Change one of those "
                f"with --set {next(iter(types))}.{name}=NUMBER."
            )


def inversion_summary(base: "arsw.Inversion") -> dict[str, object]:
    return {"inversion": {"residual": float(base.residual), "steps": int(base.steps)}}


def require_areas(are_absent: bool, params: "arsw.Params") -> None:
    """`invert` refuses this too, but cannot name the options that mend it."""
    if are_absent and (params.lambda_ or params.eta):
        raise InputError(
            "Spillovers depend on density, and the blocks have no areas. Name their column with "
            "--column area=NAME, add them with --join FILE, or switch spillovers off with "
            "--set lambda=0 --set eta=0."
        )


def solves(
    change: Options | None = None,
    *,
    reads: Callable[[Command], Command] = reads_observed,
    has_minutes: bool = True,
) -> Callable[[Command], Command]:
    """Give a command's parameter `job` its arguments and options, with those of a `change`."""
    files = {name: kind for name, kind in _FILES.items() if has_minutes or name != "minutes"}
    shared = files | (change or {}) | _SOLVER | {"reading": (Reading, REQUIRED)}

    def build(given: Given) -> Job:
        own = {name: given[name] for name in change or ()}
        policy = Policy(**{name: own.pop(name) for name in POLICY if name in own})
        travel = TravelChanges(**{name: own.pop(name) for name in TRAVEL if name in own})
        asked = ShockOptions(**own, policy=policy, travel=travel) if change else None
        return Job(given["out"], given["reading"], asked, *(given[name] for name in _SOLVER))

    return lambda command: reads(with_options(command, "job", shared, build))
