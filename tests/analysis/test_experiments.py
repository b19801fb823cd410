"""`jaxarsw experiments`, on simulated years in the layout of the Berlin paper's MATLAB files."""

import contextlib
import importlib
import io
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import plain_model
import pytest
from scipy.io import loadmat, savemat

import jaxarsw as arsw
from jaxarsw.analysis.experiments import catalogue
from jaxarsw.analysis.experiments.no_cars import no_cars
from jaxarsw.analysis.experiments.setting import Setting
from jaxarsw.cli.main import main
from jaxarsw.io.study import read_study
from jaxarsw.io.study.experiments import load_setting

pytestmark = pytest.mark.notices(
    "has no area",
    "has no ids",
    "It is not read",
    "That stays so",
    "leaves? out",
    "tips: spillovers|unstable equilibrium",
)
close = np.testing.assert_allclose
# No estimate, and no more regressors than so few blocks can bear.
QUICK = [
    ('parameters = "estimate"', 'normalise = "shared"'),
    (r"(distances|fixed_effects) = .*", ""),
]


def simulated(blocks):
    """Only the East's centre changes its fundamentals, so the truth of every table is known."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).resolve().parents[2] / "experiments")
        berlin, history, data = map(importlib.import_module, ("berlin", "history", "toolkit_data"))
    town = berlin.berlin(blocks)
    years = {"in_1986": history.in_1986(town, 0), "in_2006": history.in_2006(town, 0)}
    return SimpleNamespace(town=town, files=data.files(town, 0), **years)


@pytest.fixture(scope="module")
def years():
    return simulated(60)


def written(years, folder, *edits):
    for name, content in years.files.items():
        (folder / name).write_bytes(content)
    text = (study := folder / "toolkit.toml").read_text()
    for old, new in edits:
        text, count = re.subn(old, new, text)
        assert count, old
    study.write_text(text)
    return study


def run(study, *names):
    printed, only = io.StringIO(), [word for name in names for word in ("--only", name)]
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit) as stop,
    ):
        main(["experiments", str(study), "--out", str(study.parent / "out"), *only])
    return stop.value.code, printed.getvalue()


def table(study, name, file=None):
    return pd.read_csv(study.parent / "out" / name / f"{file or name}.csv")


def assert_effects(rows, change, km):
    """Each estimate is a cell's mean change, less that of the blocks beyond the last cell."""
    beyond = change[km > rows.upper.max()].mean()
    means = [change[(km > row.lower) & (km <= row.upper)].mean() for row in rows.itertuples()]
    assert len(means) > 2
    close(rows.estimate, np.array(means) - beyond, atol=1e-7)


def test_with_unchanged_fundamentals_the_counterfactuals_are_what_happened(years, tmp_path):
    study = written(years, tmp_path, *QUICK)
    status, printed = run(study, "counterfactuals")
    assert status == 0, printed
    found, town = table(study, "counterfactuals"), years.town
    prices = [np.log(np.asarray(c.floor_price)) for c in (town.city, years.in_1986, years.in_2006)]
    west, km = town.west, town.distance_km[town.west]
    cases = dict(list(found.groupby("scenario")))
    assert_effects(cases["Division"], prices[1] - prices[0][west], km)
    assert_effects(cases["Reunification, East of 2006"], prices[2][west] - prices[1], km)
    # Without the Wall, and with the people of 2006, the fundamentals of 1936 give a smaller 1936.
    smaller = arsw.counterfactual(arsw.invert(town.city), population=years.in_2006.residents.sum())
    change = np.log(np.asarray(smaller.floor_price))[west] - prices[1]
    assert_effects(cases["Reunification, East of 1936"], change, km)
    assert len(cases) == 6 and found.clustered_standard_error.notna().any()
    assert 'left out: it needs parameters = "estimate"' in printed
    assert set(found.data) == {"simulated economy"} and "(simulated economy)" in printed


def test_an_east_with_other_blocks_keeps_its_own_travel_times(years, tmp_path):
    study = written(years, tmp_path, *QUICK, ('id = "block36", ', ""))
    status, printed = run(study, "reunification")
    assert status == 0 and "1936 has other blocks than the reunited city" in printed
    assert table(study, "reunification").scenario.nunique() == 3


def test_every_row_of_the_table_without_cars(city):
    old, random = np.asarray(city.travel_time), np.random.default_rng(0)
    new = old * random.uniform(1, 1.5, (40, 1)) + random.uniform(0, 2, (40, 40))
    new[3, 10:20] = np.inf
    found = no_cars(Setting(city, minutes_without_cars=new))
    result, p = found.drawn["With spillovers"], arsw.Params()
    plain_model.assert_equilibrium(result, new)
    close(result.ratio("utility"), 1)
    before, after = (
        plain_model.outcomes(
            *map(np.asarray, (r.floor_price, r.productivity, r.amenity, r.population)), minutes, p
        )
        for r, minutes in ((result.baseline, old), (result, new))
    )
    used = np.asarray(city.workers + city.residents) > 0
    both = np.isfinite(new) & np.outer(used, used)
    rise = np.array([np.mean(new[i][both[i]] - old[i][both[i]]) for i in np.flatnonzero(used)])
    change = 100 * np.log(np.asarray(result.floor_price / city.floor_price))[used]

    def mean(minutes, flows):
        return np.average(minutes[np.isfinite(minutes)], weights=flows[np.isfinite(minutes)])

    expected = [
        *(old[both].mean(), old[both].std(), new[both].mean(), new[both].std()),
        *(mean(old, before.flows), mean(new, before.flows)),
        100 * after.flows.sum() / before.flows.sum(),
        100 * (after.wage @ after.workers) / (before.wage @ before.workers),
        *(change[where].mean() for where in (..., rise > np.median(rise), rise <= np.median(rise))),
        mean(new, after.flows),
    ]
    close(found.more["transport_technology"]["With spillovers"], expected, rtol=1e-7)


def setting_of(study):
    return load_setting(read_study(study), {}, lambda _: None)


@pytest.mark.parametrize("layout", ["by position", "one 1986", "by id", "one workspace"])
def test_a_part_finds_its_blocks_areas_and_places_in_the_whole(years, tmp_path, layout):
    edits = {
        "by position": [(r'id = "block\d+",? ', "")],
        "one 1986": [(r'id = "block\d+",? ', ""), ('after = "1986-division"', 'after = "1986"')],
        "by id": [('where = "dummywestr"', 'columns = { id = "block86rw" }')],
        "one workspace": [
            (r"prepdata_big_TD(86)?\.mat", "all.mat"),
            (r'(matrix = "tt(pub)?06")', r'\1\nsheet = "2006"'),
            ('(matrix = "tt86rw")', r'\1\nsheet = "1986"'),
        ],
    }[layout]
    study, town = written(years, tmp_path, *edits), years.town
    early, late = (
        {name: value for name, value in loadmat(tmp_path / file).items() if name[0] != "_"}
        for file in ("prepdata_big_TD86.mat", "prepdata_big_TD.mat")
    )
    savemat(tmp_path / "all.mat", early | late)
    savemat(tmp_path / "prepdata_big_TD86.mat", early | {"block86rw": late["block06"][town.west]})
    setting = setting_of(study)
    for event, part in zip(setting.events, ("after", "before"), strict=True):
        west = getattr(event, part)
        assert list(west.index) == list(setting.city.index[town.west])
        close(west.area, 1e6 * town.city.area[town.west])
        close(west.x, town.city.x[town.west])
        close(west.workers, years.in_1986.workers)
        close(event.distance[west.index], town.distance_km[town.west])
        assert list(event.fixed_effects.iloc[:, 0][west.index]) == [
            *map(str, town.district[town.west])
        ]


def test_what_lacks_data_is_skipped_by_name(years, tmp_path):
    study = written(years, tmp_path)
    study.write_text(
        'format = 1\n[periods.now]\nblocks = "prepdata_big_TD.mat"\n'
        'minutes = "prepdata_big_TD.mat"\n[experiments]\n'
    )
    status, printed = run(study)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (status, summary["done"], summary["data"]) == (0, ["simultaneous"], "your own data")
    assert {*summary["skipped"], "simultaneous"} == set(catalogue.EXPERIMENTS)
    for name, need in {"no_cars": "without_cars", "division": 'name = "division"'}.items():
        assert re.search(f"Skipped {name}: it needs .*{need}", printed)
    assert set(table(study, "simultaneous").data) == {"your own data"}
    assert run(study, "no_cars")[0] == 2
    assert "no experiment nocars" in run(study, "nocars")[1]


def test_a_failure_is_named_and_the_others_are_still_written(years, tmp_path):
    runaway = (r"\[experiments\]", "[start]\neta = 0.4\n[experiments]")
    study = written(years, tmp_path, *QUICK, runaway)
    status, printed = run(study, "no_cars", "reduced_form")
    assert status == 3 and "no_cars failed. With spillovers: " in printed
    assert not (tmp_path / "out" / "no_cars").exists()
    rows = table(study, "reduced_form").query("event == 'division' and outcome == 'floor_price'")
    west = years.town.west
    change = np.log(np.asarray(years.in_1986.floor_price / years.town.city.floor_price[west]))
    assert_effects(rows, change, years.town.distance_km[west])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('where = "dummywestr"', "", "cannot be found among those of 2006 by position"),
        ('where = "dummywestr"', 'where = "west"', "2006 has no such column"),
        ('where = "dummywestr"', 'where = "bzk06"', "must be 1 or 0"),
        ('part_of = "2006"', "", "Name that with part_of"),
        ('part_of = "2006"', 'part_of = "1986"', "no part of any itself"),
        ('part_of = "2006".*\n.*', "", "keys part_of and where"),
        ('"2006-transit"\n', '"1986"\n', "must have the same blocks"),
        ('"2006-transit"\n', '"2007"\n', r"no \[periods.2007\]"),
        ('"areaidr"', '"gebiet"', "episode 2: There is no column gebiet"),
        ('cluster = "areaidr"', "clusters = 1", "The nearest is cluster"),
        ('"reunification"', '"Division"', "two episodes have one name"),
    ],
)
def test_a_bad_study_is_explained(years, tmp_path, old, new, words):
    with pytest.raises(arsw.InputError, match=words):
        setting_of(written(years, tmp_path, (old, new)))


@pytest.mark.slow
def test_the_example_estimates_the_truth_and_makes_all_seven_columns(tmp_path):
    start = (r"\[periods.1936\]", "own_block = true\n[start]\nlambda = 0.05\n[periods.1936]")
    study = written(
        simulated(250), tmp_path, start, ('distance = "distCBD.*\n\n', r"\g<0>cells = 8\n")
    )
    status, printed = run(study, "reduced_form", "estimates", "fundamentals", "counterfactuals")
    assert status == 0, printed
    estimates = table(study, "estimates").pivot(index="episodes", columns="parameter")["estimate"]
    assert set(estimates.index) == {"division", "reunification", "all"}
    for name in ("lambda_", "delta", "eta", "rho"):
        close(estimates[name], getattr(arsw.Params(), name), rtol=1e-3)
    assert table(study, "counterfactuals").scenario.nunique() == 7
    assert "Adding cells of distWALLr" in set(table(study, "reduced_form").scenario)
    assert 'the column "Adding cells of distOUTd" is left out' in printed  # too few blocks
    parts = table(study, "fundamentals").groupby("scenario").estimate.agg(lambda x: x.abs().max())
    assert parts["Fundamentals"] < 1e-4 < 0.01 < parts["Spillovers"]
