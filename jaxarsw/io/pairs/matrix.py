"""A matrix as a file holds it, put into the order of the blocks."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, Protocol, TypeAlias

import numpy as np

from ...advice import option
from ...errors import InputError, notice
from ...numerics import memory
from ...numerics.arrays import aligned_empty
from ...numerics.kernels.costs import HostMatrix
from ..tables.ids import match_ids, require_all
from .options import TimeOptions

Progress: TypeAlias = Callable[[str], None] | None

STRIP = 256  # rows handled at once, so that nothing but the result is as large as the matrix
# The result, a mask of the pairs seen, and room for the pieces being read.
_BYTES_PER_PAIR = 10

SMALLEST_BYTES = 2**26

_stack: ContextVar[contextlib.ExitStack | None] = ContextVar("in_place", default=None)


class Rows(Protocol):
    """An array, or a dataset or table that is read a slice at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class Waypoints(NamedTuple):
    """`places` are in metres, east as the real part. Either is NaN where the reply does not say."""

    places: np.ndarray
    moved: np.ndarray  # metres from the point that was asked for


@dataclass(frozen=True)
class Matrix:
    """`values` are the file's rows or, if `by_column`, its columns."""

    source: str
    values: Rows
    rows: list[str] | None = None
    columns: list[str] | None = None
    by_column: bool = False
    unit: str | None = None  # if the format fixes one
    missing: float | None = None  # a code that the file itself declares
    waypoints: Waypoints | None = None  # if a router lists them
    is_ours: bool = False  # whether it says that this package wrote it

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[:: -1 if self.by_column else 1])


def require_room(size: int, source: str) -> None:
    memory.require_on_host(
        _BYTES_PER_PAIR * size**2,
        f"{source}: reading a matrix of {size:,} blocks",
        "Merge blocks, or give a .npy file of one-way minutes in the order of the blocks, with a "
        "diagonal and with inf for unreachable pairs: that is streamed from the disk.",
    )


def strips(values: Rows) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, values.shape[0], STRIP):
        rows = slice(start, start + STRIP)
        if isinstance(values, np.memmap):
            yield rows, HostMatrix(values).read(start, STRIP)
        else:
            yield rows, values[rows]


def as_stored(*codes: float | str | None) -> list[float]:
    """These codes, and what 32-bit floats make of them."""
    given = [float(code) for code in codes if code not in (None, "none")]
    with np.errstate(over="ignore"):
        return sorted({*given, *filter(np.isfinite, np.array(given, np.float32).tolist())})


def negative(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    below = values < 0
    return below & ~np.isin(values, codes) if below.any() else below


def arrange(
    matrix: Matrix, ids: Sequence[str], options: TimeOptions, progress: Progress = None
) -> np.ndarray:
    """A matrix that may be changed, with homes in rows and both sides in the order of `ids`."""
    require_room(len(ids), matrix.source)
    first, second = positions(matrix, ids)[:: -1 if matrix.by_column else 1]
    order = np.argsort(second) if (np.diff(second) < 0).any() else None
    codes = as_stored(options.unreachable, matrix.missing)
    is_as_wanted = matrix.rows is None and order is None and matrix.by_column == options.is_turned
    mapped = in_place(matrix.values) if is_as_wanted and not options.converts else None
    result = aligned_empty(matrix.shape) if mapped is None else mapped
    for rows, strip in strips(matrix.values if mapped is None else mapped):
        if progress and mapped is None and rows.start and not rows.start % (16 * STRIP):
            progress(f"{matrix.source}: {rows.start / len(ids):.0%} read")
        strip = strip if order is None else np.take(strip, order, axis=1)
        if not strip.min() >= 0 and negative(strip, codes).any():
            at, other = np.argwhere(negative(strip, codes))[0]
            row, column = (ids[first[rows][at]], ids[other])[:: -1 if matrix.by_column else 1]
            raise InputError(
                f"{matrix.source}, row of block {row}, column of block {column}: "
                f"{strip[at, other]:g} is negative. If it marks a pair with no connection, give it "
                f"as the option {option('unreachable')}."
            )
        if mapped is None:
            result[first[rows]] = strip
    if matrix.by_column != options.is_turned:
        _transpose(result)
    return result


def positions(matrix: Matrix, ids: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The block of each of the file's rows, and of each of its columns."""
    source, found = matrix.source, {}
    for side, names in (("column", matrix.columns), ("row", matrix.rows)):
        if names is not None:
            found[side] = match_ids(names, ids, source)
            require_all(found[side], ids, source, side)
    if matrix.shape != (len(ids), len(ids)):
        raise InputError(
            f"{source} has {matrix.shape[0]:,} rows and {matrix.shape[1]:,} columns, but needs one "
            f"of each for each of the {len(ids):,} blocks."
        )
    if not found:
        notice(f"{source} has no ids: its rows and columns are taken in the order of the blocks.")
    elif len(found) == 1:
        notice(f"{source} has ids on one side only: rows and columns are taken in the same order.")
    either = next(iter(found.values()), np.arange(len(ids)))
    return found.get("row", either), found.get("column", either)


def _transpose(square: np.ndarray) -> None:
    """In place, by tiles that fit the cache."""
    for top in range(0, len(square), STRIP):
        for left in range(top, len(square), STRIP):
            rows, columns = slice(top, top + STRIP), slice(left, left + STRIP)
            tile = square[rows, columns].T.copy()
            square[rows, columns] = square[columns, rows].T
            square[columns, rows] = tile


@contextlib.contextmanager
def files_in_place(is_wanted: bool = True) -> Iterator[None]:
    """For work that keeps no travel times beyond this block. It fails if a file changes."""
    with contextlib.ExitStack() as stack:
        stack.callback(_stack.reset, _stack.set(stack if is_wanted else None))
        yield


def in_place(values: Rows) -> np.ndarray | None:
    """The matrix of a whole mapped file, if it may serve. What is written to it stays in memory."""
    stack = _stack.get()
    if stack is None or not isinstance(values, np.memmap):
        return None
    if values.nbytes < SMALLEST_BYTES or values.dtype != np.float64:
        return None
    file = stack.enter_context(_unchanging(Path(str(values.filename))))
    return np.asarray(np.memmap(file, np.float64, "c", values.offset, values.shape))


@contextlib.contextmanager
def _unchanging(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        written = os.fstat(file.fileno()).st_mtime_ns
        try:
            yield file
        finally:  # the change would also explain any other failure
            if os.fstat(file.fileno()).st_mtime_ns != written:
                raise InputError(f"{path} changed while it was in use. Run the command again.")
