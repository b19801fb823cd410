"""How much memory there is, and what may be spent on what."""

import contextlib
import os
from pathlib import Path

import jax
import psutil

from ..errors import InputError

VARIABLE, HOST_VARIABLE = "JAXARSW_MEMORY_GB", "JAXARSW_HOST_MEMORY_GB"
# A solve's vectors, sketches and Krylov bases, with its gradient's.
BYTES_PER_ROW = 12_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def platform() -> str:
    """Where work goes, such as "cpu". Unlike JAX's backend, it follows `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"] or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def capacity() -> float:
    """The bytes on one device. It is the total, so that choices do not vary from run to run."""
    return _stated(VARIABLE) or _on_device() or host_capacity()


def host_capacity() -> float:
    """The bytes that NumPy can use. Without a GPU they are the device's too."""
    stated = _stated(_host_variable())
    if stated:
        return stated
    limits = (Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).is_file())
    physical = psutil.virtual_memory().total
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def _on_device() -> float | None:
    return (jax.local_devices(backend=platform())[0].memory_stats() or {}).get("bytes_limit")


def _host_variable() -> str:
    return HOST_VARIABLE if HOST_VARIABLE in os.environ or _on_device() else VARIABLE


def _stated(variable: str) -> float | None:
    setting = os.environ.get(variable)
    if setting is None:
        return None
    with contextlib.suppress(ValueError):
        gigabytes = float(setting)
        if gigabytes > 0:
            return 1e9 * gigabytes
    raise InputError(f"{variable} is {setting!r}, but must be a positive number of gigabytes.")


def can_hold(matrix_bytes: float) -> bool:
    """Whether a matrix may be copied to the device, leaving room for a second and for kernels."""
    return matrix_bytes <= capacity() / 4


def kernel_budget() -> float:
    return capacity() / 3


def require(needed: float, job: str, fix: str) -> None:
    """Refuse work that the device cannot hold."""
    _refuse_beyond(capacity(), VARIABLE, needed, job, fix)


def require_on_host(needed: float, job: str, fix: str) -> None:
    """Refuse work in NumPy or pandas, such as reading and routing, that the host cannot hold."""
    _refuse_beyond(host_capacity(), _host_variable(), needed, job, fix)


def _refuse_beyond(limit: float, variable: str, needed: float, job: str, fix: str) -> None:
    if needed > limit:
        raise InputError(
            f"{job} needs about {needed / 1e9:,.3g} GB, but there are {limit / 1e9:,.3g} GB. "
            f"{fix} If there is more memory, set {variable}."
        )
