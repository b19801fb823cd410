"""Networks in each format, and the commands that read them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_networks import ORIGIN, UTM
from square_city import BLOCKS, BUS, CORNERS, layer, times

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.io.networks import output

pytestmark = pytest.mark.notices("has no mode")


def test_a_drawn_line_is_ridden_along_its_bends_and_across_its_pieces(tmp_path):
    pieces = [[(0, 0), (2500, 0), (5000, 0), (5000, 60)], [(5000, 5000), (5000, 60)]]
    layer(pieces, line=["U1", "U1"]).to_crs(4326).to_file(tmp_path / "lines.gpkg")
    stations = layer([(0, 0), (5000, 0), (5000, 5000)], mode=["rail", "", "bus; Rail"])
    np.testing.assert_allclose(
        times(lines=tmp_path / "lines.gpkg", stations=stations)[:3, :3],
        [[0, 12, 24], [12, 0, 12], [24, 12, 0]],
    )
    stations["mode"] = ["rail", "bus", "rail"]
    with pytest.warns(arsw.DataNotice, match="rows 2 are not within"):
        found = times(lines=tmp_path / "lines.gpkg", stations=stations)
    np.testing.assert_allclose(found[0, :3], [0, 60, 24])


def test_a_ring_is_ridden_past_its_seam(tmp_path):
    ring = layer([[(0, 2500), *(CORNERS - ORIGIN), (0, 2500)]], oneway=["yes"], minutes=[40])
    layer(CORNERS - ORIGIN).to_file(tmp_path / "bare.geojson")
    found = times(lines=ring, stations=tmp_path / "bare.geojson")
    np.testing.assert_allclose(found[2], [20, 30, 0, 10])


@pytest.mark.notices("not for cars")
def test_drawn_roads_meet_at_shared_vertices_and_keep_their_direction(tmp_path):
    roads = layer(
        [
            [(0, 0), (5000, 0), (5000, 5000), (0, 5000)],
            [(0, 0), (0, 5000)],
            [(0, 0), (5000, 5000)],
            [(5000, 0), (0, 5000)],
        ],
        fclass=["primary", "residential", "footway", "primary"],
        oneway=["F", "T", "B", "B"],
    )
    roads.to_file(tmp_path / "roads.shp")
    found = times(roads=tmp_path / "roads.shp", speeds={"primary": 60, "car": 30})
    np.testing.assert_allclose(found[0], [0, 5, 10, 5 + 50**0.5])
    np.testing.assert_allclose(found[2], [15, 5 + 50**0.5, 0, 5])


@pytest.mark.notices("ids that differ")
@pytest.mark.notices("rows 3 take their mode's speed")
def test_minutes_come_before_speed_and_length_before_the_straight_line():
    links = pd.DataFrame({"from_id": ["a", "7", "=1+1"], "to_id": ["7", "=1+1", "d"]})
    links = links.assign(minutes=[4, None, None], speed=[1, 30, None], length=[None, 6000, None])
    found = times(lines=links.assign(mode="Bus"), stations=BLOCKS)
    np.testing.assert_allclose(found[0], [0, 4, 16, 16 + BUS])


def test_stops_follow_their_sequence():
    found = times(lines=BLOCKS.assign(sequence=[2, 3, 4, 1]))
    np.testing.assert_allclose(found[3], [12, 24, 36, 0])


LINK = pd.DataFrame({"from_id": ["a"], "to_id": ["d"]})
TWO = {"minutes": np.ones((4, 4)), "car_minutes": np.ones((4, 4))}


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"lines": LINK}, "Give their id, x and y as stations"),
        ({"lines": LINK.assign(to_id="z"), "stations": BLOCKS}, "not among the stations: z"),
        ({"roads": LINK, "junctions": BLOCKS}, "speeds=..car"),
        ({"roads": LINK.assign(speed=0), "junctions": BLOCKS}, "row 1, column speed"),
        ({"lines": LINK.assign(length=5), "stations": BLOCKS}, "Give it in metres"),
        ({"lines": LINK.assign(oneway="T"), "stations": BLOCKS}, "true or false, or a direction"),
        ({"lines": BLOCKS.assign(x=13.4, y=52.5)}, "look like degrees"),
        ({"lines": BLOCKS.assign(x=BLOCKS.y, y=BLOCKS.x)}, "swapped"),
        ({"lines": BLOCKS.assign(line=list("AAAB"))}, "row 4 is the only stop"),
        ({"lines": BLOCKS.assign(minutes=[0, 5, 10, 15])}, "ride to the next stop"),
        ({"lines": BLOCKS.assign(mode=["bus", "", "", ""])}, "must name a mode"),
        ({"lines": BLOCKS.assign(mode="zeppelin")}, "speeds=..zeppelin"),
        ({"lines": BLOCKS, "minutes": np.ones((4, 4))}, "not both"),
        ({"speeds": {"bus": -1}}, "must be positive"),
        ({"transfer": np.nan}, "0 or more"),
        ({"line": BLOCKS}, "no option line"),
        (TWO, "car shares or a logit"),
        (TWO | {"car_shares": LINK}, "no column district"),
    ],
)
def test_bad_networks_are_explained(network, message):
    with pytest.raises(arsw.InputError, match=message):
        times(**network)


@pytest.mark.notices("has no share for district")
@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ({"a": 33, "d": 20, "7": 40}, "between 0 and 1"),
        ({"a": 0.3, "d": 0.2, "z": 0.4}, "no block's district"),
        ({"a": 0.3, "d": 0.2}, "3 districts"),
        ({"A": 0.3, "d": 0.2, "7": 0.4}, "no slope"),
    ],
)
def test_bad_shares_are_explained(shares, message):
    shares = pd.DataFrame(shares.items(), columns=["district", "car_share"])
    with pytest.raises(arsw.InputError, match=message):
        times(**TWO, car_shares=shares, district="id")


ROAD = {"roads": LINK.assign(minutes=5), "junctions": BLOCKS}


@pytest.mark.notices("With no roads")
@pytest.mark.parametrize(
    ("network", "message"),
    [
        (ROAD | {"unit": "seconds"}, "is for a matrix.*road_units"),
        (ROAD | {"round_trip": True}, "^round_trip "),
        ({"lines": BLOCKS, "workplaces_in_rows": True}, "^workplaces_in_rows "),
        ({"unreachable": 999}, "^unreachable "),
        (ROAD | {"transfer": 5}, "^transfer "),
        (ROAD | {"district": "id"}, "^district "),
        (ROAD | {"snap": 2}, "^snap "),
        (ROAD | {"least_minutes": 1}, "^least_minutes "),
        (ROAD | {"walked_share": 50}, "a share from 0 to 1"),
        ({"road_reach": 5000}, "^road_reach "),
        ({"lines": BLOCKS, "egress": "same"}, "^egress applies"),
        ({"lines": BLOCKS, "egress": "car"}, "walk or same"),
        (ROAD | {"road_units": "mph"}, "no speed is read"),
        (ROAD | {"road_units": "ft,km"}, "at most one unit each"),
        ({"roads": layer([CORNERS - ORIGIN], speed=[9]), "road_crs": UTM}, "no stated system"),
        ({"road_units": "hours"}, "^road_units "),
        ({"road_crs": UTM}, "^road_crs "),
        ({"lines": BLOCKS, "stations": BLOCKS}, "lists its own stops"),
        ({"minutes": np.ones((4, 4)), "speeds": {"walk": 4}}, "speed of walk"),
        ({"minutes": np.ones((4, 4)), "speeds": {"car": 40}}, "mode or class car"),
        ({"speeds": {"car": 60, "walk": 4}}, "speed of walk"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(network, message):
    with pytest.raises(arsw.InputError, match=message):
        times(**network)


def test_an_unused_speed_is_pointed_out_and_refused_if_it_may_be_misspelt():
    with pytest.warns(arsw.DataNotice, match="mode or class car"):
        arsw.travel_times(BLOCKS[::3], **ROAD, speeds={"car": 40})
    with pytest.raises(arsw.InputError, match=r"class rial .* while rail runs at its usual 25"):
        times(lines=BLOCKS, speeds={"rial": 40})


def test_a_table_of_speeds_may_have_modes_to_spare():
    with pytest.warns(arsw.DataNotice, match="mode or class tram"):
        assert times(lines=BLOCKS, speeds={"rail": 50, "tram": 20})[0, 1] == pytest.approx(6)


@pytest.mark.notices("With no roads")
def test_without_roads_cars_go_in_straight_lines():
    np.testing.assert_allclose(times(speeds={"car": 60})[0], [0, 5, 50**0.5, 5])
    line = BLOCKS[1:3].assign(minutes=[1, None])
    found = arsw.travel_times(BLOCKS, new_lines=line, speeds={"car": 60})
    assert found.new_minutes[0, 2] == pytest.approx(5 + 1)
    blended = times(lines=line, speeds={"car": 60}, logit=(0, 0))
    assert blended[0, 2] == pytest.approx((50**0.5 + 60 + 1) / 2)


def test_a_city_files_unit_is_not_an_option_of_a_run_without_its_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BLOCKS.to_csv("b.csv", index=False)
    Path("city.toml").write_text(
        'format = 1\nblocks = "b.csv"\nminutes = "old.csv"\nunit = "seconds"\n'
    )
    assert run("traveltimes city.toml --speed car=60 --out out") == 0
    assert run("traveltimes city.toml --speed car=60 --unit hours --out out") == 2


def run(command):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    return stop.value.code


@pytest.mark.parametrize(("limit", "suffix"), [(4, "csv"), (3, "parquet")])
def test_the_command_writes_what_read_city_reads(tmp_path, monkeypatch, limit, suffix):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "MAX_CSV_BLOCKS", limit)
    monkeypatch.setattr(output, "_GROUP_ROWS", 3)
    BLOCKS.assign(floor_price=1, workers=1, residents=1, area=1)[::-1].to_csv("b.csv", index=False)
    old, new = BLOCKS[:3].assign(mode="bus", oneway=1), BLOCKS[2:].assign(mode="tram")
    old.to_csv("old.csv", index=False)
    new.to_csv("new.csv", index=False)

    def written(name):
        return arsw.read_city("b.csv", f"out/{name}.{suffix}").travel_time

    options = "--new-lines new.csv --speed tram=20 --transfer 1 --out out"
    assert run(f"traveltimes b.csv --lines old.csv {options}") == 0
    expected = arsw.travel_times("b.csv", lines=old, new_lines=new, speeds={"tram": 20}, transfer=1)
    np.testing.assert_array_equal(written("minutes"), expected.minutes)
    np.testing.assert_array_equal(written("new_minutes"), expected.new_minutes)
    assert written("new_minutes")[3, 0] == pytest.approx(2 * BUS + 1 + 15)
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["quicker_pairs"] == np.sum(expected.new_minutes < expected.minutes - 1e-9)

    assert run(f"traveltimes b.csv --minutes out/minutes.{suffix} {options}") == 0
    np.testing.assert_allclose(written("new_minutes"), expected.new_minutes)

    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    def full_disk(minutes, ids, file):
        file.write(b"half")
        raise OSError("No space left")

    monkeypatch.setattr("jaxarsw.io.networks.output.write_matrix", full_disk)
    assert run("traveltimes b.csv --out out") == 2
    assert run("traveltimes b.csv --speed bus --out out") == 2
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
