"""A folder of compiled programs. Whatever is wrong with it costs a compilation at worst.

It holds executable code, so only files that the user alone can write are read. Each file is the
SHA-256 of its key and content, and then the content.
"""

import contextlib
import hashlib
import os
import secrets
import stat
from pathlib import Path

FORMAT = 1
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size


class Store:
    """Bytes by key, in at most `limit` bytes. Those that were used longest ago go first."""

    def __init__(self, parent: Path, limit: float) -> None:
        self.folder, self.limit = parent / f"programs-{FORMAT}", limit
        self._used: float | None = None
        self._changed: int | None = None  # when this process last changed the folder

    def get(self, key: str) -> bytes | None:
        path = self._file(key)
        try:
            if not (_is_private(self.folder.stat()) and stat.S_ISREG(path.lstat().st_mode)):
                return None
            with path.open("rb") as file:
                if not _is_private(about := os.fstat(file.fileno())) or about.st_size > self.limit:
                    return None
                digest, content = file.read(_DIGEST), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content if digest == _digest(key, content) else None

    def put(self, key: str, content: bytes) -> None:
        if len(content) + _DIGEST > self.limit or self.obstacle():
            return
        with contextlib.suppress(OSError):
            self._make_room(len(content) + _DIGEST)
            # Renaming is atomic, so another run sees the whole file or none.
            # On Windows `tempfile` would retry an unwritable folder for ever.
            partial = self.folder / f"partial-{secrets.token_hex(8)}{_SUFFIX}"
            partial.touch(0o600, exist_ok=False)
            try:
                partial.write_bytes(_digest(key, content) + content)
                partial.replace(self._file(key))
            finally:
                partial.unlink(missing_ok=True)
            self._changed = self.folder.stat().st_mtime_ns

    def obstacle(self) -> str | None:
        """Why nothing can be kept here, if that is so. It makes the folder."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(self.folder.stat()):
                return "it belongs to another user, or others may write to it"
        except OSError as error:
            return f"it cannot be made ({error.strerror})"
        return None if os.access(self.folder, os.W_OK) else "it is read-only"

    def files(self) -> list[tuple[float, int, Path]]:
        """When each program was last used, its bytes and its file: the oldest first."""
        found = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another run may have just removed it
                found.append(((about := path.lstat()).st_mtime, about.st_size, path))
        return sorted(found)

    def shrink(self, size: float) -> None:
        files = self.files()
        self._used = sum(length for _, length, _ in files)
        for _, length, path in files:
            if self._used <= size:
                break
            with contextlib.suppress(OSError):
                path.unlink()
                self._used -= length

    def _make_room(self, needed: int) -> None:
        if self.folder.stat().st_mtime_ns != self._changed:
            self._used = None  # another run has written here
        if self._used is None or self._used + needed > self.limit:
            self.shrink(self.limit - needed)
        self._used = (self._used or 0) + needed

    def _file(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + b"\0" + content).digest()


def _is_private(about: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows, a user's own folders are private by default
        return True
    return about.st_uid == os.geteuid() and not about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
