"""What all formats have in common: a signature, a library, several parts, limits and damage."""

import contextlib
import importlib
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ...errors import InputError, first_few, notice
from ...inputs.names import near_miss
from .table import name_key, quoted
from .text import FilePath, unreadable

if TYPE_CHECKING:
    import h5py

MAX_CELLS = 200_000_000

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "stata",
    b"MATLAB 5.0 MAT": "matlab",
    b"MATLAB 7.3 MAT": "matlab",
    b"SQLite format 3": "geopackage",
    b"\x00\x00\x27\x0a": "shapefile",
    b"\xd0\xcf\x11\xe0": "old excel",
}
# A zip archive is the first of these that one of its members' names ends in.
_ZIPPED = (
    ("[content_types].xml", "excel"),
    ("mimetype", "opendocument"),
    (".shp", "zipped shapefile"),
    (".gdbtable", "zipped geodatabase"),
    (".npy", "npz"),
)


class SeveralParts(InputError):
    """A reader that has an option for the sheet or layer goes on to name it."""


def format_of(path: FilePath) -> str:
    """By the first bytes, since names mislead. "text" is whatever has no signature."""
    with reading(path, "file"):
        if Path(path).is_dir() and Path(path).suffix.lower() == ".gdb":
            return "geodatabase"
        if Path(path).exists() and not Path(path).is_file():
            return "text"  # a look into a pipe would use up its start
        with Path(path).open("rb") as file:
            start = file.read(4096)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if start.startswith(b"PK\x03\x04"):
        with reading(path, "Excel workbook or zip archive"), zipfile.ZipFile(path) as archive:
            names = [name.lower() for name in archive.namelist()]
        return next((kind for end, kind in _ZIPPED if any(n.endswith(end) for n in names)), "zip")
    suffix = Path(path).suffix.lower()
    is_json = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    if (is_json and b'"Feature' in start) or (start and suffix == ".geojson"):
        return "geojson"
    # Stata before version 13 and dBase have no signature.
    unsigned = {".dta": "stata", ".dbf": "shapefile"}
    return unsigned.get(suffix, "text") if b"\0" in start else "text"


@contextlib.contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Libraries raise errors of every type for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} needs more memory than there is, or is damaged. Save only the rows and "
            "columns that are needed."
        ) from None
    except (FileNotFoundError, PermissionError) as error:
        raise unreadable(path, error) from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{path} is not a readable {kind} ({cause}). Save or copy it again."
        ) from None


def check_cells(path: object, count: int, limit: int | None = None) -> None:
    limit = limit or MAX_CELLS
    if count > limit:
        raise InputError(
            f"{path} has at least {count:,} cells, and the limit for this format is {limit:,}. "
            "Save only the rows and columns that are needed."
        )


def check_bytes(path: object, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB when unpacked, and the limit for this format is "
            f"{limit / 1e6:,.0f} MB. Save only the rows and columns that are needed."
        )


def unpacked_size(path: FilePath) -> int:
    """What a zip archive declares. Python never unpacks more than that."""
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def own_members(group: "h5py.Group") -> dict[str, "h5py.Group | h5py.Dataset"]:
    """The groups and datasets in an HDF5 group, less those that lead to other files."""
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if holds_own_data(group[name])}


def holds_own_data(item: object) -> bool:
    import h5py

    if isinstance(item, h5py.Dataset):
        return not (item.external or item.is_virtual)
    return isinstance(item, h5py.Group)


def choose_part(
    path: object,
    kind: str,
    headers: Mapping[str, Collection[str]],
    names: Collection[str],
    wanted: str | None,
) -> str:
    """The sheet or layer that is `wanted`, or else the one whose header has most of `names`."""
    listed = first_few(map(quoted, headers), 12)
    if not headers:
        raise InputError(f"{path} is empty, or holds no table.")
    if wanted is not None:
        alike = [part for part in headers if name_key(part) == name_key(wanted)]
        if wanted not in headers and len(alike) != 1:
            hint = near_miss([wanted], headers)
            raise InputError(f"{path} has no {kind} {quoted(wanted)}. It has {listed}.{hint}")
        return wanted if wanted in headers else alike[0]
    keys = set(map(name_key, names))
    scores = {part: len(keys & set(map(name_key, header))) for part, header in headers.items()}
    best = [part for part, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        fix = "Unpack it, and give one" if kind == "file" else "Save it in a file of its own"
        raise SeveralParts(
            f"{path} has more than one {kind} that could be meant: "
            f"{first_few(map(quoted, best), 12)}. {fix}."
        )
    if len(headers) > 1:
        notice(f"{path}: of {listed}, the {kind} {quoted(best[0])} is read, for its columns.")
    return best[0]


def need(library: str, purpose: object) -> ModuleType:
    """Import a library, or say which extra brings it. `purpose` is usually a file's name."""
    try:
        return importlib.import_module(library)
    except ImportError:
        extra = "formats" if library in ("h5py", "openpyxl") else "geo"
        raise InputError(
            f'{purpose} needs {library}. In a clone of jaxarsw, run: pip install ".[{extra}]"'
        ) from None
