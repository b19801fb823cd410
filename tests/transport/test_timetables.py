"""Rides and waits against closed forms, and against a plain search of the timetable."""

import datetime
import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_timetable import earliest_arrivals
from small_networks import ORIGIN, UTM, every, places, retune, write_feed

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.transport.transit.legs import common_lines

pytestmark = pytest.mark.notices("rides and waits are those")

# So far apart that nobody who can ride walks: 120 minutes from one to the next.
STOPS = {"A": (0, 0), "B": (10_000, 0), "C": (20_000, 0), "D": (30_000, 0)}
BLOCKS = places(ORIGIN + list(STOPS.values()))
CALENDAR = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date"
TRANSFERS = "from_stop_id,to_stop_id,transfer_type,min_transfer_time,from_route_id"


@pytest.fixture
def route(tmp_path):
    def times(trips, files=None, **options):
        feed = write_feed(tmp_path / "feed", STOPS, trips, **files or {})
        return arsw.travel_times(BLOCKS, crs=UTM, gtfs=feed, **options)

    return times


def test_a_trip_is_half_a_headway_and_the_timetabled_ride(route):
    trips = every(10, "r", ("A", 0), ("B", 6, 8), ("C", None), ("D", 20))
    with pytest.warns(arsw.DataNotice, match=r"no calendar.*07:00-09:00"):
        times = route(trips)
    expected = [[0, 11, 19, 25], [120, 0, 11, 17], [240, 120, 0, 11]]
    np.testing.assert_allclose(times.minutes[:3], expected, atol=1e-6)
    assert "by the timetable, and a wait of 0.5" in str(times)
    assert route(trips, wait=0).minutes[0, 3] == pytest.approx(20)
    paper = route(trips, rule="paper")
    assert paper.minutes[0, 3] == pytest.approx(72) and paper.summary()["rule"] == "paper"


@pytest.mark.parametrize(
    ("other", "to_b", "to_c"),
    [
        (every(20, "r", ("A", 0), ("B", 10)), 15, 30),  # a short turn
        (every(20, "q", ("A", 0), ("B", 10), ("D", 20)), 15, 30),  # a branch
        (every(20, "q", ("A", 0), ("C", 14)), 20, 22),  # an express, with which both are taken
        (every(20, "q", ("A", 0), ("C", 8)), 20, 18),  # one that is worth waiting for
    ],
)
def test_riders_take_the_first_vehicle_that_is_worth_taking(route, other, to_b, to_c):
    times = route(every(20, "r", ("A", 0), ("B", 10), ("C", 20)) + other)
    assert times.minutes[0, 1:3] == pytest.approx([to_b, to_c])


@given(st.lists(st.tuples(st.floats(0, 30), st.floats(0.02, 1)), min_size=1, max_size=6))
def test_no_set_of_common_lines_is_better(lines):
    minutes, frequency = np.transpose(lines)
    sets = [np.array(each) for each in itertools.product([0, 1], repeat=len(lines))][1:]
    best = min((0.5 + (taken * frequency) @ minutes) / (taken @ frequency) for taken in sets)
    expected, share = common_lines(np.zeros(len(lines), int), minutes, frequency, 0.5)
    assert expected[0] == pytest.approx(best) and share.sum() == pytest.approx(1)


def test_a_loop_is_ridden_to_its_end(route):
    trips = every(60, "r", ("A", 0), ("B", 5), ("C", 10), ("B", 15), ("D", 20))
    with pytest.warns(arsw.DataNotice, match="every 60 minutes, so its riders wait 30"):
        assert route(trips).minutes[[0, 1], 3] == pytest.approx([30 + 20, 30 + 5])


def test_a_headway_that_varies_along_a_line_is_a_short_turn():
    line = BLOCKS.assign(minutes=[10, 10, 10, None], headway=[4, 12, 12, None])
    minutes = arsw.travel_times(BLOCKS, lines=line, transfer=10).minutes
    np.testing.assert_allclose(minutes[:2], [[0, 12, 26, 36], [12, 0, 16, 26]])
    assert arsw.travel_times(BLOCKS, lines=line, rule="paper").minutes[0, 3] == 30


@pytest.mark.parametrize(
    ("options", "ride", "day"),
    [
        ({}, 10, "Tuesday 2015-01-13"),
        ({"day": "Sat"}, 20, "Saturday 2015-02-14"),
        ({"day": "2015-01-01"}, 20, "Thursday 2015-01-01"),
        ({"day": datetime.date(2015, 3, 3)}, 5, "Tuesday 2015-03-03"),
        ({"day": 20300102}, 40, "Wednesday 2030-01-02"),
        ({"day": "2015-01-10", "hours": "01:00-02:00"}, 30, "Saturday 2015-01-10"),
        ({"day": "2015-01-09", "hours": (25, 26)}, 30, "Friday 2015-01-09"),
        ({"day": "2015-01-09", "hours": "23:30-1:30"}, 30, "Friday 2015-01-09"),
    ],
)
def test_the_day_and_the_hours_choose_the_trips(route, options, ride, day):
    trips = every(60, "night", ("A", 0), ("B", 30), service="week", first=1380, last=1700)
    for service, headway, minutes in (
        ("week", 10, 10),
        ("end", 30, 20),
        ("fair", 10, 5),
        ("tail", 120, 40),
    ):
        trips += every(headway, service, ("A", 0), ("B", minutes), service=service)
    files = {
        "calendar": [
            CALENDAR,
            "week,1,1,1,1,1,0,0,20150101,20150331",
            "end,0,0,0,0,0,1,1,20150101,20150331",
            "tail,1,1,1,1,1,1,1,20150401,20301231",
        ],
        "calendar_dates": [
            "service_id,date,exception_type",
            "week,20150101,2",
            "end,20150101,1",
            "fair,20150303,1",
        ],
    }
    times = route(trips, files, wait=0, **options)
    assert times.minutes[0, 1] == pytest.approx(ride) and times.feeds[0]["day"] == day


@pytest.mark.notices("A typical line runs")
def test_a_night_bus_does_not_count_in_the_morning(route):
    night = every(30, "night", ("A", 0), ("B", 10), first=1380, last=1700)
    with pytest.raises(arsw.InputError, match=r"no trip .* 07:00-09:00.* from 23:00 to 28:10"):
        route(night)
    with pytest.raises(arsw.InputError, match=r"no trip .* 12:00-13:00"):
        route(night, hours="12-13")
    restarted = [("night", "s", [("A", 1430), ("B", 1439, 1), ("C", 12)])]
    assert route(restarted, hours="23-1").minutes[:2, 2] == pytest.approx([60 + 22, 60 + 11])


def test_frequencies_repeat_a_trip(route):
    rows = ["t0,05:00:00,06:59:00,1200", "t0,07:00:00,07:59:00,300", "t0,08:00:00,26:00:00,600"]
    files = {"frequencies": ["trip_id,start_time,end_time,headway_secs", *rows]}
    trips = [("r", "s", [("A", 0), ("B", 60), ("C", 70)])]
    # At B the vehicles are those that left A from six to eight.
    assert route(trips, files).minutes[:2, 2] == pytest.approx([60 / 18 + 70, 60 / 15 + 10])
    assert route(trips, files, hours="0:30-1:30").minutes[0, 1] == pytest.approx(65)


@pytest.mark.notices("A typical line runs")
@pytest.mark.parametrize("hours", ["7-9", "7:20-8:10", "6-7:01", "8:30-10"])
def test_exact_times_are_those_trips_listed_one_by_one(route, hours):
    calls = ("A", 0), ("B", 25, 27), ("C", 70)
    listed = every(25, "r", *calls, first=400, last=450.5) + every(
        60, "r", *calls, first=451, last=571
    )
    expected = route(listed, hours=hours).minutes
    rows = ["t0,06:40:00,07:30:30,1500,1", "t0,07:31:00,09:31:00,3600,1"]
    files = {"frequencies": ["trip_id,start_time,end_time,headway_secs,exact_times", *rows]}
    np.testing.assert_allclose(route([("r", "s", calls)], files, hours=hours).minutes, expected)


@pytest.mark.notices("rules are for particular")
@pytest.mark.parametrize(
    ("rule", "change"),
    [("B,B,0,,", 13), ("B,B,2,420,", 17), ("B,B,1,,", 0), ("B,B,3,,", 110), ("B,B,3,,q", 13)],
)
def test_transfers_set_the_time_of_a_change(route, rule, change):
    trips = every(10, "r", ("A", 0), ("B", 10)) + every(20, "q", ("B", 0), ("C", 10))
    times = route(trips, {"transfers": [TRANSFERS, rule]})
    assert times.minutes[:2, 2] == pytest.approx([5 + 10 + change + 10, 20])
    (loads,) = times.load([(slice(1), np.array([[[0, 0, 1, 0]]]))])
    assert loads.lines.by_headway.tolist() == pytest.approx([0.5, 0.5 * (change in (13, 17))])


@pytest.mark.notices("With no lines")
def test_a_scenario_changes_a_headway_or_closes_a_line(route):
    trips = every(20, "r", ("A", 0), ("B", 10), ("C", 20)) + every(20, "r", ("A", 0), ("B", 10))
    trips += every(12, "q", ("C", 0), ("D", 10))
    times = route(trips, headways={"R": 20 / 3}, close="q")
    assert times.minutes[[0, 0, 2], [1, 2, 3]] == pytest.approx([15, 30, 16])
    assert times.new_minutes[[0, 0, 2], [1, 2, 3]] == pytest.approx([10 + 20 / 9, 20 + 40 / 9, 120])
    assert times.summary()["slower_pairs"] == 3 and "lengthens 3" in str(times)
    walking = arsw.travel_times(BLOCKS).minutes
    np.testing.assert_allclose(route(trips, close=["q", "r"]).new_minutes, walking)


def test_a_copy_of_a_line_saves_only_some_of_the_wait(route):
    trips, copy = every(10, "r", ("A", 0), ("B", 42)), BLOCKS[:2].assign(minutes=[42, None])
    assert route(trips, new_lines=copy.assign(headway=10)).new_minutes[0, 1] == pytest.approx(44.5)
    with pytest.warns(arsw.DataNotice, match=r"no headway \(rail\) run every 10 minutes"):
        assert route(trips, new_lines=copy).new_minutes[0, 1] == pytest.approx(44.5)
    assert route(trips, new_lines=copy.assign(headway=0)).new_minutes[0, 1] == pytest.approx(42)


@pytest.mark.notices("no headway")
def test_a_line_with_no_headway_waits_as_the_others_of_its_mode():
    def line(name, mode, at, headway=None):
        return BLOCKS[at : at + 2].assign(line=name, mode=mode, minutes=[9, None], headway=headway)

    today = pd.concat([line("U", "subway", 0, 4), line("M", "bus", 0, 20), line("N", "bus", 1)])
    for mode, wait in (("subway", 2), ("bus", 10), ("tram", 10)):
        times = arsw.travel_times(BLOCKS, lines=today, new_lines=line("X", mode, 2))
        assert (times.minutes[1, 2], times.new_minutes[2, 3]) == pytest.approx((19, 9 + wait))


@pytest.mark.notices("has no mode")
@pytest.mark.parametrize(
    "scenario", [{"headways": {"U": 4}}, {"new_lines": BLOCKS.assign(headway=4)}]
)
def test_a_wait_in_the_scenario_alone_is_refused(scenario):
    today = BLOCKS[:2].assign(line="U", speed=60)
    with pytest.raises(arsw.InputError, match=r"lines \(U\) have no headway.*0 for no wait"):
        arsw.travel_times(BLOCKS, lines=today, **scenario)
    assert arsw.travel_times(BLOCKS, lines=today.assign(headway=0), **scenario).minutes[0, 1] == 10


def test_a_new_line_with_an_old_name_runs_its_vehicles_on(route):
    trips = every(10, "r", ("A", 0), ("B", 10)) + every(20, "r", ("B", 0), ("A", 10))
    times = route(trips, new_lines=BLOCKS[1:].assign(line="R", minutes=[7, 7, None]))
    np.testing.assert_allclose(times.new_minutes[[0, 2, 3, 3], [3, 3, 2, 0]], [29, 12, 17, 34])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"day": "03/04/2024"}, "as in 2024-03-19"),
        ({"hours": "8"}, "as in 07:00-09:00"),
        ({"rule": "fast"}, "timetable or paper"),
        ({"rule": "paper", "day": "monday"}, "has no day"),
        ({"wait": -1}, "share of the headway"),
        ({"headways": {"r": 0}}, "must be positive"),
        ({"close": ["x"]}, "called 'x'. Its lines are r"),
        ({"close": "r", "headways": {"R": 5}}, "both closed"),
    ],
)
def test_bad_options_are_explained(route, options, message):
    with pytest.raises(arsw.InputError, match=message):
        route(every(60, "r", ("A", 0), ("B", 10)), **options)


@pytest.mark.notices("has no mode")
@pytest.mark.parametrize(
    "option", [{"day": "monday"}, {"wait": 0.3}, {"lines": None, "close": "r"}]
)
def test_an_option_that_does_not_apply_is_refused(option):
    with pytest.raises(arsw.InputError, match=r"there is no|give today's lines"):
        arsw.travel_times(BLOCKS, **{"lines": BLOCKS} | option)


def test_the_command_says_what_it_used(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_feed(Path("feed"), STOPS, every(10, "r", ("A", 0), ("B", 10)))
    BLOCKS.to_csv("b.csv", index=False)
    options = f"--gtfs feed --crs {UTM} --hours 8-10 --wait 0.4 --headway r=5 --out out"
    with pytest.raises(SystemExit) as stop:
        main(f"traveltimes b.csv {options}".split())
    summary = json.loads(Path("out/summary.json").read_text())
    assert not stop.value.code and "08:00-10:00" in capsys.readouterr().out
    assert (summary["rule"], summary["wait"], summary["feeds"][0]["trips"]) == (
        "timetable",
        0.4,
        12,
    )
    assert pd.read_csv("out/new_minutes.csv").p1[0] == pytest.approx(12)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_made_up_feeds_agree_with_a_search_of_the_timetable(tmp_path_factory, seed):
    """With a vehicle each minute, every wait is between 0 and 1, and ours are these bounds."""
    rng = np.random.default_rng(seed)
    stops, trips = {f"s{at}": rng.uniform(0, 9000, 2) for at in range(16)}, []
    for name in "abcde":
        clock = np.cumsum(rng.integers(0, 13, (5, 2)) * [0.5, 0.1]).reshape(5, 2)
        trips.append(
            (name, "s", list(zip(rng.choice(list(stops), 5, replace=False), *clock.T, strict=True)))
        )
    repeats = ["trip_id,start_time,end_time,headway_secs"]
    repeats += [f"t{at},06:00:00,12:00:00,60" for at in range(5)]
    feed = write_feed(tmp_path_factory.mktemp("feed"), stops, trips, frequencies=repeats)
    points = ORIGIN + rng.uniform(0, 9000, (8, 2))
    plain = earliest_arrivals(feed, UTM, points, points, [480.0, 480.5])
    least, most = (
        arsw.travel_times(places(points), crs=UTM, gtfs=feed, wait=wait).minutes for wait in (0, 2)
    )
    assert (least <= plain + 1e-6).all() and (plain <= most + 1e-6).all()


@pytest.mark.notices("shorten no trip")
@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_scenarios_and_loads_on_a_feed_do_not_depend_on_the_shortcuts(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    stops, trips = {f"s{at}": rng.uniform(0, 9000, 2) for at in range(9)}, []
    for name in "aabbcd":
        clock = np.cumsum(rng.uniform(0, [6, 1], (5, 2))).reshape(5, 2)
        calls = list(zip(rng.choice(list(stops), 5), *clock.T, strict=True))
        trips += every(rng.choice([10, 15]), name, *calls, first=400, last=550)
    rules = [f"s{rng.integers(9)},s{rng.integers(9)},{kind},60," for kind in (1, 1, 1, 2, 3)]
    feed = write_feed(tmp_path_factory.mktemp("feed"), stops, trips, transfers=[TRANSFERS, *rules])
    end = stops[calls[-1][0]]
    line = places(ORIGIN + np.array([end, *rng.uniform(0, 9000, (2, 2))])).assign(
        line="d", speed=60
    )
    blocks = places(ORIGIN + rng.uniform(0, 9000, (5, 2)))
    plain = arsw.travel_times(blocks, crs=UTM, gtfs=feed, new_lines=line)
    with pytest.MonkeyPatch.context() as patch:
        retune(patch, seed)
        times = arsw.travel_times(blocks, crs=UTM, gtfs=feed, new_lines=line)
    np.testing.assert_allclose(times.new_minutes, plain.new_minutes)
    (loads,) = times.load([(slice(5), np.ones((1, 5, 5)))])
    network = times.routes.network
    longer = replace(network, links=network.links.assign(minutes=network.links.minutes + 1e-7))
    later = replace(times.routes, today=longer, added=None, _kept={}).before()
    assert loads.links.load.sum() == pytest.approx(
        (later - plain.new_minutes).sum() / 1e-7, abs=1e-3
    )


@pytest.mark.notices("distances are measured", "outside the blocks' bounds")
@pytest.mark.slow
def test_sao_paulo_agrees_with_a_search_of_its_timetable(data):
    feed = data / "sao_paulo/spo.zip"
    times = arsw.travel_times(data / "sao_paulo/spo_hexgrid.csv", gtfs=feed)
    points, homes = times.routes.points, slice(None, None, 20)
    leaving = np.linspace(420, 540, 24, endpoint=False) + np.random.default_rng(0).uniform(0, 5, 24)
    services = ["USD", "U__", "US_"]
    plain = earliest_arrivals(
        feed, times.routes.crs, points[homes], points, leaving, services
    ).mean(axis=0)
    ratio = times.minutes[homes][plain > 0] / plain[plain > 0]
    assert ratio.mean() == pytest.approx(1, abs=0.02) and np.abs(ratio - 1).max() < 0.15
