"""Tell this package's programs from those that hold a user's code, and so perhaps their data.

Arrays are a program's arguments, and leave only their shapes in it. All else may be built in.
"""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, str, jax.sharding.Mesh)
_HOMES = (__name__.partition(".")[0], "builtins", "numpy", "jax")


def is_ours(value: Any) -> bool:
    """Whether it is made of plain settings, and of our own classes and functions."""
    if type(value) in _PLAIN or isinstance(value, np.dtype):
        return True
    # A name must lead back to what has it, unlike a closure's. Equinox may set a placeholder.
    if isinstance(getattr(value, "__qualname__", None), str):
        module = str(getattr(value, "__module__", ""))
        named = getattr(sys.modules.get(module), value.__qualname__, None)
        return module.partition(".")[0] in _HOMES and named is value
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    else:
        return False
    return is_ours(type(value)) and all(map(is_ours, parts))
