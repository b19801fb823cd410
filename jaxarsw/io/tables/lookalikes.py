"""Columns whose names are nearly ours, and which must not be dropped in silence."""

import difflib
import re
from collections.abc import Collection, Sequence

from ...errors import complain
from ...inputs.names import plain_name
from .table import Table, name_key, quoted

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# Additions with no space between, as in lndist, distw and AREASQKM, but not in district.
_BEFORE, _AFTER = "(l|ln|log|avg|mean|max|min|tot|total|land|year|yr)?", "(?!rict).{0,4}"
_MISSPELT = 0.82  # about one letter in six


def words_of(heading: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(plain_name(heading))]


def lookalikes(table: Table, names: Sequence[str], used: Collection[int | None] = ()) -> list[int]:
    """The columns, other than those `used`, that have one of `names` with additions or a slip."""
    keys = set(map(name_key, names))
    return [
        at
        for at, heading in enumerate(table.header)
        if at not in used
        and name_key(heading) not in keys
        and any(_looks_like(heading, key) for key in keys)
    ]


def refuse_lookalikes(
    table: Table, names: Sequence[str], fix: str, used: Collection[int | None] = ()
) -> None:
    """For a table that has no column with one of these `names`."""
    for at in lookalikes(table, names, used)[:1]:
        complain(f"{resemblance(table, at, names[0])} {fix}")


def resemblance(table: Table, column: int, name: str) -> str:
    heading = quoted(table.header[column])
    return f"{table.source}: the column {heading} looks like {name}, but is not read as that."


def _looks_like(heading: str, key: str) -> bool:
    words = words_of(heading)[:20]
    runs = {"".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)}
    if len(key) < 4:  # x and lat are part of too many other words
        return key in runs
    joined = re.compile(f"{_BEFORE}{re.escape(key)}{_AFTER}")
    if any(joined.fullmatch(run) or sorted(run) == sorted(key) for run in runs):
        return True
    return len(key) > 5 and bool(difflib.get_close_matches(key, runs, 1, _MISSPELT))
