"""The choice of mode, alone and together with traffic."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from small_roads import assert_wardrop, grid

import jaxarsw as arsw
from jaxarsw.city.congestion import as_settled
from jaxarsw.transport.traffic.results import traffic_of

NAMES, WAGE, SLOPE = ("car", "bus", "train"), 5e4, 0.1
PARAMS = arsw.Params(nu=0.05, lambda_=0.03, eta=0.02)
NETWORK, TRIPS = grid()
AWAY = ~np.eye(9, dtype=bool)


@pytest.fixture(scope="module")
def town():
    """Its riders follow a logit exactly. No train reaches zone 0, and one in two drivers is out."""
    traffic, random = traffic_of(NETWORK, TRIPS, 1e-13), np.random.default_rng(1)
    minutes = np.stack([traffic.minutes + 2, *random.uniform(10, 40, (2, 9, 9))])
    minutes[2, 0] = minutes[2, :, 0] = np.inf
    shares = softmax(np.array([0, -0.5, 0.3])[:, None, None] - SLOPE * minutes, axis=0)
    riders = shares * (2 * TRIPS + 100 * np.eye(9)) / shares[0]
    line = np.where(AWAY, np.minimum(minutes[2], 15), minutes[2])
    return traffic, minutes, riders, line


def inverted(town, roads=False, params=PARAMS, how=None, **options):
    traffic, minutes, riders, _ = town
    modes = arsw.Modes(*(dict(zip(NAMES, x, strict=True)) for x in (minutes, riders)), **options)
    flows = riders.sum(axis=0)
    sums = flows.sum(axis=0), flows.sum(axis=1)
    city = arsw.City(None, *sums, np.ones(9), modes.mean_minutes(), NETWORK.zones)
    how = how or {"wages": WAGE, "flows": flows, "flow_weight": 1.0}
    return arsw.invert(city, params, modes=modes, traffic=traffic if roads else None, **how)


@pytest.fixture(scope="module")
def base(town):
    return inverted(town, nest=0.5)


def by_hand(town, seen, felt):
    """The change in each pair's minutes, as spillovers see it and as it is felt, and the shares."""
    constants = np.array([0, -0.5, 0.3])[:, None, None]
    old, seen, felt = (np.exp(constants - SLOPE * each) for each in (town[1], seen, felt))
    changes = (-np.log(each.sum(axis=0) / old.sum(axis=0)) / SLOPE for each in (seen, felt))
    return *changes, felt / felt.sum(axis=0)


def without_modes(base):
    return arsw.invert(base.city, base.params, WAGE, base.observed_flows, 1.0)


def test_the_nest_is_found_and_the_observed_shares_are_met(town):
    with pytest.warns(arsw.DataNotice, match="nest of modes is 0.5,"):
        base = inverted(town, how={"wages": WAGE})
    assert float(base.modes.slope) == pytest.approx(SLOPE, rel=1e-5)
    np.testing.assert_allclose(base.modes.riders, town[2].sum(axis=(1, 2)), rtol=1e-9)
    same = arsw.counterfactual(base).riders
    np.testing.assert_allclose(same[["before", "after"]].T, [base.riders["riders"]] * 2, rtol=1e-8)
    # The textbook's standard error, which the zones' constants can only raise.
    minutes, riders = np.nan_to_num(town[1], posinf=0), town[2]
    spread = minutes - np.sum(riders * minutes, axis=0) / riders.sum(axis=0)
    least = 0.5 / SLOPE / np.sum(riders * spread**2) ** 0.5
    assert least < base.modes.standard_error < 2 * least


def test_homes_keep_their_own_habits(town):
    riders = town[2] * np.random.default_rng(0).uniform(0.3, 3, (3, 9, 1))
    riders[1, 4] = 0
    before = arsw.counterfactual(inverted((None, town[1], riders, None), nest=0.5)).modes.before
    np.testing.assert_allclose(before.sum(axis=2), riders.sum(axis=2), atol=5)
    assert before[1, 4].sum() > 0.5


def test_a_line_changes_times_by_the_logsum_and_wins_riders_where_it_is_new(town, base):
    _, minutes, _, line = town
    shock = arsw.Shock(travel_time={"train": line})
    new = arsw.counterfactual(base, shock)
    change, _, shares = by_hand(town, *[np.stack([*minutes[:2], line])] * 2)
    times = base.city.travel_time + change
    plain = arsw.counterfactual(without_modes(base), arsw.Shock(travel_time=times))
    np.testing.assert_allclose(new.floor_price, plain.floor_price, rtol=1e-5)
    np.testing.assert_allclose(new.modes.after, shares * plain.commuting_flows(times), rtol=1e-4)
    assert new.modes.before[2, 0].sum() == 0 < new.modes.after[2, 0].sum()
    assert new.riders.loc["car", "change"] < 0 and "by train" in repr(new)
    assert arsw.scenarios(base, {"line": shock}).results["line"].summary() == new.summary()


def test_a_gain_beyond_the_whole_trip_still_counts_for_the_commute(town, base):
    quick = np.where(AWAY, 1e-3, town[1][2])
    shock = arsw.Shock(travel_time={"train": quick, "bus": quick}, check_times=False)
    met = as_settled(base, shock, arsw.counterfactual(base, shock))[1]
    exact = base.city.travel_time + by_hand(town, *[np.stack([town[1][0], quick, quick])] * 2)[0]
    assert exact.min() < 0 < met.travel_time.min()
    np.testing.assert_allclose(met.travel_time + met.commuting_minutes, exact, atol=1e-4)


def test_a_fare_deters_as_minutes_do_and_pays_into_the_budget(town):
    base = inverted(town, nest=0.5, fares={"bus": 400})
    shock = arsw.Shock(fares={"bus": 900, "car": 100 * np.arange(9)}, budget=arsw.Budget())
    new = arsw.counterfactual(base, shock)
    rise = np.stack(np.broadcast_arrays(100 * np.arange(9), 500 * np.ones((9, 9)), 0))
    _, felt, shares = by_hand(town, town[1], town[1] + rise / (PARAMS.kappa * WAGE))
    # What riders pay comes back to them, so only the deterrent moves people.
    plain = arsw.counterfactual(without_modes(base), arsw.Shock(commuting_minutes=felt))
    np.testing.assert_allclose(new.residents, plain.residents, rtol=1e-4)
    np.testing.assert_allclose(new.modes.after, shares * new.commuting_flows(), rtol=1e-4)
    paid = np.sum(new.modes.after * rise) + 400 * new.riders.loc["bus", "change"]
    assert float(new.revenue) == pytest.approx(paid, rel=1e-7)
    assert float(new.dividend * new.wage @ new.workers) == pytest.approx(paid, rel=1e-7)


def test_a_line_takes_cars_off_the_road_and_quickens_the_others(town):
    traffic, minutes, _, line = town
    base = inverted(town, roads=True, nest=0.5)
    new = arsw.counterfactual(base, arsw.Shock(travel_time={"train": line}))
    assert_wardrop(new.traffic)
    assert new.traffic.summary()["hours_of_delay"] < 0.6 * traffic.summary()["hours_of_delay"]
    change, _, shares = by_hand(town, *[np.stack([new.traffic.minutes + 2, minutes[1], line])] * 2)
    times = base.city.travel_time + change
    flows = arsw.counterfactual(without_modes(base), arsw.Shock(travel_time=times))
    drivers = shares[0] * flows.commuting_flows(times)
    np.testing.assert_allclose(new.traffic.trips, AWAY * drivers / 2, rtol=1e-4)
    np.testing.assert_allclose(new.modes.after[0], drivers, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("roads", [False, True])
def test_derivatives_with_types_and_fares_match_finite_differences(town, roads):
    half = town[2].sum(axis=0) / 2
    types = {"low": arsw.WorkerType(half, wages=2e4), "high": arsw.WorkerType(half, wages=8e4)}
    how, params = {"types": types, "flow_weight": 1.0}, PARAMS.replace(substitution=2)
    base = inverted(town, roads, params, how, nest=0.5, fares={"train": 1500})
    line = np.nan_to_num(town[3], posinf=0)

    def solved(at):
        toll = {"road_toll": {(3, 4): 500 * at[2]}} if roads else {"remote_work": 0.1 * at[2]}
        shock = arsw.Shock(
            travel_time={"train": town[3] + (at[0] - 1) * line}, fares={"bus": 300 * at[1]}, **toll
        )
        return arsw.counterfactual(base, shock, "open", budget=arsw.Budget())

    def outcome(at):
        new = solved(at)
        return new.ratio("population_low") + new.modes.after[1].sum() / base.population

    ones, steps = np.ones(3), 1e-4 * np.eye(3)
    differences = [(outcome(ones + step) - outcome(ones - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(jax.grad(outcome)(ones), differences, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("roads", [False, True])
def test_stability_is_that_of_the_city_at_the_times_that_it_meets(town, roads):
    base = inverted(town, roads, nest=0.5, fares={"bus": 400})
    shock = arsw.Shock(travel_time={"train": town[3]})
    new = arsw.counterfactual(base, shock)
    plain = as_settled(base, shock, new)
    np.testing.assert_allclose(arsw.counterfactual(*plain).floor_price, new.floor_price, rtol=1e-8)
    eigenvalue = arsw.stability(*plain, starts=0).eigenvalue
    assert arsw.stability(base, shock, starts=0).eigenvalue == pytest.approx(eigenvalue)


def test_saved_results_keep_their_modes(town, tmp_path):
    base, shock = inverted(town, nest=0.5, fares={"bus": 400}), arsw.Shock(fares={"bus": 0})
    new = arsw.counterfactual(base, shock)
    for name, result in {"base": base, "new": new}.items():
        arsw.save(result, tmp_path / f"{name}.zip")
        assert arsw.load(tmp_path / f"{name}.zip").summary() == result.summary()
    again = arsw.counterfactual(arsw.load(tmp_path / "base.zip"), shock)
    pd.testing.assert_frame_equal(again.riders, new.riders)


def test_each_mistake_is_named(town, base):
    traffic, minutes, riders, line = town

    def fitting(minutes=minutes, riders=riders, **options):
        return lambda: inverted((traffic, minutes, riders, None), **options)

    def shocking(start=base, **shock):
        return lambda: arsw.counterfactual(start, arsw.Shock(**shock))

    even = minutes[0] + np.arange(3)[:, None, None]
    driven, rail = inverted(town, True, nest=0.5), arsw.Shock(travel_time={"train": line})
    for attempt, message in [
        (fitting(nest=1.5), "nest is 1.5, but must be above 0"),
        (fitting(4 * minutes), "makes the nest 2, but it cannot be above 1"),
        (fitting(even), "the nest is unknown"),
        (fitting(riders=riders + 1), "train has commuters but no minutes from block 0 to block 0"),
        (fitting(riders=riders * [[[1]], [[0]], [[1]]]), "Nobody commutes by bus"),
        (fitting(riders=-riders), "commuters by car has -"),
        (fitting(fares={"bus": np.nan}), "fare of bus is missing"),
        (fitting(fares={"bus": 9}, how={"variants": ()}), "fare is money"),
        (fitting(roads=True, car="auto"), "No mode is named 'auto'"),
        (fitting(minutes / 2, roads=True), "minutes by car are not those of its traffic"),
        (shocking(travel_time=line), r"has modes \(car, bus, train\), so say whose"),
        (shocking(travel_time={"tram": line}), "no mode 'tram'"),
        (shocking(travel_time={"train": line[1:, 1:]}), r"train has shape \(8, 8\)"),
        (shocking(travel_time={"bus": 60 * minutes[1]}), "Mode bus: .*Convert seconds"),
        (shocking(driven, travel_time={"car": minutes[0]}), "by car come from the roads"),
        (shocking(without_modes(base), fares={"bus": 1}), "starts from an observed city and its"),
        (lambda: jax.jit(lambda fare: shocking(fares={"bus": fare})())(9.0), "outside jit"),
        (lambda: arsw.Sensitivity(base, rail), "city with modes"),
        (lambda: arsw.stability(base, rail, starts=2), "With modes"),
        (lambda: without_modes(base).riders, "has no modes"),
        (base.fundamentals, "traffic or modes"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            attempt()


def test_a_table_of_modes_is_grouped_and_need_not_add_up(tmp_path):
    path, ids = tmp_path / "modes.csv", ["01", "02"]
    path.write_text("from_id,to_id,all,car,taxi,bus,boat\n01,02,20,9,0,4,1\n02,02,9,3,0,5,0\n")
    with pytest.warns(arsw.DataNotice) as said:
        found = arsw.read_modes(path, ids, {"car": ["Car", "taxi"], "transit": "bus"})
    assert {name: each.toarray().tolist() for name, each in found.items()} == {
        "car": [[0, 9], [0, 3]],
        "transit": [[0, 4], [0, 5]],
    }
    assert "column boat" in str(said[0].message) and "21 commuters" in str(said[1].message)
    with pytest.warns(arsw.DataNotice, match="22 commuters, and all has 29"):
        assert list(arsw.read_modes(path, ids)) == ["car", "taxi", "bus", "boat"]
    for modes, message in [({"a": "tram"}, "no column tram"), ({"a": "bus", "b": "bus"}, "twice")]:
        with pytest.raises(arsw.InputError, match=f"modes.csv.*{message}"):
            arsw.read_modes(path, ids, modes)


@pytest.mark.parametrize("roads", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_quicker_train_is_appraised_and_decomposed(town, roads):
    base, line = inverted(town, roads, nest=0.5), {"train": town[3]}
    result = arsw.appraise(base, shock=arsw.Shock(travel_time=line), terms=arsw.Terms("year"))
    new, quicker = result.result, np.stack([*town[1][:2], town[3]])
    if roads:
        quicker[0] += new.traffic.minutes - town[0].minutes
        shares = np.random.default_rng(0).uniform(0.2, 1, 24)
        shocks = (arsw.Shock(travel_time=line, road_minutes=by * shares) for by in (-1e-4, 1e-4))
        more, less = (arsw.counterfactual(base, each).ratio("utility") for each in shocks)
        assert result.links["value"] @ shares == pytest.approx((more - less) / 2e-4, rel=1e-4)
    people = (new.modes.before + new.modes.after).sum(axis=0) / 2
    hours = -np.sum(people * by_hand(town, quicker, quicker)[0]) * 500 / 60
    assert result.gain["standard_money"] == pytest.approx(hours * WAGE / 2000 / 2, rel=1e-5)
    assert "by train" in repr(result) and result.links.empty != roads
    parts = arsw.decompose(base, arsw.Shock(travel_time=line), "closed")
    direct = float(parts.change("utility", "time_saved"))
    assert direct > 0 and np.expm1(direct) == pytest.approx(result.gain["at_fixed_commuters"])
