"""The instruments, controls, clusters, weights and targets that a study file names."""

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.estimation.gmm.episodes import is_predicted, tables_of
from jaxarsw.io.study import read_study

BLOCKS = "id,floor_price,workers,residents,area,rent,district\n"
FILES = {
    "old.csv": BLOCKS + "a,1,5,5,1,0.5,01\nb,1,5,5,1,1.5,01\nc,1,5,5,1,2.5,02\n",
    "new.csv": BLOCKS + "c,2,5,5,1,9,2\nb,1,5,5,1,9,2\nd,1,5,5,1,9,3\n",
    "old_minutes.csv": "id,a,b,c\na,0,9,9\nb,9,0,9\nc,9,9,0\n",
    "new_minutes.csv": "id,b,c,d\nb,0,5,9\nc,5,0,9\nd,9,9,0\n",
    "more.csv": "ID;Zoned;Plan;Kind\nc;TRUE;0,25;shop\nb;FALSE;;NA\na;TRUE;-1,5;mill\n",
    "wages.csv": "district,wage,standard_error\n2,40000,800\n1,30000,300\n",
    "w.csv": 'moment,"one, a",two\ntwo,0.5,3\n"one, a",2,0.5\n',
    "study.toml": """format = 1
cluster = "district"
weighting_file = "w.csv"
[periods.old]
blocks = "old.csv"
minutes = "old_minutes.csv"
[periods.new]
blocks = "new.csv"
minutes = "new_minutes.csv"
[[episodes]]
before = "old"
after = "new"
file = "more.csv"
instruments = ["zoned", "predicted", "plan"]
controls = "rent"
fixed_effects = ["kind"]
[targets]
period = "old"
commute_bands = { "7.5" = 20, 30 = 50, inf = 30 }
survey_size = 900
district_wages = "wages.csv"
""",
}


def loaded(folder, name="study.toml", old="", new=""):
    assert old in FILES[name]
    for file, text in (FILES | {name: FILES[name].replace(old, new, 1)}).items():
        (folder / file).write_text(text)
    study = read_study(folder / "study.toml")
    episodes, targets = study.load()
    return study, episodes[0], targets, study.arguments(episodes, targets)


def test_columns_come_from_the_episodes_file_and_then_the_earlier_blocks(tmp_path):
    _, episode, _, _ = loaded(tmp_path)
    tables = {kind: table.sort_index() for kind, table in tables_of(episode).items()}
    assert (is_predicted(episode), episode.distance) == (True, None)
    np.testing.assert_array_equal(tables["instrument"], [[1, -1.5], [0, np.nan], [1, 0.25]])
    assert tables["control"]["rent"].tolist() == [0.5, 1.5, 2.5]
    assert tables["fixed effect"]["kind"].dropna().to_dict() == {"a": "mill", "c": "shop"}


@pytest.mark.notices("no plan for 1 of 3")
def test_cells_stand_beside_instruments_when_the_study_asks_for_them(tmp_path):
    _, episode, _, _ = loaded(tmp_path, old='controls = "rent"', new='distance = "plan"\ncells = 2')
    assert (episode.distance.to_dict(), episode.cells) == ({"c": 0.25, "a": -1.5}, 2)


def test_a_table_may_cover_a_larger_area(tmp_path):
    with pytest.warns(arsw.DataNotice, match="more.csv: the rows for z match no block"):
        _, episode, _, _ = loaded(tmp_path, "more.csv", "\nb;", "\nz;")
    assert tables_of(episode)["instrument"]["plan"].to_dict() == {"c": 0.25, "a": -1.5}


def test_categories_that_differ_only_in_case_are_named(tmp_path):
    with pytest.warns(arsw.DataNotice, match="column Kind: 'shop' and 'Shop' count as two"):
        loaded(tmp_path, "more.csv", "mill", "Shop")


def test_targets_clusters_and_weights(tmp_path):
    study, _, targets, arguments = loaded(tmp_path)
    assert targets.commute_bands.to_dict() == {7.5: 0.2, 30: 0.5, np.inf: 0.3}
    assert targets.districts.map(targets.district_wages).tolist() == [30_000, 30_000, 40_000]
    assert targets.standard_errors["district_wages"].to_dict() == {"1": 0.01, "2": 0.02}
    assert arguments["cluster"].to_dict() == {"a": "1", "b": "1", "c": "2", "d": "3"}
    names = ["two", "one, a"]
    assert arguments["weighting"].equals(pd.DataFrame([[3, 0.5], [0.5, 2]], names, names))
    assert {path.name for path in study.files.values()} == set(FILES) - {"study.toml"}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("study.toml", '"plan"', '"plans"', "episode 1: There is no column plans in .*more.csv or"),
        ("study.toml", '"rent"', '"kind"', "column Kind: 'shop' is not a number"),
        ("study.toml", '"rent"', "[]", "controls is .*a column's name in quotes"),
        ("study.toml", '"plan"', '"zoned"', "column zoned more than once"),
        ("study.toml", '"more.csv"', '"less.csv"', "episode 1: file is 'less.csv'"),
        ("study.toml", '"district"', '"ward"', "no column ward .* with cluster_file"),
        ("study.toml", "survey_size = 900", 'cluster = "kind"', "cluster belongs above"),
        ("study.toml", "cluster =", 'weighting = "identity"\ncluster =', "both weighting and"),
        ("study.toml", '"7.5"', "7.5", 'commute_bands is .* "7.5" = 0.2'),
        ("study.toml", "survey_size = 900", "standard_errors.district_wages = 1", "and here"),
        ("more.csv", "0,25", "inf", "row 2, column Plan: 'inf' is infinite"),
        ("more.csv", "ID;Zoned;Plan;Kind", "Plan;Zoned;Kind;ID", "not among the blocks: shop"),
        ("wages.csv", "30000", "", "row 3, column wage: the empty cell must be a positive"),
        ("wages.csv", "\n1,", "\n02,", "names 2 more than once"),
        ("w.csv", ",two\n", ",three\n", "a row for two, but no column"),
        ("w.csv", "0.5,3", ",3", "row 2, column one, a: the empty cell must be a number"),
    ],
)
def test_a_bad_table_is_named(tmp_path, name, old, new, message):
    with pytest.raises(arsw.InputError, match=f"study.toml.*{message}"):
        loaded(tmp_path, name, old, new)
