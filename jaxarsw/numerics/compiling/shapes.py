"""Describe the structure of a pytree in JSON, so that a kept program needs no tracing.

Only containers, plain values and this package's own classes can be described. Their code is known
from the package's fingerprint, and the code of anything else is not.
"""

import dataclasses
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import jax

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES = {"tuple": tuple, "list": list}


class ForeignError(Exception):
    """The tree holds something that cannot be described."""


class _Leaf:
    """Stands for an array."""


def describe(structure: jax.tree_util.PyTreeDef) -> Any:
    return _encode(structure.unflatten([_Leaf() for _ in range(structure.num_leaves)]))


def structure_of(description: Any) -> jax.tree_util.PyTreeDef:
    return jax.tree.structure(_decode(description))


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is _Leaf:
        return []
    if kind in _SEQUENCES.values():
        return [kind.__name__, *map(_encode, value)]
    if kind is dict:
        return ["dict", *([_encode(key), _encode(item)] for key, item in value.items())]
    if callable(value) and hasattr(value, "__qualname__"):  # a function or a class
        return ["named", _name(value)]
    if isinstance(value, tuple):
        return ["own tuple", _name(kind), *map(_encode, value)]
    if dataclasses.is_dataclass(kind):
        return ["own record", _name(kind), _encode(dict(_fields(value)))]
    raise ForeignError(kind)


def _fields(record: Any) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(record):
        yield field.name, getattr(record, field.name)


def _name(thing: Any) -> str:
    module, name = getattr(thing, "__module__", ""), thing.__qualname__
    is_ours = str(module).partition(".")[0] == _PACKAGE
    if not is_ours or getattr(sys.modules.get(module), name, None) is not thing:
        raise ForeignError(thing)
    return f"{module}:{name}"


def _named(path: str) -> Any:
    module, _, name = path.partition(":")
    if module.partition(".")[0] != _PACKAGE:
        raise ForeignError(path)
    found = getattr(import_module(module), name)
    if _name(found) != path:
        raise ForeignError(path)
    return found


def _decode(coded: Any) -> Any:
    if not isinstance(coded, list):
        return coded
    if not coded:
        return _Leaf()
    tag, *parts = coded
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(_decode, parts))
    if tag == "dict":
        return {_decode(key): _decode(item) for key, item in parts}
    named = _named(parts[0])
    if tag == "named":
        return named
    # No constructor is run, so a description makes data and nothing else.
    if tag == "own tuple":
        return tuple.__new__(named, map(_decode, parts[1:]))
    record = object.__new__(named)
    for name, value in _decode(parts[1]).items():
        object.__setattr__(record, name, value)
    return record
