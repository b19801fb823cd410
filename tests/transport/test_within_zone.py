"""The time within a zone, from its area."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.transport.within_zone import minutes_from_area

pytestmark = pytest.mark.notices("time within each zone")

ROW, COLUMN = np.divmod(np.arange(100), 10)
SQUARES = pd.DataFrame(
    {"id": [f"z{at}" for at in range(100)], "x": 1000.0 * COLUMN, "y": 1000.0 * ROW, "area": 1e6}
).assign(floor_price=1.0, workers=10.0, residents=10.0)
WALK = 12 * np.hypot(ROW[:, None] - ROW, COLUMN[:, None] - COLUMN)
LINE = pd.DataFrame({"x": [0, 4000, 9000], "y": [0, 4000, 9000], "speed": 60})


def wide(minutes):
    return pd.DataFrame(minutes, SQUARES.id, list(SQUARES.id))


@pytest.mark.notices("With no lines")
def test_a_trip_within_a_square_is_near_the_mean_of_random_trips():
    start, end = np.random.default_rng(0).random((2, 100_000, 2))
    mean = 12 * np.linalg.norm(start - end, axis=1).mean()
    own = arsw.travel_times(SQUARES, within_zone="area").minutes.diagonal()
    np.testing.assert_allclose(own, mean, rtol=0.15)  # squares are not discs


def test_discs_that_touch_give_the_mean_trip_within_a_disc():
    radius = np.array([1.0, 2.0, 5.0])
    draws = np.random.default_rng(0).random((2, 2, 400_000))
    start, end = np.sqrt(draws[0]) * np.exp(2j * np.pi * draws[1])
    own = minutes_from_area(3 * (radius[:, None] + radius), np.pi * radius**2)
    np.testing.assert_allclose(own, 3 * radius * np.abs(start - end).mean(), rtol=3e-3)


@given(st.integers(0, 99), st.floats(-8, 8))
def test_the_unit_of_area_and_the_old_diagonal_do_not_matter(seed, power):
    rng = np.random.default_rng(seed)
    area, minutes = rng.uniform(1, 9, 100), np.where(rng.random(WALK.shape) < 0.5, np.inf, WALK)
    own = minutes_from_area(minutes, area)
    np.fill_diagonal(minutes, rng.random(100))
    np.testing.assert_allclose(minutes_from_area(minutes, area * 10**power), own)


def test_new_times_keep_the_times_within_zones():
    with pytest.warns(arsw.DataNotice, match="set from its area"):
        city = arsw.read_city(SQUARES, wide(WALK), within_zone="area")
    after = arsw.read_city(SQUARES, wide(WALK / 2), within_zone="area", baseline=city)
    own = np.diag(city.travel_time)
    assert own.min() > 5
    np.testing.assert_allclose(after.travel_time, WALK / 2 + np.diag(own))
    routed = arsw.travel_times(SQUARES, minutes=WALK, new_lines=LINE, within_zone="area")
    np.testing.assert_allclose(
        [routed.minutes.diagonal(), routed.new_minutes.diagonal()], [own] * 2
    )
    with pytest.raises(arsw.InputError, match="as if they followed different rules"):
        arsw.read_city(SQUARES, wide(WALK), baseline=city)


@pytest.mark.notices("With no lines", "shapes give area")
def test_polygons_give_the_areas():
    sides = np.where(np.arange(100) == 0, 500, 1000)
    boxes = shapely.box(SQUARES.x, SQUARES.y, SQUARES.x + sides, SQUARES.y + sides)
    layer = gpd.GeoDataFrame(SQUARES[["id"]], geometry=np.asarray(boxes))
    own = arsw.travel_times(layer, within_zone="area").minutes.diagonal()
    assert own[0] == pytest.approx(own[1] / 2)


@pytest.mark.notices("pairs are unreachable")
def test_what_the_rule_cannot_use_is_refused():
    with pytest.raises(arsw.InputError, match="must be given or area"):
        arsw.read_city(SQUARES, wide(WALK), within_zone="half")
    with pytest.raises(arsw.InputError, match="no zone can reach another"):
        arsw.read_city(SQUARES, wide(np.where(WALK > 0, np.inf, 0)), within_zone="area")
    with pytest.raises(arsw.InputError, match="not a positive area"):
        arsw.travel_times(SQUARES.assign(area=np.arange(100)), within_zone="area")
    with pytest.raises(arsw.InputError, match="needs the blocks' areas"):
        arsw.read_flows(wide(WALK), wide(WALK), within_zone="area")


def test_the_command_says_which_rule_it_used(tmp_path, capsys):
    SQUARES.to_csv(blocks := tmp_path / "zones.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["traveltimes", str(blocks), "--within-zone", "area", "--out", str(tmp_path)])
    assert "from its area" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["within_zone"] == "area"
    assert np.diag(pd.read_csv(tmp_path / "minutes.csv", index_col=0)).min() > 5
