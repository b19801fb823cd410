"""A count that would take for ever is refused before any file is read."""

import math

import pytest
import typer
from four_blocks import command

import jaxarsw as arsw
from jaxarsw.cli.main import app
from jaxarsw.inputs.limits import whole_number

CITY = "absent.csv absent.csv"
LINE = "design absent.csv --km 1"
COUNTS = {
    "demo": ["blocks"],
    "device": ["blocks"],
    f"invert {CITY}": ["max-steps"],
    f"stability {CITY}": ["starts"],
    f"sensitivity {CITY} --estimate absent.json": ["draws"],
    f"{LINE} --stops 3": ["starts", "steps"],
    LINE: ["stops"],
    "assign absent.csv absent.csv": ["max-rounds"],
    "montecarlo": ["replications", "grid", "batch"],
    "landuse illustration": ["regions"],
    "landuse prepare absent.csv": ["regions", "step", "window", "price-window"],
    "landuse estimate absent.csv": ["starts"],
    "trade counterfactual absent.csv": ["periods"],
    "trade simulate": ["countries", "sectors"],
    "migration simulate": ["regions", "provinces"],
}
NO_COUNTS = {"seed", "year", "until"}


@pytest.mark.parametrize(("words", "flag"), [(w, flag) for w in COUNTS for flag in COUNTS[w]])
def test_a_count_beyond_its_limits_is_refused_at_once(words, flag, tmp_path, capsys):
    for value in (-1, 10**9 + 1):
        assert command(*words.split(), f"--{flag}={value}", "--out", tmp_path / "out") == 2
        message = capsys.readouterr().err
        assert flag in message or str(value) in message.replace(",", "")
        assert "absent" not in message


def test_every_whole_number_of_a_command_is_tried():
    def counts(group):
        for each in group.commands.values():
            if hasattr(each, "commands"):
                yield from counts(each)
            else:
                yield from (option.opts[0][2:] for option in each.params if option.metavar == "N")

    tried = {flag for flags in COUNTS.values() for flag in flags}
    assert set(counts(typer.main.get_command(app))) <= tried | NO_COUNTS


@pytest.mark.parametrize("value", [-1, 1.5, math.nan, math.inf, 10**9, True, "3", None])
def test_python_refuses_them_too(value):
    for call in (
        lambda: whole_number("count", value, 0, 5),
        lambda: arsw.synthetic_city(value),
        lambda: arsw.stability(None, starts=value),
        lambda: arsw.monte_carlo(replications=value),
        lambda: arsw.design_line(None, None, 3, 1.0, starts=value),
        lambda: arsw.design_line(None, None, 3, 1.0, steps=value),
    ):
        with pytest.raises(arsw.InputError, match="whole number"):
            call()
