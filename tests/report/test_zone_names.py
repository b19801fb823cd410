"""A zone's name goes from its file to every table, map and report, and stays text."""

import io
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.city.data import altered, without_ids
from jaxarsw.io.results.encode import summary_json, table_csv
from jaxarsw.io.results.finished import Finished
from jaxarsw.io.results.runs import read_run
from jaxarsw.report.page import page

AWKWARD = [r"$\bad{ & 5%_$", "=1+1", "</script>", ""]


@pytest.fixture(scope="module")
def names(city):
    return (*AWKWARD, *(f"Ward {at}" for at in range(len(AWKWARD), city.size)))


@pytest.fixture(scope="module")
def new(city, names):
    amenity = np.ones(city.size)
    amenity[0] = 1.05
    return arsw.counterfactual(arsw.invert(city.replace(names=names)), arsw.Shock(amenity=amenity))


def small_city(columns=None, **more):
    blocks = pd.DataFrame({"id": ["a", "b"], "workers": [8, 2], "residents": [3, 7]})
    blocks = blocks.assign(floor_price=1, area=1)
    minutes = pd.DataFrame([[5, 20], [20, 5]], ["a", "b"], ["a", "b"])
    joined = pd.DataFrame({"id": ["b", "a"], **more})
    return arsw.read_city([blocks, joined], minutes, columns=columns)


def test_names_are_read_by_id_under_any_heading():
    assert small_city(NAME=["Bee", None]).names == ("", "Bee")
    assert small_city({"name": "town"}, town=["Bee", "Ay"]).names == ("Ay", "Bee")
    assert small_city({"name": ""}, name=["Bee", "Ay"]).names is None
    with pytest.warns(arsw.DataNotice, match="several columns of names"):
        assert small_city(name=["B", "A"], NAME=["b", "a"]).names is None


def test_names_must_fit_the_blocks_and_follow_their_ids():
    city = small_city(name=["Bee", "Ay"])
    assert city.replace(ids=["b", "a"]).names == ("Bee", "Ay")
    assert city.replace(ids=[1, 2]).names == ("Ay", "Bee")
    with pytest.raises(arsw.InputError, match="3 names for 2 blocks"):
        city.replace(names=["A", "B", "C"])
    with pytest.raises(arsw.InputError, match="another order"):
        city.replace(names=pd.Series({"b": "Bee", "a": "Ay"}))


def test_names_are_no_part_of_a_compiled_program(city, names):
    named, base = (arsw.invert(city.replace(names=each)) for each in (names, None))
    assert jax.tree.structure(without_ids(named)) == jax.tree.structure(without_ids(base))


def test_files_folders_and_the_report_keep_names_as_text(new, names, tmp_path):
    new.save(tmp_path / "new.zip")
    assert arsw.load(tmp_path / "new.zip").baseline.names == names
    run = {"command": "counterfactual", "inputs": {}, "notices": [], "csv_format": 2}
    (tmp_path / "summary.json").write_bytes(summary_json(new.summary() | run))
    (tmp_path / "blocks.csv").write_bytes(table_csv(new.to_frame()))
    assert ",'=1+1," in (tmp_path / "blocks.csv").read_text()
    pd.testing.assert_frame_equal(read_run(tmp_path).table, new.to_frame())
    data = re.search(r'id="data"[^>]*>(.*?)</script>', page(Finished.of(new)).decode(), re.S)[1]
    assert json.loads(data)["names"] == list(names)
    shown = {each["name"] for each in json.loads(data)["variables"]}
    assert "amenity_ratio" in shown and "wedge_ratio" not in shown


def test_a_map_of_any_ratio_names_its_extremes_and_not_the_solver(new, city):
    figure = new.plot("residential_fundamentals_ratio", centre=city.ids[0])
    figure.savefig(io.BytesIO(), format="png")  # which fails on bad mathtext
    texts = [text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text"))]
    assert any(text.startswith(f"▲ {AWKWARD[0]}: +5%") for text in texts)
    assert not re.search("residual|steps", " ".join(texts))
    unknown = altered(new, names=("東京",) * city.size).plot("residential_fundamentals_ratio")
    assert unknown.axes[0].texts[0].get_text().startswith(f"▲ {city.ids[0]}: ")


def test_the_command_maps_any_ratio(run, new, tmp_path):
    new.save(tmp_path / "new.zip")
    words = f"plot '{tmp_path}/new.zip' --out '{tmp_path}/map.svg'"
    assert run(f"{words} amenity_ratio")[0] == 0
    assert "Change in amenity" in (tmp_path / "map.svg").read_text(encoding="utf-8")
    status, said = run(f"{words} amenities_ratio")
    assert status == 2 and "amenity_ratio" in said
