"""Parameters from a TOML file, and from NAME=VALUE settings."""

import re
import tomllib
from collections.abc import Iterable
from typing import Any, TypeVar

from ..city.params import Params
from ..errors import InputError
from ..numerics.parameters import Parameters
from .tables.text import FilePath, read_utf8

AnyParams = TypeVar("AnyParams", bound=Parameters)


def read_toml(path: FilePath) -> dict[str, Any]:
    text = read_utf8(path).decode().replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"\u00a0(?==)|(?<==)\u00a0", " ", text)  # pasted from a web page, and invisible
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # also endless numbers and brackets
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one setting a line, as in nu = 0.09."
        ) from None


def read_params(
    path: FilePath | None = None, settings: Iterable[str] = (), defaults: Params | None = None
) -> Params:
    """The city model's parameters. Those that nothing names are borrowed."""
    return read_changes(Params.borrowed() if defaults is None else defaults, path, settings)


def read_changes(params: AnyParams, path: FilePath | None, settings: Iterable[str]) -> AnyParams:
    """Any model's parameters, changed by the file and then by settings such as "nu=0.09"."""
    if path is not None:
        if not (values := read_toml(path)):
            raise InputError(f"{path} sets no parameter. Write one a line, as in nu = 0.09.")
        params = change_params(params, values, str(path))
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set {setting}: write a name and a value, as in --set nu=0.09.")
        params = change_params(params, {name: _value(text)}, f"--set {setting}")
    return params


def change_params(params: AnyParams, values: dict[str, Any], source: str) -> AnyParams:
    """A copy with values that a user wrote. Errors name the `source`."""
    changes: dict[str, Any] = {}
    for key, value in values.items():
        name = "lambda_" if key == "lambda" else key  # the underscore is only Python's need
        if name in changes:
            raise InputError(f"{source} sets both lambda and lambda_. Keep one.")
        if isinstance(value, dict):
            raise InputError(f"{source}: parameters stand at the top level, not under [{key}].")
        if name not in (names := params.names()):
            raise InputError(f"{source}: there is no parameter {key!r}. Use {', '.join(names)}.")
        if not isinstance(value, int | float):
            kind = "true or false" if name == "own_block" else "one number, such as 0.09"
            raise InputError(f"{source}: {key} is {value!r}, but must be {kind}, without quotes.")
        changes[name] = value
    try:
        return params.replace(**changes)
    except (InputError, OverflowError) as error:
        raise InputError(f"{source}: {error}") from None


def _value(text: str) -> float | bool | str:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def given_params(path: FilePath | None, settings: list[str]) -> dict[str, Any]:
    """Only the parameters that the command line names, so that a study keeps the rest."""
    values = read_params(path, settings).to_dict()
    named = [*(read_toml(path) if path else ()), *(s.partition("=")[0].strip() for s in settings)]
    return {name: value for name, value in values.items() if {name, name.rstrip("_")} & {*named}}
