"""The folder in which JAX keeps our programs: private, limited in size, and free of damage.

JAX would run whatever it finds there. It writes no file atomically and replaces none, and some of
its formats have no checksum. So each program gets one, in a file beside it.
"""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

OURS = "jaxarsw_"  # how the names of our programs begin


class Folder:
    """At most `limit` bytes of programs. Those that were used longest ago go first."""

    def __init__(self, parent: Path, limit: float) -> None:
        self.path, self.limit = parent / "programs-2", limit
        self.earlier = parent / "programs-1"  # never read, but it may hold users' data

    def obstacle(self) -> str | None:
        """Why it cannot be used, if that is so. It makes the folder."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(self.path.stat()):
                return "it belongs to another user, or others may write to it"
        except OSError as error:
            return f"it cannot be made ({error.strerror})"
        return None

    def check(self, name: str) -> bool:
        """Delete the damaged programs of this name, and say whether JAX may now look for it."""
        if self.obstacle():
            return False
        try:
            for path in self._named(name):
                if not _is_sound(path):
                    _delete(path)
        except OSError:
            return False
        return True

    def seal(self, name: str) -> None:
        """Note that the programs of this name were used, and give the new ones their checksums."""
        with contextlib.suppress(OSError):
            for path in self._named(name):
                os.utime(path)
                if not _checksum(path).exists():
                    path.chmod(0o600)
                    _checksum(path).write_bytes(_digest(path))
                    self.shrink(self.limit)

    def drop_strangers(self) -> None:
        """Those that other threads compiled while JAX's settings, which all share, led here."""
        with contextlib.suppress(OSError):
            for path in self.path.glob("*-cache"):
                if not path.name.startswith(f"jit_{OURS}"):
                    _delete(path)

    def files(self) -> list[tuple[float, int, Path]]:
        """When each program was last used, its bytes and its file: the oldest first."""
        found = []
        for path in (*self.path.glob("*-cache"), *self.earlier.glob("*.program")):
            with contextlib.suppress(OSError):  # another run may have just removed it
                about = path.lstat()
                found.append((about.st_mtime, about.st_size, path))
        return sorted(found)

    def shrink(self, size: float) -> None:
        files = self.files()
        used = sum(length for _, length, _ in files)
        for _, length, path in files:
            if used <= size:
                break
            with contextlib.suppress(OSError):
                _delete(path)
                used -= length

    def _named(self, name: str) -> list[Path]:
        return list(self.path.glob(f"jit_{name}-*-cache"))


def _checksum(path: Path) -> Path:
    return path.with_suffix(".sha256")


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.name.encode() + path.read_bytes()).digest()


def _is_sound(path: Path) -> bool:
    try:
        about = path.lstat()
        is_plain = stat.S_ISREG(about.st_mode) and _is_private(about)
        return is_plain and _checksum(path).read_bytes() == _digest(path)
    except OSError:
        return False


def _delete(path: Path) -> None:
    path.unlink(missing_ok=True)
    _checksum(path).unlink(missing_ok=True)


def _is_private(about: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows, a user's own folders are private by default
        return True
    return about.st_uid == os.geteuid() and not about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
