"""Matrices in NumPy, MATLAB and OpenMatrix files."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...advice import option
from ...errors import InputError, notice
from ...numerics import memory
from ...numerics.kernels.costs import Lazy
from ..tables.binary import reading
from ..tables.extras import need
from .matrix import Matrix
from .matrix_names import Shapes, choose, hdf5_ids, labelled, lookup, with_ids
from .options import TimeOptions

FORMATS = {
    "npy": "NumPy file",
    "npz": "NumPy archive",
    "matlab": "MATLAB file",
    "matlab 7.3": "MATLAB file",
    "hdf5": "OpenMatrix or HDF5 file",
}


@contextlib.contextmanager
def open_matrix(
    path: Path, kind: str, names: Sequence[str], ids: Sequence[str], options: TimeOptions
) -> Iterator[Matrix]:
    """`names` are the usual ones for the matrix, which help to choose among several."""
    with reading(path, FORMATS[kind]):
        if kind == "npy":
            yield _npy(path, options)
        elif kind in ("npz", "matlab"):
            yield (_npz if kind == "npz" else _mat)(path, names, len(ids), options)
        else:
            with need("h5py", path).File(path, "r") as file:
                yield _hdf5(file, str(path), kind != "hdf5", names, ids, options)


def from_memory(values: Any, options: TimeOptions) -> Matrix:
    source = "The array"
    note_unused_names(options, source)
    if isinstance(values, Lazy):
        raise InputError("Computed or sharded times are not read. Give them to City(...).")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    elif not (isinstance(values, np.memmap) or hasattr(values, "tocoo")):
        with reading(source, "matrix"):
            values = np.asarray(values)
    return _from_array(values, source)


def note_unused_names(options: TimeOptions, source: str) -> None:
    """No error, since a command's options hold for all its files of times."""
    if options.matrix is not None or options.ids is not None:
        unused = f"{option('matrix')} and {option('ids')}"
        notice(f"{source} is one bare matrix, so the options {unused} are not used.")


def _from_array(values: Any, source: str, by_column: bool = False) -> Matrix:
    if hasattr(values, "tocoo"):
        raise _sparse(source)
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
    return _from_array(np.load(path, mmap_mode="r", allow_pickle=False), str(path))


def _npz(path: Path, names: Sequence[str], size: int, options: TimeOptions) -> Matrix:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _npy_header(file)
        if {"format", "shape", "data"} <= set(headers):
            raise _sparse(str(path))

        def load(name: str) -> np.ndarray:
            _refuse_objects(headers[name][1], f"{path}: {name}")
            with archive.open(f"{name}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        shapes = {name: shape for name, (shape, _) in headers.items()}
        return _from_variables(str(path), shapes, load, names, size, options)


def _mat(path: Path, names: Sequence[str], size: int, options: TimeOptions) -> Matrix:
    """MATLAB's formats before 7.3."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        return loadmat(str(path), variable_names=[name], appendmat=False)[name]

    shapes = {name: shape for name, shape, _ in whosmat(str(path), appendmat=False)}
    return _from_variables(str(path), shapes, load, names, size, options)


def _hdf5(
    file: Any,
    source: str,
    is_matlab: bool,
    names: Sequence[str],
    ids: Sequence[str],
    options: TimeOptions,
) -> Matrix:
    """OpenMatrix, MATLAB 7.3, or a plain file with a matrix at its top level."""
    is_omx = not is_matlab and hasattr(file.get("data"), "keys")
    group = file["data"] if is_omx else file
    if options.matrix in list(group) and "MATLAB_sparse" in group[options.matrix].attrs:
        raise _sparse(source)
    found = _datasets(group)
    shapes = {name: item.shape or () for name, item in found.items()}
    values = found[choose(source, shapes, names, len(ids), options)]
    # MATLAB writes column after column, so HDF5 sees its axes reversed.
    matrix = _from_array(values, source, by_column=is_matlab)
    if not is_omx:
        return with_ids(matrix, shapes, lambda name: hdf5_ids(file, found[name]), options)
    lookups = _datasets(file["lookup"]) if "lookup" in file else {}
    rows, columns = (lookup(source, lookups, axis, ids, options) for axis in (0, 1))
    missing = next(map(float, np.ravel(values.attrs.get("NA", []))), None)
    return labelled(replace(matrix, missing=missing), rows, columns)


def _datasets(group: Any) -> dict[str, Any]:
    """Links to other files are not followed."""
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    items = {name: group[name] for name in own if isinstance(group[name], h5py.Dataset)}
    return {name: item for name, item in items.items() if not (item.external or item.is_virtual)}


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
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


def _sparse(source: str) -> InputError:
    return InputError(
        f"{source} is a sparse matrix, which cannot tell 0 minutes from unreachable. Give a long "
        "table of its pairs. In Python, City(...) takes a scipy.sparse matrix."
    )


def _from_variables(
    source: str,
    shapes: Shapes,
    load: Callable[[str], Any],
    names: Sequence[str],
    size: int,
    options: TimeOptions,
) -> Matrix:
    name = choose(source, shapes, names, size, options)
    # These formats give the variable only whole, and it is then copied.
    needed = 16 * math.prod(shapes[name])
    memory.require_on_host(
        needed, f"{source}: reading {name}", "Save it as .npy, or MATLAB's -v7.3."
    )
    return with_ids(_from_array(load(name), source), shapes, load, options)
