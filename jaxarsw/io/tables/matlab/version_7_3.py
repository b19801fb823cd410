"""The variables in a MATLAB 7.3 file, which is HDF5 with the axes reversed."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..formats import own_members
from .objects import check_reference, decoded
from .variable import DECODED, NUMBERS, Variable

_MAX_LETTERS = 100_000_000
_MAX_EMPTY = 1_000_000  # a struct without fields is stored as empty, but keeps its shape


def list_variables(file: Any) -> dict[str, Variable]:
    reader = functools.cache(lambda: decoded(lambda: _object_reader(file)))
    return _members(file, lambda item: decoded(lambda: reader().read_h5_data(item)))


def _object_reader(file: Any) -> Any:
    """mat-io's own entry would load a whole struct, with any matrix in it, for one string."""
    import h5py
    from matio.v7.matreader7 import MatRead7, read_subsystem

    def is_unsafe(name: str, link: Any) -> bool | None:
        """It leads out of the file, or mat-io would make room for a false shape."""
        if not isinstance(link, h5py.HardLink):
            return True
        if not isinstance(item := file[name], h5py.Dataset):
            return None
        if item.external or item.is_virtual:
            return True
        if "MATLAB_empty" in item.attrs and item[()].prod(dtype=float) > _MAX_EMPTY:
            return True
        if item.dtype == np.uint32 and item.ndim == 2 and len(item) == 1:
            check_reference(item[0])
        return None

    if file.visititems_links(is_unsafe):
        return None
    return MatRead7(file, read_subsystem(file, "<", raw_data=False, add_table_attrs=False))


def _members(group: Any, decode: Callable[[Any], Any]) -> dict[str, Variable]:
    items = own_members(group).items()
    return {name: _variable(item, decode) for name, item in items if name[0] != "#"}


def _variable(item: Any, decode: Callable[[Any], Any]) -> Variable:
    about = item.attrs
    kind = about.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind == "char" and hasattr(item, "shape") and "MATLAB_empty" not in about:
        return Variable(kind, item.shape[-1:], lambda: _text(item))
    if "MATLAB_sparse" in about:
        return Variable("sparse", (int(about["MATLAB_sparse"]), item["jc"].size - 1))
    if "MATLAB_object_decode" in about:
        return Variable(kind, None, lambda: decode(item) if kind in DECODED else None)
    if hasattr(item, "keys"):
        return Variable("struct", (1, 1), lambda: _members(item, decode))
    if "MATLAB_empty" in about or item.shape is None:
        return Variable(NUMBERS, (0, 0), lambda: np.empty(0))
    if item.dtype.kind == "O":
        return Variable("cell", item.shape[::-1], lambda: _cells(item, decode))
    if item.dtype.kind not in "fiub":
        return Variable("complex", item.shape[::-1])
    return Variable(NUMBERS, item.shape[::-1], lambda: np.asarray(item[()]).T, item)


def _text(item: Any) -> np.ndarray | None:
    if item.size > _MAX_LETTERS:
        return None
    return np.array(
        [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in item[()].T]
    )


def _cells(item: Any, decode: Callable[[Any], Any]) -> np.ndarray | None:
    cells, file = item[()].T, item.file
    for at, reference in np.ndenumerate(cells):
        cell = _variable(file[reference], decode)
        if cell.kind in ("cell", "struct") or math.prod(cell.listed or ()) > 1:
            return None
        cells[at] = cell.load()
    return cells
