"""GTFS feeds as they come."""

import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from shapely import LineString, Point

import jaxarsw as arsw

pytestmark = pytest.mark.filterwarnings("ignore::jaxarsw.DataNotice")

UTM, ORIGIN = "EPSG:32633", np.array([390_000, 5_820_000])
CORNERS = ORIGIN + np.array([(0, 0), (5000, 0), (5000, 5000), (0, 5000)])
BLOCKS = pd.DataFrame({"id": ["a", "007", "=1+1", "d"], "x": CORNERS[:, 0], "y": CORNERS[:, 1]})
BUS = 300 / 14.3  # minutes for one side


def layer(shapes, **columns):
    drawn = [LineString(ORIGIN + s) if np.ndim(s) == 2 else Point(ORIGIN + s) for s in shapes]
    return gpd.GeoDataFrame(columns, geometry=drawn, crs=UTM)


def times(**network):
    return arsw.travel_times(BLOCKS, crs=UTM, **network).minutes


@pytest.fixture
def feed(tmp_path):
    """A subway from a to the third corner, and a bus from there to d. Both run one way."""
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(*CORNERS.T)
    stops = [f"{name},{y:.12f},{x:.12f},0," for name, x, y in zip("ABCD", lon, lat, strict=True)]
    files = {
        "stops": ["stop_id,stop_lat,stop_lon,location_type,parent_station", *stops],
        "routes": ["route_id,route_type", "U,1", "M,700"],
        "trips": ["route_id,service_id,trip_id", "U,s,u1", "M,s,m1"],
        "stop_times": [
            "trip_id,stop_id,stop_sequence,pickup_type,drop_off_type",
            *("u1,C1,10,,", "u1,A,0,,", "u1,B,9,,", "m1,C,1,0,0", "m1,D,2,3,2"),
        ],
    }
    files["stops"] += ["C1,52.5,13.4,0,C", "N,,,3,C"]
    (folder := tmp_path / "feed").mkdir()
    for name, rows in files.items():
        (folder / f"{name}.txt").write_text("\r\n".join(rows), encoding="utf-8-sig")
    return folder


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_a_feed_is_run_at_average_speeds_zipped_or_not(feed):
    found = times(gtfs=feed)
    np.testing.assert_allclose(found[0], [0, 12, 24, 24 + 3 + BUS])
    assert found[1, 0] == pytest.approx(60)
    for root, inside in ((feed, "."), (feed.parent, "feed")):
        archive = shutil.make_archive(feed.parent / "zipped", "zip", root, inside)
        np.testing.assert_array_equal(times(gtfs=archive), found)


def test_a_stop_without_pickup_or_drop_off_is_ridden_through(feed):
    edit(feed / "stop_times.txt", "B,9,,", "B,9,1,1")
    found = times(gtfs=feed)
    np.testing.assert_allclose([found[0, 1], found[1, 2], found[0, 2]], [60, 60, 24])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("routes", "700", "4", "--speed ferry="),
        ("stop_times", "m1,D", "m1,E", r"zip: stop_times.txt, row 6, column stop_id: 'E' is not"),
        ("stop_times", "B,9", "B,10", "twice in one trip"),
        ("stops", "stop_lat,stop_lon", "stop_lon,stop_lat", "km from the nearest block"),
        ("trips", "U,s,u1", "U,s", "zip: trips.txt, row 2"),
    ],
)
def test_a_faulty_feed_is_explained(feed, name, old, new, message):
    edit(feed / f"{name}.txt", old, new)
    with pytest.raises(arsw.InputError, match=message):
        times(gtfs=shutil.make_archive(feed, "zip", feed))


def test_degrees_need_to_know_where_the_blocks_are(feed):
    with pytest.raises(arsw.InputError, match="--crs"):
        arsw.travel_times(BLOCKS, gtfs=feed)
    mercator = layer(CORNERS - ORIGIN, id=list("abcd")).to_crs(3857)
    degrees = mercator.to_crs(4326).geometry
    for blocks in (mercator, BLOCKS[["id"]].assign(lon=degrees.x, lat=degrees.y)):
        np.testing.assert_allclose(arsw.travel_times(blocks, gtfs=feed).minutes, times(gtfs=feed))
