"""The search for a line: its gradient, its limits and its result."""

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from two_lines import NEW_LINE, baseline, routed, slope

import jaxarsw as arsw
from jaxarsw.analysis.appraisal.search import Allowed, Search, gaps

AREA = shapely.box(-800, -800, 800, 400) - shapely.box(0, -300, 500, 200)


@pytest.fixture(scope="module")
def today(city):
    times = routed(city)
    return baseline(city, times), times


def test_the_gradient_by_the_stations_places(city, today):
    how = {"floor_supply_elasticity": 0.0, "tolerance": 1e-10}
    stops, way = NEW_LINE[["x", "y"]].to_numpy(float), np.random.default_rng(0).normal(size=(3, 2))

    def minutes_at(metres):
        x, y = (stops + metres * way).T
        return routed(city, new_lines=NEW_LINE.assign(x=x, y=y, headway=2)).new_minutes

    slopes = Search(*today, 45, 2, "closed", how, arsw.Shock()).trial(stops).slopes
    assert np.sum(slopes * way) == pytest.approx(slope(today[0], minutes_at, step=1e-2), rel=1e-4)


def test_a_design_keeps_its_limits_and_its_gain_is_confirmed(city, today, tmp_path):
    costs = {"budget": 180, "cost_per_km": 100, "cost_per_station": 20}
    effort, told = {"start": NEW_LINE, "starts": 2, "steps": 5, "speed": 45, "headway": 0}, []
    within = geopandas.GeoDataFrame(geometry=[AREA])
    design = arsw.design_line(*today, 3, **costs, **effort, within=within, progress=told.append)
    assert design.km <= design.km_allowed == pytest.approx(1.2)
    assert shapely.contains_xy(AREA, design.stations.x, design.stations.y).all()
    by_start = design.history.groupby("start")["gain"]
    assert (by_start.diff().dropna() >= 0).all() and (by_start.last() > by_start.first()).all()
    assert design.gain == pytest.approx(design.history["gain"].max(), abs=1e-7)
    assert any("start 2, step 5" in line for line in told)
    again = routed(city, new_lines=design.stations.assign(speed=45, headway=0))
    new = arsw.counterfactual(today[0], arsw.Shock(travel_time=again.new_minutes))
    assert design.gain == pytest.approx(float(new.ratio("utility")) - 1, abs=1e-9)

    design.save(tmp_path / "line.zip")
    loaded = arsw.load(tmp_path / "line.zip")
    assert (repr(loaded), loaded.summary()) == (repr(design), design.summary())
    assert "new 3" in loaded._repr_html_() and len(loaded.plot().axes) == 4
    loaded.export(tmp_path / "line.csv")
    assert (tmp_path / "line.csv").read_text().startswith("line,id,x,y,start_x,start_y\n")


def keeps_its_limits(stops, allowed):
    return (
        gaps(stops).sum() <= allowed.length
        and gaps(stops).min() >= min(100, allowed.spacing / 4)
        and (allowed.area is None or shapely.intersects_xy(allowed.area, *stops.T).all())
    )


def disturbed(seed, allowed):
    """An allowed line, and a step from it."""
    random = np.random.default_rng(seed)
    first = allowed.straight(random.uniform(-900, 900, 2), random.uniform(0, np.pi))
    return first, first + random.normal(0, allowed.spacing / 2, first.shape)


@pytest.mark.parametrize(
    ("area", "wanted", "ease", "nearest"),
    [
        (None, [(0, 0), (900, 0)], 1.0, [(0, 0), (900, 0)]),
        (None, [(0, 0), (1400, 0)], 1.0, [(200, 0), (1200, 0)]),
        (None, [(0, 0), (1400, 0)], np.array([[1.0], [3.0]]), [(100, 0), (1100, 0)]),
        (None, [(0, 0), (40, 0)], 1.0, [(-30, 0), (70, 0)]),
        (AREA, [(-500, 600), (50, 0)], 1.0, [(-500, 400), (0, 0)]),
    ],
    ids=["allowed", "too long", "one end moves more easily", "too close", "outside and in a hole"],
)
def test_the_nearest_allowed_line(area, wanted, ease, nearest):
    found = Allowed(2, 1000, area).nearest(np.array(wanted, float), ease)
    np.testing.assert_allclose(found, nearest, atol=0.02)


@given(st.integers(0, 999), st.integers(2, 9), st.floats(300, 4000))
def test_any_line_is_brought_within_its_limits(seed, count, length):
    allowed = Allowed(count, length)
    first, wanted = disturbed(seed, allowed)
    stops = allowed.nearest(wanted)
    assert stops is not None and keeps_its_limits(stops, allowed)
    assert np.sum((stops - wanted) ** 2) < np.sum((first - wanted) ** 2)


def test_most_lines_are_brought_into_an_area_with_a_hole():
    """It is not convex, so a few are not. The search then takes a shorter step."""
    kept = []
    for seed in range(40):
        allowed = Allowed(2 + seed % 8, 300 + 90 * seed, AREA)
        stops = allowed.nearest(disturbed(seed, allowed)[1])
        if stops is not None:
            kept.append(keeps_its_limits(stops, allowed))
    assert len(kept) >= 36 and all(kept)


def test_a_designed_line_waits_as_todays_do(city, today):
    with pytest.warns(arsw.DataNotice, match="runs every 2.5 minutes"):
        design = arsw.design_line(*today, 3, 3, speed=45, start=NEW_LINE, starts=1, steps=0)
    again = routed(city, new_lines=design.stations.assign(speed=45, headway=2.5))
    new = arsw.counterfactual(today[0], arsw.Shock(travel_time=again.new_minutes))
    assert (design.headway, design.gain) == pytest.approx((2.5, float(new.ratio("utility")) - 1))


def test_a_line_that_nobody_would_take_says_so(today):
    with pytest.warns(arsw.DataNotice, match="No line that was tried"):
        design = arsw.design_line(*today, 2, 1, speed=1, headway=5, starts=1)
    assert abs(design.gain) < 1e-9


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stations": 1, "km": 1}, "stations is 1"),
        ({}, "either the line's length"),
        ({"km": float("nan")}, "km is nan"),
        ({"km": 1, "cost_per_km": 2}, "Costs need a budget"),
        ({"budget": 5, "cost_per_km": 1, "cost_per_station": 2}, "leaves nothing"),
        ({"km": 1, "starts": 0}, "starts is 0"),
        ({"km": 1, "start": NEW_LINE[:2]}, "has 2 stops"),
        ({"km": 1, "within": NEW_LINE}, "holds no polygons"),
        (
            {"km": 1, "within": geopandas.GeoDataFrame(geometry=[shapely.box(200, 200, 205, 205)])},
            "No line of 3",
        ),
    ],
)
def test_limits_that_make_no_sense_are_refused(today, given, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.design_line(*today, **{"stations": 3, "starts": 1, "headway": 5} | given)
