"""A column of lines or roads that looks like one of ours is read or refused."""

import json
from pathlib import Path

import pandas as pd
import pytest
from four_blocks import command
from square_city import BLOCKS, layer, times

import jaxarsw as arsw

LINK = pd.DataFrame({"from_id": ["a"], "to_id": ["d"], "mode": "rail"})  # 5 km, or 12 minutes


def ride(columns, **options):
    return times(lines=LINK.assign(**columns), stations=BLOCKS, **options)[0, 3]


def drive(columns, **options):
    ends = BLOCKS[::3]
    return arsw.travel_times(ends, roads=LINK.assign(**columns), junctions=ends, **options).minutes


@pytest.mark.parametrize(
    ("columns", "minutes"),
    [
        ({"speed_kmh": 60, "Headway (min)": 4}, 5 + 2),
        ({"Speed [km/h]": 60, "headway_secs": 240}, 5 + 2),
        ({"speedMph": 60}, 5 / 1.609344),
        ({"KPH": 30}, 10),
        ({"travel_time_s": 420}, 7),
        ({"Time in hours": 0.25}, 15),
        ({"length_km": 10}, 24),
        ({"minutes": 7, "avg_speed": 99, "Shape_Leng": 1}, 7),
        ({"speed_class": "fast", "avg_speed": None, "route_id": 1, "name": 4}, 12),
    ],
)
def test_a_header_may_carry_its_unit(columns, minutes):
    assert ride(columns) == pytest.approx(minutes)


@pytest.mark.parametrize(
    ("header", "name", "value", "minutes"),
    [
        ("avg_speed", "speed", 60, 5),
        ("mean speed (m/s)", "speed", 25, 10 / 3),
        ("headways", "headway", 4, 14),
        ("hedway", "headway", 4, 14),
        ("frequency", "headway", 4, 14),
        ("runtime", "minutes", 7, 7),
        ("track_len", "length", 10_000, 24),
        ("Dir", "oneway", -1, 60),
    ],
)
def test_a_look_alike_is_refused_until_it_is_named_or_disowned(header, name, value, minutes):
    with pytest.raises(arsw.InputError, match=f'looks like one.*link_columns=."{name}": ""'):
        ride({header: value})
    assert ride({header: value}, link_columns={name: header}) == pytest.approx(minutes)
    assert ride({header: value}, link_columns={name: ""}) == pytest.approx(12)


@pytest.mark.parametrize(
    ("column", "name", "values", "minutes"),
    [("route", "line", [*"AABB"], 60), ("stop_order", "sequence", [2, 3, 4, 1], 12)],
)
def test_the_names_and_the_order_of_a_list_of_stops(column, name, values, minutes):
    stops = BLOCKS.assign(speed=25, **{column: values})
    with pytest.raises(arsw.InputError, match=f"no column {name}, but '{column}'"):
        times(lines=stops)
    assert times(lines=stops, link_columns={name: column})[0, 3] == pytest.approx(minutes)


def test_a_speed_that_is_written_once_holds_for_its_line():
    with pytest.warns(arsw.DataNotice, match="rows 2, 3 take their line's speed"):
        assert times(lines=BLOCKS.assign(speed=[60, None, None, None]))[0, 3] == pytest.approx(15)


def test_roads_are_read_alike_and_a_limit_is_no_speed():
    assert drive({"speed_mph": 60})[0, 1] == pytest.approx(5 / 1.609344)
    with pytest.warns(arsw.DataNotice, match="'maxspeed' is not used"):
        assert drive({"maxspeed": 50}, speeds={"car": 30})[0, 1] == pytest.approx(10)


@pytest.mark.parametrize(
    ("columns", "named", "message"),
    [
        ({"speed": 60, "speed_mph": 37}, None, "2 columns for speed"),
        ({}, {"speed": "v"}, "names 'v', which no table"),
        ({}, {"colour": "v"}, "your names for headway"),
    ],
)
def test_columns_that_cannot_be_told_are_refused(columns, named, message):
    with pytest.raises(arsw.InputError, match=message):
        ride(columns, link_columns=named)


def test_seconds_are_not_taken_as_minutes_unless_confirmed():
    with pytest.raises(arsw.InputError, match=r"column travel_time.* 1 km/h.*time_seconds"):
        ride({"travel_time": 300})
    assert ride({"travel_time": 300}, link_columns={"minutes": "travel_time"}) == pytest.approx(60)
    with pytest.raises(arsw.InputError, match='road_units="seconds"'):
        drive({"travel_time": 300})
    assert drive({"travel_time": 300}, road_units="seconds")[0, 1] == pytest.approx(5)


def test_the_bends_of_a_track_are_not_taken_as_stations():
    track = layer([[(x, 0) for x in range(0, 5001, 50)]], speed=[60])
    with pytest.raises(arsw.InputError, match=r"50 m apart.* as new_stations"):
        times(new_lines=track)


def test_the_command_follows_its_own_advice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BLOCKS.to_csv("b.csv", index=False)
    BLOCKS.assign(v_kmh=150, frequency=9).to_csv("l.csv", index=False)
    words = ["traveltimes", "b.csv", "--speed", "car=30", "--new-lines", "l.csv", "--out", "out"]
    for advice in ("--link-columns headway=", "--link-columns speed=v_kmh"):
        assert command(*words) == 2
        assert advice in " ".join(capsys.readouterr().err.split())
        words += advice.split()
    assert command(*words, "--egress", "same") == 0
    assert pd.read_csv("out/new_minutes.csv").d[0] == pytest.approx(6)
    assert json.loads(Path("out/summary.json").read_text())["egress"] == "same"
