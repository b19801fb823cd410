"""The city of the experiments, and the counterfactual scripts on a small made-up one."""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw

FOLDER = Path(__file__).resolve().parents[2] / "experiments"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


@pytest.fixture
def script(load, monkeypatch, tmp_path, capsys):
    def run(name, geometry="synthetic"):
        options = ["--geometry", str(geometry), "--blocks", "40", "--out", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", [name, *options])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        table = pd.read_csv(tmp_path / name / f"{name}.csv")
        assert set(table.data) == {"made-up geometry, simulated economy"}
        assert table.data[0] in capsys.readouterr().out
        assert (tmp_path / name / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return table

    return run


@pytest.fixture
def geometry(tmp_path):
    x, y = 200.0 * np.mgrid[-5:5, -5:5].reshape(2, -1) + 100
    columns = {"x": x, "y": y, "area": 4e4, "west": 1 * (x < 0), "district": 1 + (y > 0)}
    frame = pd.DataFrame(columns).assign(cbd_km=np.hypot(x, y) / 1000)
    frame.to_csv(tmp_path / "blocks.csv", index_label="id")
    return tmp_path / "blocks.csv"


@pytest.mark.parametrize(
    ("name", "sign"), [("division", -1), ("spillovers", -1), ("reunification", 1)]
)
def test_prices_move_most_near_the_centre(script, name, sign):
    nearest = script(name).query("outcome == 'floor_price'").groupby("scenario").first()
    assert len(nearest) > 1
    assert (sign * nearest.estimate > 0).all()


def test_an_open_city_shrinks_without_cars(script):
    table = script("no_cars").set_index("ratio_of").drop(columns="data")
    assert (table.loc["Population"] < 1).all()
    np.testing.assert_allclose(table.loc["Utility"], 1)


def test_the_utility_meets_the_population(script):
    table = script("population")
    np.testing.assert_allclose(table.open_city_population, table.population, rtol=1e-7)
    assert (table.utility.diff().dropna() < 0).all()


def test_merging_keeps_the_land_of_each_side_and_district(load, geometry):
    city, west, _, district = load("berlin").berlin(40, geometry)
    assert city.size == 40
    np.testing.assert_allclose(pd.Series(city.area).groupby([west, district]).sum(), [1.0] * 4)
    assert np.array_equal(west, city.x < 0)


def test_bad_geometry_is_explained(load, script, geometry, capsys):
    with pytest.raises(arsw.InputError, match="too few"):
        load("berlin").berlin(3, geometry)
    geometry.write_text(geometry.read_text().replace("40000.0", "0", 1))
    absent = geometry.with_name("absent.csv")
    for path, words in ((geometry, "row 2, column area"), (absent, "--geometry synthetic")):
        with pytest.raises(SystemExit, match="2"):
            script("division", path)
        assert words in capsys.readouterr().err
