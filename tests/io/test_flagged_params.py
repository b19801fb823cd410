"""An estimate's flags and origins go wherever its parameters go."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.io.params import given_params, params_toml, read_params
from jaxarsw.io.results.estimate_summary import read_estimate

FLAGS = {"lambda_": "weakly identified: it depends on delta", "delta": "on a bound"}
ESTIMATED = Path("params.toml")
CITY = 'format = 1\nblocks = "blocks.csv"\nminutes = "minutes.csv"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    params = arsw.Params.borrowed().replace(lambda_=0.02, delta=3.0, eta=0.0)
    ESTIMATED.write_bytes(params_toml(params.marked("fitted", *FLAGS), FLAGS))
    city = arsw.synthetic_city(40)
    city.to_frame().to_csv("blocks.csv")
    pd.DataFrame(city.travel_time, city.index, city.index).to_csv("minutes.csv")
    Path("city.toml").write_text(CITY)
    Path("pasted.toml").write_text(f"{CITY}[parameters]\n{ESTIMATED.read_text()}")


def edit(old, new):
    assert old in ESTIMATED.read_text()
    ESTIMATED.write_text(ESTIMATED.read_text().replace(old, new))


@pytest.mark.parametrize(
    "command",
    [
        "invert city.toml --params params.toml",
        "counterfactual city.toml --params params.toml",
        "counterfactual city.toml --params params.toml --set lambda=0.03",
        "sensitivity city.toml --params params.toml",
        "stability pasted.toml",
        "demo --params params.toml",
        "montecarlo --params params.toml",
    ],
)
def test_commands_refuse_flagged_values(run, command):
    status, printed = run(f"{command} --out out")
    assert status == 2
    assert "delta is on a bound" in printed
    assert "--set accept_flags=true" in printed
    assert not Path("out/summary.json").exists()


@pytest.mark.parametrize("source", ["city.toml --params params.toml", "pasted.toml"])
def test_the_advice_lets_the_estimate_through(run, source):
    advice = re.search(r"add (--set \S+),", run(f"invert {source} --out out")[1])[1]
    status, printed = run(f"invert {source} {advice} --out out")
    assert status == 0, printed
    assert json.loads(Path("out/summary.json").read_text())["parameters"]["lambda_"] == 0.02


@pytest.mark.parametrize(
    "settings", [["accept_flags=true"], ["lambda=0"], ["lambda=0.09", "delta=0.15"]]
)
def test_flags_lapse_when_accepted_replaced_or_idle(settings):
    assert not read_params(ESTIMATED, settings).flags


def test_origins_survive_the_file_unless_a_value_is_edited_or_stated():
    edit("accept_flags = false", "accept_flags = true")
    edit("alpha = 0.8", "alpha = 0.7")
    borrowed = dict.fromkeys(("beta", "mu", "epsilon", "nu", "rho"), "borrowed")
    assert read_params(ESTIMATED).origins == borrowed | dict.fromkeys(FLAGS, "fitted")
    own = read_params(ESTIMATED, (), arsw.Params.borrowed().replace(nu=0.05, lambda_=0.1))
    assert (own.nu, own.lambda_, own.alpha) == (0.05, 0.02, 0.7)
    assert "nu" not in own.origins
    assert given_params(ESTIMATED, [])["beta"] == 0.75


def test_a_file_of_the_earlier_releases_opens():
    header = "# From jaxarsw estimate, format 1. Use it with --params.\n"
    ESTIMATED.write_text(f"{header}lambda_ = 0.22\nown_block = false\n")
    assert read_params(ESTIMATED).to_dict() == arsw.Params(lambda_=0.22, own_block=False).to_dict()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 2", "format = 3", "has format 3"),
        ("flags.delta", "flags.delt", "flags is"),
        ('"on a bound"', "1", "flags is"),
        ('fitted = ["', 'fitted = ["x', "fitted is"),
        ("accept_flags = false", 'accept_flags = "no"', "true or false"),
    ],
)
def test_damaged_notes_are_refused(old, new, cause):
    edit(old, new)
    with pytest.raises(arsw.InputError, match=f"params.toml.*{cause}"):
        read_params(ESTIMATED)


@pytest.mark.notices("is flagged")
def test_the_summary_of_an_earlier_release_carries_its_flags():
    summary = {"format": 1, "converged": True, "procedure": "corrected", "flags": FLAGS}
    summary |= {"free": list(FLAGS), "covariance": [[1, 0], [0, 1]]}
    Path("summary.json").write_text(json.dumps(summary | {"parameters": arsw.Params().to_dict()}))
    params, _ = read_estimate("summary.json")
    assert params.origins == dict.fromkeys(FLAGS, "fitted")
    with pytest.raises(arsw.InputError, match=r"delta is on a bound \(summary.json\)"):
        read_params(None, (), params)


@pytest.mark.notices("That stays so in every counterfactual")
def test_python_refuses_a_flagged_city_file(city, base):
    params = arsw.read_observed("pasted.toml").params
    for solve in (
        lambda: arsw.solve(base.fundamentals(), params, population=1000.0),
        lambda: arsw.invert(city, params),
        lambda: arsw.counterfactual(base, params=params),
    ):
        with pytest.raises(arsw.InputError, match=r"flagged[\s\S]*params.confirmed\(\)"):
            solve()
