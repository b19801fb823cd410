"""Values beside finite differences through routing and equilibrium, and gains beside NumPy."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist
from two_lines import LINKS, NEW_LINE, baseline, quicker, routed, slope

import jaxarsw as arsw
from jaxarsw.analysis.appraisal import pairs
from jaxarsw.city.pairs import Pairs
from jaxarsw.city.parts.variant import Variant

KEYS = ["line", "from_id", "to_id"]


class ScarcerFloors(Variant):
    elasticity: float

    def log_supply(self, usual, log_stock, log_price_change):
        return usual.log_supply(log_stock, log_price_change) + self.elasticity * log_price_change**2


@pytest.fixture(scope="module")
def today(city):
    return routed(city)


@pytest.fixture(scope="module")
def planned(city):
    return routed(city, new_lines=NEW_LINE)


def by_link(result):
    return LINKS[KEYS].merge(result.links, how="left")


def check_a_direction(city, base, result, seed=0, scenario=None, **how):
    """All links at once, each saving its own share of the step."""
    shares = np.random.default_rng(seed).uniform(0.2, 1, len(LINKS))

    def minutes_at(saved):
        times = routed(city, quicker(LINKS, saved * shares), **scenario or {})
        return times.new_minutes if scenario else times.minutes

    expected = slope(base, minutes_at, **how)
    assert abs(expected) > 1e-4
    assert by_link(result)["value"] @ shares == pytest.approx(expected, rel=1e-5)


def observed(city, times):
    random = np.random.default_rng(0)
    flows = random.poisson(baseline(city, times).commuting_flows()).astype(float)
    wages = random.lognormal(10, 0.2, city.size)
    return {"flows": coo_array(flows), "wages": wages, "flow_weight": 0.7}


def test_each_link_has_its_value_and_its_commuters(city, today):
    base = baseline(city, today)
    result, flows = arsw.appraise(base, today), np.asarray(base.commuting_flows())
    assert list(result.links)[:6] == [*KEYS, "minutes", "commuters", "value"]
    assert (len(result.links), result.gain, result.uplift) == (len(LINKS), None, None)
    for at, link in by_link(result).iterrows():

        def minutes_at(saved, at=at):
            return routed(city, quicker(LINKS, saved * (LINKS.index == at))).minutes

        assert link.value == pytest.approx(slope(base, minutes_at), rel=1e-5)
        riders = np.sum(flows * (today.minutes - minutes_at(1e-5))) / 1e-5
        assert (link.commuters, link.minutes) == pytest.approx((riders, LINKS.minutes[at]))


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["closed", "open"]), st.booleans(), st.booleans())
def test_values_hold_for_any_parameters_and_closure(city, seed, closure, spills, opens):
    random, scenario = np.random.default_rng(seed), {"new_lines": NEW_LINE} if opens else {}
    ranges = {"nu": (0.03, 0.2), "epsilon": (3, 9), "delta": (0.1, 0.5), "rho": (0.1, 0.8)}
    ranges |= {"lambda_": (0, 0.04 * spills), "eta": (-0.05 * spills, 0.05 * spills)}
    params = arsw.Params(**{name: random.uniform(*ends) for name, ends in ranges.items()})
    how = {"closure": closure, "floor_supply_elasticity": random.uniform(0, 1, city.size)}
    base = baseline(city, times := routed(city, **scenario), params)
    check_a_direction(city, base, arsw.appraise(base, times, **how), seed, scenario, **how)


@pytest.mark.notices("taken from the flows")
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["observed", "variants"])
def test_values_hold_for_observed_commuters_and_variants(city, planned, kind):
    if kind == "variants":
        params = arsw.Params(nontraded_work=0.1, own_block=False)
        first = baseline(city.replace(wedge=1.3), planned, params)
        base = arsw.counterfactual(first, variants=[ScarcerFloors(0.5)])
        with pytest.raises(arsw.InputError, match="not solved with these travel times"):
            arsw.appraise(base, routed(city, quicker(LINKS, 0.5)))
    else:
        base = baseline(city, planned, arsw.Params(), **observed(city, planned))
    result = arsw.appraise(base, planned)
    check_a_direction(city, base, result, scenario={"new_lines": NEW_LINE})
    saved = planned.new_minutes - routed(city, quicker(LINKS, 1e-6), new_lines=NEW_LINE).new_minutes
    riders = np.sum(result.result.commuting_flows(planned.new_minutes) * saved) / 1e-6
    assert by_link(result)["commuters"].sum() == pytest.approx(riders)
    check_gain(base, planned, result)


def test_rows_of_pairs_are_the_same_listed_or_whole():
    matrix, homes = np.random.default_rng(0).poisson(1, (5, 5)).astype(float), np.array([3, 1])
    for held in (Pairs(5, matrix), Pairs(5, matrix[matrix > 0], *np.nonzero(matrix))):
        np.testing.assert_array_equal(jax.jit(Pairs.of_homes)(held, homes), matrix[homes])


def check_gain(base, times, result):
    new, gain = arsw.counterfactual(base, arsw.Shock(travel_time=times.new_minutes)), result.gain
    shares = np.asarray(base.commuting_flows(times.minutes)) / float(base.population)
    saved = times.minutes - times.new_minutes
    assert gain["utility"] == pytest.approx(float(new.ratio("utility")) - 1, rel=1e-6)
    fixed = np.sum(shares * np.exp(float(base.params.kappa) * saved)) - 1
    assert gain["at_fixed_commuters"] == pytest.approx(fixed)
    assert gain["minutes_saved"] == pytest.approx(np.sum(shares * saved))
    assert (
        ("money" in result.links)
        == ("utility_money" in gain)
        == (base.workplace_amenity is not None)
    )
    if "money" in result.links:
        income = np.sum(np.asarray(base.commuting_flows()) * np.asarray(base.observed_wages))
        assert gain["utility_money"] == pytest.approx(income * gain["utility"])
        np.testing.assert_allclose(result.links["money"], income * result.links["value"])
        assert result.uplift["land_value_money"].sum() == pytest.approx(gain["land_value_money"])


def test_the_gain_of_a_line_and_the_uplift_near_it(city, planned):
    base = baseline(city, planned)
    check_gain(base, planned, result := arsw.appraise(base, planned))
    blocks, old = result.result.to_frame(), base.to_frame()
    metres = np.hypot(*(blocks[[c]].to_numpy() - NEW_LINE[c].to_numpy() for c in "xy")).min(axis=1)
    for band in result.uplift.itertuples():
        inside = (band.from_metres <= metres) & (metres < band.to_metres)
        rents = [(at.floor_price * at.floor_space)[inside].sum() for at in (blocks, old)]
        assert (band.blocks, band.land_value) == pytest.approx(
            (inside.sum(), rents[0] / rents[1] - 1)
        )
    stops = base.plot("wage", lines=planned).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(1000 * stops, NEW_LINE[["x", "y"]])
    assert result.uplift["blocks"].sum() == city.size
    assert result.uplift["land_value"].iloc[0] > 0 > result.uplift["land_value"].iloc[-1]


@pytest.mark.notices("With no lines")
def test_headways_stations_and_closures(city, today):
    base = baseline(city, today)
    result = arsw.appraise(base, today)
    expected = slope(base, lambda saved: routed(city, headways={"U1": 3 - saved}).new_minutes)
    assert result.lines.set_index("line").loc["U1", "value"] == pytest.approx(expected, rel=1e-5)
    # Every trip that rides has two walks, so quicker access everywhere saves it two minutes.
    rides = today.minutes < arsw.travel_times(city).minutes - 1e-9
    expected = slope(base, lambda saved: today.minutes - 2 * saved * rides)
    assert result.stations["value"].sum() == pytest.approx(expected, rel=1e-5)
    assert result.stations["entries"].sum() == pytest.approx(np.sum(base.commuting_flows() * rides))
    for closed, links in ((["U2"], 4), (["U1", "U2"], 0)):
        after = arsw.appraise(base, times := routed(city, close=closed))
        check_gain(base, times, after)
        assert (len(after.links), after.gain["utility"] < 0) == (links, True)
        assert "utility, as a share of income" in repr(after)
    assert after.plot().axes[0].has_data()


def test_a_line_to_well_paid_jobs_has_a_negative_value_and_stations_have_names(city):
    stops = pd.DataFrame({"id": ["1", "2"], "name": ["Mill $1$", ""], "line": "U9", "headway": 2})
    points = np.array([city.x, city.y]).T
    ends = [int(np.argmax(city.workers)), int(np.argmax(points[:, 0]))]
    stops[["x", "y"]], stops["mode"] = points[ends], "rail"
    times = arsw.travel_times(city, lines=stops)
    wages = np.where(cdist(points, points[ends]).min(axis=1) < 300, 2e5, 2e4)
    base = baseline(city, times, arsw.Params(lambda_=0, eta=0), wages=wages)
    result = arsw.appraise(base, times)

    def minutes_at(saved):
        return arsw.travel_times(city, lines=stops.assign(headway=2 - saved)).minutes

    assert result.lines["value"][0] == pytest.approx(slope(base, minutes_at), rel=1e-4)
    assert "negative value on U9. Riders gain" in repr(result)
    change = arsw.incidence(arsw.counterfactual(base, arsw.Shock(travel_time=minutes_at(0.1))))
    assert change.account["money"]["landlords"] > -change.account["money"]["workers"] > 0
    assert set(result.links["from_name"]) == {"Mill $1$", ""} and "Mill $1$" in repr(result)
    assert {text.get_text() for text in result.plot().axes[0].texts} == {"Mill $1$", "2"}


@pytest.mark.parametrize("blended", [False, True])
def test_roads_alone_and_blended_at_fixed_shares(city, blended):
    junctions = pd.DataFrame(
        {"id": [*"abcd"], "x": [-500, 450, 400, -450], "y": [-400, -450, 500, 400]}
    )
    roads = pd.DataFrame(
        {"from_id": [*"abcd"], "to_id": [*"bcda"], "minutes": [1.1, 1.7, 1.3, 2.3]}
    )

    def times_with(saved):
        by_car = {"roads": quicker(roads, [saved, 0, 0, 0]), "junctions": junctions}
        # With no slope in the logit, routing again leaves the shares as they are.
        return (
            routed(city, **by_car, logit=(0.4, 0)) if blended else arsw.travel_times(city, **by_car)
        )

    base = baseline(city, times := times_with(0))
    result = arsw.appraise(base, times)
    both_ways = result.links.query("line == 'road' and minutes == 1.1")["value"]
    expected = slope(base, lambda saved: times_with(saved).minutes)
    assert (len(both_ways), both_ways.sum()) == (2, pytest.approx(expected, rel=1e-5))
    assert list(result.modes.index) == ["rail"] * blended + ["road"]


def test_with_car_and_transit_values_are_those_of_the_logsum(city):
    xy = city.to_frame()[["x", "y"]].to_numpy()
    modes = {"car_minutes": 2 * (cdist(xy, xy) > 0) + cdist(xy, xy) / 300, "logit": (0.5, 0.3)}

    def opened(saved):
        return routed(city, **modes, new_lines=NEW_LINE.assign(speed=45 / (1 - saved / 100)))

    base = baseline(city, times := opened(0))
    links = arsw.appraise(base, times).links.query("new")
    expected = slope(base, lambda saved: opened(saved).new_minutes)
    assert links["value"] @ links["minutes"] / 100 == pytest.approx(expected, rel=1e-4)
    today = arsw.appraise(base, routed(city, **modes)).lines.set_index("line")
    expected = slope(
        base, lambda saved: routed(city, **modes, headways={"U1": 3 - saved}).new_minutes
    )
    assert today.loc["U1", "value"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_interval_is_that_of_the_delta_method(city, planned):
    def gain_at(nu, **how):
        return arsw.appraise(baseline(city, planned, arsw.Params(nu=nu)), planned, **how).gain

    gain = gain_at(0.1, estimate=pd.DataFrame({"nu": [0.01**2]}, ["nu"]), level=0.9)
    error = 0.01 * (gain_at(0.1001)["utility"] - gain_at(0.0999)["utility"]) / 0.0002
    ends = gain["utility"] + 1.644854 * error * np.array([-1, 1])
    np.testing.assert_allclose(gain[["lower", "upper"]], ends, rtol=1e-5)


def test_a_line_on_a_matrix_with_unreachable_pairs(city, base):
    def opened(speed):
        line = NEW_LINE.assign(speed=speed)
        return arsw.travel_times(city, minutes=city.travel_time, new_lines=line)

    expected = slope(base, lambda saved: opened(45 / (1 - saved / 100)).new_minutes)
    modes = arsw.appraise(base, opened(45)).modes
    assert modes.loc["rail", "value"] == pytest.approx(expected, rel=1e-4)


def test_the_time_within_a_block_is_the_baselines(city, planned):
    own = np.diag(np.linspace(1, 3, city.size))
    base = arsw.invert(city.replace(travel_time=planned.minutes + own))
    new = arsw.counterfactual(base, arsw.Shock(travel_time=planned.new_minutes + own))
    assert arsw.appraise(base, planned).gain["utility"] == pytest.approx(new.ratio("utility") - 1)
    assert not planned.new_minutes.diagonal().any()


def test_times_of_another_city_are_refused(city, base, today):
    right, turned = baseline(city, today), city.to_frame().iloc[::-1]
    for arguments, message in (
        ((base, today), "other travel times than this network: from block B01 to block B02"),
        ((right, routed(turned)), "Their order differs"),
        ((right, routed(turned.iloc[1:])), "Only one has block B40"),
        ((right, today.minutes), "result of `travel_times`"),
        ((city, today), "pass it invert"),
        ((right, dataclasses.replace(today, routes=None)), "keep no routes"),
        ((base, arsw.travel_times(city, minutes=city.travel_time)), "no link to value"),
    ):
        with pytest.raises(arsw.InputError, match=message):
            arsw.appraise(*arguments)
    with pytest.raises(arsw.InputError, match="Add new lines"):
        arsw.appraise(right, today, estimate=pd.DataFrame({"nu": [1e-4]}, ["nu"]))


@pytest.mark.notices("unstable equilibrium")
def test_failures_and_instability_say_so(city, today, planned, monkeypatch):
    with pytest.raises(arsw.ConvergenceError):
        arsw.appraise(baseline(city, planned), planned, max_steps=1)
    unstable = baseline(city, today, arsw.Params(eta=0.6, rho=3.0))
    with pytest.warns(arsw.DataNotice, match="no guide"):
        result = arsw.appraise(unstable, today)
    assert result.tipped and "UNSTABLE" in repr(result)

    def failed(*system, solved=pairs._reverse):
        adjoints, *rest = solved(*system)
        return {key: np.nan * np.asarray(each) for key, each in adjoints.items()}, *rest

    monkeypatch.setattr(pairs, "_reverse", failed)
    with pytest.raises(arsw.ConvergenceError, match="linear solve"):
        arsw.appraise(baseline(city, today), today)
