"""The variables in a MATLAB file, each as an array or as further variables.

SciPy loads versions 5 to 7, and h5py version 7.3. mat-io decodes strings, tables, categoricals and
dates in both, and runs no code from a file.
"""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from .formats import holds_own_data, need, own_members, reading
from .table import name_key
from .text import FilePath

if TYPE_CHECKING:
    import h5py

NUMBERS = "numeric array"
TABLES = ("table", "timetable")
# The classes of object that hold data.
DECODED = (*TABLES, "string", "categorical", "datetime", "duration")

_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
_NUMERIC = ("double", "single", "logical", *_INTEGERS)
_KINDS = dict.fromkeys("fiub", NUMBERS) | {"U": "char", "O": "cell", "V": "struct"}
_OBJECT_KINDS = {"T": "string", "M": "datetime", "m": "duration"}
_POINTER = 0xDD000000  # begins the numbers that stand for an object which was not decoded
_SET_ON_IMPORT = "future.infer_string"  # by mat-io, though it is the user's option of pandas
_MAX_LETTERS = 100_000_000

Stored: TypeAlias = "h5py.Group | h5py.Dataset"
Variables: TypeAlias = Mapping[str, "Variable"]
_Listing: TypeAlias = list[tuple[str, tuple[int, ...], str]]  # names, shapes and classes


@dataclass(frozen=True)
class Variable:
    """`kind` is its class. An object has no `listed` shape, since only its content shows that."""

    kind: str
    listed: tuple[int, ...] | None
    load: Callable[[], object] = lambda: None
    stored: "h5py.Dataset | None" = None  # which can be read in pieces

    @cached_property
    def value(self) -> np.ndarray | Variables | None:
        """An array, the variables in a struct or a table, or None if it cannot be read."""
        return _plain(self.load())

    @property
    def array(self) -> np.ndarray | None:
        return self.value if isinstance(self.value, np.ndarray) else None

    @property
    def members(self) -> Variables:
        if self.kind in ("struct", *TABLES) and isinstance(self.value, dict):
            return self.value
        return {}

    @property
    def is_object(self) -> bool:
        return self.listed is None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.value, "shape", ()) if self.listed is None else self.listed

    @property
    def is_vector(self) -> bool:
        return self.kind != "struct" and 1 < math.prod(self.shape) == max(self.shape)


_UNREAD = Variable("object", None)


@contextlib.contextmanager
def open_variables(path: FilePath) -> Iterator[Variables]:
    """Each is loaded when it is first used, so that a large matrix need not be."""
    with reading(path, "MATLAB file"), Path(path).open("rb") as file:
        header = file.read(128)
        # Some programs write 5.0 in the text whatever the version, which follows it.
        if header.startswith(b"MATLAB 7.3") or header.endswith(b"\0\2IM"):
            with need("h5py", path).File(path, "r") as stored:
                yield _in_7_3(path, stored)
        else:
            yield _before_7_3(path, file)


def _decoded(path: FilePath, names: list[str]) -> Mapping[str, object]:
    """Nothing, if mat-io is absent or fails: only a variable that is needed must be readable."""
    with (
        contextlib.suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        pd.option_context(_SET_ON_IMPORT, pd.get_option(_SET_ON_IMPORT)),
    ):
        import matio

        return matio.load_from_mat(str(Path(path)), variable_names=list(names), spmatrix=False)
    return {}


def _before_7_3(path: FilePath, file: IO[bytes]) -> Variables:
    listing = _listing(file)
    objects = cache(partial(_decoded, path, [name for name, _, kind in listing if kind in DECODED]))

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        load = partial(_load, path, name, kind)
        if kind in _NUMERIC:
            return Variable(NUMBERS, shape, load)
        if kind in ("char", "cell", "struct"):
            return Variable(kind, shape[:1] if kind == "char" else shape, load)
        if kind in DECODED:
            return Variable(kind, None, lambda: objects().get(name))
        if kind.startswith(("sparse", "complex", "function")):
            return Variable(kind.split()[0], shape)
        return Variable(kind, None)

    # The variable without a name holds the content of the objects.
    return {
        name: variable(name, shape, kind) for name, shape, kind in listing if name[:1].isalpha()
    }


def _listing(file: IO[bytes]) -> _Listing:
    """SciPy cannot list a file that holds an object, but can part it into its variables."""
    from scipy.io.matlab import loadmat, varmats_from_mat

    with contextlib.suppress(TypeError):
        return _plain_listing(file)
    listing = []
    for name, alone in varmats_from_mat(file):
        try:
            listing += _plain_listing(alone)
        except TypeError:
            # Before 1.18 SciPy calls every object None, and has its name in the first field.
            texts = [each for each in loadmat(alone)[name].item() if isinstance(each, bytes | str)]
            first, *_, kind = np.array(texts, str).tolist()
            listing.append((first if name == "None" else name, (), kind))
    return listing


def _plain_listing(file: IO[bytes]) -> _Listing:
    from scipy.io import whosmat

    listing: _Listing = whosmat(file)
    if file.tell() > file.seek(0, os.SEEK_END):  # the lost variables may include the ids
        raise ValueError("it is cut short")
    if any(kind == "opaque" for *_, kind in listing):
        raise TypeError("it holds an object")
    return listing


def _load(path: FilePath, name: str, kind: str) -> object:
    from scipy.io import loadmat

    with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            raw = loadmat(file, variable_names=[name])[name]
        except TypeError:  # SciPy's, for letters such as emoji
            if kind in _NUMERIC:
                raise
            return _decoded(path, [name]).get(name)
    return _decoded(path, [name]).get(name, raw) if _holds_objects(raw) else raw


def _holds_objects(raw: object) -> bool:
    if not isinstance(raw, np.ndarray) or not raw.dtype.hasobject:
        return False
    parts = [raw[name] for name in raw.dtype.names] if raw.dtype.names else raw.flat
    return not _is_array(raw) or any(map(_holds_objects, parts))


def _in_7_3(path: FilePath, file: "h5py.File") -> Variables:
    """mat-io loads a variable whole, so it is asked only for those that hold objects."""
    items = _members(file)
    objects = [name for name, item in items.items() if _class_of(item) in DECODED]

    @cache
    def decoded(*names: str) -> Variables:
        found = {} if _leads_out(file) else _decoded(path, list(names))
        return {name: _held(found[name]) for name in names if name in found}

    def variable(name: str) -> Variable:
        names = objects if name in objects else [name]
        return _stored(items[name], lambda: decoded(*names).get(name, _UNREAD))

    return {name: variable(name) for name in items}


def _leads_out(file: "h5py.File") -> bool:
    """Whether it refers to other files, which mat-io would open."""
    import h5py

    def is_foreign(name: str, link: object) -> bool | None:
        is_own = isinstance(link, h5py.HardLink) and holds_own_data(file[name])
        return None if is_own else True  # any value but None ends the visit

    return bool(file.visititems_links(is_foreign))


def _members(group: "h5py.Group") -> dict[str, Stored]:
    return {name: item for name, item in own_members(group).items() if name[0] != "#"}


def _class_of(item: Stored) -> str:
    return str(np.array(item.attrs.get("MATLAB_class", ""), str))


def _stored(item: Stored, decoded: Callable[[], Variable]) -> Variable:
    """HDF5 has MATLAB's axes reversed. `decoded` gives the same variable as mat-io reads it."""
    about, kind = item.attrs, _class_of(item)

    def field(name: str) -> Variable:
        return decoded().members.get(name, _UNREAD)

    def fields() -> Variables:
        return {name: _stored(each, partial(field, name)) for name, each in _members(item).items()}

    if kind == "char" and hasattr(item, "shape") and "MATLAB_empty" not in about:
        return Variable(kind, item.shape[-1:], partial(_stored_text, item))
    if "MATLAB_sparse" in about:
        return Variable("sparse", (int(about["MATLAB_sparse"]), item["jc"].size - 1))
    if "MATLAB_object_decode" in about:
        return Variable(kind, None, lambda: decoded().load() if kind in DECODED else None)
    if hasattr(item, "keys"):
        return Variable("struct", (1, 1), fields)
    if "MATLAB_empty" in about or item.shape is None:
        return Variable(NUMBERS, (0, 0), lambda: np.empty(0))
    if item.dtype.kind == "O":
        return Variable("cell", item.shape[::-1], partial(_stored_cells, item, decoded))
    if item.dtype.kind not in "fiub":
        return Variable("complex", item.shape[::-1])
    return Variable(NUMBERS, item.shape[::-1], lambda: np.asarray(item[()]).T, item)


def _stored_text(item: "h5py.Dataset") -> np.ndarray | None:
    """MATLAB's letters are the code units of UTF-16."""
    if item.size > _MAX_LETTERS:
        return None
    rows = item[()].T.astype("<u2")
    return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])


def _stored_cells(item: "h5py.Dataset", decoded: Callable[[], Variable]) -> object:
    cells, file = item[()].T, item.file
    for at, reference in np.ndenumerate(cells):
        cell = _stored(file[reference], lambda: _UNREAD)
        if cell.kind in DECODED:
            return decoded().load()
        if cell.kind in ("cell", "struct") or math.prod(cell.listed or ()) > 1:
            return None
        cells[at] = cell.load()
    return cells


def _held(raw: object) -> Variable:
    """A variable that is already in memory."""
    if isinstance(raw, pd.DataFrame | pd.Categorical):
        kind = "table" if isinstance(raw, pd.DataFrame) else "categorical"
        return Variable(kind, None, lambda: raw)
    if hasattr(raw, "tocoo"):
        return Variable("sparse", raw.tocoo().shape)
    if not _is_array(raw):
        return Variable("object", None)
    if raw.dtype.kind in _OBJECT_KINDS:
        return Variable(_OBJECT_KINDS[raw.dtype.kind], None, lambda: raw)
    return Variable(_KINDS.get(raw.dtype.kind, "complex"), raw.shape, lambda: raw)


def _is_array(raw: object) -> TypeGuard[np.ndarray]:
    """The libraries give subclasses of arrays for what they cannot decode."""
    if type(raw) is not np.ndarray:
        return False
    return not (raw.dtype.str[1:] == "u4" and raw.size > 2 and raw.flat[0] == _POINTER)


def _plain(raw: object) -> np.ndarray | Variables | None:
    if isinstance(raw, dict):
        return raw if all(isinstance(each, Variable) for each in raw.values()) else None
    if isinstance(raw, pd.DataFrame):
        return _columns(raw)
    if isinstance(raw, pd.Categorical):
        return np.array([*raw.categories, None], object)[raw.codes]
    if not _is_array(raw):
        return None
    fields = raw.dtype.names
    if fields:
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
        else:
            array = _plain(cell)
            if not isinstance(array, np.ndarray) or array.size > 1:
                return None
            cells[at] = array.item() if array.size else None
    return cells.reshape(raw.shape)
