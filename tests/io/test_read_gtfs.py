"""GTFS feeds as they come."""

import re
import shutil

import numpy as np
import pytest
from pyproj import Transformer
from small_networks import ORIGIN, UTM, every, write_feed
from square_city import BLOCKS, BUS, CORNERS, layer, times

import jaxarsw as arsw
from jaxarsw.io.networks.gtfs import stops as stop_times
from jaxarsw.io.tables import delimited

pytestmark = pytest.mark.notices("has no times", "rides and waits are those")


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
        ("routes", "700", "4", "speeds=..ferry"),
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


@pytest.mark.notices("distances are measured")
def test_degrees_need_to_know_where_the_blocks_are(feed):
    with pytest.raises(arsw.InputError, match="crs="):
        arsw.travel_times(BLOCKS, gtfs=feed)
    mercator = layer(CORNERS - ORIGIN, id=list("abcd")).to_crs(3857)
    degrees = mercator.to_crs(4326).geometry
    for blocks in (mercator, BLOCKS[["id"]].assign(lon=degrees.x, lat=degrees.y)):
        np.testing.assert_allclose(arsw.travel_times(blocks, gtfs=feed).minutes, times(gtfs=feed))


def test_a_feed_without_times_says_so_and_has_no_hours(feed):
    with pytest.warns(arsw.DataNotice, match="has no times, so the paper's rule applies"):
        assert arsw.travel_times(BLOCKS, crs=UTM, gtfs=feed).rule == "paper"
    with pytest.raises(arsw.InputError, match="Leave out the day"):
        times(gtfs=feed, hours="8-9")


@pytest.fixture
def timed(tmp_path):
    """Round three sides in 5, 6 and 7 minutes, every 20, from row 2 of stop_times.txt on."""
    trips = every(20, "r", ("A", 0), ("B", 5), ("C", 11), ("D", 18), first=400, last=560)
    week = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date"
    return write_feed(
        tmp_path / "timed",
        dict(zip("ABCD", CORNERS - ORIGIN, strict=True)),
        trips,
        calendar=[week, "s,1,1,1,1,1,0,0,20150101,99991231"],
        transfers=["from_stop_id,to_stop_id,transfer_type,min_transfer_time", "B,B,2,60"],
        frequencies=["trip_id,start_time,end_time,headway_secs", "t0,04:00:00,05:00:00,600"],
    )


def rewrite(path, pattern, new):
    path.write_text(re.sub(pattern, new, path.read_text(), flags=re.MULTILINE))


@pytest.mark.parametrize(
    ("name", "pattern", "new", "to_b", "note"),
    [
        ("stops", "^B,.*", "B,0,0,", 60, "rows 3 have no place"),
        ("stops", "^B,.*", "B,,,", 60, "rows 3 have no place"),
        ("stops", "^B,.*", "B,-52.5,103.4,", 60, "1 of 4 stops lie over 20 km"),
        ("stops", "^(B,.*)", r"\1Q", 15, "parent_station of rows 3"),
        ("stops", "^(B,.*)", r"\1P\nP,,,", 15, ""),
        ("stops", ",$", "", 15, ""),
        ("stop_times", "departure_time$", "departure_time,pickup_type", 15, ""),
        ("stop_times", ",0(.:..):00", r", \1", 15, ""),
        ("stop_times", "(,B,1),.*", r"\1,,", 15.5, ""),
        (
            "stop_times",
            r"departure_time((?s:.*))",
            r"departure_time,location_id\1t1,,9,,,zone",
            15,
            "flexible",
        ),
        ("stop_times", "^t1,B,1,.*", "t1,B,1,06:00:00,06:00:00", 17, "back in time.* row 7"),
    ],
)
def test_an_untidy_feed_keeps_its_rides(timed, name, pattern, new, to_b, note):
    rewrite(timed / f"{name}.txt", pattern, new)
    with pytest.warns(arsw.DataNotice, match=note or None):
        found = times(gtfs=timed)
    wait = 12 if "back" in note else 10
    np.testing.assert_allclose(found[0, 1:], [to_b, wait + 11, wait + 18])


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.notices("is not UTF-8")
def test_a_feed_in_any_order_and_encoding_is_read_in_pieces(timed, monkeypatch, encoding):
    expected = times(gtfs=timed)
    for path in timed.iterdir():
        header, *rows = path.read_text().replace("B,", "Bé,").splitlines()
        rows = [f'{row},"two\nlines"' for row in np.random.default_rng(0).permutation(rows)]
        path.write_text("\r\n".join([header + ",note", *rows, "", ""]), encoding, newline="")
    monkeypatch.setattr(delimited, "PIECE_BYTES", 150)
    monkeypatch.setattr(stop_times, "_SPOOL_ROWS", 9)
    told = []
    np.testing.assert_allclose(times(gtfs=timed, progress=told.append), expected)
    assert sum("rows of" in line for line in told) > 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pattern", "new", "message"),
    [
        ("stop_times", "^t1,B,1,07:05:00", "t1,B,1,7h05", "row 7, column arrival_time: '7h05'"),
        ("stop_times", "^(t1,B.*)", r"\1,x", "row 7 has 6 cells"),
        ("stop_times", "^t1,B", 't1,"B', "row 7: a quotation mark"),
        ("stop_times", "stop_id", "location_id", "only flexible services"),
        ("stop_times", r"\n(?s:.*)", "", "no trip between two stops"),
        ("stops", "^B,", "A,", "row 3, column stop_id: 'A' is listed twice"),
        ("calendar", "20150101", "1/1/2015", "row 2, column start_date"),
        ("calendar", "^s,", "q,", "8 of 8 trips have a service_id that is in no calendar"),
        ("frequencies", "600", "0", "row 2, column headway_secs"),
        ("transfers", ",2,", ",9,", "row 2, column transfer_type"),
    ],
)
def test_a_faulty_timetable_is_explained(timed, name, pattern, new, message):
    rewrite(timed / f"{name}.txt", pattern, new)
    with pytest.raises(arsw.InputError, match=message):
        times(gtfs=timed)


def test_feeds_with_the_same_ids_stay_apart(feed, timed):
    rewrite(feed / "routes.txt", "^M", "r")
    rewrite(feed / "trips.txt", "^M", "r")
    found = arsw.travel_times(BLOCKS, crs=UTM, gtfs=[feed, timed], close="timed:r", wait=0)
    assert [used["rule"] for used in found.feeds] == ["paper", "timetable"]
    np.testing.assert_allclose(found.new_minutes, times(gtfs=feed))
