"""Everything public explains itself to `help`, and has real types."""

import dataclasses
import functools
import inspect
import re

import public_names
import pytest

from jaxarsw.numerics.kernels.costs import Lazy

# What `computed_times` and `sharded_times` return. Users only pass it on, and solvers call it.
OPAQUE = (Lazy,)
# What the docstring of a class calls the list of its arguments.
ARGUMENT_SECTIONS = ("Args", "Attributes")


def section(docstring, *titles):
    """The text under the given headings of a Google-style docstring."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?: +.*\n|\n)+)"
    return "".join(re.findall(pattern, (docstring or "") + "\n", flags=re.MULTILINE))


def own_docstring(thing):
    """None where the docstring was made by `dataclass` or comes from another library's class."""
    if not inspect.isclass(thing):
        return inspect.getdoc(thing)
    text = vars(thing).get("__doc__")
    return inspect.cleandoc(text) if text and not text.startswith(f"{thing.__name__}(") else None


def parameters(call):
    if inspect.isclass(call) and (call.__new__, call.__init__) == (object.__new__, object.__init__):
        return []
    is_tuple = inspect.isclass(call) and issubclass(call, tuple)
    found = public_names.parameters(call.__new__ if is_tuple else call)
    return [parameter for parameter in found if not parameter.name.startswith("_")]


def unexplained_arguments(call):
    if inspect.isclass(call):  # a field may be explained in the class that it is inherited from
        owners = [owner for owner in call.__mro__ if public_names.is_ours(owner)]
        texts = [own_docstring(owner) for owner in owners] + [inspect.getdoc(call.__init__)]
    else:
        texts = [own_docstring(call)]
    lines = "".join(section(text, *ARGUMENT_SECTIONS) for text in texts)
    explained = re.findall(r"^ {4}\*{0,2}(\w+): +\S", lines, flags=re.MULTILINE)
    return [parameter.name for parameter in parameters(call) if parameter.name not in explained]


def vague_types(call):
    """The arguments, and "return", that have no type or accept anything.

    `**changes` and the like are left out, since they stand for arguments of several types.
    """
    hints = {p.name: p.annotation for p in parameters(call) if p.kind is not p.VAR_KEYWORD}
    if not inspect.isclass(call):
        hints["return"] = inspect.signature(call).return_annotation
    anything = re.compile(
        r"(^|\| )(typing\.)?Any($| \|)|Optional\[(typing\.)?Any\]|inspect\._empty"
    )
    return [name for name, hint in hints.items() if anything.search(str(hint))]


def public_classes():
    """The exported classes, the results that calls return, and those exported for type hints."""
    for_hints = {
        f"{space.__name__}.{name}": thing
        for space in public_names.NAMESPACES
        for name, thing in inspect.getmembers(space)
        if inspect.isclass(thing) and public_names.is_ours(thing)
    }
    found = public_names.classes() | for_hints
    return {cls: path for path, cls in found.items() if cls not in OPAQUE}


@functools.cache
def public():
    """Every public function, class, method and property, each under one of its paths."""
    found = {
        thing: path for path, thing in public_names.exported().items() if inspect.isfunction(thing)
    }
    for cls, path in public_classes().items():
        found[cls] = path
        for name in public_names.members(cls):
            member = inspect.getattr_static(cls, name, None)
            if isinstance(member, property | functools.cached_property):
                found[member] = f"{path}.{name}"
            elif inspect.isroutine(member) and name not in field_names(cls):
                found[getattr(cls, name)] = f"{path}.{name}"
    return {path: thing for thing, path in found.items()}


def field_names(cls):
    return (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )


def calls():
    """The functions, the methods, and the constructors that jaxarsw defines."""
    return {
        path: thing
        for path, thing in public().items()
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception))
    }


def test_everything_public_has_a_docstring():
    assert len(public()) > 200
    assert [path for path, thing in public().items() if not own_docstring(thing)] == []


def test_every_argument_has_a_line():
    missing = {path: unexplained_arguments(call) for path, call in calls().items()}
    assert {path: names for path, names in missing.items() if names} == {}


def test_every_function_says_what_it_returns():
    functions = {path: f for path, f in public_names.exported().items() if inspect.isfunction(f)}
    silent = [
        path
        for path, function in functions.items()
        if inspect.signature(function).return_annotation not in (None, "None")
        and not section(own_docstring(function), "Returns")
    ]
    assert silent == []


def test_public_signatures_have_real_types():
    vague = {path: vague_types(call) for path, call in calls().items()}
    assert {path: names for path, names in vague.items() if names} == {}


def test_every_command_and_option_has_help():
    commands = dict(public_names.commands())
    assert [path for path, command in commands.items() if not command.help] == []
    options = ((path, option) for path, command in commands.items() for option in command.params)
    assert [(path, option.name) for path, option in options if not option.help] == []


@pytest.mark.parametrize("hint", ["Any", "Any | None", "float | Any", inspect.Parameter.empty])
def test_the_checks_notice_what_is_missing(hint):
    def careless(price: float, wage) -> float:
        """Names the wage: but not among its arguments.

        Args:
            price: In euros.

        Returns:
            wage: A number.
        """

    careless.__annotations__["wage"] = hint
    assert unexplained_arguments(careless) == ["wage"]
    assert vague_types(careless) == ["wage"]
