"""The commands, run in this process on cities of one size so that they share compilations."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxarsw as arsw
from jaxarsw.city.synthetic import RAIL_KM_PER_HOUR, with_rail_line
from jaxarsw.cli.main import main
from jaxarsw.cli.run import Run

SIZE = 150  # that of the reference town
FILES = ("blocks.csv", "minutes.csv")


@pytest.fixture(scope="module")
def city():
    return arsw.synthetic_city(SIZE)


@pytest.fixture
def run(city, tmp_path, monkeypatch, capsys):
    """Run a command in a folder with the city's files, for its status and all that it prints."""
    monkeypatch.chdir(tmp_path)
    city.to_frame().to_csv("blocks.csv")
    for name, minutes in (("minutes.csv", city.travel_time), ("rail.csv", with_rail_line(city))):
        pd.DataFrame(np.asarray(minutes), city.index, city.index).iloc[::-1].to_csv(name)
    (tmp_path / "shock.csv").write_text("id,productivity\nB001,1.2\n")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, "".join(capsys.readouterr())

    return run


def results(folder):
    blocks = pd.read_csv(folder / "blocks.csv", dtype={"id": str}).set_index("id")
    return blocks, json.loads((folder / "summary.json").read_text())


def test_invert_writes_what_python_returns(run, city, tmp_path):
    (tmp_path / "p.toml").write_text("nu = 0.05\neta = 0.1\n")
    status, printed = run("invert", *FILES, "--params", "p.toml", "--set", "nu=0.08", "--out", "o")
    assert status == 0, printed
    blocks, summary = results(tmp_path / "o")
    base = arsw.invert(city, arsw.Params(nu=0.08, eta=0.1))
    pd.testing.assert_frame_equal(blocks, base.to_frame(), rtol=1e-9)
    assert summary["parameters"] == base.params.to_dict()
    assert (summary["format"], summary["converged"]) == (1, True)
    assert summary["versions"]["jaxarsw"] == arsw.__version__
    assert "no workers" in summary["notices"][0]
    assert summary["notices"][0] in printed


@pytest.mark.parametrize("closure", ["closed", "open"])
def test_counterfactual_writes_what_python_returns(run, city, tmp_path, closure):
    changes = ("--shock", "shock.csv", "--new-minutes", "rail.csv")
    options = ("--closure", closure, "--floor-supply-elasticity", 0.05, "--out", "o")
    status, printed = run("counterfactual", *FILES, *changes, *options)
    assert status == 0, printed
    blocks, summary = results(tmp_path / "o")
    shock = arsw.Shock(np.where(np.arange(SIZE) == 0, 1.2, 1), travel_time=with_rail_line(city))
    new = arsw.counterfactual(arsw.invert(city), shock, closure, floor_supply_elasticity=0.05)
    pd.testing.assert_frame_equal(blocks, new.to_frame(), rtol=1e-7)
    for name in ("population", "utility"):
        assert summary[f"{name}_ratio"] == pytest.approx(float(new.ratio(name)))


def test_the_reference_town(run, data, tmp_path):
    town = data / "town"
    files = [town / name for name in FILES]
    assert run("counterfactual", *files, "--shock", town / "rezoning.csv", "--out", "o")[0] == 0
    blocks, summary = results(tmp_path / "o")
    expected = pd.read_csv(town / "expected/counterfactuals.csv", dtype={"id": str})
    expected = expected.query("scenario == 'rezoning' and closure == 'closed'")
    assert list(blocks.index) == list(expected.id)
    for name in ("floor_price", "wage", "workers", "residents"):
        np.testing.assert_allclose(blocks[f"{name}_ratio"], expected[name], rtol=1e-6)
    assert summary["utility_ratio"] == pytest.approx(expected.utility.iloc[0], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("invert [/b][red].csv minutes.csv", 2, "Cannot read [/b][red].csv"),
        ("invert o minutes.csv", 2, "Cannot read o"),
        ("invert shock.csv minutes.csv", 2, "no column workers"),
        ("invert blocks.csv minutes.csv --set alpha=2", 2, "alpha is 2"),
        ("invert blocks.csv minutes.csv --set nu", 2, "a name and a value"),
        ("invert blocks.csv minutes.csv --tolerance 0", 2, "tolerance is 0"),
        ("invert o/blocks.csv minutes.csv", 2, "is an input"),
        ("counterfactual blocks.csv minutes.csv --closure ajar", 2, "ajar"),
        ("counterfactual blocks.csv minutes.csv --shock rail.csv", 2, "unknown column"),
        ("invert blocks.csv minutes.csv --max-steps 1", 3, "residual"),
        ("counterfactual blocks.csv minutes.csv --shock shock.csv --max-steps 1", 3, "residual"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_earlier_output(
    run, tmp_path, arguments, status, cause
):
    Run("invert", tmp_path / "o", []).finish("", {}, {"blocks.csv": b"earlier blocks"})
    earlier = {path.name: path.read_text() for path in (tmp_path / "o").iterdir()}
    found, printed = run(*arguments.split(), "--out", "o")
    assert (found, cause in printed) == (status, True), printed
    assert {path.name: path.read_text() for path in (tmp_path / "o").iterdir()} == earlier


def test_an_unusable_folder_is_refused_before_any_work(run):
    status, printed = run("invert", *FILES, "--out", "shock.csv/o")
    assert status == 2
    assert printed.startswith("Error: Cannot write")


def test_version(run):
    assert run("--version") == (0, f"jaxarsw {arsw.__version__}\n")


def test_the_demo_elasticity_matches_finite_differences(run, city, tmp_path):
    status, printed = run("demo", "--blocks", SIZE, "--out", "o")
    assert status == 0, printed
    blocks, summary = results(tmp_path / "o")
    base, step = arsw.invert(city), 1e-4
    slower, faster = (
        arsw.counterfactual(base, arsw.Shock(travel_time=with_rail_line(city, speed))).utility
        for speed in RAIL_KM_PER_HOUR * np.exp([-step, step])
    )
    slope = float(np.log(faster / slower)) / (2 * step)
    assert summary["utility_speed_elasticity"] == pytest.approx(slope, rel=1e-2)
    assert base.utility < slower < summary["utility"] < faster
    assert f"{summary['utility_ratio'] - 1:+.3%}" in printed
    assert len(blocks) == SIZE
    red, _, blue, _ = imread(tmp_path / "o/map.png").T
    assert (red > blue + 0.2).mean() > 0.01  # more than the colour bars alone


def test_a_new_process_has_64_bit_floats_and_shows_no_traceback(run):
    command = [sys.executable, "-m", "jaxarsw", "invert", *FILES, "--tolerance", "2", "--out", "o"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    # The solver checks for 64-bit floats before it looks at its tolerance.
    assert done.returncode == 2
    assert "tolerance is 2" in done.stderr
    assert "Traceback" not in done.stderr
