"""Matrices in NumPy and OpenMatrix files, and which array or sheet holds times or ids."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...advice import option
from ...errors import InputError, first_few, notice
from ...numerics import memory
from ...numerics.kernels.costs import Lazy
from ..tables.excel import open_workbook, sheet_header
from ..tables.formats import need, own_members, reading
from ..tables.frames import cell_text
from ..tables.ids import loose_key
from ..tables.numbers import is_number
from ..tables.table import PADDING, name_key, quoted
from ..tables.text import FilePath
from .long import TIME_COLUMNS
from .matrix import Matrix
from .options import TimeOptions

if TYPE_CHECKING:
    from h5py import Dataset, Group

FORMATS = {"npy": "NumPy file", "npz": "NumPy archive", "hdf5": "OpenMatrix or HDF5 file"}
# What a file may call a matrix's code for no value, and its unit.
_CODES = ("NA", "_FillValue", "missing_value")
_UNITS = {
    "seconds": "s sec secs second seconds",
    "minutes": "min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "hundredths": "hundredths hundredthsofaminute hundredthsofminutes centiminutes",
}

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


@contextlib.contextmanager
def open_matrix(
    path: Path, kind: str, names: Sequence[str], ids: Sequence[str], options: TimeOptions
) -> Iterator[Matrix]:
    """`names` are the usual ones for the matrix, which help to choose among several."""
    with reading(path, FORMATS[kind]):
        if kind == "npy":
            yield _npy(path, options)
        elif kind == "npz":
            yield _npz(path, names, len(ids), options)
        else:
            with need("h5py", path).File(path, "r") as file:
                yield _hdf5(file, str(path), names, ids, options)


def from_memory(values: object, options: TimeOptions) -> Matrix:
    source = "The array"
    note_unused_names(options, source)
    if isinstance(values, Lazy):
        raise InputError("Computed or sharded times are not read. Give them to City(...).")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    elif not (isinstance(values, np.memmap) or hasattr(values, "tocoo")):
        with reading(source, "matrix"):
            values = np.asarray(values)
    return from_array(values, source)


def note_unused_names(options: TimeOptions, source: str) -> None:
    """No error, since a command's options hold for all its files of times."""
    if options.matrix is not None or options.ids is not None:
        unused = f"{option('matrix')} and {option('ids')}"
        notice(f"{source} is one bare matrix, so the options {unused} are not used.")


def from_array(values: "np.ndarray | Dataset", source: str, by_column: bool = False) -> Matrix:
    if hasattr(values, "tocoo"):
        raise sparse_error(source)
    if values.dtype.kind not in "fiu" or len(values.shape) != 2:
        raise InputError(
            f"{source} has type {values.dtype} and shape {values.shape}, but must be a matrix of "
            "numbers."
        )
    if isinstance(values, np.ndarray) and np.isfortran(values):
        return Matrix(source, values.T, by_column=not by_column)
    return Matrix(source, values, by_column=by_column)


def _npy(path: Path, options: TimeOptions) -> Matrix:
    note_unused_names(options, str(path))
    with path.open("rb") as file:
        _, dtype = _npy_header(file)
    _refuse_objects(dtype, str(path))
    return from_array(np.load(path, mmap_mode="r", allow_pickle=False), str(path))


def _npz(path: Path, names: Sequence[str], size: int, options: TimeOptions) -> Matrix:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _npy_header(file)
        if {"format", "shape", "data"} <= set(headers):
            raise sparse_error(str(path))

        def load(name: str) -> np.ndarray:
            _refuse_objects(headers[name][1], f"{path}: {name}")
            with archive.open(f"{name}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        shapes = {name: shape for name, (shape, _) in headers.items()}
        name = choose(str(path), shapes, names, size, options)
        require_room_to_load(str(path), name, shapes[name])
        return with_ids(from_array(load(name), str(path)), shapes, load, options)


def _hdf5(
    file: "Group", source: str, names: Sequence[str], ids: Sequence[str], options: TimeOptions
) -> Matrix:
    """OpenMatrix, or a plain file with a matrix at its top level."""
    groups = {name: item for name, item in own_members(file).items() if hasattr(item, "keys")}
    found = _datasets(groups.get("data", file))
    shapes = {name: item.shape or () for name, item in found.items()}
    name = choose(source, shapes, names, len(ids), options)
    values = found[name]
    is_open = names == TIME_COLUMNS and options.unit is None
    matrix = _described(from_array(values, source), name, {**file.attrs, **values.attrs}, is_open)
    if "data" not in groups:
        return with_ids(matrix, shapes, lambda name: found[name][()], options)
    lookups = _datasets(groups["lookup"]) if "lookup" in groups else {}
    rows, columns = (lookup(source, lookups, axis, ids, options) for axis in (0, 1))
    return labelled(matrix, rows, columns)


def _datasets(group: "Group") -> dict[str, "Dataset"]:
    return {name: item for name, item in own_members(group).items() if hasattr(item, "dtype")}


def _described(
    matrix: Matrix, name: str, attributes: dict[str, ArrayLike], is_open: bool
) -> Matrix:
    """With the file's code for no connection, and its unit, which is needed if that `is_open`."""
    stated = {name_key(key): _first(value) for key, value in attributes.items()}
    code = next(
        (stated[key] for key in map(name_key, _CODES) if is_number(stated.get(key, ""))), ""
    )
    word = stated.get("units") or stated.get("unit") or ""
    unit = next((unit for unit, words in _UNITS.items() if name_key(word) in words.split()), None)
    unused = {"unit": "" if unit else word, "scale_factor": stated.get("scalefactor", "1")}
    for key, value in unused.items():
        if value not in ("", "1"):
            doubt = f"{matrix.source}: {name} has the {key} {quoted(value)}, which is not applied."
            if is_open:
                raise InputError(
                    f"{doubt} If it holds times, give the unit of its numbers as {option('unit')}."
                )
            notice(doubt)
    return replace(matrix, missing=float(code) if code else None, unit=unit)


def _first(attribute: ArrayLike) -> str:
    return cell_text(next(iter(np.ravel(attribute).tolist()), "")).strip()


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _refuse_objects(dtype: np.dtype, source: str) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled objects, which are never loaded. Save times with "
            "astype(float), and ids with astype(str)."
        )


def sparse_error(source: str) -> InputError:
    return InputError(
        f"{source} is a sparse matrix, which cannot tell 0 minutes from unreachable. Give a long "
        "table of its pairs. In Python, City(...) takes a scipy.sparse matrix."
    )


def require_room_to_load(source: str, name: str, shape: tuple[int, ...]) -> None:
    """Some formats give a variable only whole, and it is then copied."""
    fix = "Save it as .npy, or MATLAB's -v7.3."
    memory.require_on_host(16 * math.prod(shape), f"{source}: reading {name}", fix)


def choose(
    source: str, shapes: Shapes, names: Sequence[str], size: int, options: TimeOptions
) -> str:
    if options.matrix is not None:
        return _named(source, shapes, options.matrix)
    square = [
        name for name, shape in shapes.items() if len(shape) == 2 and 1 < shape[0] == shape[1]
    ]
    fitting = [name for name in square if shapes[name][0] == size] or square
    keys = set(map(name_key, names))
    usual = [name for name in fitting if name_key(name.rpartition(".")[2]) in keys] or fitting
    if len(usual) != 1:
        raise InputError(
            f"{source} holds {len(usual)} square matrices of numbers. Name one with the option "
            f"{option('matrix')}. It has "
            f"{_listing({name: shapes[name] for name in usual or shapes})}."
        )
    if len(square) > 1:
        notice(f"{source}: of the matrices {first_few(square)}, {usual[0]} is read.")
    return usual[0]


def choose_sheet(
    path: FilePath, names: Sequence[str], ids: Sequence[str], wanted: str | None
) -> str | None:
    """The sheet that is `wanted`, or else the only one headed by these names or by ids."""
    with reading(path, "Excel workbook (.xlsx)"), open_workbook(path, results=True) as book:
        named = [s for s in book.sheetnames if wanted and name_key(s) == name_key(wanted)]
        if named:
            return wanted if wanted in named else named[0]
        shown = [s for s in book.worksheets if s.sheet_state == "visible"]
        if len(shown) < 2:
            return None
        headers = {s.title: sheet_header(s, names, path) for s in shown}
    headers = {sheet: header for sheet, header in headers.items() if header}
    if len(headers) < 2:
        return None
    keys = {loose_key(name_key(name)) for name in (*names, *ids)}
    fitting = [
        sheet
        for sheet, header in headers.items()
        if len(keys.intersection(loose_key(name_key(cell)) for cell in header)) > 1
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{path} has the sheets {first_few(map(quoted, fitting or headers), 12)}. Name one "
            f"with the option {option('matrix')}."
        )
    notice(f"{path}: of its {len(headers)} sheets, {quoted(fitting[0])} is read, for its columns.")
    return fitting[0]


def _named(source: str, shapes: Shapes, name: str) -> str:
    if name not in shapes:
        raise InputError(f"{source} has no array {name!r}. It has {_listing(shapes)}.")
    return name


def _listing(shapes: Shapes) -> str:
    shown = (f"{name} ({' by '.join(map(str, shape))})" for name, shape in shapes.items())
    return first_few(shown, 20) or "none"


def with_ids(
    matrix: Matrix, shapes: Shapes, load: Callable[[str], np.ndarray], options: TimeOptions
) -> Matrix:
    names = options.id_names or [name for name in shapes if name_key(name) in ("id", "ids")][:1]
    sides = [_texts(load(_named(matrix.source, shapes, name))) for name in names]
    return labelled(matrix, sides[0], sides[-1]) if sides else matrix


def labelled(matrix: Matrix, rows: list[str] | None, columns: list[str] | None) -> Matrix:
    for names, length, side in zip((rows, columns), matrix.shape, ("rows", "columns"), strict=True):
        if names is not None and len(names) != length:
            raise InputError(f"{matrix.source} has {len(names):,} ids for {length:,} {side}.")
    return replace(matrix, rows=rows, columns=columns)


def lookup(
    source: str,
    lookups: Mapping[str, "Dataset"],
    axis: int,
    ids: Sequence[str],
    options: TimeOptions,
) -> list[str] | None:
    """Lookups also hold districts and the like, so of several it is the one with the ids."""
    names = options.id_names
    if names:
        shapes = {name: item.shape for name, item in lookups.items()}
        return _texts(lookups[_named(source, shapes, names[-axis])][()])
    sides = {name: item for name, item in lookups.items() if item.attrs.get("DIM", axis) == axis}
    found = [_texts(item[()]) for item in sides.values()]
    if len(found) > 1:
        wanted = set(map(loose_key, ids))
        found = [names for names in found if set(map(loose_key, names)) == wanted]
        if len({tuple(map(loose_key, names)) for names in found}) != 1:
            raise InputError(
                f"{source} has the lookups {first_few(sides, 20)}. Name the one that holds the "
                f"blocks' ids with the option {option('ids')}."
            )
    return found[0] if found else None


def _texts(values: ArrayLike) -> list[str]:
    return [cell_text(value).strip(PADDING) for value in np.ravel(values).tolist()]
