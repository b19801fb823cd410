"""The options that say how to read blocks and travel times, for every command that does."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..city.data import City
from ..errors import InputError
from ..io.block_files import BlockFiles
from ..io.city import load_city
from ..io.time_options import TimeOptions

Join = Annotated[
    list[Path] | None,
    Option("--join", metavar="FILE", help="More columns of the blocks, by id. May be repeated."),
]
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="NAME=YOURS", help="As in floor_price=rent. May be repeated."),
]


def _named(help: str) -> Any:
    return Annotated[str | None, Option(metavar="NAME", help=help)], None


def _flag(name: str, help: str) -> Any:
    return Annotated[bool, Option(name, help=help)], False


# Each option's annotation and default.
_BLOCKS = {
    "join": (Join, None),
    "column": (Columns, None),
    "sheet": _named("The sheet of BLOCKS, or its table in a MATLAB file."),
    "layer": _named("The layer of BLOCKS."),
}
_TIMES = {
    "unit": _named("The times' unit: seconds, minutes or hours."),
    "round_trip": _flag("--round-trip", "The times are there and back, and are halved."),
    "workplaces_in_rows": _flag("--workplaces-in-rows", "The matrix has homes in its columns."),
    "matrix": _named("The column, variable or sheet that holds the times."),
    "ids": _named("What holds the times' ids: one name, or two as in home,work."),
    "unreachable": (
        Annotated[float | None, Option(metavar="NUMBER", help="The code for no connection.")],
        None,
    ),
}
_WITHIN = Option(metavar="given|area", help="Keep each zone's time to itself, or set it by area.")
_ZONES = {"within_zone": (Annotated[str, _WITHIN], "given")}


@dataclass(frozen=True)
class Reading:
    times: TimeOptions
    join: list[Path] = field(default_factory=list)
    column: list[str] = field(default_factory=list)
    sheet: str | None = None
    layer: str | None = None

    @property
    def inputs(self) -> dict[str, Path]:
        return {f"join_{number}": path for number, path in enumerate(self.join, 1)}

    @property
    def columns(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for setting in self.column:
            name, equals, yours = (part.strip() for part in setting.partition("="))
            if not equals:
                raise InputError(f"--column {setting}: write two names, as in floor_price=rent.")
            columns.setdefault(name, []).append(yours)
        return columns

    def files(self, blocks: Path) -> BlockFiles:
        return BlockFiles.of([blocks, *self.join], self.columns, self.sheet, self.layer)

    def city(self, blocks: Path, minutes: Path, progress: Callable[[str], None]) -> City:
        return load_city(self.files(blocks), minutes, self.times, progress)


def _with_options(options: dict[str, Any], command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer these options in place of the command's parameter `reading`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        times = TimeOptions(**{name: given.pop(name) for name in _TIMES | _ZONES if name in given})
        chosen = {name: value for name in _BLOCKS if (value := given.pop(name, None))}
        command(**given, reading=Reading(times, **chosen))

    signature = inspect.signature(command)
    parameters = [each for name, each in signature.parameters.items() if name != "reading"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default) in options.items()
    ]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


reads_city = functools.partial(_with_options, _BLOCKS | _TIMES | _ZONES)
reads_times = functools.partial(_with_options, _TIMES)
