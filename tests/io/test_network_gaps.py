"""Lines and roads that are drawn in pieces, or once in each direction."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.io.blocks.places import read_places
from jaxarsw.io.networks.lines import read_lines
from jaxarsw.transport.network import Speeds

pytestmark = pytest.mark.notices("to close gaps")

ORIGIN = np.array([390_000, 5_820_000])
WEST, EAST, SOUTH, NORTH = (-5000, 0), (5000, 0), (0, -5000), (0, 5000)


def layer(shapes, **columns):
    drawn = [(shapely.LineString if np.ndim(s) == 2 else shapely.Point)(ORIGIN + s) for s in shapes]
    return gpd.GeoDataFrame(columns, geometry=drawn, crs=32633)


PLACES = layer([WEST, EAST, SOUTH], id=list("wes"))
SPARSE = {"road_reach": 8000, "walked_share": 1}  # the roads may leave the south out


def times(kind, pieces, snap=None, **columns):
    """At 60 km/h, a minute is a kilometre."""
    network = {kind: layer(pieces, **columns).assign(speed=60)} | (
        SPARSE if kind == "roads" else {}
    )
    stations = PLACES if kind == "lines" else None
    return arsw.travel_times(PLACES, **network, stations=stations, snap=snap)


@pytest.mark.notices("cannot drive both ways", "listed both ways", "not meet the rest")
@pytest.mark.parametrize("kind", ["lines", "roads"])
@pytest.mark.parametrize(
    ("pieces", "joined"),
    [
        ([[WEST, (0, 0), EAST], [SOUTH, (0.3, -0.3)]], True),  # misses a vertex
        ([[WEST, EAST], [SOUTH, (0, -0.9)]], True),  # falls short of the middle
        ([[WEST, EAST], [(0, 0.9), SOUTH]], True),  # overshoots it
        ([[WEST, EAST], [SOUTH, (0, -0.5)], [(0, -0.5), SOUTH]], True),  # drawn both ways
        ([[WEST, (0, 0.0049), EAST], [SOUTH, (0, 0.0051), NORTH]], True),  # rounded apart
        ([[WEST, EAST], [SOUTH, (0, -1.1)]], False),
        ([[WEST, EAST], [SOUTH, NORTH]], False),  # a bridge
        ([[WEST, (0, 0), EAST], [SOUTH, (0, 0.2), NORTH]], False),  # with vertices near each other
        ([[WEST, EAST], [SOUTH, (0, 0)], [(0, 0), NORTH]], False),  # in two pieces
    ],
)
def test_ends_are_joined_and_bridges_stay_bridges(kind, pieces, joined):
    found = times(kind, pieces)
    assert found.minutes[2, 1] == pytest.approx(10 if joined else 12 * 50**0.5, abs=2e-3)
    assert bool(found.parts) != joined


@pytest.mark.notices("That distance is walked", "stations in rows")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["lines", "roads"]), st.sampled_from([1e-4, 0.3]))
def test_a_line_cut_anywhere_with_its_ends_shaken_takes_the_same_time(seed, kind, shake):
    rng = np.random.default_rng(seed)
    x = np.concatenate(
        [[-5000], np.sort(rng.choice(np.arange(-4990, 5000, 10), 12, False)), [5000]]
    )
    pieces = [
        (np.array([(a, 0), (b, 0)]) + rng.uniform(-shake, shake, (2, 2)))[:: rng.choice([1, -1])]
        for a, b in rng.permutation(np.column_stack([x[:-1], x[1:]]))
    ]
    assert times(kind, pieces).minutes[[0, 1], [1, 0]] == pytest.approx(10, abs=0.03 * shake + 1e-5)


@pytest.mark.notices("That distance is walked", "cannot drive both ways")
def test_pieces_shorter_than_the_tolerance_keep_their_length_and_direction():
    pieces = [[(x, 0), (x + 100, 0)] for x in range(-5000, 5000, 100)]
    found = times("roads", pieces, snap=300, oneway=["yes"] * 100).minutes
    np.testing.assert_allclose([found[0, 1], found[1, 0]], [10, 120])


def test_the_command_reports_and_draws_what_stays_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLACES.to_file("blocks.gpkg")
    layer([[WEST, EAST], [SOUTH, (0, -7)]], speed=[60, 60]).to_file("roads.gpkg")

    def run(*options):
        with pytest.raises(SystemExit, match="0"):
            main(["traveltimes", "blocks.gpkg", "--roads", "roads.gpkg", "--out", "out", *options])
        return json.loads(Path("out/summary.json").read_text())

    with pytest.raises(SystemExit, match="2"):
        main(["traveltimes", "blocks.gpkg", "--roads", "roads.gpkg", "--out", "out"])
    summary = run("--walked-share", "1")
    assert any("from row 2). The narrowest gap is 7 m" in note for note in summary["notices"])
    (part,) = summary["parts"][0]["longest"]
    assert [part[name] for name in ("row", "km", "gap_metres", "y")] == [2, 4.993, 7, ORIGIN[1] - 7]
    assert pd.read_csv("out/parts.csv").gap_metres.tolist() == [7]
    assert Path("out/parts.png").read_bytes().startswith(b"\x89PNG")
    assert "parts" not in run("--snap", "8")
    assert pd.read_csv("out/minutes.csv").e[2] == pytest.approx(10)


@pytest.mark.notices("not meet the rest")
def test_lines_of_different_names_are_not_parts_of_each_other():
    pieces = [[WEST, (-9, 0)], [(0, 0), EAST], [SOUTH, NORTH]]
    (parts,) = times("lines", pieces, line=["U1", "u1", "U2"]).parts
    assert parts.table[["line", "row", "gap_metres"]].to_numpy().tolist() == [["U1", 1, 9]]


@pytest.mark.notices("With no lines", "not meet the rest", "stations in rows", "shorten no trip")
@pytest.mark.parametrize(
    ("pieces", "message", "snap"),
    [
        ([[WEST, (-7, 0)], [(0, 0), EAST]], "Nobody could ride across.*snap=8", 8),
        ([[WEST, (5000, 300)]], "rows 3 are up to 300 m beside.*snap=300", 300),
    ],
)
def test_a_new_line_that_nearly_reaches_is_refused_until_a_snap_is_stated(pieces, message, snap):
    stations = layer([WEST, (-4000, 0), EAST])
    given = {"new_lines": layer(pieces).assign(speed=60), "new_stations": stations}
    with pytest.raises(arsw.InputError, match=message):
        arsw.travel_times(PLACES, **given)
    joined, apart = (
        arsw.travel_times(PLACES, **given, snap=s).new_minutes[0, 1] for s in (snap, 1)
    )
    assert (joined, apart) == pytest.approx((10, 1 + 108), abs=0.02)


BOTH_WAYS = layer([[WEST, (0, 9), EAST], [EAST, (0, 9), WEST]], minutes=[30, 10])
BY_ID = pd.DataFrame({"from_id": ["w", "e"], "to_id": ["e", "w"], "minutes": [30, 10]})


@pytest.mark.notices("listed back with another time", "stations in rows")
@pytest.mark.parametrize(
    ("network", "expected"),
    [
        ({"roads": BOTH_WAYS}, [30, 10]),
        ({"lines": BOTH_WAYS, "stations": PLACES}, [30, 10]),
        ({"lines": BY_ID, "stations": PLACES}, [30, 10]),
        ({"lines": layer([WEST, EAST, WEST], minutes=[30, 10, None])}, [30, 10]),
        ({"lines": BY_ID[:1].assign(directed=True), "stations": PLACES}, [30, 120]),
        ({"lines": BY_ID.assign(line=["slow", "fast"]), "stations": PLACES}, [10, 10]),
        ({"roads": BY_ID.assign(oneway="no"), "junctions": PLACES}, [10, 10]),
        (
            {"roads": layer([[WEST, (0, 9), EAST], [EAST, (0, -9), WEST]], minutes=[30, 10])},
            [10, 10],
        ),
    ],
)
def test_each_direction_keeps_its_time(network, expected):
    found = arsw.travel_times(PLACES[:2], **network).minutes
    np.testing.assert_allclose([found[0, 1], found[1, 0]], expected)


def test_a_drawn_line_has_links_from_station_to_station_however_it_is_cut():
    pieces = [[WEST, (-60, 0)], [(2000, 0), (-60, 0)], [(2000, 0), (2000, 30), EAST]]
    lines = layer(pieces, line=["U1", "U1", "u1"], minutes=[4.94, 2.06, 4], headway=[6, 6, 6])
    stations = layer([WEST, (0, 40), EAST], id=list("wme"))
    network = read_lines(lines, stations, read_places(PLACES, None), Speeds({}))
    links = network.links.sort_values(["start", "end"])
    rides = [network.ids[a] + network.ids[b] for a, b in zip(links.start, links.end, strict=True)]
    assert rides == ["wm", "mw", "me", "em"]
    np.testing.assert_allclose(links.minutes, [5, 5, 6, 6])
    assert set(zip(links.line, links.headway, strict=True)) == {("U1", 6)}
    assert (ORIGIN + np.array([2000, 30])).tolist() in shapely.get_coordinates(
        links["shape"].iloc[3]
    ).tolist()


def test_no_ride_on_the_berlin_subway_is_slower_than_along_its_track(data):
    """The track is taken as points 2 m apart, which join wherever two are within 5 cm."""
    import networkx as nx
    from scipy.spatial import KDTree

    lines, stops = (data / f"berlin_ubahn/UBahn2020_{name}_ll.shp" for name in ("lines", "stops"))
    drawn, blocks = gpd.read_file(lines).to_crs(32633), gpd.read_file(stops).to_crs(32633)
    xy, piece = shapely.get_coordinates(drawn.segmentize(2), return_index=True)
    at = np.flatnonzero(piece[1:] == piece[:-1])
    pace = (drawn.Minutes / drawn.length).to_numpy()[piece[at]]
    track, tree = nx.Graph(), KDTree(xy)
    track.add_edges_from(tree.query_pairs(0.05), weight=0)
    minutes = pace * np.linalg.norm(xy[at + 1] - xy[at], axis=1)
    track.add_weighted_edges_from(
        zip(at.tolist(), (at + 1).tolist(), minutes.tolist(), strict=True)
    )
    places = blocks.get_coordinates().to_numpy()
    stations, homes = tree.query(places)[1], [0, 60, 120]
    found = arsw.travel_times(blocks, lines=lines, stations=stops).minutes
    for home in homes:
        rides = nx.single_source_dijkstra_path_length(track, stations[home])
        best = np.minimum([rides[end] for end in stations], 0.012 * cdist(places, places)[home])
        assert (found[home] < best + 0.01).all()
        assert np.median(best - found[home]) < 0.01
