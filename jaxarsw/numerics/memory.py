"""How much memory there is, and what may be spent on what."""

import os
from pathlib import Path

import jax

from ..errors import InputError

VARIABLE = "JAXARSW_MEMORY_GB"
# A solve's vectors, sketches and Krylov bases, with its gradient's.
BYTES_PER_ROW = 12_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> float:
    """The bytes on one device. It is the total, so that choices do not vary from run to run."""
    if (setting := os.environ.get(VARIABLE)) is not None:
        try:
            if (gigabytes := float(setting)) > 0:
                return 1e9 * gigabytes
        except ValueError:
            pass
        raise InputError(f"{VARIABLE} is {setting!r}, but must be a positive number of gigabytes.")
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return 16e9  # Windows does not say.
    stated = (Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).is_file())
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(int(limit) for limit in stated if limit.isdigit())])


def can_hold(matrix_bytes: float) -> bool:
    """Whether a matrix may be copied to the device, leaving room for a second and for kernels."""
    return matrix_bytes <= capacity() / 4


def kernel_budget() -> float:
    return capacity() / 3


def require(needed: float, job: str, fix: str) -> None:
    if needed > capacity():
        raise InputError(
            f"{job} needs about {needed / 1e9:,.3g} GB, but there are {capacity() / 1e9:,.3g} GB. "
            f"{fix} If there is more memory, set {VARIABLE}."
        )
