"""Work on a large .npy file where it lies. A copy takes longer than an inversion does."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError

SMALLEST_BYTES = 2**26

_stack: ContextVar[contextlib.ExitStack | None] = ContextVar("in_place", default=None)


@contextlib.contextmanager
def files_in_place(is_wanted: bool = True) -> Iterator[None]:
    """For work that keeps no travel times beyond this block. It fails if a file changes."""
    with contextlib.ExitStack() as stack:
        stack.callback(_stack.reset, _stack.set(stack if is_wanted else None))
        yield


def in_place(values: Any) -> np.ndarray | None:
    """The matrix of a whole mapped file, if it may serve. What is written to it stays in memory."""
    is_large_file = isinstance(values, np.memmap) and values.nbytes >= SMALLEST_BYTES
    if (stack := _stack.get()) is None or not is_large_file or values.dtype != np.float64:
        return None
    file = stack.enter_context(_unchanging(Path(values.filename)))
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
