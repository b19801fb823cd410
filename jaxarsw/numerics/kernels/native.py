"""Find the libraries that `pip install` built from the folder `cpp`, and call them."""

import ctypes
import functools
import hashlib
import importlib.util
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .costs import Costs, Lazy, Sharded

SOURCE = Path(__file__).parent / "cpp"
VARIABLE = "JAXARSW_NATIVE"
BUILDS = ("baseline", "avx2", "avx512")


class Library(NamedTuple):
    """The library that this process uses."""

    name: str | None  # its instructions and the digest of its source, or None if there is none
    about: str


@functools.cache
def library() -> Library:
    """The quickest that this processor can run. Lowering asks, so it precedes any program."""
    if os.environ.get(VARIABLE) == "off":
        return Library(None, f"pure JAX, because {VARIABLE} is off")
    files = built()
    if not files:
        fix = "For more speed, reinstall it with a C++ compiler at hand"
        return Library(None, f"pure JAX, because no library was built from this source. {fix}")
    try:
        build = BUILDS[ctypes.CDLL(str(files["baseline"])).usable_builds() - 1]
        return Library(register(files[build]), f"native ({build})")
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return Library(None, f"pure JAX, because the native library cannot be loaded: {error}")


def built() -> dict[str, Path]:
    """The installed libraries that were built from exactly this source."""
    source = b"".join(path.read_bytes() for path in sorted(SOURCE.glob("[a-z]*.[ch]*")))
    digest = hashlib.sha256(source).hexdigest()[:16]
    package = importlib.util.find_spec("jaxarsw_native")
    folders = (package and package.submodule_search_locations) or []
    paths = ((build, Path(at, f"{build}-{digest}.so")) for at in folders for build in BUILDS)
    return {build: path for build, path in paths if path.is_file()}


def register(path: Path) -> str:
    """Tell XLA of a library's functions, under a name that no other library has."""
    jax.local_devices(backend="cpu")  # or a refusal would come later, and take the CPU with it
    code = ctypes.CDLL(str(path))
    for function in ("sweep", "nearest", "near_sum"):
        capsule = jax.ffi.pycapsule(getattr(code, function))
        jax.ffi.register_ffi_target(_target(function, path.stem), capsule, platform="cpu")
    return path.stem


def call(function: str, results: PyTree) -> Callable[..., PyTree]:
    """A function of the library, with results of these shapes."""
    return jax.ffi.ffi_call(_target(function, str(library().name)), results)


def slab_for(costs: Costs) -> int:
    """The entries for one call. A slab of a matrix would be a copy, so it gets the whole."""
    if isinstance(costs, Lazy) and not isinstance(costs, Sharded):
        return max(2**21, 32 * len(costs))
    return len(costs) ** 2


def as_floats(array: Array) -> Array:
    """The library reads floats of 32 or 64 bits, and nothing else."""
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _target(function: str, name: str) -> str:
    return f"jaxarsw_cpu_{function}_{name.replace('-', '_')}"
