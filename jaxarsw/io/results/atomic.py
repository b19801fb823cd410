"""Write files so that a failure leaves the earlier ones whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ...errors import InputError
from ..tables.text import FilePath

# A file's bytes, or a function that writes them if they are too many to hold.
Content: TypeAlias = bytes | Callable[[BinaryIO], None]


def check_output(folder: FilePath, names: Iterable[str], inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any long work, a folder that cannot take these files. It creates nothing."""
    folder = Path(folder)
    with explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is a file, not a folder.")
        with _staging(nearest):
            pass
        inputs = list(inputs)
        for target in (folder / name for name in names):
            if target.is_dir():
                raise InputError(f"Cannot write {target}: it is a folder.")
            if is_among(target, inputs):
                raise InputError(f"{target} is an input, and would be lost. Write it elsewhere.")


def is_among(target: Path, paths: Iterable[FilePath]) -> bool:
    """Whether one of these is the same file, under whatever name."""
    return target.exists() and any(os.path.exists(p) and target.samefile(p) for p in paths)  # noqa: PTH110


def write_together(
    folder: FilePath, files: Mapping[str, Content], remove: Collection[str] = ()
) -> None:
    """Replace all these files and remove those, or do neither, and touch no other.

    Everything is on disk before the first rename, so only a kill between two renames can mix
    two runs. Even then each file is whole.
    """
    folder = Path(folder)
    check_output(folder, files)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _staging(folder) as staging:
            new, old = staging / "new", staging / "old"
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
            _swap(list(files), remove, new, old, folder)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A place to write one file, which takes the place of `path` once it is whole."""
    path = Path(path)
    check_output(path.parent, [path.name])
    with explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _staging(path.parent) as staging:
            new = staging / path.name
            yield new
            with new.open("r+b") as file:
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, new)
            new.replace(path)


@contextlib.contextmanager
def _staging(parent: Path) -> Iterator[Path]:
    """Not `tempfile`'s. On Windows that retries an unwritable folder for ever, and what is
    written in its folders stays private to one user after it is moved out."""
    staging = parent / f".jaxarsw-{secrets.token_hex(8)}"
    staging.mkdir()
    try:
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _swap(names: list[str], remove: Collection[str], new: Path, old: Path, folder: Path) -> None:
    try:
        for name in remove:
            (folder / name).replace(old / name)
        for name in names:
            (new / name).replace(folder / name)
    except BaseException:
        for name in (*names, *remove):
            if (new / name).exists():
                continue  # never moved
            if (old / name).exists():
                (old / name).replace(folder / name)
            elif name in names:
                (folder / name).unlink()
        raise


@contextlib.contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None
