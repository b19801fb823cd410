"""The advice of a message can be followed: what it names exists, reaches the file, and helps."""

import ast
import inspect
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import public_names
import pytest
import typer
from four_blocks import command

import jaxarsw as arsw
from jaxarsw.cli.job import Job
from jaxarsw.cli.main import app, flags_of
from jaxarsw.estimation.gravity import regression
from jaxarsw.io.city_file import KEYS
from jaxarsw.io.pairs.options import FLOW_OPTIONS
from jaxarsw.io.study import read_study
from jaxarsw.io.study.keys import STUDY

pytestmark = pytest.mark.notices("has no ids")

PACKAGE = Path(arsw.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]\b(?![_-])")
# Code that only one kind of command runs, and so may name its flags.
COMMAND_OF = {
    "io/lodes.py": "lodes",
    "workflows/landuse.py": "landuse estimate",
    "workflows/regions.py": "counterfactual",
    "io/params.py": "invert",
    "city/params.py": "invert",
    "city/inversion/from_flows.py": "invert",
    "city/parts/types.py": "invert",
    "city/feedback.py": "counterfactual",
    "analysis/experiments/setting.py": "experiments",
    "io/blocks/shock.py": "counterfactual",
    "io/blocks/outlines.py": "export",
    "io/blocks/read.py": "check",
    "report/page.py": "invert",
}
ONLY_FLAGS = {"join", "factor", "large_factors"}


def leaves(group, path=()):
    for name, each in group.commands.items():
        if hasattr(each, "commands"):
            yield from leaves(each, (*path, name))
        else:
            yield " ".join((*path, name)), each


COMMANDS = dict(leaves(typer.main.get_command(app)))
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def flags(name):
    return {flag for each in flags_of(COMMANDS[name]).values() for flag in each}


def sentences(tree):
    """Every string with a space in it, but for docstrings and help."""
    docstrings = {
        node.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Expr) or (isinstance(node, ast.keyword) and node.arg == "help")
    }
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from [node.value] * (" " in node.value and node not in docstrings)


def modules_of(name):
    """The files of `cli` that a command imports."""
    found = [inspect.unwrap(COMMANDS[name].callback).__module__.split(".", 1)[1].replace(".", "/")]
    for module in found:
        for node in ast.walk(TREES[f"{module}.py"]):
            if isinstance(node, ast.ImportFrom) and 0 < node.level <= module.count("/"):
                folder = module.rsplit("/", node.level)[0]
                named = [node.module] if node.module else [each.name for each in node.names]
                found += [f"{folder}/{each}" for each in named if f"{folder}/{each}" not in found]
    return {f"{module}.py" for module in found}


def test_each_flag_in_a_message_is_one_of_a_command_that_shows_it():
    allowed = {file: flags(name) for file, name in COMMAND_OF.items()}
    for name in COMMANDS:
        for file in modules_of(name):
            allowed[file] = allowed.get(file, set()) | flags(name)

    def known(file, text):
        """A text may name its command, and a model may word one for its own commands."""
        named = [name for name in COMMANDS if f"jaxarsw {name}" in text]
        keywords = (node for node in ast.walk(TREES[file]) if isinstance(node, ast.keyword))
        if any(
            each.arg == "command" and getattr(each.value, "value", 0) == text for each in keywords
        ):
            named += [name for name in COMMANDS if name.startswith(f"{file.split('/')[0]} ")]
        return allowed.get(file, set()).union(*map(flags, named))

    wrong = [
        (file, flag)
        for file, tree in TREES.items()
        for text in sentences(tree)
        for flag in FLAG.findall(text)
        if flag not in known(file, text)
    ]
    assert wrong == []


def test_each_option_in_a_message_is_an_argument_and_a_flag_or_key():
    typed = {name for each in COMMANDS.values() for name in flags_of(each)} | {
        *STUDY,
        "instruments",
        "nest",  # a key of the city file alone
    }
    calls = dict(public_names.callables()).values()
    arguments = {each.name for call in calls for each in public_names.parameters(call)}
    named = {
        (file, node.args[0].value)
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("option", "offers")
        and isinstance(node.args[0], ast.Constant)
    }
    assert len(named) > 40
    known = typed & (arguments | set(KEYS) | ONLY_FLAGS)
    known |= {start + name for name in FLOW_OPTIONS for start in ("", "flow_options.")}
    assert {f"flow_options.{name}" for name in FLOW_OPTIONS} <= typed
    assert [each for each in named if each[1] not in known] == []


def test_no_message_spells_an_option_by_hand_or_names_a_command_that_is_not_there():
    by_hand = re.compile(rf"\boptions? ({'|'.join(KEYS)})\b")
    names = {name.split()[0] for name in COMMANDS} | {
        "needs",
        "reads",
        "did",
        "wrote",
    }  # or a sentence goes on
    texts = [text for tree in TREES.values() for text in sentences(tree)]
    assert [text for text in texts if by_hand.search(text)] == []
    assert {word for text in texts for word in re.findall(r"jaxarsw ([a-z][\w-]+)", text)} <= names


IDS = ["a", "b", "c"]
MINUTES = np.array([[2.0, 10, 20], [11, 3, 12], [21, 13, 4]])
FLOWS = np.array([[30.0, 9, 1], [8, 20, 5], [2, 6, 10]])
BLOCKS = pd.DataFrame({"id": IDS, "workers": FLOWS.sum(0), "residents": FLOWS.sum(1), "area": 1e4})
BLOCKS = BLOCKS.assign(floor_price=[1, 2, 3], x=[4e5, 4.01e5, 4.02e5], y=58e5)


def long(matrix, *names):
    return pd.DataFrame(dict(zip(names, (np.repeat(IDS, 3), IDS * 3, matrix.ravel()), strict=True)))


CLEAN = {
    "blocks": BLOCKS,
    "minutes": long(MINUTES, "from_id", "to_id", "minutes"),
    "flows": long(FLOWS, "from_id", "to_id", "commuters"),
}
TURNED = {
    name: pd.DataFrame(matrix.T, pd.Index(IDS, name="workplace"), IDS).reset_index()
    for name, matrix in (("minutes", MINUTES), ("flows", FLOWS))
}
# A file, its faulty content, and the value that a user would give each option that is advised.
FAULTS = {
    "ends of times": ("minutes", long(MINUTES, "o", "d", "t"), {"ids": "o,d", "matrix": "t"}),
    "ends of flows": ("flows", long(FLOWS, "o", "d", "n"), {"ids": "o,d", "matrix": "n"}),
    "value of times": ("minutes", long(MINUTES, "from_id", "to_id", "t"), {"matrix": "t"}),
    "value of flows": ("flows", long(FLOWS, "from_id", "to_id", "n"), {"matrix": "n"}),
    "turned times": ("minutes", TURNED["minutes"], {"workplaces_in_rows": True}),
    "turned flows": ("flows", TURNED["flows"], {"workplaces_in_rows": True}),
    "id": ("blocks", BLOCKS.rename(columns={"id": "zone"}), {"column": "id=zone"}),
    "price": ("blocks", BLOCKS.rename(columns={"floor_price": "q"}), {"column": "floor_price=q"}),
}
FILES = "blocks.csv minutes.csv"
READERS = {
    **dict.fromkeys(("invert", "counterfactual", "stability", "sensitivity"), FILES),
    "decompose": f"{FILES} --new-minutes minutes.csv",
    "scenarios": f"{FILES} --new-minutes minutes.csv",
    "appraise": "blocks.csv --minutes minutes.csv",
    "design": "blocks.csv --minutes minutes.csv --stops 2 --km 1",
    "gravity": "flows.csv minutes.csv",
}


class Read(BaseException):
    """It ends a command once its files are read, with what they held."""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def city_read(job, run, inputs, **how):
        city, flows = inputs.observed.city, inputs.observed.flows
        raise Read(city.travel_time.tolist(), flows.toarray().tolist(), city.floor_price.tolist())

    def pairs_read(pairs, **how):
        times, flows = (
            pairs[name].to_numpy().reshape(3, 3) for name in ("travel_time", "commuters")
        )
        raise Read(times.tolist(), flows.tolist(), [1, 2, 3])

    def run(words, **tables):
        for name, table in (CLEAN | tables).items():
            table.to_csv(f"{name}.csv", index=False)
        try:
            found = command(*shlex.split(words))
        except Read as read:
            found = read.args
        return found, capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Job, "invert", city_read)
    monkeypatch.setattr(regression, "gravity", pairs_read)
    return run


RIGHT = MINUTES.tolist(), FLOWS.tolist(), [1, 2, 3]


def followed(message, values):
    """The flags that a message names for these options, with their values."""
    return " ".join(
        f"{flag} {'' if value is True else value}"
        for flag in dict.fromkeys(FLAG.findall(message))
        for name, value in values.items()
        if flag.endswith(name.replace("_", "-")) and not flag.startswith("--no-")
    )


@pytest.mark.parametrize("name", READERS)
def test_a_command_reads_the_right_city_once_its_advice_is_followed(run, name):
    words = f"{name} {READERS[name]} --out out" + " --flows flows.csv" * (name != "gravity")
    for fault, (file, table, values) in FAULTS.items():
        # Commands that read as one of these three does meet only the first two faults.
        shares = name not in ("invert", "appraise", "gravity") and not fault.startswith("ends")
        if shares or (name == "gravity" and file == "blocks"):
            continue
        found, message = run(words, **{file: table})
        assert found != RIGHT, fault
        assert set(FLAG.findall(message)) <= flags(name), message
        again = f"{words} {followed(message, values)}"
        assert run(again, **{file: table})[0] == RIGHT, message


@pytest.mark.parametrize(
    ("words", "tables", "values"),
    [
        (f"check {FILES}", {"blocks": BLOCKS.assign(workers=[1, None, 2])}, {"zero": True}),
        ("traveltimes blocks.csv --out o", {"blocks": FAULTS["id"][1]}, {"column": "id=zone"}),
        ("grid blocks.csv --size 99 --out o", {"blocks": FAULTS["id"][1]}, {"column": "id=zone"}),
        (
            "convert-prices blocks.csv --to land --out o",
            {"blocks": FAULTS["price"][1]},
            {"column": "floor_price=q"},
        ),
        (
            "traveltimes blocks.csv --minutes minutes.csv --out o",
            {"minutes": FAULTS["ends of times"][1]},
            FAULTS["ends of times"][2],
        ),
    ],
)
def test_other_commands_succeed_once_their_advice_is_followed(run, words, tables, values):
    status, message = run(words, **tables)
    assert status == 2
    assert set(FLAG.findall(message)) <= flags(words.split()[0])
    assert run(f"{words} {followed(message, values)}", **tables)[0] == 0


def test_advice_on_new_times_says_that_it_holds_for_the_old_ones(run):
    words = f"counterfactual {FILES} --new-minutes new.csv --out out"
    assert (
        "--matrix (which holds for MINUTES too)" in run(words, new=FAULTS["value of times"][1])[1]
    )


def test_degrees_are_named_by_the_users_own_headings(run):
    blocks = BLOCKS.drop(columns=["x", "y"]).assign(east=[13.4, 13.5, 13.6], north=52.5)
    _, message = run(f"check {FILES} --column x=east --column y=north", blocks=blocks)
    advice = re.search(r"name them with (.*?)\. ", message)[1]
    assert run(f"check {FILES} {advice}", blocks=blocks)[0] == 0


@pytest.mark.parametrize(
    ("words", "said", "unsaid"),
    [
        (
            "grid blocks.csv --size 99 --total area --column area=",
            "--column area= leaves",
            "It has",
        ),
        (f"invert {FILES} --column workers=", "--column workers= leaves it out", "It has"),
        (f"invert {FILES} --column x=", "--column x= leaves it out", "It has"),
        (f"invert {FILES} --column residents=workers", "is read as residents", "It has"),
        (f"counterfactual {FILES} --shock flows.csv", "Rename the right one to id", "--column"),
        (f"model-2010 invert {FILES} --column workers=n", "--column workers=NAME", "--flows"),
        (f"model-2010 invert {FILES} --column wage=n", "not read here", "--wages"),
        ("design blocks.csv --stops 1 --km 1", "--stops is 1", "stations"),
    ],
)
def test_advice_that_would_not_help_is_not_given(run, words, said, unsaid):
    status, message = run(f"{words} --out out")
    assert (status, said in message, unsaid in message) == (2, True, False), message


@pytest.mark.parametrize("zone", ["tract", "bg", "county"])
def test_lodes_that_is_added_up_needs_no_option(run, zone):
    flows = long(FLOWS, f"h_{zone}", f"w_{zone}", "S000").iloc[:, [1, 0, 2]].assign(year=2021)
    assert run("gravity flows.csv minutes.csv --out out", flows=flows)[0] == RIGHT


def test_python_is_advised_its_own_arguments():
    def advice(call, *given, **options):
        with pytest.raises(arsw.InputError) as error:
            call(*given, **options)
        assert not FLAG.search(str(error.value))
        return str(error.value)

    blocks = BLOCKS.rename(columns={"workers": "jobs"})
    message = advice(arsw.read_city, blocks, MINUTES)
    assert "flows" not in message
    assert 'flows="FILE"' in advice(arsw.read_observed, blocks=blocks, minutes=MINUTES)
    columns = ast.literal_eval(re.search(r"columns=(\{.*?\})", message)[1].replace("NAME", "jobs"))
    assert arsw.read_city(blocks, MINUTES, columns=columns).workers.tolist() == [40, 35, 16]
    flows = FAULTS["value of flows"][1]
    message = advice(arsw.read_flows, flows, CLEAN["minutes"])
    own = ast.literal_eval(re.search(r"flow_options=(\{.*?\})", message)[1].replace("...", '"n"'))
    assert arsw.read_flows(flows, CLEAN["minutes"], flow_options=own).commuters.sum() == FLOWS.sum()


def test_a_study_is_advised_its_own_keys(run):
    head = 'format = 1\n[targets]\nperiod = "ann\u00e9e"\nlog_wage_variance = 0.1\n'
    period = '[periods."anne\u0301e"]\nblocks = "blocks.csv"\nminutes = "minutes.csv"\n'
    (study := Path("study.toml")).write_text(head + period, encoding="utf-8")
    status, message = run(
        "estimate study.toml --out out", blocks=BLOCKS.rename(columns={"workers": "n"})
    )
    assert (status, FLAG.findall(message), "flows" in message) == (2, [], False)
    line = re.search(r"columns = \{.*?\}", message)[0].replace("NAME", "n")
    assert tomllib.loads(line) == {"columns": {"workers": "n"}}
    study.write_text(head + period + line, encoding="utf-8")
    assert read_study(study).load()[1].city.workers.tolist() == [40, 35, 16]
