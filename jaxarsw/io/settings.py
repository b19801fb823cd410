"""TOML files of settings. A struct declares each table, and msgspec checks its values.

The `description` of a type completes the sentence "but must be ...".
"""

import contextlib
import difflib
import json
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, TypeAlias, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from ..errors import InputError
from .tables.text import FilePath, read_utf8

Keys = TypeVar("Keys", bound=Struct)
TomlTable: TypeAlias = dict[str, Any]

# A control character is mostly a Windows path, in which TOML read a backslash as an escape.
Line: TypeAlias = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]+\Z")]
Lines: TypeAlias = Line | Annotated[list[Line], Meta(min_length=1)]
Text: TypeAlias = Annotated[Line, Meta(description="one line of text in quotes, not empty")]
File: TypeAlias = Annotated[Line, Meta(description="a path in quotes, with / between folders")]
Number: TypeAlias = Annotated[int | float, Meta(description="a number, without quotes")]
Flag: TypeAlias = Annotated[bool, Meta(description="true or false, without quotes")]


def one_of(names: Collection[str]) -> Meta:
    """For a word that must be one of these."""
    pattern = rf"^({'|'.join(map(re.escape, names))})\Z"
    return Meta(pattern=pattern, description=" or ".join(f'"{name}"' for name in names))


def headed(heading: str) -> Meta:
    return Meta(description=f"a table headed {heading}")


def read_toml(path: FilePath) -> TomlTable:
    text = read_utf8(path).decode().replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"\u00a0(?==)|(?<==)\u00a0", " ", text)  # pasted from a web page, and invisible
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # also endless numbers and brackets
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one setting a line, as in nu = 0.09."
        ) from None


def toml_lines(table: Mapping[str, object], heading: str = "") -> list[str]:
    """The lines that `read_toml` reads as this table."""
    keys = {key: key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in table}
    inner = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    lines = [f"{keys[key]} = {_toml(value)}" for key, value in table.items() if key not in inner]
    if heading and (lines or not inner):
        lines = ["", f"[{heading}]", *lines]
    for key, value in inner.items():
        lines += toml_lines(value, f"{heading}.{keys[key]}" if heading else keys[key])
    return lines


def _toml(value: object) -> str:
    return repr(value) if type(value) is float else json.dumps(value, ensure_ascii=False)


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Say in which part of a file an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def check_format(table: Mapping[str, object], number: int, path: object, what: str) -> None:
    if table.get("format") != number:
        found = f"has format {table['format']!r}" if "format" in table else "has no format"
        raise InputError(
            f"{path} {found}. This version reads {what} headed format = {number}, without quotes."
        )


def checked(
    table: object,
    kind: type[Keys],
    where: str,
    others: Collection[str] = (),
    above: Collection[str] = (),
) -> Keys:
    """The table as a struct. It may also hold the keys `others`, which the caller checks."""
    fields = {field.name: field for field in msgspec.structs.fields(kind)}
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table with the keys {', '.join([*fields, *others])}.")
    check_names(table, [*fields, *others], where, above)
    own = {key: value for key, value in table.items() if key in fields}
    for key, value in own.items():
        check_value(key, value, fields[key].type, where)
    missing = [field for field in fields.values() if field.required and field.name not in own]
    if missing:
        needs = "; ".join(f"{field.name}, as {_in_words(field.type)}" for field in missing)
        raise InputError(f"{where} is incomplete. Add {needs}.")
    return kind(**own)


def check_names(
    keys: Collection[str], known: Collection[str], where: str, above: Collection[str] = ()
) -> None:
    """`above` are the keys of the top level, which slip under a [table] when added at the end."""
    for key in keys:
        if key not in known:
            near = difflib.get_close_matches(key.casefold(), known, 1)
            hint = f" The nearest is {near[0]}." if near else ""
            if key in above:
                hint = f" {key} belongs above the first [table]."
            raise InputError(f"{where}: there is no key {key!r}. Use {', '.join(known)}.{hint}")


def check_value(key: str, value: object, hint: object, where: str) -> None:
    try:
        msgspec.convert(value, hint)
    except msgspec.ValidationError:
        raise InputError(f"{where}: {key} is {value!r}, but must be {_in_words(hint)}.") from None


def stated(keys: Struct, names: Collection[str]) -> TomlTable:
    """Those of these keys that the file sets, as keyword arguments."""
    return {name: getattr(keys, name) for name in names if getattr(keys, name) is not None}


def _in_words(hint: object) -> str:
    """The description of an annotated type, which may be optional."""
    first, *_, last = get_args(hint)
    return str(last.description) if isinstance(last, Meta) else _in_words(first)
