"""Loads against finite differences of the minutes, and the rule for ties."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_networks import places, retune

import jaxarsw as arsw
from jaxarsw.transport.transit import legs

pytestmark = pytest.mark.notices("has no mode")

STEP = 1e-6


def random_lines(rng, names, stations):
    """One way, since each row is then one link. Lines overlap, and one has no wait."""
    trunk = rng.choice(stations, 3, replace=False)
    rows = []
    for at, name in enumerate(names):
        others = rng.choice(np.setdiff1d(np.arange(stations), trunk), 3, replace=False)
        stops = [others[0], *trunk[:: rng.choice([1, 1, -1])], *others[1:]]
        headway = 0 if at == 2 else rng.uniform(3, 15)
        for step, (a, b) in enumerate(itertools.pairwise(stops)):
            rows.append((name, f"p{a}", f"p{b}", headway * (1 + (step > 3)), rng.uniform(40, 70)))
    return pd.DataFrame(rows, columns=["line", "from_id", "to_id", "headway", "speed"]).assign(
        oneway=1
    )


def loaded(times, weights):
    return times.load((rows, weights[:, rows]) for rows in (slice(3, None), slice(0, 3)))


@pytest.mark.notices("With no roads")
@pytest.mark.parametrize(
    "kind", ["lines", "matrix", "blend", "blended matrix", "car", "car matrix"]
)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_loads_are_the_derivatives_of_the_minutes(seed, kind):
    rng = np.random.default_rng(seed)
    count = rng.choice([5, 16])
    blocks, stations = (places(rng.uniform(0, 9000, (size, 2))) for size in (count, 12))
    today = {"lines": random_lines(rng, "ABC", 12), "stations": stations}
    if "matrix" in kind:
        today = {
            "minutes": np.where(
                rng.random((count,) * 2) < 0.1, np.inf, rng.uniform(5, 120, (count,) * 2)
            )
        }
    if "blend" in kind:
        today |= {"car_minutes": rng.uniform(10, 60, (count, count)), "logit": (1, 0.1)}
    if "car" in kind:
        today |= {"speeds": {"car": 12}}
    weights = rng.uniform(-0.2, 1, (2, count, count))
    with pytest.MonkeyPatch.context() as patch:
        retune(patch, seed)
        patch.setattr(legs, "MOST_STATIONS", [0, 300, 300][seed % 3])
        new = {"new_lines": random_lines(rng, "DE", 12), "new_stations": stations}
        times = arsw.travel_times(blocks, **today, **new)
        loads, added = loaded(times, weights), times.routes.added

        def slope(points=added.points, **columns):
            network = replace(added, points=points, links=added.links.assign(**columns))
            after, finite = (
                times.with_new_lines(network).new_minutes,
                np.isfinite(times.new_minutes),
            )
            return weights[:, finite] @ (after[finite] - times.new_minutes[finite]) / STEP

        def check(found, expected):
            np.testing.assert_allclose(list(found), expected, atol=1e-4)

        links, shift = added.links, rng.normal(size=len(added.links))
        new_links = [each.links[each.links.new] for each in loads]
        check(
            (each.load @ shift for each in new_links), slope(minutes=links.minutes + STEP * shift)
        )
        line = loads[0].lines.set_index("line")
        stretch = np.where(links.line == "D", 1 + STEP / line.headway["D"], 1)
        by_headway = (each.lines.set_index("line").by_headway["D"] for each in loads)
        check(by_headway, slope(headway=links.headway * stretch))
        if "matrix" in kind:
            move = rng.normal(0, 100, added.points.shape)
            points = added.points + STEP * move
            metres = np.linalg.norm(points[links.start] - points[links.end], axis=1)
            own = [
                each.stations.set_index("id").drop(columns="name").reindex(added.ids).fillna(0)
                for each in loads
            ]
            expected = slope(points, minutes=links.pace * metres)
            check((np.sum(each[["by_x", "by_y"]].to_numpy() * move) for each in own), expected)
    for each, layer in zip(loads, weights, strict=True):
        at = each.stations
        assert at.entries.sum() == pytest.approx(at.exits.sum())
        assert at.boardings.sum() == pytest.approx(at.alightings.sum())
        assert at.boardings.sum() == pytest.approx(each.lines.boardings.sum())
        assert sum(each.modes.values()) == pytest.approx(layer.sum() - layer.trace())


@pytest.mark.notices("changes no trip")
@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 30])
def test_todays_links_headways_and_stations_have_their_derivatives_too(count):
    rng = np.random.default_rng(count)
    blocks, points = places(rng.uniform(0, 9000, (count, 2))), rng.uniform(0, 9000, (12, 2))
    lines, weights = random_lines(rng, "ABCDE", 12), rng.random((1, count, count))
    times = arsw.travel_times(blocks, lines=lines, stations=places(points))
    (loads,) = loaded(times, weights)

    def slope(lines=lines, points=points, **scenario):
        moved = arsw.travel_times(blocks, lines=lines, stations=places(points), **scenario)
        return (
            np.sum(weights * ((moved.new_minutes if scenario else moved.minutes) - times.minutes))
            / STEP
        )

    shift, move = rng.normal(size=len(lines)), rng.normal(0, 100, points.shape)
    assert (
        loads.links[["line", "from_id", "to_id"]].to_numpy().tolist()
        == lines.iloc[:, :3].to_numpy().tolist()
    )
    longer = lines.assign(minutes=loads.links.minutes + STEP * shift)
    assert loads.links.load @ shift == pytest.approx(slope(longer), rel=1e-4)
    by_position = loads.stations.set_index("id").reindex(places(points).id)[["by_x", "by_y"]]
    expected = slope(points=points + STEP * move)
    assert np.nansum(by_position.to_numpy() * move) == pytest.approx(expected, rel=1e-4)
    for line in loads.lines.itertuples():
        expected = slope(headways={line.line: line.headway + STEP})
        assert line.by_headway == pytest.approx(expected, abs=1e-4)


def test_roads_and_lines_share_a_blend():
    ends = places([(0, 0), (10_000, 0)])
    road = pd.DataFrame({"from_id": ["p0"], "to_id": ["p1"], "minutes": [10]})
    times = arsw.travel_times(ends, lines=ends, roads=road, junctions=ends, logit=(np.log(3), 0))
    (loads,) = times.load([(slice(2), np.array([[[5, 8], [4, 5]]]))])
    assert loads.links.load.tolist() == pytest.approx([2, 1])
    assert loads.roads.load.tolist() == pytest.approx([6, 3])
    assert loads.modes == pytest.approx({"direct": 0, "transit": 3, "car": 9})


@pytest.mark.parametrize("largest", [0, 300])
@pytest.mark.parametrize("names", ["AAAA", "AABB", "ABCD"])
def test_tied_routes_share_equally(monkeypatch, names, largest):
    monkeypatch.setattr(legs, "MOST_STATIONS", largest)
    square = places([(0, 0), (5000, 0), (0, 5000), (5000, 5000)])
    links = pd.DataFrame({"from_id": ["p0", "p1", "p0", "p2"], "to_id": ["p1", "p3", "p2", "p3"]})
    times = arsw.travel_times(
        square, lines=links.assign(line=list(names)), stations=square, transfer=0
    )
    (loads,) = times.load([(slice(4), np.fliplr(np.diag([8.0, 0, 0, 2]))[None])])
    assert loads.links.load.tolist() == pytest.approx([4] * 4 + [1] * 4)
    assert loads.lines.boardings.sum() == pytest.approx(20 if names == "ABCD" else 10)


def test_nobody_circles_a_link_that_takes_no_time():
    stops = places([(0, 0), (5000, 0), (5001, 0), (10_000, 0)])
    times = arsw.travel_times(stops.iloc[[0, 3]], lines=stops.assign(minutes=[5, 0, 5, None]))
    (loads,) = times.load([(slice(1), np.ones((1, 1, 2)))])
    assert loads.links.load.tolist() == pytest.approx([1, 1, 1, 0, 0, 0])


@pytest.mark.notices("With no lines")
def test_times_without_routes_say_so(tmp_path):
    ends, weights = places([(0, 0), (10_000, 0)]), [(slice(2), np.ones((1, 2, 2)))]
    with pytest.raises(arsw.InputError, match="no lines or roads"):
        arsw.travel_times(ends).load(weights)
    times = arsw.travel_times(ends, lines=ends.assign(headway=10))
    times.save(tmp_path / "times.zip")
    again = arsw.load(tmp_path / "times.zip")
    assert again.summary() == times.summary()
    with pytest.raises(arsw.InputError, match="keep no routes"):
        again.load(weights)
