"""The variables in a MATLAB file before version 7.3, which SciPy and mat-io load.

SciPy cannot list a file that holds an object, and both libraries crash the process on an element
of unknown type. So the tags are followed here first, as MathWorks' "MAT-File Format" lays them out.
"""

import functools
import io
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ....numerics import memory
from ..text import FilePath
from .objects import check_reference, decoded
from .variable import DECODED, NUMBERS, Variable

_HEADER = 128
_HEAD = 4096  # bytes of a variable, which are enough for its class, shape and name
_LARGE = 1 << 24
_MATRIX, _COMPRESSED = 14, 15
_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 16, 17
_CLASSES = dict.fromkeys(range(6, 16), NUMBERS) | {
    _CELL: "cell",
    _STRUCT: "struct",
    _OLD_OBJECT: "object",
    _CHAR: "char",
    _SPARSE: "sparse",
    _FUNCTION: "function_handle",
}
_UINT32, _COMPLEX = 13, 0x800


def list_variables(path: FilePath) -> dict[str, Variable]:
    file, variables = _File(Path(path)), {}
    for name, (start, kind, shape) in file.listing.items():
        if shape is None:
            load = functools.partial(file.load_object, name) if kind in DECODED else None
        elif kind in (NUMBERS, "char", "cell", "struct"):
            load = functools.partial(file.load, name, start, kind)
        else:
            load = None
        variables[name] = Variable(kind, shape, load) if load else Variable(kind, shape)
    return variables


class _Tags:
    """A walk through the elements of one variable."""

    def __init__(self, data: bytes | memoryview, order: bytes, at: int = 0) -> None:
        self.data, self.at, self.order = memoryview(data), at, "<" if order == b"IM" else ">"
        self.tag = struct.Struct(f"{self.order}II").unpack_from
        self.has_objects = False

    def element(self) -> memoryview:
        code, length = self.tag(self.data, self.at)
        start = self.at + 8
        if code >> 16:  # up to four bytes share the room of their tag
            code, length, start, self.at = code & 0xFFFF, code >> 16, start - 4, start
        else:
            self.at = start + length + -length % 8
        if code not in _TYPES:
            raise ValueError(f"it has an element of the unknown type {code}")
        return self.data[start : start + length]

    def integers(self) -> tuple[int, ...]:
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def text(self) -> str:
        return str(self.element(), "latin-1")

    def head(self) -> tuple[int, tuple[int, ...], str]:
        """The flags, whose last byte is the class, the shape and the name."""
        code, length = self.tag(self.data, self.at)
        if code != _MATRIX:
            raise ValueError(f"it has the type {code} where a variable should be")
        if not length:
            self.at += 8
            return 0, (), ""
        flags, self.at = self.tag(self.data, self.at + 16)[0], self.at + 24
        if flags & 0xFF == _OBJECT:
            return flags, (), self.text()
        if flags & 0xFF not in _CLASSES or not (shape := self.integers()):
            raise ValueError("a variable has no known class, or no shape")
        return flags, shape, self.text()

    def walk(self) -> memoryview | None:
        """Pass a variable with all that it holds. Returns its numbers, if it has any."""
        flags, shape, _ = self.head()
        kind, count = flags & 0xFF, math.prod(shape)
        # Even an empty variable takes memory along its other axes.
        if kind <= _CHAR and (claimed := max((count, *shape))) > max(len(self.data), _LARGE):
            raise ValueError(f"a variable claims {claimed:,} entries")
        if kind == _OBJECT:
            self.has_objects, _, _ = True, self.element(), self.element()
        elif kind in (_STRUCT, _OLD_OBJECT):
            if kind == _OLD_OBJECT:
                self.element()
            (width,) = self.integers()
            count *= len(self.element()) // width
        elif flags and kind not in (_CELL, _FUNCTION):
            parts = 1 + 2 * (kind == _SPARSE) + (kind != _CHAR and flags & _COMPLEX > 0)
            data = [self.element() for _ in range(parts)][-1]
            if kind == _UINT32:
                check_reference(np.frombuffer(data, f"{self.order}u4", len(data) // 4))
            return data
        for _ in range(1 if kind in (_OBJECT, _FUNCTION) else count if flags else 0):
            self.walk()
        return None


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.listing: dict[str, tuple[int, str, tuple[int, ...] | None]] = {}
        with path.open("rb") as file:
            self.header = file.read(_HEADER)
        self.order, start, size = self.header[-2:], _HEADER, path.stat().st_size
        while start < size:
            head, end = self._read(start, _HEAD)
            if end > size:
                raise ValueError("it is cut short")
            tags = _Tags(head, self.order)
            flags, shape, name = tags.head()
            if flags & 0xFF == _OBJECT:
                self.listing.setdefault(name, (start, [tags.text(), tags.text()][1], None))
            elif name:  # the variable without a name holds the content of the objects
                kind = _CLASSES[flags & 0xFF]
                kind = "complex" if kind == NUMBERS and flags & _COMPLEX else kind
                self.listing.setdefault(name, (start, kind, shape[:1] if kind == "char" else shape))
            start = end

    def _read(self, start: int, limit: int) -> tuple[bytes, int]:
        """Up to `limit` bytes of the variable at `start`, unpacked, and where the next begins."""
        with self.path.open("rb") as file:
            file.seek(start)
            code, length = _Tags(b"", self.order).tag(tag := file.read(8))
            data = file.read(min(length, 2 * limit))
        data = zlib.decompressobj().decompress(data, limit) if code == _COMPRESSED else tag + data
        return data, start + 8 + length

    def _length(self, start: int) -> int:
        return int(_Tags(b"", self.order).tag(self._read(start, _HEAD)[0])[1])

    def _whole(self, start: int, name: str) -> _Tags:
        length = self._length(start)
        fix = "Save it in a file of its own, or with -v7.3."
        memory.require_on_host(2 * length, f"{self.path}: reading {name}", fix)
        return _Tags(self._read(start, 2 * length + _HEAD)[0], self.order)

    def load(self, name: str, start: int, kind: str) -> Any:
        from scipy.io import loadmat

        is_large = kind == NUMBERS and self._length(start) > _LARGE
        tags = _Tags(self._read(start, _HEAD)[0], self.order) if is_large else None
        tags = tags or self._whole(start, name)
        tags.walk()
        if tags.has_objects and (found := decoded(lambda: self._with_objects([name]))):
            return found.get(name)
        copy = None if is_large else io.BytesIO(self.header + tags.data)
        del tags
        with copy or self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                return loadmat(file, variable_names=[name])[name]
            except TypeError:  # SciPy's, for letters such as emoji
                if kind == NUMBERS:
                    raise
        return (decoded(lambda: self._with_objects([name])) or {}).get(name)

    def load_object(self, name: str) -> Any:
        return self._objects.get(name)

    @functools.cached_property
    def _objects(self) -> dict[str, Any]:
        """All at once, since their content is stored as one."""
        found = {name: at for name, (at, kind, _) in self.listing.items() if kind in DECODED}
        for name, start in found.items():
            self._whole(start, name).walk()
        return decoded(lambda: self._with_objects(list(found))) or {}

    def _with_objects(self, names: list[str]) -> dict[str, Any]:
        from matio import load_from_mat

        (start,) = struct.unpack("<Q" if self.order == b"IM" else ">Q", self.header[116:124])
        if self.header[116:124].strip(b" \0"):
            if (content := self._whole(start, "its strings and tables").walk()) is None:
                return {}
            _Tags(content, bytes(content[2:4]), 8).walk()
        return load_from_mat(str(self.path), variable_names=names, spmatrix=False)
