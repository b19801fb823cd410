"""Run the manual's Python, the docstrings' examples and the experiments: `pytest -m examples`.

They take minutes, so plain `pytest` leaves them out.
"""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from example_files import write_example_files
from public_names import callables, classes

from jaxarsw.cli.main import main

pytestmark = [
    pytest.mark.examples,
    pytest.mark.notices(
        # What was read, and how.
        "has no (column|mode|coordinate system)|That stays so|converted to minutes|is not used",
        "time within each zone|The circle holds|only the population is used|With no lines",
        # What was chosen.
        "nu is 0|Cross-validation over|taken from the flows|workers are rescaled",
        "normalised by its own means|No standard error was given",
        # What an estimate left out or repaired.
        "are left out of the estimate|zero flows are dropped|empty or missing in a period",
        "negative eigenvalue, and was repaired",
    ),
]

ROOT = Path(__file__).parents[2]
# A block is left out if a comment such as <!-- not run: it needs two hosts --> precedes it.
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
HEREDOC = re.compile(r"(?:python -|cat > (\S+)) <<END\n(.*?)^END$", re.MULTILINE | re.DOTALL)
SHARED_BY_EXPERIMENTS = {"berlin", "exercise", "history", "toolkit_data"}
SMALL = {
    "comparative_advantage": ["--countries 12 --sectors 3"],
    "inference": ["--cases rail-2 trend --blocks 200 --replications 2"],
    "land_use": ["illustration", "extensions"],
    "montecarlo": ["--grid 12 --replications 40 --draws 40"],
    "ports": ["--regions 60"],
}


def blocks(text, language):
    return [code for skip, kind, code in BLOCK.findall(text) if kind == language and not skip]


def pages():
    texts = {p.name: p.read_text("utf-8") for p in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
    return {name: text for name, text in sorted(texts.items()) if blocks(text, "python")}


def docstring_examples():
    """Docstrings with examples. One that several names share is run once."""
    found = {}
    for path, thing in (callables() | classes()).items():
        if "Examples:\n" in (text := inspect.getdoc(thing) or ""):
            found.setdefault(text, path)
    return {path: text for text, path in found.items()}


def experiments():
    names = sorted({path.stem for path in ROOT.glob("experiments/*.py")} - SHARED_BY_EXPERIMENTS)
    return [(name, options) for name in names for options in SMALL.get(name, ["--blocks 300"])]


def run_python(pieces, source):
    names = {"__name__": "__main__"}
    for number, code in enumerate(pieces, 1):
        exec(compile(code, f"<{source}, block {number}>", "exec", dont_inherit=True), names)


def follow_shell(script):
    """Write the files and run the jaxarsw commands of a shell block, in this process."""
    for file, body in HEREDOC.findall(script):
        if file:
            Path(file).write_text(body, "utf-8")
        else:
            run_python([body], "tutorial")
    for line in re.findall(r"^jaxarsw (.*)", script, re.MULTILINE):
        try:
            main(shlex.split(line))
        except SystemExit as end:
            assert not end.code, line


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    write_example_files(folder := tmp_path_factory.mktemp("examples"))
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    return tmp_path


@pytest.mark.parametrize("page", pages())
def test_page(page, folder, example_files):
    text = pages()[page]
    if page == "tutorial.md":
        for script in blocks(text, "sh"):
            follow_shell(script)
    else:
        shutil.copytree(example_files, folder, dirs_exist_ok=True)
    run_python(blocks(text, "python"), page)


@pytest.mark.parametrize("path", docstring_examples())
def test_docstring(path, folder):
    example = doctest.DocTestParser().get_doctest(docstring_examples()[path], {}, path, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


@pytest.mark.parametrize(("name", "options"), experiments())
def test_experiment(name, options, folder, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, *options.split()])
    runpy.run_path(f"experiments/{name}.py", run_name="__main__")
    assert {path.suffix for path in folder.glob("out/experiments/*/*")} >= {".csv", ".png", ".json"}
