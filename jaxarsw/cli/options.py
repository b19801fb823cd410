"""The arguments and options that commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NotRequired, TypeAlias, TypedDict

from typer import Argument, Option
from typer.models import OptionInfo

from ..errors import InputError

Blocks = Annotated[
    Path,
    Argument(
        metavar="BLOCKS",
        help="A table or layer of id, workers and residents, with any floor_price and area.",
    ),
]
Minutes = Annotated[
    Path,
    Argument(
        metavar="MINUTES",
        help="A table of from_id, to_id, travel_time, or a matrix with homes in rows.",
    ),
]
Out = Annotated[
    Path, Option("--out", metavar="DIR", help="The folder for the results. It is made if need be.")
]
Save = Annotated[
    Path | None,
    Option("--save", metavar="FILE.zip", help="Also save the whole result, for arsw.load."),
]
Crs = Annotated[
    str | None, Option(metavar="CODE", help="The coordinate system of x and y, as in EPSG:3068.")
]
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="NAME=YOURS", help="Your name for a column. May be repeated."),
]
ParamsFile = Annotated[
    Path | None, Option("--params", metavar="FILE", help="Parameters in TOML, as in nu = 0.09.")
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set one parameter, overriding --params. May be repeated.",
    ),
]
LargeFactors = Annotated[
    bool,
    Option("--large-factors", help="Factors above 2 or below 0.5 are meant, and are not per cent."),
]
Tolerance = Annotated[
    float, Option("--tolerance", metavar="NUMBER", help="The largest residual accepted.")
]
MaxSteps = Annotated[
    int | None,
    Option("--max-steps", metavar="N", min=0, max=10**9, help="The most steps of each solve."),
]


def file(help: str) -> OptionInfo:
    """An option that names a file."""
    return Option(metavar="FILE", help=help)


class Limits(TypedDict):
    """Arguments for a solver, which keeps its own limit on steps unless one is given."""

    tolerance: float
    max_steps: NotRequired[int]


def limits(tolerance: float, max_steps: int | None) -> Limits:
    if max_steps is None:
        return {"tolerance": tolerance}
    return {"tolerance": tolerance, "max_steps": max_steps}


def columns(settings: list[str] | None) -> dict[str, str]:
    names = {}
    for setting in settings or ():
        name, equals, yours = (part.strip() for part in setting.partition("="))
        if not equals or name in names:
            raise InputError(f"--column {setting}: name each column once, as NAME=YOURS.")
        names[name] = yours
    return names


def link_columns(settings: list[str] | None) -> dict[str, str]:
    if any("=" not in setting for setting in settings or ()):
        raise InputError("--link-columns takes our name and yours, as in speed=v_mean.")
    return dict(each.split("=", 1) for each in settings or ())


def numbers(flag: str, settings: list[str] | None, advice: str) -> dict[str, float]:
    """From an option that is repeated as NAME=NUMBER."""
    named = {}
    for setting in settings or ():
        name, _, number = setting.rpartition("=")
        try:
            named[name.strip()] = float(number if name.strip() else "")
        except ValueError:
            raise InputError(f"--{flag} {setting}: write {advice}.") from None
    return named


Command: TypeAlias = Callable[..., None]
# Each option's annotation and default, by name.
Options: TypeAlias = dict[str, tuple[object, object]]
# What Typer made of the command line, by the names of the options.
Given: TypeAlias = dict[str, Any]

REQUIRED = inspect.Parameter.empty


def option(kind: type, metavar: str, help: str, default: object = None) -> tuple[object, object]:
    """An entry of `Options`."""
    annotation = kind | None if default is None else kind
    return Annotated[annotation, Option(metavar=metavar, help=help)], default


def with_options(
    command: Command, name: str, options: Options, build: Callable[[Given], object]
) -> Command:
    """Show Typer these options in place of the command's parameter `name`.

    `build` makes that parameter from all that was given. An option that the command lists among
    its own parameters is passed to it as well.
    """
    own = inspect.signature(command).parameters

    @functools.wraps(command)
    def wrapper(**given: object) -> None:
        given[name] = build(given)
        command(**{key: given[key] for key in own})

    only = inspect.Parameter.KEYWORD_ONLY
    shared = {
        key: inspect.Parameter(key, only, default=default, annotation=kind)
        for key, (kind, default) in options.items()
    }
    shown: dict[str, inspect.Parameter] = {}
    for key, parameter in own.items():
        shown |= shared if key == name else {key: shared.get(key, parameter.replace(kind=only))}
    wrapper.__signature__ = inspect.Signature(list(shown.values()))  # type: ignore[attr-defined]
    wrapper.__annotations__ = {key: each.annotation for key, each in shown.items()}
    return wrapper
