"""What users can call: functions, classes, the results that they return, and commands.

Run as a script, it lists them for the jaxarsw on the path, one on each line. That is how
`tests/project/released.txt` was made, from the release.
"""

import dataclasses
import inspect
import re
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


def _parameter_word(position, parameter):
    """Such as `0:city` or `closure='closed'`. Only one that can be positional has a position."""
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "*" if parameter.kind is parameter.VAR_POSITIONAL else "**"
    word = parameter.name
    if parameter.kind is not parameter.KEYWORD_ONLY:
        word = f"{position}:{word}"
    if parameter.default is parameter.empty:
        return word + "!"
    default = repr(parameter.default)
    plain = isinstance(parameter.default, str | int | float | tuple | None)
    return word + "=" + (re.sub(r"\s", "", default) if plain else "...")


def _command_words(command):
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    words = [f"{at}:{p.name}{'!' * p.required}" for at, p in enumerate(arguments)]
    for option in (p for p in command.params if p not in arguments):
        words += [flag + "!" * option.required for flag in (*option.opts, *option.secondary_opts)]
    return words


def surface():
    """Lists of words, by what they describe. A word that ends in `!` is required."""
    found = {f"names {space.__name__}": sorted(space.__all__) for space in NAMESPACES}
    found |= {f"members {path}": members(cls) for path, cls in classes().items()}
    for path, call in callables().items():
        found[f"call {path}"] = [_parameter_word(*pair) for pair in enumerate(parameters(call))]
    return found | {f"command {path}": _command_words(command) for path, command in commands()}


if __name__ == "__main__":
    for subject, words in surface().items():
        print(subject, "|", *words)
