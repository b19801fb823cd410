"""Where compiled programs are kept, and what else beside their arguments they depend on."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from ...errors import InputError
from . import IMPORTED
from .store import Store

FOLDER, SIZE = "JAXARSW_CACHE", "JAXARSW_CACHE_GB"
_GIGABYTES = 1.0
_OFF = ("", "0", "off", "false", "no", "none")

_store: Store | None = None
_thread = threading.local()


def current() -> Store | None:
    return _store


def use(store: Store | None) -> None:
    """Keep this package's programs here from now on, and all the others that JAX compiles."""
    global _store
    if store is None and _store is None:
        return
    _store = store
    # JAX's own files are not written atomically, and a damaged one is never replaced. It has no
    # public way to take another store. If this one closes, only this package's programs are kept.
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        compilation_cache.reset_cache()
        if store is not None and {"_cache", "_cache_initialized"} <= vars(compilation_cache).keys():
            vars(compilation_cache).update(_cache=_ForJax(store), _cache_initialized=True)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class _ForJax:
    def __init__(self, store: Store) -> None:
        self.store, self._path = store, store.folder

    def get(self, key: str) -> bytes | None:
        return None if getattr(_thread, "afresh", False) else self.store.get(machine() + key)

    def put(self, key: str, value: bytes) -> None:
        if not getattr(_thread, "afresh", False):
            self.store.put(machine() + key, value)


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Compile without JAX's cache. A program from there loses its code when it is saved again."""
    _thread.afresh = True
    try:
        yield
    finally:
        _thread.afresh = False


def chosen(folder: str | os.PathLike[str] | None = None) -> Store | None:
    """The store in this folder, or else the one that the environment asks for."""
    setting = os.environ.get(SIZE, str(_GIGABYTES))
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = -1
    if not gigabytes >= 0:
        raise InputError(f"{SIZE} is {setting!r}, but must be a number of gigabytes.")
    if folder is None:
        folder = os.environ.get(FOLDER)
        if not _setting("jax_enable_compilation_cache"):
            return None
    if isinstance(folder, str) and folder.strip().casefold() in _OFF:
        return None
    try:
        return Store(Path(folder or _usual_folder()).expanduser().absolute(), 1e9 * gigabytes)
    except (RuntimeError, OSError):  # there is no home folder, or no working one
        return None


def _setting(name: str) -> Any:
    return getattr(jax.config, name)


def _usual_folder() -> Path:
    own = _setting("jax_compilation_cache_dir")
    if own and "://" not in own:
        return Path(own, "jaxarsw")
    if stated := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(stated, "jaxarsw")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxarsw"


@functools.cache
def machine() -> str:
    """Code is compiled for one kind of processor, and a home folder may be shared by several."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
    except OSError:
        lines = []
    kept = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    device = jax.local_devices()[0]
    about = (platform.machine(), kept or platform.node(), device.device_kind)
    return hashlib.sha256(repr((*about, device.client.platform_version)).encode()).hexdigest()


@functools.cache
def fingerprint() -> str:
    """Of all the code that tracing and compiling would run."""
    versions = [library.__version__ for library in (jax, jaxlib, equinox, np)]
    digest = hashlib.sha256(repr((versions, machine(), os.environ.get("XLA_FLAGS"))).encode())
    # These two are traced by some programs, and importing them to ask would be slow.
    installed = Path(equinox.__file__).parents[1]
    for library in ("optimistix", "lineax", "optax"):
        digest.update(repr(sorted(p.name for p in installed.glob(f"{library}-*"))).encode())
    for path in _sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()


def is_unchanged() -> bool:
    """False once the package has been edited or upgraded under this process's feet."""
    try:
        return all(path.stat().st_ctime < IMPORTED for path in _sources())
    except OSError:
        return False


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[2].rglob("*.py"))
