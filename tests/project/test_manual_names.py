"""What the README, the manual and the notebooks show exists: names, members, keywords and flags.

Nothing is run here, so this also covers prose and the examples that `test_examples.py` leaves out.
"""

import ast
import contextlib
import functools
import inspect
import json
import pkgutil
import re
import typing
from collections import defaultdict
from pathlib import Path

import public_names
import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")
# Prose that reads as Python, but names a file, a variable in a MATLAB file or a saved kind.
NOT_PYTHON = re.compile(
    r".*\.(csv|gpkg|html|json|m|mat|md|npy|parquet|png|py|toml|txt|xlsx|zip)"
    r"|city\.blocks|trade\.change"
)
COMMANDS = dict(public_names.commands())


def pages(root):
    """The Markdown of each page, with a notebook's code in blocks."""
    texts = {
        path.name: path.read_text("utf-8") for path in (root / "README.md", *root.glob("docs/*.md"))
    }
    for path in root.glob("notebooks/*.ipynb"):
        forms = {"code": "```python\n{}\n```", "markdown": "{}"}
        cells = json.loads(path.read_text("utf-8"))["cells"]
        parts = (forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells)
        texts[path.name] = "\n\n".join(parts)
    return texts


def missing(page):
    blocks = BLOCK.findall(page)
    spans = re.findall(r"`([^`\n]+)`", BLOCK.sub("", page))
    scope = Scope()
    for language, code in blocks:
        if language == "python":
            scope.visit(ast.parse(re.sub(r"(?m)^[%!].*", "", code)))
    scope.add_public_names()
    for span in spans:
        if not NOT_PYTHON.fullmatch(span):
            with contextlib.suppress(SyntaxError):  # most prose in backticks is no Python
                scope.visit(ast.parse(re.sub(r"=(?=[,)])", "=...", span), mode="eval"))
    shell = "\n".join([*(code.replace("\\\n", " ") for _, code in blocks), *spans])
    lines = re.findall(r"(?m)^(?:!|python -m )?(jaxarsw [^#|\n]*)", shell)
    flags = {flag for span in spans if span.startswith("--") for flag in FLAG.findall(span)}
    wrong = {word for line in lines for word in missing_from_command(line)}
    return sorted(scope.missing | wrong | (flags - all_flags()))


class Scope(ast.NodeVisitor):
    """Follows a page's names to the modules, functions and classes that they may stand for.

    A variable stands for the class of the result that it holds.
    """

    def __init__(self):
        self.missing = set()
        self.names = defaultdict(list, dict.fromkeys(("arsw", "jaxarsw"), (public_names.jaxarsw,)))

    def add_public_names(self):
        """Prose leaves out the package, and so `Params` may be that of any model."""
        for path, thing in public_names.exported().items():
            name = path.rpartition(".")[2]
            self.names[name] = [*self.names[name], thing]

    def visit_ImportFrom(self, node):
        if node.module.split(".")[0] == "jaxarsw":
            for alias in node.names:
                try:
                    found = pkgutil.resolve_name(f"{node.module}.{alias.name}")
                    self.names[alias.asname or alias.name] = [found]
                except (ImportError, AttributeError):
                    self.missing.add(f"{node.module}.{alias.name}")

    def visit_Assign(self, node):
        things = self.visit(node.value) or []
        for target in node.targets:
            if isinstance(target, ast.Name):
                self.names[target.id] = things
            else:
                self.visit(target)

    def visit_Name(self, node):
        if isinstance(node.ctx, ast.Store):
            self.names[node.id] = []
        return self.names[node.id]

    def visit_arg(self, node):
        self.names[node.arg] = []

    def visit_Attribute(self, node):
        owners = [each for each in self.visit(node.value) or () if not inspect.isroutine(each)]
        found = [member for owner in owners for member in members_named(owner, node.attr)]
        if owners and not found:
            self.missing.add(ast.unparse(node))
        return [member for member in found if is_followed(member)]

    def visit_Call(self, node):
        calls = [each for each in self.visit(node.func) or () if callable(each)]
        for part in (*node.args, *node.keywords):
            self.visit(part)
        for keyword in node.keywords:
            if calls and keyword.arg and not any(takes(call, keyword.arg) for call in calls):
                self.missing.add(f"{ast.unparse(node.func)}({keyword.arg}=)")
        return [result for call in calls for result in results_of(call)]


def members_named(owner, name):
    if hasattr(owner, name):
        return [getattr(owner, name)]
    if inspect.ismodule(owner):
        with contextlib.suppress(ImportError, AttributeError):
            return [pkgutil.resolve_name(f"{owner.__name__}.{name}")]
        return []
    is_field = any(name in inspect.get_annotations(each) for each in owner.__mro__)
    return [None] if is_field else []


def is_followed(thing):
    is_code = inspect.isclass(thing) or inspect.isroutine(thing)
    return inspect.ismodule(thing) or (is_code and public_names.is_ours(thing))


def takes(call, keyword):
    return any(p.name == keyword or p.kind is p.VAR_KEYWORD for p in public_names.parameters(call))


def results_of(call):
    """The class that it returns, if that tells which members the result has."""
    if inspect.isclass(call):
        return [] if "__call__" in vars(call) else [call]
    with contextlib.suppress(NameError):  # a class that is imported for type checkers alone
        result = typing.get_type_hints(call).get("return")
        if inspect.isclass(result) and public_names.is_ours(result) and not result.__subclasses__():
            return [result]
    return []


def flags_of(command):
    own = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
    return {"--help", *own}


@functools.cache
def all_flags():
    """Those of any command, and of the scripts that the manual describes."""
    scripts = (*ROOT.glob("experiments/*.py"), *ROOT.glob("benchmarks/*.py"))
    of_scripts = {flag for path in scripts for flag in FLAG.findall(path.read_text("utf-8"))}
    return of_scripts.union(*map(flags_of, COMMANDS.values()))


def missing_from_command(line):
    path, *words = line.split()
    for word in words:
        if not hasattr(COMMANDS[path], "commands") or word.startswith("-"):
            break
        if not re.fullmatch(r"[a-z][\w-]*", word):  # a placeholder, such as COMMAND
            return []
        path = f"{path} {word}"
        if path not in COMMANDS:
            return [path]
    return [f"{path} {flag}" for flag in set(FLAG.findall(line)) - flags_of(COMMANDS[path])]


def test_everything_that_the_manual_shows_exists():
    found = {name: missing(page) for name, page in pages(ROOT).items()}
    assert len(found) > 20
    assert {name: words for name, words in found.items() if words} == {}


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("`arsw.invret`", "arsw.invret"),
        ("`jaxarsw.report.trade.chart(result)`", "jaxarsw.report.trade.chart"),
        ("`Shock(amenity=, amenities=)`", "Shock(amenities=)"),
        ("```python\nfrom jaxarsw.trade import solve, slove\n```", "jaxarsw.trade.slove"),
        ("```python\nbase = arsw.invert(city)\n```\n`base.wage` `base.pay`", "base.pay"),
        (
            "```python\narsw.invert(city).plot(shapes=a, shape=b)\n```",
            "arsw.invert(city).plot(shape=)",
        ),
        ("`jaxarsw trade invert a.csv`", "jaxarsw trade invert"),
        ("```sh\njaxarsw invert a b --out c \\\n  --closure open\n```", "jaxarsw invert --closure"),
        ("`--closure open` or `--clojure`", "--clojure"),
    ],
)
def test_what_does_not_exist_is_found(page, expected):
    assert missing(page) == [expected]
