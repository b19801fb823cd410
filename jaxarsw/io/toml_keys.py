"""The keys of a TOML file, and what the value of each must be."""

import contextlib
import difflib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from ..errors import InputError

# A test, and the same in words.
Kind = tuple[Callable[[Any], bool], str]


def is_a(*types: type) -> Callable[[Any], bool]:
    return lambda value: type(value) in types  # to isinstance, true is a number


def list_of(*types: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is list and all(map(is_a(*types), value))


def _is_text(value: Any) -> bool:
    """A control character is mostly a Windows path, in which TOML read a backslash as an escape."""
    return isinstance(value, str) and value != "" and min(value) >= " "


TEXT = _is_text, "one line of text in quotes, not empty"
PATH = _is_text, "a path in quotes, with / between folders"
PATHS = (
    lambda v: _is_text(v) or (list_of(str)(v) and v and all(map(_is_text, v))),
    f"{PATH[1]}, or a list of them",
)
NUMBER = is_a(int, float), "a number, without quotes"
FLAG = is_a(bool), "true or false, without quotes"
ONE_VALUE = is_a(str, bool, int, float), "one value"


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Say in which part of a file an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def check_format(table: Mapping[str, Any], number: int, path: object, what: str) -> None:
    if table.get("format") != number:
        found = f"has format {table['format']!r}" if "format" in table else "has no format"
        raise InputError(
            f"{path} {found}. This version reads {what} headed format = {number}, without quotes."
        )


def check_keys(
    table: Any, where: str, kinds: Mapping[str, Kind], *required: str, above: Collection[str] = ()
) -> None:
    """`above` are the keys of the top level, which slip under a [table] when added at the end."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table with the keys {', '.join(kinds)}.")
    for key, value in table.items():
        if key not in kinds:
            near = difflib.get_close_matches(key.casefold(), kinds, 1)
            hint = f" The nearest is {near[0]}." if near else ""
            hint = f" {key} belongs above the first [table]." if key in above else hint
            raise InputError(f"{where}: there is no key {key!r}. Use {', '.join(kinds)}.{hint}")
        holds, words = kinds[key]
        if not holds(value):
            raise InputError(f"{where}: {key} is {value!r}, but must be {words}.")
    if missing := [key for key in required if key not in table]:
        needs = "; ".join(f"{key}, as {kinds[key][1]}" for key in missing)
        raise InputError(f"{where} is incomplete. Add {needs}.")
