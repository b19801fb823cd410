"""A zip of one JSON file and the NumPy arrays that it refers to. Nothing in it is ever run."""

import json
import math
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib import format as npy

from ...city.params import Params
from ...errors import InputError
from ...numerics import memory
from ..tables.text import FilePath
from .owned import INDEX, replacing_own

FORMAT = 3  # raised when a field is added or changes its meaning

# A part of a file as it was read. Its readers check what each field holds.
Stored: TypeAlias = dict[str, Any]

_CHUNK = 2**24
_LOCAL_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the name and of the extras
# All that zipfile, json and NumPy raise for bytes that make no sense.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, SyntaxError, TokenError),
)


class Rows(NamedTuple):
    """A matrix of 64-bit floats that is written as it is made, a few rows at a time."""

    shape: tuple[int, int]
    slabs: Iterable[np.ndarray]


def write_archive(path: FilePath, content: Mapping[str, object]) -> None:
    """Write nested dictionaries, with each array in a file of its own."""
    with replacing_own(path) as staged, zipfile.ZipFile(staged, "w") as archive:

        def stored(value: object, name: str) -> object:
            if isinstance(value, Mapping):
                return {key: stored(item, f"{name}/{key}") for key, item in value.items()}
            if not isinstance(value, np.ndarray | Rows):
                return value
            if isinstance(value, Rows):
                _check_room(8 * math.prod(value.shape), staged.parent, path)
            member = f"{name[1:]}.npy"
            _write_array(archive, member, value)
            return {"npy": member}

        index = stored({"format": FORMAT, **content}, "")
        archive.writestr(_member(INDEX), json.dumps(index, indent=1, allow_nan=False))


def _check_room(size: int, folder: Path, path: FilePath) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"Cannot write {path}: the travel times take {size / 1e9:,.3g} GB, but the disk has "
            f"{free / 1e9:,.3g} GB free. Choose another disk, or export the table of blocks alone."
        )


def _member(name: str) -> zipfile.ZipInfo:
    """With no date, so that the same result gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    return member


def _write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray | Rows) -> None:
    with archive.open(_member(name), "w", force_zip64=isinstance(array, Rows)) as file:
        if isinstance(array, Rows):
            header = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
            npy.write_array_header_1_0(file, header)
            for slab in array.slabs:
                file.write(np.asarray(slab, "<f8").tobytes())
        else:
            npy.write_array(file, array, (1, 0), allow_pickle=False)


def read_archive(path: FilePath, skip: str | None = None) -> Stored:
    """What `write_archive` was given, but for any entry that is named `skip`."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:

            def loaded(value: Any) -> Any:
                if not isinstance(value, dict):
                    return value
                if "npy" in value:
                    return _read_array(archive, value["npy"], path)
                return {key: loaded(item) for key, item in value.items() if key != skip}

            index = json.loads(archive.read(_find(archive, INDEX)))
            check_format(index, FORMAT, path)
            return loaded(index)
    except InputError:
        raise
    except _DAMAGE as error:
        raise damaged(path, error) from None


def check_format(content: object, newest: int, path: FilePath) -> None:
    number = content.get("format") if isinstance(content, dict) else None
    if type(number) is not int or number < 1:
        raise damaged(path, "it has no format number")
    if number > newest:
        raise newer(path, f"format {number}, and this version reads up to {newest}")


def damaged(path: FilePath, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a result of jaxarsw: {str(cause).rstrip('.')}. "
        "Copy it again, or repeat the run that wrote it."
    )


def newer(path: FilePath, what: str) -> InputError:
    return InputError(f"{path} is from a newer jaxarsw: it has {what}. Upgrade jaxarsw.")


def _find(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    if name not in archive.namelist():
        raise ValueError(f"it holds no {name}")
    return archive.getinfo(name)


def _read_array(archive: zipfile.ZipFile, name: str, path: FilePath) -> np.ndarray:
    member = _find(archive, name)
    with archive.open(member) as file:
        if npy.read_magic(file) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of NumPy's format")
        shape, by_columns, dtype = npy.read_array_header_1_0(file)
        start, size = file.tell(), math.prod(shape) * dtype.itemsize
        if dtype.kind not in "fib":
            raise ValueError(f"{name} holds something other than numbers")
        if start + size != member.file_size:
            raise ValueError(f"{name} is not as long as its header says")
        if not memory.can_hold(size) and member.compress_type == zipfile.ZIP_STORED:
            while file.read(_CHUNK):  # reading to the end is what checks the checksum
                pass
            offset = _offset(member, path) + start
            return np.memmap(path, dtype, "r", offset, shape, "F" if by_columns else "C")
        fix = "Load it as it was saved, uncompressed."
        memory.require_on_host(2 * size, f"Loading {path}", fix)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _offset(member: zipfile.ZipInfo, path: FilePath) -> int:
    """Where a member's bytes begin in the zip."""
    with Path(path).open("rb") as file:
        file.seek(member.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        return file.tell() + sum(lengths)


# Every file has these. A parameter that came later takes its default where a file lacks it.
_FIRST_PARAMETERS = "alpha beta mu epsilon nu lambda_ delta eta rho own_block"


class Unknown(Exception):
    """The file holds something that only a later version knows."""


def refuse_unknown(stored: Stored, known: Iterable[str]) -> None:
    """A field that is dropped in silence could change what the others mean."""
    unknown = sorted(set(stored) - set(known))
    if unknown:
        raise Unknown(f"the field {unknown[0]!r}")


def array(stored: Stored, name: str, *shape: int) -> np.ndarray:
    value = stored[name]
    if not isinstance(value, np.ndarray) or value.shape != shape:
        raise ValueError(f"{name} is not an array of shape {shape}")
    return value


def stored_parameters(params: Params) -> Stored:
    """JSON has no infinity, which `substitution` may be."""
    return {name: "inf" if x == math.inf else x for name, x in params.to_dict().items()}


def parameters(stored: Stored) -> Params:
    refuse_unknown(stored, Params.names())
    stored = {name: math.inf if x == "inf" else x for name, x in stored.items()}
    values = {name: stored[name] for name in (*_FIRST_PARAMETERS.split(), *stored)}
    wrong = [name for name, x in values.items() if not isinstance(x, int | float | None)]
    if wrong:
        raise ValueError(f"{wrong[0]} is not a number")
    return Params(**values)
