"""What users can call: functions, classes, the results that they return, and commands."""

import dataclasses
import inspect
import typing

import typer

import jaxarsw
from jaxarsw.cli.main import app

NAMESPACES = (jaxarsw, jaxarsw.model_2010, jaxarsw.landuse, jaxarsw.trade, jaxarsw.migration)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jaxarsw")


def exported():
    return {
        f"{space.__name__}.{name}": getattr(space, name)
        for space in NAMESPACES
        for name in space.__all__
    }


def _classes_in(hint):
    own = [hint] if inspect.isclass(hint) and is_ours(hint) else []
    return own + [found for part in typing.get_args(hint) for found in _classes_in(part)]


def classes():
    """Exported classes by their names, and other results by the call that returns them."""
    public = exported()
    found = {path: thing for path, thing in public.items() if inspect.isclass(thing)}
    importable = set(found.values())
    for path, thing in public.items():
        if inspect.isfunction(thing):
            returned = _classes_in(typing.get_type_hints(thing).get("return"))
            found |= {f"{path}()": cls for cls in returned if cls not in importable}
    return found


def members(cls):
    """The public fields, properties and methods that jaxarsw defines, inherited ones included."""
    names = {name for owner in cls.__mro__ if is_ours(owner) for name in vars(owner)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def callables():
    """Every public function, constructor and method, by its path."""
    found = {
        path: thing
        for path, thing in exported().items()
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception))
    }
    for path, cls in classes().items():
        for name in members(cls):
            if inspect.isroutine(member := getattr(cls, name, None)) and callable(member):
                found[f"{path}.{name}"] = member
    return found


def parameters(call):
    signature = inspect.signature(call.__init__ if inspect.isclass(call) else call)
    return [p for p in signature.parameters.values() if p.name not in ("self", "cls")]


def commands(command=None, path="jaxarsw"):
    command = command or typer.main.get_command(app)
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")
