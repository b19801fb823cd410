"""The reading options of Python, the commands and the study file, and `jaxarsw check`."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from jaxarsw import DataNotice, InputError, read_city
from jaxarsw.city.reach import _unfilled
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.study import read_study

HEADER = "id,floor_price,workers,residents,area\n"
FILES = {
    "people.csv": "zone,jobs,residents,km\n01,5,1,1\n02,3,2,2\n03,1,3,3\n04,1,4,4\n",
    "land.csv": "code,rent,area\n3,9,30\n1,7,10\n4,6,40\n2,8,20\n",
    "seconds.csv": "id,01,02,03,04\n01,60,600,660,720\n02,1200,60,780,840\n"
    "03,1260,1320,60,900\n04,1380,1440,1500,60\n",
}
COLUMNS = {"id": ["zone", "code"], "workers": "jobs", "floor_price": "rent"}
OPTIONS = (
    "--join land.csv --column id=zone --column id=code --column workers=jobs "
    "--column floor_price=rent --unit seconds"
)
STUDY = """format = 1
[periods.early]
{0}
[periods.late]
{1}
[[episodes]]
before = "early"
after = "late"
distance = "km"
cells = 2
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)


def assert_joined(city):
    assert city.ids == ("01", "02", "03", "04")
    np.testing.assert_array_equal(city.floor_price, [7, 8, 9, 6])
    np.testing.assert_array_equal(city.workers, [5, 3, 1, 1])
    np.testing.assert_array_equal(city.travel_time[0], [1, 10, 11, 12])


@pytest.mark.notices("only in leading zeros", "are converted to minutes")
def test_python_and_the_study_file_read_alike():
    blocks = ["people.csv", pd.read_csv("land.csv")]
    assert_joined(read_city(blocks, "seconds.csv", columns=COLUMNS, unit="seconds"))
    period = """blocks = ["people.csv", "land.csv"]
        minutes = "seconds.csv"
        unit = "seconds"
        columns = { id = ["zone", "code"], workers = "jobs", floor_price = "rent" }"""
    Path("study.toml").write_text(STUDY.format(period, period))
    study = read_study(Path("study.toml"))
    (episode,), _ = study.load()
    assert_joined(episode.after)
    assert episode.distance.to_dict() == {"01": 1, "02": 2, "03": 3, "04": 4}
    assert Path("land.csv") in study.files.values()


@pytest.mark.parametrize(
    "command", ["invert", "counterfactual", "sensitivity", "stability", "decompose"]
)
def test_every_command_takes_the_options(run, monkeypatch, command):
    def stop(city, *_, **__):
        assert_joined(city)
        raise InputError("as far as the inversion")

    monkeypatch.setattr("jaxarsw.io.observed.invert", stop)
    Path("shock.csv").write_text("zone,amenity\n01,1.1\n")
    shock = "" if command == "invert" else "--shock shock.csv"
    _, said = run(f"{command} people.csv seconds.csv {OPTIONS} {shock} --out out")
    assert "as far as the inversion" in said


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"workers": "job"}, "people.csv has no column job.*columns=..workers"),
        ({"id": "zone"}, "land.csv has no column zone or id"),
        ({"id": ["zone", "code", "cod"]}, "has the id column 'cod'"),
        ({"rent": "floor_price"}, "'rent' is not a column of the blocks"),
        ({"area": ["a", "b"]}, "2 columns for area"),
        ({"wedge": "tax"}, "no column tax"),
    ],
)
@pytest.mark.notices("only in leading zeros")
def test_wrong_names(change, cause):
    with pytest.raises(InputError, match=cause):
        read_city(["people.csv", "land.csv"], "seconds.csv", columns=COLUMNS | change)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("", "land.csv has no row for block 04"),
        ("4,6,40\n5,1,1\n", "land.csv has ids that are not among the blocks: 5"),
        ("4,0,40\n", "land.csv, row 4, column rent: '0' is zero"),
    ],
)
@pytest.mark.notices("only in leading zeros")
def test_a_joined_file_is_named_with_its_own_rows(row, cause):
    Path("land.csv").write_text(FILES["land.csv"].replace("4,6,40\n", row))
    with pytest.raises(InputError, match=cause):
        read_city(["people.csv", "land.csv"], "seconds.csv", columns=COLUMNS)


@pytest.mark.notices("That stays so")
def test_a_wedge_is_optional_and_positive():
    blocks = pd.DataFrame([["a", 1, 1, 1, 1], ["b", 1, 0, 0, 1]], columns=HEADER.split(","))
    assert "wedge" not in read_blocks(blocks)
    Path("m.csv").write_text("id,a,b\na,1,9\nb,9,1\n")
    assert list(read_city(blocks.assign(wedge=[1.5, None]), "m.csv").wedge) == [1.5, 1]
    with pytest.raises(InputError, match="row 1, column wedge: '0' is zero"):
        read_blocks(blocks.assign(wedge=0))


@pytest.mark.notices("has no ids")
def test_periods_of_different_sizes_are_not_matched_by_position():
    for size in (4, 3):
        savemat(f"{size}.mat", dict.fromkeys(HEADER.strip().split(",")[1:], np.ones(size)))
        np.savetxt(f"{size}.csv", np.full((size, size), 9.5), delimiter=",")
    periods = (f'blocks = "{size}.mat"\nminutes = "{size}.csv"' for size in (4, 3))
    Path("study.toml").write_text(STUDY.format(*periods))
    with pytest.raises(InputError, match="4 and 3 blocks, which cannot be matched by position"):
        read_study(Path("study.toml")).load()


def test_check_says_what_was_read_and_repaired(run):
    Path("people.csv").write_text(FILES["people.csv"].replace("01,5", "01,15"))
    status, said = run(f"check people.csv seconds.csv {OPTIONS}")
    assert status == 0
    for fact in (
        "6 to 9 (column rent of land.csv)",
        "3 to 03",
        "16 of 16 pairs",
        "Workers total 20 and residents 10: workers are rescaled by 0.5",
    ):
        assert fact in said


def check(run, rows, pairs):
    Path("b.csv").write_text(HEADER + rows.replace(" ", "\n"))
    Path("m.csv").write_text("from_id,to_id,minutes\n" + pairs.replace(" ", "\n"))
    return run("check b.csv m.csv")


def test_check_lists_the_problems_of_both_files(run):
    rows = "a,0,1,1,1 b,1,x,1,1 c,1,1,-1, d,1,1,1,1 d,1,1,1,1"
    status, said = check(run, rows, "a,b,5 b,c,-5 c,d,5 d,a,5")
    assert status == 2
    for problem in (
        "duplicate ids: d",
        "row 2, column floor_price",
        "row 3, column workers",
        "row 4, column residents",
        "row 4, column area",
        "m.csv, row 3, column minutes",
    ):
        assert len(re.findall(rf"^\d+\. .*{problem}", said, re.MULTILINE)) == 1


def test_check_names_stranded_blocks_islands_and_unfilled_jobs(run):
    status, said = check(run, "a,1,9,1,1 b,1,1,9,1 c,1,2,2,1 d,1,0,1,1", "a,b,5 c,c,5 d,d,5")
    assert status == 2
    assert "Block d is stranded: its residents can reach no job" in said
    assert "2 islands of the city; block c lies outside" in said
    assert "Block a: 9 jobs, after rescaling, are within reach of only 1 residents" in said


def test_unfilled_jobs_are_found_exactly_when_some_set_of_workplaces_has_them():
    random, together = np.random.default_rng(0), 0
    for _ in range(100):
        linked = (random.random((5, 5)) < 0.3) | np.eye(5, dtype=bool)
        residents, jobs = 1.0 + random.multinomial(15, [0.2] * 5, 2)
        sets = map(np.array, itertools.product([False, True], repeat=5))
        short = [list(s) for s in sets if jobs[s].sum() > residents[linked[:, s].any(1)].sum()]
        found = _unfilled(linked, residents, jobs)
        assert found.any() == bool(short)
        together += bool(short) and min(map(sum, short)) > 1
    assert together


def test_the_german_files_as_published_equal_the_clean_ones(data, run, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/files.md").read_text()
    command = re.search(r"jaxarsw (invert labor_tidy.*?--out) ", manual, re.DOTALL)[1]
    out, cities = Path("out").absolute(), []

    def keep(city, *_, **__):
        cities.append(city)
        raise InputError("as far as the inversion")

    monkeypatch.setattr("jaxarsw.io.observed.invert", keep)
    monkeypatch.chdir(data / "germany/original")
    run(command.replace("\\\n", "") + f" {out}")
    with pytest.warns(DataNotice):
        clean = read_city("../blocks.csv", "../minutes.csv")
    (city,) = cities
    pd.testing.assert_frame_equal(
        city.to_frame(), clean.to_frame().drop(columns=["name", "x", "y"])
    )
    # The clean times have six decimals.
    np.testing.assert_allclose(city.travel_time, clean.travel_time, atol=5e-7, rtol=0)
