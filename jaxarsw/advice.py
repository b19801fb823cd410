"""How a message names an option: as a flag, a study file's key or an argument, to suit the caller.

Code names an option as Python does, and calls `option` when it makes the message.
"""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import NamedTuple


class _Caller(NamedTuple):
    flags: Mapping[str, Sequence[str]] | None = None  # each option's flag, and any that undoes it
    keys: Collection[str] | None = None
    renamed: Mapping[str, str | None] = {}
    remark: str = ""


_PYTHON = _Caller()
_caller = ContextVar("caller", default=_PYTHON)


def option(name: str, value: object = ...) -> str:
    """What the caller would write to set this option, perhaps to this value."""
    caller = _caller.get()
    is_shared = not name.startswith("new_")  # those are for the new times alone
    return _spelt(caller, caller.renamed.get(name) or name, value) + caller.remark * is_shared


def _spelt(caller: _Caller, name: str, value: object) -> str:
    if caller.flags and name in caller.flags and name not in (caller.keys or ()):
        return _as_flag(caller.flags[name], value)
    name, _, key = name.partition(".")
    value = {key: value} if key else value
    if value is ...:
        return name
    return f"{name}={_in_python(value)}" if caller.keys is None else f"{name} = {_in_toml(value)}"


def offers(name: str) -> bool:
    """Whether the caller has this option, and it reaches the file that is being read."""
    caller = _caller.get()
    own = caller.renamed.get(name, name)
    if own is None:
        return False
    if caller.flags is None and caller.keys is None:
        return True
    return own in (caller.flags or ()) or own in (caller.keys or ())


def worded(*, python: str, command: str) -> str:
    """For advice that is not an option, such as another function or command."""
    return python if _caller.get().flags is None else command


def with_flags(flags: Mapping[str, Sequence[str]]) -> contextlib.AbstractContextManager[None]:
    """While a command runs."""
    return _called_by(_Caller(flags))


def with_keys(keys: Collection[str]) -> contextlib.AbstractContextManager[None]:
    """While the part of a study file with these keys is used."""
    return _called_by(_caller.get()._replace(keys=keys))


def renamed(**names: str | None) -> contextlib.AbstractContextManager[None]:
    """While these options go by other names, or by None if they do not reach this file.

    The name "table.key" is a key of an option that is a table.
    """
    caller = _caller.get()
    own = {name: other and caller.renamed.get(other, other) for name, other in names.items()}
    return _called_by(caller._replace(renamed={**caller.renamed, **own}))


def shared_with(name: str) -> contextlib.AbstractContextManager[None]:
    """While a file is read whose options are also those of another."""
    return _called_by(_caller.get()._replace(remark=f" (which holds for {name} too)"))


@contextlib.contextmanager
def _called_by(caller: _Caller) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def _as_flag(flags: Sequence[str], value: object) -> str:
    if value is ... or isinstance(value, bool):
        return flags[-1] if value is False else flags[0]
    words = [f"{k}={v}" for k, v in value.items()] if isinstance(value, Mapping) else [str(value)]
    return " ".join(f'{flags[0]} "{w}"' if " " in w else f"{flags[0]} {w}" for w in words)


def _in_python(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{key}": {_in_python(v)}' for key, v in value.items()) + "}"
    return str(value) if isinstance(value, bool) else _in_toml(value)


def _in_toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_in_toml(v)}" for key, v in value.items()) + " }"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return "..." if value is ... else str(value).lower()
