"""JAX's persistent cache, pointed at our folder only while one of our programs compiles.

JAX finds a program by its lowered code, its options and the processor, so none is ever stale.
"""

import contextlib
import hashlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jaxtyping import PyTree

from ...errors import InputError
from .folder import OURS, Folder

FOLDER, SIZE = "JAXARSW_CACHE", "JAXARSW_CACHE_GB"
_GIGABYTES = 1.0
_OFF = ("", "0", "off", "false", "no", "none")
_SETTINGS = {
    "jax_enable_compilation_cache": True,
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_min_entry_size_bytes": 0,
    "jax_persistent_cache_enable_xla_caches": None,
    "jax_compilation_cache_max_size": -1,  # JAX's own limit fails after an interrupted write
    "jax_raise_persistent_cache_errors": False,
    "jax_traceback_in_locations_limit": 0,  # or programs would name the user's files and functions
}

_folder: Folder | None = None
_lock, _compiling = threading.Lock(), 0
_users_settings: dict[str, object] = {}


def current() -> Folder | None:
    return _folder


def use(folder: Folder | None) -> None:
    """Keep this package's programs here from now on."""
    global _folder
    _folder = folder


def kept(
    function: Callable[..., PyTree], arguments: Sequence[PyTree], **how: Any
) -> Callable[..., PyTree]:
    """`jax.jit(function, **how)`, compiled for such arguments or loaded from an earlier run.

    The function must hold no user's data or code. Whatever is wrong with the folder costs a
    compilation at worst.
    """
    folder = _folder  # another thread may change it
    if folder is None:
        return jax.jit(function, **how)

    def named(*given: PyTree) -> PyTree:
        return function(*given)

    # Few files then share the name, so few are checked.
    about = repr(([jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)], how))
    digest = hashlib.sha256(about.encode()).hexdigest()[:12]
    named.__name__ = name = f"{OURS}{function.__name__.strip('_<>')}_{digest}"
    jitted = jax.jit(named, **how)
    traced = jitted.trace(*arguments)
    if folder.check(name):
        warnings.filterwarnings("ignore", f"Error .* compilation cache entry for 'jit_{OURS}")
        with _pointed_at(folder):
            traced.lower().compile()  # which `jitted` remembers
        folder.seal(name)
    return jitted


@contextlib.contextmanager
def _pointed_at(folder: Folder) -> Iterator[None]:
    """JAX has these settings only for the whole process, so the last thread out restores them."""
    global _compiling, _users_settings
    with _lock:
        if not _compiling:
            _users_settings = _switch(_SETTINGS | {"jax_compilation_cache_dir": str(folder.path)})
        _compiling += 1
    try:
        yield
    finally:
        with _lock:
            _compiling -= 1
            if not _compiling:
                _switch(_users_settings)
        folder.drop_strangers()


def _switch(settings: dict[str, object]) -> dict[str, object]:
    before = {name: setting(name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
    return before


def chosen(folder: str | os.PathLike[str] | None = None) -> Folder | None:
    """This folder, or else the one that the environment asks for."""
    size = os.environ.get(SIZE, str(_GIGABYTES))
    try:
        gigabytes = float(size)
    except ValueError:
        gigabytes = -1
    if not gigabytes >= 0:
        raise InputError(f"{SIZE} is {size!r}, but must be a number of gigabytes.")
    if folder is None:
        folder = os.environ.get(FOLDER)
        if not setting("jax_enable_compilation_cache"):
            return None
    if isinstance(folder, str) and folder.strip().casefold() in _OFF:
        return None
    try:
        return Folder(Path(folder or _usual_folder()).expanduser().absolute(), 1e9 * gigabytes)
    except (RuntimeError, OSError):  # there is no home folder, or no working one
        return None


def setting(name: str) -> Any:
    return getattr(jax.config, name)


def _usual_folder() -> Path:
    own = setting("jax_compilation_cache_dir")
    if own and "://" not in own:
        return Path(own, "jaxarsw")
    stated = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if stated:
        return Path(stated, "jaxarsw")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxarsw"
