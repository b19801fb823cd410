"""Riders leave on foot, and a network that leaves most people on foot is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from small_networks import places

import jaxarsw as arsw

pytestmark = pytest.mark.notices("With no (roads|lines)", "too quick for transit")

XY = np.random.default_rng(0).uniform(0, 30_000, (40, 2))
STOPS = np.array([(2000, 3000), (15_000, 16_000), (28_000, 25_000)])
BLOCKS, LINE = places(XY), places(STOPS).assign(speed=150)
BY_CAR = cdist(XY, XY) / 500  # at 30 km/h


def park_and_ride(last_kmh):
    along = np.append(0, np.cumsum(np.hypot(*np.diff(STOPS, axis=0).T)))
    ride = np.abs(along[:, None] - along) / 2500 + np.diag([np.inf] * 3)
    metres = cdist(XY, STOPS)
    trips = metres[:, None, :, None] / 500 + ride + 0.06 * metres[None, :, None, :] / last_kmh
    return np.minimum(BY_CAR, trips.min(axis=(2, 3)))


@pytest.mark.parametrize(
    ("given", "last_kmh"),
    [
        ({"speeds": {"car": 30}}, 5),
        ({"speeds": {"car": 30, "walk": 4}}, 4),
        ({"speeds": {"car": 30}, "egress": "same"}, 30),
        ({"speeds": {"car": 30}, "minutes": BY_CAR}, 5),
        ({"minutes": BY_CAR}, 5),
    ],
)
def test_riders_drive_to_a_station_and_walk_from_the_last(given, last_kmh):
    times = arsw.travel_times(BLOCKS, new_lines=LINE, **given)
    np.testing.assert_allclose(times.minutes, BY_CAR)
    np.testing.assert_allclose(times.new_minutes, park_and_ride(last_kmh))
    assert times.summary()["egress"] == given.get("egress", "walk")
    assert (times.new_minutes < BY_CAR - 1).any() and "leave their last station" in str(times)


def test_riders_go_on_by_a_matrix_that_could_be_transit_unless_told_to_walk():
    ends = places([(0, 0), (30_000, 0), (35_000, 0)])
    today = np.array([[0, 120, 140], [120, 0, 20], [140, 20, 0.0]])
    given = {"minutes": today, "new_lines": ends[:2].assign(speed=60)}
    assert arsw.travel_times(ends, **given).new_minutes[0, 2] == pytest.approx(30 + 3 + 20)
    assert arsw.travel_times(ends, **given, egress="walk").new_minutes[0, 2] == pytest.approx(90)


@pytest.mark.parametrize("today", ["speeds", "minutes"])
def test_rhode_islands_line_is_driven_to_and_walked_from(data, today):
    folder = data / "rhode_island"
    given = {"speeds": {"car": 35}, "minutes": folder / "minutes.csv.gz"}[today]
    times = arsw.travel_times(
        folder / "blocks.csv", new_lines=folder / "line.csv", **{today: given}
    )
    gaps = times.new_minutes - pd.read_csv(folder / "minutes_rail.csv.gz", index_col=0).to_numpy()
    np.fill_diagonal(gaps, 0)
    assert np.abs(gaps).max() < 0.01  # the file is rounded


def test_a_block_far_from_the_roads_is_refused_by_name():
    ends = places([(0, 0), (40_000, 0)])
    road = pd.DataFrame({"from_id": ["p0"], "to_id": ["p1"], "minutes": [20]})
    given = {"roads": road, "junctions": ends.assign(x=[0, 37_000])}
    with pytest.raises(arsw.InputError, match=r"block p1 \(3.0 km\).*road_reach=3000"):
        arsw.travel_times(ends, **given)
    with pytest.warns(arsw.DataNotice, match="That distance is walked"):
        assert arsw.travel_times(ends, **given, road_reach=3000).minutes[0, 1] == pytest.approx(56)


PIECES = pd.DataFrame(
    {"from_id": BLOCKS.id[::2].values, "to_id": BLOCKS.id[1::2].values, "speed": 50}
)


@pytest.mark.notices("not meet the rest", "cannot drive both ways")
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "there are no lines"),
        ({"new_lines": LINE}, "there are no lines"),
        ({"lines": LINE[:2].assign(speed=10)}, "today's lines do not serve them"),
        ({"roads": PIECES, "junctions": BLOCKS}, "the roads do not join"),
    ],
)
def test_a_network_on_which_most_trips_are_walked_is_refused(given, cause):
    with pytest.raises(arsw.InputError, match=f"walked, since {cause}.*walked_share=1"):
        arsw.travel_times(BLOCKS, **given)
    minutes = arsw.travel_times(BLOCKS, **given, walked_share=1).minutes
    assert np.isclose(minutes, 6 * BY_CAR).mean() > 0.5


def test_a_stated_speed_of_walking_is_accepted():
    np.testing.assert_allclose(arsw.travel_times(BLOCKS, speeds={"walk": 5}).minutes, 6 * BY_CAR)


def test_too_many_stops_are_refused_before_any_routing(monkeypatch):
    stops = pd.DataFrame({"x": np.arange(200_000) / 8, "y": 0, "speed": 40})
    with pytest.raises(arsw.InputError, match="over 20,000 stops"):
        arsw.travel_times(BLOCKS, lines=stops)
    monkeypatch.setattr("jaxarsw.transport.transit.router.MOST_ROUTED", 2)
    with pytest.raises(arsw.InputError, match="3 stations, and the limit is 2"):
        arsw.travel_times(BLOCKS, lines=LINE)
