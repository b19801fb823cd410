"""A MATLAB variable of any class, as an array or as further variables."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..table import name_key

NUMBERS = "numeric array"
ID_NAMES = ("id", "ids")
TABLES = ("table", "timetable")
# The classes of object that hold data.
DECODED = (*TABLES, "string", "categorical", "datetime", "duration")

_KINDS = dict.fromkeys("fiub", NUMBERS) | {"U": "char", "O": "cell", "V": "struct"}
_OBJECT_KINDS = {"T": "string", "M": "datetime", "m": "duration"}
_POINTER = 0xDD000000  # begins the numbers that stand for an object which was not decoded

Variables: TypeAlias = Mapping[str, "Variable"]


@dataclass(frozen=True)
class Variable:
    """`kind` is its class. An object has no `listed` shape, since only its content shows that."""

    kind: str
    listed: tuple[int, ...] | None
    load: Callable[[], Any] = lambda: None
    stored: Any = None  # an HDF5 dataset, which can be read in pieces

    @cached_property
    def value(self) -> Any:
        """An array, the variables in a struct or a table, or None if it cannot be read."""
        return _plain(self.load())

    @property
    def is_object(self) -> bool:
        return self.listed is None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.value, "shape", ()) if self.listed is None else self.listed

    @property
    def members(self) -> Variables:
        holds = self.kind in ("struct", *TABLES) and isinstance(self.value, dict)
        return self.value if holds else {}

    @property
    def is_vector(self) -> bool:
        return self.kind != "struct" and 1 < math.prod(self.shape) == max(self.shape)


def containers(variables: Variables) -> dict[str, Variable]:
    """The structs and tables, and those directly in a struct, under names such as city.blocks."""
    found = {name: each for name, each in variables.items() if each.members}
    inner = (
        (f"{name}.{field}", member)
        for name, each in found.items()
        for field, member in each.members.items()
    )
    return found | {name: member for name, member in inner if member.members}


def _held(raw: Any) -> Variable:
    """A variable that is already in memory."""
    if isinstance(raw, pd.DataFrame | pd.Categorical):
        return Variable(
            "table" if isinstance(raw, pd.DataFrame) else "categorical", None, lambda: raw
        )
    if hasattr(raw, "tocoo"):
        return Variable("sparse", raw.shape)
    if not _is_array(raw):
        return Variable("object", None)
    if kind := _OBJECT_KINDS.get(raw.dtype.kind):
        return Variable(kind, None, lambda: raw)
    return Variable(_KINDS.get(raw.dtype.kind, "complex"), raw.shape, lambda: raw)


def _is_array(raw: Any) -> bool:
    """The libraries give subclasses of arrays for what they cannot decode."""
    if type(raw) is not np.ndarray:
        return False
    return not (raw.dtype.str[1:] == "u4" and raw.size > 2 and raw.flat[0] == _POINTER)


def _plain(raw: Any) -> Any:
    if isinstance(raw, dict):
        return raw if all(isinstance(each, Variable) for each in raw.values()) else None
    if isinstance(raw, pd.DataFrame):
        return _columns(raw)
    if isinstance(raw, pd.Categorical):
        return np.array([*raw.categories, None], object)[raw.codes]
    if not _is_array(raw):
        return None
    if fields := raw.dtype.names:
        return {name: _held(raw[name].item() if raw.size == 1 else raw[name]) for name in fields}
    match raw.dtype.kind:
        case "f" | "i" | "u" | "U":
            return raw.astype(raw.dtype.newbyteorder("="), copy=False)
        case "b":
            return raw.astype(np.uint8)
        case "T":
            return raw.astype(object)
        case "M":
            return np.where(np.isnat(raw), "", np.datetime_as_string(raw, "auto"))
        case "m":
            return raw.astype("timedelta64[us]") / np.timedelta64(1, "m")
    return _cells(raw) if raw.dtype.kind == "O" else None


def _columns(frame: pd.DataFrame) -> dict[str, Variable]:
    """A table's row names are its ids, unless it has others."""
    columns = {
        str(name): _held(values.array if values.dtype == "category" else values.to_numpy())
        for name, values in frame.items()
    }
    if frame.index.dtype.kind != "O" or "id" in map(name_key, columns):
        return columns
    return {"id": _held(frame.index.to_numpy(object))} | columns


def _cells(raw: np.ndarray) -> np.ndarray | None:
    """None unless each cell is empty, or holds one number or one text."""
    cells = np.empty(raw.size, object)
    for at, cell in enumerate(raw.flat):
        if isinstance(cell, str | float):
            cells[at] = cell
        elif type(cell) is np.ndarray and cell.size == 1 and cell.dtype.kind in "Uf":
            cells[at] = cell.item()
        elif not isinstance(array := _plain(cell), np.ndarray) or array.size > 1:
            return None
        elif array.size:
            cells[at] = array.item()
    return cells.reshape(raw.shape)
