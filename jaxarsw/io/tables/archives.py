"""The table in a zip archive, which may hold notes and other tables too."""

import contextlib
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ...errors import InputError, first_few
from .binary import check_bytes, choose_part, reading
from .text import MAX_BYTES, FilePath

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".xlsx", ".parquet", ".dta", ".mat")
_LAYERS = (".gpkg", ".geojson", ".dbf")
_NO_TABLES = (".", "readme", "licen")


@dataclass(frozen=True)
class _Member:
    """It is opened where it was unpacked, and named by where the user has it."""

    unpacked: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.unpacked)

    def __str__(self) -> str:
        return self.name


@contextlib.contextmanager
def unzipped(
    path: FilePath,
    names: Collection[str],
    part: str | None,
    header_of: Callable[[FilePath, Collection[str]], list[str]],
) -> Iterator[tuple[FilePath, str | None]]:
    """The file with most of `names`, and its `part`. Among several files, `part` names the file."""
    with tempfile.TemporaryDirectory() as folder:
        members = _unpack(path, Path(folder))
        if len(members) == 1:
            yield next(iter(members.values())), None if part in members else part
            return
        headers: dict[str, list[str]] = {name: [] for name in members}
        for name, member in members.items():
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                headers[name] = header_of(member, names)  # notes need not be tables
        yield members[choose_part(path, "file", headers, names, part)], None


def _unpack(path: FilePath, folder: Path) -> dict[str, _Member]:
    with reading(path, "zip archive"), zipfile.ZipFile(path) as archive:
        tables = [each for each in archive.infolist() if _is_table(each.filename)]
        if not tables:
            raise InputError(
                f"{path} is a zip archive with no table that can be read. It holds "
                f"{first_few(archive.namelist()) or 'nothing'}. Unpack it, and name one file."
            )
        check_bytes(path, sum(each.file_size for each in tables), MAX_BYTES)
        members = {}
        for at, each in enumerate(tables):
            target = folder / f"{at}{PurePosixPath(each.filename).suffix}"
            with archive.open(each) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
            members[each.filename] = _Member(target, f"{path}, file {each.filename}")
    return members


def _is_table(member: str) -> bool:
    name = PurePosixPath(member.lower()).name
    return name.endswith(_TABLES + _LAYERS) and not name.startswith(_NO_TABLES)
