"""Run the manual's Python, the docstrings' examples and the experiments: `pytest -m examples`.

They take minutes, so plain `pytest` leaves them out.
"""

import doctest
import inspect
import runpy
import shutil
import sys

import pytest
from example_files import write_example_files
from manual import ROOT, blocks, follow_shell, run_python
from public_names import callables, classes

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

SHARED_BY_EXPERIMENTS = {"berlin", "exercise", "history", "toolkit_data"}
SMALL = {
    "comparative_advantage": ["--countries 12 --sectors 3"],
    "inference": ["--cases rail-2 trend --blocks 200 --replications 2"],
    "land_use": ["illustration", "extensions"],
    "montecarlo": ["--grid 12 --replications 40 --draws 40"],
    "ports": ["--regions 60"],
}


def pages():
    names = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
    return [name for name in names if blocks(name, "python")]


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
    if page == "docs/tutorial.md":
        for script in blocks(page, "sh"):
            follow_shell(script)
    else:
        shutil.copytree(example_files, folder, dirs_exist_ok=True)
    run_python(blocks(page, "python"), page)


# The other pictures come from examples that `test_page` runs.
@pytest.mark.parametrize("name", ["loop", "monte-carlo"])
def test_picture(name, folder):
    runpy.run_path(str(ROOT / "docs/figures.py"))["draw"](name, folder)
    assert [path.name for path in folder.glob("*.png")] == [f"{name}.png"]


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
