"""The options, the reading and the inversion with which every solving command begins."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..defaults import TOLERANCE
from ..errors import InputError, notice
from . import options
from .reading import Reading, reads_observed
from .run import Run
from .scenario import CHANGES, Change
from .shared import REQUIRED, Command, Options, with_options

if TYPE_CHECKING:
    from ..analysis.fit import ModelFit
    from ..city.data import Shock
    from ..city.params import Params
    from ..city.results import Inversion
    from ..io.observed import Observed

_FILES: Options = {
    "blocks": (options.Blocks, REQUIRED),
    "minutes": (options.Minutes, REQUIRED),
    "out": (options.Out, REQUIRED),
}
_CHANGE: Options = {each.name: (each.type, each.default) for each in dataclasses.fields(Change)}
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
    change: Change | None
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
        asked = Change(**{name: given[name] for name in _CHANGE}) if change else None
        return Job(given["out"], given["reading"], asked, *(given[name] for name in _SOLVER))

    return lambda command: reads(with_options(command, "job", shared, build))
