"""Write files so that a failure leaves the earlier ones whole."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ...errors import InputError
from ..tables.text import FilePath

# A file's bytes, or a function that writes them if they are too many to hold.
Content: TypeAlias = bytes | Callable[[BinaryIO], None]


def check_output(folder: FilePath, names: Iterable[str], inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any long work, a folder that cannot take these files. It creates nothing."""
    folder = Path(folder)
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is a file, not a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
        sources = [path for path in map(Path, inputs) if os.path.exists(path)]  # noqa: PTH110
        for target in (folder / name for name in names):
            if target.is_dir():
                raise InputError(f"Cannot write {target}: it is a folder.")
            if target.exists() and any(target.samefile(source) for source in sources):
                raise InputError(f"{target} is an input, and would be lost. Write it elsewhere.")


def write_together(folder: FilePath, files: Mapping[str, Content]) -> None:
    """Replace all these files in the folder or none, and touch no other.

    Everything is on disk before the first rename, so only a kill between two renames can mix
    two runs. Even then each file is whole.
    """
    folder = Path(folder)
    check_output(folder, files)
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".jaxarsw-", dir=folder, ignore_cleanup_errors=True
        ) as staging:
            new, old = Path(staging, "new"), Path(staging, "old")
            new.mkdir()
            old.mkdir()
            for name, content in files.items():
                with (new / name).open("wb") as file:
                    if callable(content):
                        content(file)
                    else:
                        file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                if (folder / name).exists():
                    shutil.copy2(folder / name, old / name)
                    shutil.copymode(folder / name, new / name)
            _swap(list(files), new, old, folder)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A place to write one file, which takes the place of `path` once it is whole."""
    path = Path(path)
    check_output(path.parent, [path.name])
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".jaxarsw-", dir=path.parent, ignore_cleanup_errors=True
        ) as staging:
            yield (new := Path(staging, path.name))
            with new.open("r+b") as file:
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, new)
            new.replace(path)


def _swap(names: list[str], new: Path, old: Path, folder: Path) -> None:
    try:
        for name in names:
            (new / name).replace(folder / name)
    except BaseException:
        for name in names:
            if (new / name).exists():
                continue  # never moved
            if (old / name).exists():
                (old / name).replace(folder / name)
            else:
                (folder / name).unlink()
        raise


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None
