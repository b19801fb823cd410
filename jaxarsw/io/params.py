"""Parameters from a TOML file, and from NAME=VALUE settings."""

from collections.abc import Iterable, Mapping
from typing import Annotated, TypeAlias, TypeVar

from msgspec import Meta, Struct

from ..city.params import BORROWED, FITTED, RANGES, Params
from ..errors import InputError
from ..numerics.parameters import Parameters
from .settings import (
    Flag,
    Number,
    TomlTable,
    check_format,
    checked,
    one_of,
    read_toml,
    toml_lines,
)
from .tables.text import FilePath

AnyParams = TypeVar("AnyParams", bound=Parameters)

FORMAT = 2  # the first had values alone, as a file that a user writes still may
ACCEPT = "accept_flags"
_Name: TypeAlias = Annotated[str, one_of(RANGES)]
_Names: TypeAlias = Annotated[
    list[_Name], Meta(description=f"a list of some of {', '.join(RANGES)}, each in quotes")
]
_FLAGS = Meta(description='lines such as flags.delta = "on a bound"')


class _Notes(Struct, kw_only=True):
    """What an estimate says of its values. These keys stand beside them, wherever they are put."""

    format: Number = FORMAT
    borrowed: _Names = []
    fitted: _Names = []
    flags: Annotated[dict[_Name, str], _FLAGS] = {}
    accept_flags: Flag = False


NOTES = _Notes.__struct_fields__


def read_params(
    path: FilePath | None = None, settings: Iterable[str] = (), defaults: Params | None = None
) -> Params:
    """The city model's parameters. Those that nothing names are borrowed."""
    params = Params.borrowed() if defaults is None else defaults
    return Params.require_one(read_changes(params, path, settings))


def read_changes(params: AnyParams, path: FilePath | None, settings: Iterable[str]) -> AnyParams:
    """Any model's parameters, changed by the file and then by settings such as "nu=0.09"."""
    if path is not None:
        values = read_toml(path)
        if not values:
            raise InputError(f"{path} sets no parameter. Write one a line, as in nu = 0.09.")
        params = change_params(params, values, str(path))
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set {setting}: write a name and a value, as in --set nu=0.09.")
        params = change_params(params, {name: parse_value(text)}, f"--set {setting}")
    return params


def change_params(params: AnyParams, values: TomlTable, source: str) -> AnyParams:
    """A copy with values that a user wrote. Errors name the `source`."""
    if not isinstance(params, Params):
        return _changed(params, values, source)
    notes = checked({key: values[key] for key in NOTES if key in values}, _Notes, source)
    check_format({"format": notes.format}, FORMAT, source, "parameters")
    berlin, values = Params(), {key: value for key, value in values.items() if key not in NOTES}
    # A value that was edited since is stated, and one that was not gives way to a stated one.
    held = [name for name in notes.borrowed if values.get(name) == getattr(berlin, name)]
    values = {key: v for key, v in values.items() if key not in held or key in params.origins}
    changed = _changed(params, values, source).marked(BORROWED, *values.keys() & held)
    named = {"lambda_" if key == "lambda" else key for key in values}
    flags = {n: f"{flag} ({source})" for n, flag in notes.flags.items() if n in named}
    changed = changed.marked(FITTED, *named.intersection(notes.fitted)).flagged(flags)
    return changed.confirmed() if notes.accept_flags else changed


def notes_of(origins: Mapping[str, str], flags: Mapping[str, str]) -> TomlTable:
    """The `NOTES` that give parameters these origins and flags."""
    names = {kind: [n for n in RANGES if origins.get(n) == kind] for kind in (BORROWED, FITTED)}
    return names | {"flags": flags}


def stated_keys(params: Params) -> TomlTable:
    """The table [parameters] of a city file that has these, without any that are borrowed."""
    values = {n: x for n, x in params.to_dict().items() if params.origins.get(n) != BORROWED}
    if params.own_block:
        del values["own_block"]
    notes = notes_of(params.origins, params.flags)
    del notes[BORROWED]
    return values | {name: note for name, note in notes.items() if note}


def params_toml(params: Params, flags: Mapping[str, str]) -> bytes:
    """An estimate's parameters, as `read_params` reads them."""
    *origins, _ = notes_of(params.origins, flags).items()
    entries = {"format": FORMAT} | params.to_dict() | dict(origins)
    lines = toml_lines(entries) + [f"flags.{line}" for line in toml_lines(flags)]
    if flags:
        lines.append(f"{ACCEPT} = false  # true lets commands use the flagged values")
    return "\n".join(["# From jaxarsw estimate. Use it with --params.", *lines, ""]).encode()


def _changed(params: AnyParams, values: TomlTable, source: str) -> AnyParams:
    changes: dict[str, float] = {}
    for key, value in values.items():
        name = "lambda_" if key == "lambda" else key  # the underscore is only Python's need
        if name in changes:
            raise InputError(f"{source} sets both lambda and lambda_. Keep one.")
        if isinstance(value, dict):
            raise InputError(f"{source}: parameters stand at the top level, not under [{key}].")
        if name not in params.names():
            names = ", ".join(params.names())
            raise InputError(f"{source}: there is no parameter {key!r}. Use {names}.")
        value = float(value) if value == "inf" else value  # as JSON must write it
        if not isinstance(value, int | float):
            kind = "true or false" if name == "own_block" else "one number, such as 0.09"
            raise InputError(f"{source}: {key} is {value!r}, but must be {kind}, without quotes.")
        changes[name] = value
    try:
        return params.replace(**changes)
    except (InputError, OverflowError) as error:
        raise InputError(f"{source}: {error}") from None


def parse_value(text: str) -> float | bool | str:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def given_params(path: FilePath | None, settings: list[str]) -> TomlTable:
    """Only the parameters that the command line names, so that a study keeps the rest."""
    values = read_params(path, settings).to_dict()
    named = [*(read_toml(path) if path else ()), *(s.partition("=")[0].strip() for s in settings)]
    return {name: value for name, value in values.items() if {name, name.rstrip("_")} & {*named}}


def accepts_flags(settings: Iterable[str]) -> bool:
    """For a command that uses an estimate of its own making."""
    parts = (setting.partition("=") for setting in settings)
    return any(name.strip() == ACCEPT and parse_value(v.strip()) is True for name, _, v in parts)
