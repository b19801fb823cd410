"""Travel times against closed forms and a Floyd-Warshall over every block, stop and line."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from small_networks import places, retune

import jaxarsw as arsw
from jaxarsw.transport import network
from jaxarsw.transport.modes import ModeSplit
from jaxarsw.transport.transit import legs

SEEDS = st.integers(0, 10**6)
KMH = {"rail": 25, "tram": 14.5, "bus": 14.3}


def stops(line, mode, *points):
    return places(points).assign(line=line, mode=mode)


def minutes(origin, destination, kmh=5):
    return 60 * np.hypot(*np.subtract(origin, destination)) / 1000 / kmh


def floyd_warshall(edges):
    nodes = {node: at for at, node in enumerate(dict.fromkeys(n for e in edges for n in e[:2]))}
    best = np.where(np.eye(len(nodes)), 0, np.inf)
    for start, end, time in edges:
        best[nodes[start], nodes[end]] = min(time, best[nodes[start], nodes[end]])
    for via in range(len(nodes)):
        best = np.minimum(best, best[:, [via]] + best[[via]])
    return lambda start, end: best[nodes[start], nodes[end]]


def reference(blocks, stations, links, transfer):
    """Each place on foot twice, before and after a ride, since the first boarding is free."""
    points, edges = [*blocks, *stations], []
    for a, b in itertools.product(range(len(points)), repeat=2):
        walk = minutes(points[a], points[b])
        edges += [((state, a), (state, b), walk) for state in ("before", "after")]
    edges += [(("before", a), ("end", a), 0) for a in range(len(blocks))]
    edges += [(("after", a), ("end", a), 0) for a in range(len(blocks))]
    for link in links.itertuples():
        ends = [len(blocks) + int(name[1:]) for name in (link.from_id, link.to_id)]
        ride = minutes(*(points[end] for end in ends), KMH[link.mode])
        for a, b in [ends] if link.oneway else [ends, ends[::-1]]:
            edges.append(((link.line, a), (link.line, b), ride))
            edges += [(("before", a), (link.line, a), 0), (("after", a), (link.line, a), transfer)]
            edges.append(((link.line, b), ("after", b), 0))
    time, count = floyd_warshall(edges), range(len(blocks))
    return np.array([[time(("before", a), ("end", b)) for b in count] for a in count])


def random_city(seed):
    rng = np.random.default_rng(seed)
    blocks, stations = (rng.uniform(0, 9000, (count, 2)) for count in (rng.choice([8, 24]), 24))
    rows = [
        (f"p{a}", f"p{b}", f"L{line}", list(KMH)[line % 3], int(rng.random() < 0.3))
        for line in range(6)
        for a, b in itertools.pairwise(rng.choice(24, 5, replace=False))
    ]
    return (
        blocks,
        stations,
        pd.DataFrame(rows, columns=["from_id", "to_id", "line", "mode", "oneway"]),
    )


@pytest.mark.notices("shorten no trip")
@given(SEEDS, st.sampled_from([0.0, 3.0, 11.0]), SEEDS)
def test_transit_equals_floyd_warshall(seed, transfer, tuning):
    blocks, stations, links = random_city(seed)
    old, new = links[links.line != "L0"], links[links.line == "L0"]
    with pytest.MonkeyPatch.context() as patch:
        retune(patch, tuning)
        patch.setattr(legs, "MOST_STATIONS", [0, 3, 300][tuning % 3])
        found = arsw.travel_times(
            places(blocks),
            lines=old,
            stations=places(stations),
            new_lines=new,
            new_stations=places(stations),
            transfer=transfer,
        )
    np.testing.assert_allclose(found.minutes, reference(blocks, stations, old, transfer))
    np.testing.assert_allclose(found.new_minutes, reference(blocks, stations, links, transfer))
    assert (found.new_minutes <= found.minutes).all()


@pytest.mark.notices("That distance is walked", "listed back with another time")
@given(SEEDS)
def test_driving_equals_floyd_warshall(seed):
    rng = np.random.default_rng(seed)
    blocks, junctions = rng.uniform(0, 9000, (10, 2)), rng.uniform(0, 9000, (12, 2))
    ring = [(a, (a + 1) % 12, 40, 1) for a in range(12)]
    ends = rng.integers(0, 12, (25, 2))  # with loops and parallel roads
    rows = ring + [(a, b, rng.uniform(20, 60), rng.integers(-1, 2)) for a, b in ends]
    edges = []
    for a, b, kmh, way in rows:
        time = minutes(junctions[a], junctions[b], kmh)
        edges += [(a, b, time)] * int(way >= 0) + [(b, a, time)] * int(way <= 0)
    drive = floyd_warshall(edges)
    near = [min((minutes(block, end), at) for at, end in enumerate(junctions)) for block in blocks]
    expected = [
        [min(minutes(p, q), to + drive(a, b) + on) for q, (on, b) in zip(blocks, near, strict=True)]
        for p, (to, a) in zip(blocks, near, strict=True)
    ]
    roads = pd.DataFrame(
        [(f"p{a}", f"p{b}", *rest) for a, b, *rest in rows],
        columns=["from_id", "to_id", "speed", "oneway"],
    )
    found = arsw.travel_times(
        places(blocks), roads=roads, junctions=places(junctions), road_reach=13_000, walked_share=1
    )
    np.testing.assert_allclose(found.minutes, expected)


@pytest.mark.notices("With no lines")
def test_no_network_means_straight_lines():
    blocks = places([(0, 0), (3000, 4000)])
    with pytest.warns(arsw.DataNotice, match="straight lines at 5 km/h"):
        np.testing.assert_allclose(arsw.travel_times(blocks).minutes, [[0, 60], [60, 0]])
    assert arsw.travel_times(blocks, speeds={"Walk": 20}).minutes[0, 1] == pytest.approx(15)


@pytest.mark.parametrize(
    ("second", "expected"),
    [(("A", "rail"), 24), (("B", "rail"), 27), (("B", "bus"), 15 + 300 / 14.3)],
)
def test_only_a_change_costs_three_minutes(second, expected):
    blocks, first = places([(-500, 0), (5000, 5250)]), stops("A", "rail", (0, 0), (5000, 0))
    found = arsw.travel_times(
        blocks, lines=first, new_lines=stops(*second, (5000, 0), (5000, 5000))
    )
    assert found.minutes[0, 1] == pytest.approx(6 + 12 + 63)
    np.testing.assert_allclose(found.new_minutes, (6 + expected + 3) * (1 - np.eye(2)))


def test_a_line_on_a_matrix_is_reached_on_foot_or_by_the_old_trips():
    blocks = places([(0, 0), (5000, 0), (15_000, 0), (15_000, 500), (40_000, 0)])
    before = np.array(
        [
            [2, 10, 70, 70, np.inf],
            [14, 2, 60, 60, np.inf],
            [70, 60, 2, 1, np.inf],
            [70, 60, 9, 2, np.inf],
            [np.inf, np.inf, np.inf, np.inf, 2],
        ]
    )
    line = stops("A", "rail", (5000, 0), (15_000, 0))
    after = arsw.travel_times(blocks, minutes=before, new_lines=line).new_minutes
    expected = before.copy()
    expected[:2, 2:4] = np.add.outer([10 + 3, 0], [0, 3 + 1]) + 24
    expected[2:4, :2] = np.add.outer([0, 9], [3 + 14, 0]) + 24
    np.testing.assert_allclose(after, expected)


@pytest.mark.notices("shorten no trip")
@given(SEEDS)
def test_a_line_on_any_matrix_helps_only_its_riders(seed):
    rng = np.random.default_rng(seed)
    blocks, before = places(rng.uniform(0, 9000, (15, 2))), rng.uniform(1, 200, (15, 15))
    line = stops("A", "rail", *rng.uniform(0, 9000, (12, 2)))
    slow, usual, fast = (
        arsw.travel_times(blocks, minutes=before, new_lines=line, speeds={"rail": kmh}).new_minutes
        for kmh in (1e-6, 25, 50)
    )
    np.testing.assert_array_equal(slow, before)
    assert (fast <= usual + 1e-12).all() and (usual <= before).all() and (usual < before).any()


def test_a_trap_in_the_roads_holds_no_block():
    junctions = places([*((1000 * at, 0) for at in range(12)), (0, 500)])
    roads = pd.DataFrame({"from_id": junctions.id[:12], "to_id": [*junctions.id[1:12], "p12"]})
    roads = roads.assign(speed=60, oneway=["no"] * 11 + ["yes"])
    with pytest.warns(arsw.DataNotice, match="1 of 13 junctions"):
        found = arsw.travel_times(places([(0, 500), (11_000, 0)]), roads=roads, junctions=junctions)
    np.testing.assert_allclose(found.minutes, [[0, 17], [17, 0]])


@pytest.mark.notices("has no share for district")
@given(SEEDS)
def test_the_logit_is_least_squares_on_mean_gaps_and_weights_the_modes(seed):
    rng = np.random.default_rng(seed)
    blocks = places(rng.uniform(0, 9000, (12, 2))).assign(district=np.arange(12) % 5)
    car, ride = rng.uniform(5, 30, (12, 12)), rng.uniform(10, 60, (12, 12))
    ride[0, 1] = np.inf
    pairs = [pair for pair in itertools.permutations(range(12), 2) if pair != (0, 1)]
    gaps = np.array(
        [np.mean([ride[p] - car[p] for p in pairs if d in np.mod(p, 5)]) for d in range(4)]
    )
    odds = -1.5 + 0.04 * gaps + rng.normal(0, 0.01, 4)
    shares = pd.DataFrame({"district": range(4), "car_share": expit(odds)})[::-1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "_STRIP_CELLS", 60)
        found = arsw.travel_times(blocks, minutes=ride, car_minutes=car, car_shares=shares)
    (slope, intercept), covariance = np.polyfit(gaps, odds, 1, cov=True)
    split = found.mode_split
    np.testing.assert_allclose([split.intercept, split.slope], [intercept, slope])
    np.testing.assert_allclose(split.standard_errors, np.sqrt(covariance.diagonal())[::-1])
    assert found.minutes[0, 1] == car[0, 1]
    share = 1 / (1 + np.exp(-intercept - slope * (ride[1:] - car[1:])))
    np.testing.assert_allclose(found.minutes[1:], share * car[1:] + (1 - share) * ride[1:])


def logsum(car, transit, intercept, slope):
    return -np.logaddexp(intercept - slope * car, -slope * transit) / slope


@pytest.mark.parametrize("transit", [120, 2000, np.inf])
def test_a_trip_changes_by_its_logsum_from_todays_mean(transit):
    """At 2,000 minutes the share by car rounds to 1."""
    blocks, apart = places([(0, 0), (10_000, 0)]), 1 - np.eye(2)
    today = {"minutes": np.where(apart, transit, 0), "car_minutes": 30 * apart, "logit": (1, 0.05)}
    found = arsw.travel_times(blocks, **today, new_lines=stops("A", "rail", (0, 0), (10_000, 0)))
    riding = expit(-1 - 0.05 * (transit - 30))
    mean = 30 + riding * (min(transit, 2000) - 30)
    change = logsum(30, 24, 1, 0.05) - logsum(30, transit, 1, 0.05)
    assert (found.minutes[0, 1], found.new_minutes[0, 1]) == pytest.approx((mean, mean + change))
    (loads,) = found.load([(slice(1), np.ones((1, 1, 2)))])
    assert loads.modes["car"] == pytest.approx(expit(1 + 0.05 * (24 - 30)))


def test_a_closure_costs_its_logsum_and_with_no_slope_the_shares_stay():
    blocks, car = places([(0, 0), (10_000, 0)]), 30 * (1 - np.eye(2))
    for slope, cost in ((0.05, logsum(30, 120, 0, 0.05) - logsum(30, 24, 0, 0.05)), (0, 48)):
        found = arsw.travel_times(
            blocks,
            lines=blocks.assign(mode="rail"),
            car_minutes=car,
            logit=(0, slope),
            close="rail",
        )
        assert found.new_minutes[0, 1] - found.minutes[0, 1] == pytest.approx(cost)


@pytest.mark.notices("With no lines")
def test_a_logsum_that_saves_more_than_the_trip_takes_is_refused():
    blocks, car = places([(0, 0), (10_000, 0)]), 10 * (1 - np.eye(2))
    given = {"car_minutes": car, "new_lines": blocks.assign(mode="rail"), "logit": (-1, 0.03)}
    with pytest.raises(arsw.InputError, match=r"2 trips would save more.*least_minutes=1"):
        arsw.travel_times(blocks, **given)
    with pytest.warns(arsw.DataNotice, match="They keep 1 minutes"):
        assert arsw.travel_times(blocks, **given, least_minutes=1).new_minutes[0, 1] == 1


@pytest.mark.notices("With no roads", "has no mode", "has no share for district")
def test_shares_that_fall_where_driving_saves_more_are_refused():
    blocks = places([(0, 0), (1000, 0), (9000, 0), (20_000, 0)]).assign(district=[*"abcd"])
    shares = pd.DataFrame({"district": [*"bcd"], "car_share": [0.6, 0.7, 0.2]})
    with pytest.raises(arsw.InputError, match=r"slope of -.*logit"):
        arsw.travel_times(blocks, lines=blocks, speeds={"car": 60}, car_shares=shares)


def test_where_one_mode_arrives_everybody_takes_it():
    car, ride = np.array([[np.inf, 7, np.inf]]), np.array([[9, np.inf, np.inf]])
    np.testing.assert_array_equal(ModeSplit(0, 0).blend(car, ride), [[9, 7, np.inf]])
