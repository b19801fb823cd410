"""What a file of times says about itself: its points, its unit and its codes."""

import json
import re
import warnings

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxarsw import DataNotice, InputError, read_city
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.pairs.options import TimeOptions

pytestmark = pytest.mark.notices("has no ids", "are converted to minutes")


IDS = ["a", "b", "c"]
PLACES = np.array([[13.3, 52.5], [13.35, 52.5], [13.4, 52.5]])
MINUTES = np.array([[1.0, 20, 30], [21, 2, 10], [31, 11, 3]])


def osrm(sources, destinations=None, moved=10.0):
    def listed(places):
        distances = np.broadcast_to(moved, len(places)).tolist()
        return [
            {"location": list(p), "distance": d} for p, d in zip(places, distances, strict=True)
        ]

    destinations = sources if destinations is None else destinations
    durations = np.full((len(sources), len(destinations)), 600).tolist()
    return {
        "sources": listed(sources),
        "destinations": listed(destinations),
        "durations": durations,
    }


def valhalla(sources, targets=None, nested=False):
    def listed(places):
        entries = [{"lon": lon, "lat": lat} for lon, lat in places]
        return [entries] if nested else entries

    cells = [[{"from_index": i, "to_index": j, "time": 600} for j in range(3)] for i in range(3)]
    targets = sources if targets is None else targets
    return {"sources": listed(sources), "targets": listed(targets), "sources_to_targets": cells}


def projected(places, crs=32633):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*places.T)


@pytest.fixture(scope="module")
def notices(tmp_path_factory):
    path = tmp_path_factory.mktemp("times") / "reply.json"

    def notices(reply, xy=None, ids=IDS, **options):
        path.write_text(json.dumps(reply))
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert (read_travel_times(path, ids, options=TimeOptions(**options), xy=xy) == 10).all()
        return " ".join(str(each.message) for each in caught)

    return notices


def test_a_point_that_was_moved_far_is_named(notices):
    far = PLACES + np.array([[0, 0], [0, 0.162], [0, 0]])
    assert "router" not in notices(osrm(PLACES), projected(PLACES))
    # Valhalla gives no distance, but the blocks' own coordinates do.
    for reply, cause in (
        (osrm(far, moved=[10, 18_000, 700]), "moved block b by 18.0 km, block c by 700 m,"),
        (valhalla(far), r"for block b by 1(7.9|8.0|8.1) km\."),
    ):
        with pytest.raises(InputError, match=cause) as error:
            notices(reply, projected(PLACES))
        allowed = int(re.search(r"max_moved=(\d+)", str(error.value))[1])
        assert "router" not in notices(reply, projected(PLACES), max_moved=allowed)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (osrm(PLACES, PLACES + np.array([0.2, 0])), r"sources\[0\] is 13.5 km from destinations"),
        (osrm(PLACES, PLACES[[0, 2, 1]]), r"not its destinations. sources\[1\] is 3.4 km"),
        (osrm(PLACES, PLACES[:2]), "3 sources and 2 destinations"),
        (osrm(PLACES) | {"sources": osrm(PLACES[:2])["sources"]}, "lists 2 sources"),
        (valhalla(PLACES, PLACES[::-1]), "not its targets"),
        (valhalla(PLACES, PLACES[::-1], nested=True), "not its targets"),
        ({"durations": [[10**400]]}, "not a readable reply"),
    ],
)
def test_sources_must_be_the_destinations(notices, reply, cause):
    with pytest.raises(InputError, match=f"reply.json.*{cause}"):
        notices(reply)


@pytest.mark.parametrize("odd", [None, [0, 1, 2], "all", [{}, None, {"location": ["a", 1e999]}]])
def test_lists_that_say_nothing_are_passed_over(notices, odd):
    assert "router" not in notices(osrm(PLACES) | {"sources": odd}, projected(PLACES))


def test_the_routers_warnings_are_passed_on(notices):
    assert "'no traffic'" in notices(valhalla(PLACES) | {"warnings": [{"text": "no traffic"}]})


@pytest.mark.parametrize("order", [[2, 1, 0], [1, 0, 2], [1, 2, 0]])
@pytest.mark.notices("has no column (area|floor_price)", "converted to x and y")
def test_blocks_in_another_order_than_the_request_are_refused(tmp_path, order):
    (path := tmp_path / "a.json").write_text(json.dumps(osrm(PLACES[order])))
    blocks = pd.DataFrame({"id": IDS, "lon": PLACES[:, 0], "lat": 52.5, "workers": 1})
    with pytest.raises(InputError, match=f"block a lies at block {IDS[order[0]]}.*columns="):
        read_city(blocks.assign(residents=1), path)
    blank = {"longitude": "", "latitude": "", "x": "", "y": ""}
    assert read_city(blocks.assign(residents=1), path, columns=blank).size == 3


# UTM, Berlin's Soldner, Web Mercator, Europe's equal area, and Krovak, whose axes are turned.
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([25, 80]),
    degrees=st.sampled_from([0.05, 0.4, 4]),
    crs=st.sampled_from([32633, 3068, 3857, 3035, 5513]),
)
def test_any_projection_passes_and_a_shuffle_does_not(notices, seed, size, degrees, crs):
    random = np.random.default_rng(seed)
    places = [13.4, 52.5] + degrees * random.uniform(-1, 1, (size, 2))
    snapped, ids = places + random.uniform(-5e-4, 5e-4, (size, 2)), list(map(str, range(size)))
    xy = projected(places, crs)
    assert "router" not in notices(osrm(snapped, moved=70.0), xy, ids)
    try:
        text = notices(osrm(random.permutation(snapped), moved=70.0), xy, ids)
    except InputError as error:
        text = str(error)
    assert "router's points" in text


@pytest.mark.notices("only for the fastest path")
def test_a_long_way_to_qneats_network_is_named():
    ends = pd.MultiIndex.from_product([IDS, IDS], names=["origin_id", "destination_id"])
    frame = pd.DataFrame({"total_cost": 1500.0}, ends).reset_index()
    access = {"a": 20.5, "b": 1200.0, "c": 140.0}
    frame["entry_cost"], frame["exit_cost"] = (frame[end].map(access) for end in ends.names)
    with pytest.warns(DataNotice, match=r"takes 20 minutes from block b\."):
        read_travel_times(frame, IDS)
    frame["entry_cost"] *= 3
    with pytest.raises(InputError, match=r"60 minutes from block b.*max_moved=5000"):
        read_travel_times(frame, IDS)


@pytest.mark.parametrize(
    ("median", "offered"),
    [
        (2000, ["seconds", "hundredths"]),
        (15_000, ["hundredths"]),
        (190, ["seconds"]),
        (0.4, ["hours"]),
        (50_000, []),
    ],
)
def test_the_units_that_fit_are_offered_and_help(median, offered):
    def read(unit):
        return read_travel_times(median * (1 - np.eye(3)), IDS, options=TimeOptions(unit=unit))

    with pytest.raises(InputError, match="implausible") as error:
        read(None)
    assert str(error.value).split('"')[1::2] == [*offered, "minutes"]
    assert all(2 <= read(unit)[0, 1] <= 180 for unit in offered)
    with pytest.warns(DataNotice, match="implausible.*as stated"):
        assert read("minutes")[0, 1] == median


def test_hundredths_of_a_minute():
    options = TimeOptions(unit="hundredths", round_trip=True)
    minutes = read_travel_times((200 * MINUTES).astype(np.int32), IDS, options=options)
    np.testing.assert_array_equal(minutes, MINUTES)


@pytest.mark.notices("pairs are unreachable", "is not applied", "implausible.*as stated")
def test_the_unit_and_the_code_that_a_matrix_states(tmp_path):
    def read(attributes, **options):
        with h5py.File(path := tmp_path / "a.omx", "w") as file:
            file["data/car"] = np.where(MINUTES == 30, -5, 60 * MINUTES)
            file["data/car"].attrs.update(attributes)
        return read_travel_times(path, IDS, options=TimeOptions(**options))

    expected, stated = np.where(MINUTES == 30, np.inf, MINUTES), {"_FillValue": -5, "Units": "sec"}
    np.testing.assert_array_equal(read(stated), expected)
    with pytest.warns(DataNotice, match="in seconds by its own account, but is read in minutes"):
        np.testing.assert_array_equal(read(stated, unit="minutes"), 60 * expected)
    for odd in ({"unit": np.bytes_("miles")}, {"scale_factor": 0.01}):
        with pytest.raises(InputError, match="which is not applied"):
            read({"NA": -5} | odd)
        np.testing.assert_array_equal(read({"NA": -5} | odd, unit="seconds"), expected)
