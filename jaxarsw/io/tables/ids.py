"""Block ids: read as text, and matched between files."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, first_few, notice
from ...inputs.names import near_miss, plain_name, plain_names, repeated_names, spelt_as
from .table import Label, Table, name_key

Cell = TypeVar("Cell")

_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+")
_FROM_R = re.compile(r"[1-9](\.\d{1,14})?e\+[01]\d")
# The US Census Bureau's GEO_ID is the level of geography, US, and the code that other files have.
_DIGITS = re.compile(r"(?:\d{3}[0-9A-Z]{2,4}US)?0*(\d+)(\.0)?")
_PREFIX = re.compile(r"\d*[^\W\d]\D*")
_COUNTERS = ("v", "x", "var", "row", "col", "column", "location", "unnamed")
_DAMAGED = (
    "is an id that a spreadsheet has rounded. Export the file again, with the ids formatted as text"
)
_TOO_LONG = "is an id with more digits than its type of number keeps. Store the ids as text"


def read_ids(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    """A column's distinct ids in order of appearance, and which of them each row holds.

    Ids that look the same are one, and are spelt as the first of them is.
    """
    cells = table.cells(column)
    distinct = pc.unique(cells)
    ids, codes = distinct.to_pylist(), pc.index_in(cells, distinct).to_numpy()
    joined = "".join(ids)
    if not joined.isascii() or "e+" in joined:
        merged: dict[str, int] = {}
        places = [merged.setdefault(name, len(merged)) for name in spelt_as(_exact(ids), [""])]
        ids, codes = list(merged), np.array(places, codes.dtype)[codes]
    table.refuse(np.array([not name for name in ids])[codes], column, "must hold an id")
    rounded = np.array([bool(_ROUNDED.fullmatch(name)) for name in ids])
    table.refuse(rounded[codes], column, _DAMAGED)
    stored = table.columns[column]
    if pa.types.is_floating(stored.type):
        numbers = stored.to_numpy()
        inexact = np.abs(numbers, dtype=float) > 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        table.refuse(inexact, column, _TOO_LONG)
    labels = table.labels.get(table.header[column])
    if labels:
        ids = labels.as_ids(ids, f"{table.source}, column {table.header[column]}")
    return ids, codes


def _in_full(name: str) -> str:
    """R writes a whole number as 1e+05 if that is both exact and shorter."""
    digits = str(int(Decimal(name))) if _FROM_R.fullmatch(name) else name
    return digits if len(digits) > len(name) else name


def _exact(names: Sequence[str]) -> list[str]:
    """Programs that round write 6.0014e+13 too, but then for every id of that length."""
    lengths = {len(name) for name in names if name.isdigit()}
    both = zip(names, map(_in_full, names), strict=True)
    return [full if len(full) in lengths or name.find("e") < 5 else name for name, full in both]


def read_unique_ids(table: Table, column: int) -> list[str]:
    ids, codes = read_ids(table, column)
    if len(ids) < len(codes):
        repeated = np.flatnonzero(np.bincount(codes) > 1)
        raise InputError(
            f"{table.source} has duplicate ids: {repeated_names(table.cells(column).to_pylist())}. "
            f"The first is in rows {first_few(table.rows[codes == repeated[0]])}."
        )
    return ids


def loose_key(name: str) -> str:
    """What is left of an id after spreadsheets and scripts have passed it on."""
    name = plain_name(name).lstrip("'")
    digits = _DIGITS.fullmatch(name)
    return digits[1] if digits else _in_full(name)


def find_ids(found: Iterable[str], ids: Sequence[str]) -> np.ndarray:
    """Each one's position among `ids`, or -1 if it is none of them or could be several."""
    exact = {plain_name(name): at for at, name in enumerate(ids)}
    loose: dict[str, int] = {}
    for at, key in enumerate(map(loose_key, ids)):
        loose[key] = -1 if key in loose else at
    return np.array([exact.get(plain_name(n), loose.get(loose_key(n), -1)) for n in found], int)


def unprefixed(found: Sequence[str], ids: Sequence[str]) -> Sequence[str]:
    """The `found` ids as the blocks have them, if all of one file's have letters in front."""
    if not set(ids).isdisjoint(found):
        return found
    known = set(map(loose_key, ids))
    if not known.isdisjoint(map(loose_key, found)):
        return found
    stems = _stems(found)
    if stems and not known.isdisjoint(map(loose_key, stems)):
        return stems
    whole = dict(zip(map(loose_key, _stems(ids)), ids, strict=False))
    return [whole.get(loose_key(name), name) for name in found] if len(whole) == len(ids) else found


def _stems(names: Sequence[str]) -> list[str]:
    """None for V1 and V2, which count rows in an order that need not be the blocks'."""
    prefix = _PREFIX.match(names[0]) if len(names) else None
    if not prefix or not all(name.startswith(prefix[0]) for name in names):
        return []
    stems = [name[prefix.end() :] for name in names]
    if not all(stem[:1].isdigit() for stem in stems):
        return []
    counts = {"0", *map(str, range(len(names) + 1))}.issuperset(stems)
    return [] if counts and name_key(prefix[0]) in _COUNTERS else stems


def match_ids(found: Sequence[str], ids: Sequence[str], source: str) -> np.ndarray:
    """The position among the blocks' `ids` of each id that was `found` in another file."""
    rounded = [name for name in _exact(found) if _ROUNDED.fullmatch(name)]
    if rounded:
        raise InputError(f"{source}: {rounded[0]} {_DAMAGED}.")
    found = _by_numbers(found, ids, source)
    exact = {plain_name(name): [at] for at, name in enumerate(ids)}
    if not exact.keys() >= set(plain_names(found)):
        own = list(map(from_text, found))  # as this package writes them
        found = own if exact.keys() >= set(plain_names(own)) else found
    loose = defaultdict(list)
    for at, name in enumerate(ids):
        loose[loose_key(name)].append(at)
    matches = [
        (name, exact.get(plain_name(bare)) or loose[loose_key(bare)])
        for name, bare in zip(found, unprefixed(found, ids), strict=True)
    ]

    unknown = [name or "(empty)" for name, places in matches if not places]
    if unknown:
        raise InputError(
            f"{source} has ids that are not among the blocks: {first_few(unknown)}. "
            f"The blocks' ids are {first_few(ids, 3)}.{near_miss(unknown, ids)}"
        )
    for name, places in matches:
        if len(places) > 1:
            raise InputError(
                f"{source}: the id {name} could be any of the blocks "
                f"{first_few(ids[at] for at in places)}. Write it as the table of blocks does."
            )
    counts = Counter(at for _, (at,) in matches)
    repeated = [name for name, (at,) in matches if counts[at] > 1]
    if repeated:
        listed = repeated_names(repeated) or first_few(repeated)
        raise InputError(f"{source} has duplicate ids for one block: {listed}.")
    respelt = [f"{name} to {ids[at]}" for name, (at,) in matches if plain_name(name) not in exact]
    if respelt:
        notice(
            f"{source}: ids that differ from the blocks' only in leading zeros or formatting, "
            f"such as a prefix, are matched: {first_few(respelt, 3)}."
        )
    return np.array([at for _, (at,) in matches], dtype=np.int32)


def absent_ids(positions: np.ndarray, ids: Sequence[str]) -> list[str]:
    """The blocks that these positions leave out."""
    return [ids[at] for at in np.setdiff1d(np.arange(len(ids)), positions)]


def require_all(positions: np.ndarray, ids: Sequence[str], source: str, what: str) -> None:
    absent = absent_ids(positions, ids)
    if absent:
        raise InputError(
            f"{source} has no {what} for block {first_few(absent)}. "
            "This file and the blocks must have the same ids."
        )


# Text that only has apostrophes before a formula gets one more, so that it can be told apart.
_FORMULA = re.compile(r"'*+(?!-\d+(\.\d+)?\Z)(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")


def as_text(cell: Cell) -> Cell | str:
    """The cell as CSV holds it."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """What `as_text` was given."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _by_numbers(found: Sequence[str], ids: Sequence[str], source: str) -> Sequence[str]:
    """The `found` ids, respelt if one file has labels and the other the numbers beneath them."""
    sides = [[name for name in names if isinstance(name, Label)] for names in (found, ids)]
    if bool(sides[0]) == bool(sides[1]):
        return found
    shown = {loose_key(name): name for name in ids}
    stored = {loose_key(getattr(name, "number", name)): name for name in ids}
    matches = [stored.get(loose_key(getattr(name, "number", name)), "") for name in found]
    if not all(matches) or all(loose_key(name) in shown for name in found):
        return found
    label = (sides[0] or sides[1])[0]
    pairs = zip(found, matches, strict=True)
    if label.is_counted or any(shown.get(loose_key(name), match) != match for name, match in pairs):
        raise InputError(
            f"{source} and the blocks do not have the same ids. One has Stata's value labels, such "
            f"as {label!r} for {label.number}, and the other has numbers, which may count the "
            "blocks in another order. Write the labels in both. If the numbers are the ids, remove "
            "the labels in Stata with: label values _all ."
        )
    notice(f"{source} is matched with the blocks by the numbers beneath Stata's value labels.")
    return matches
