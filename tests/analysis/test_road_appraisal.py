"""Roads' values beside finite differences, and gains and decisions beside plain sums."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from small_roads import city_on, grid

import jaxarsw as arsw
from jaxarsw.transport.traffic.network import RoadNetwork
from jaxarsw.transport.traffic.results import traffic_of

WIDER = arsw.Shock(capacity={(3, 4): 1.5, (4, 5): 1.3})
TERMS = arsw.Terms(
    "month", building=1e8, running=2e6, discount_rate=0.04, years=30, value_of_time=20
)


@pytest.fixture(scope="module")
def driven():
    return city_on(*grid())


@pytest.fixture(scope="module")
def widened(driven):
    return arsw.appraise(driven, shock=WIDER, terms=TERMS)


def welfare(base, closure="closed", **shock):
    new = arsw.counterfactual(base, arsw.Shock(**shock), closure)
    return float(new.ratio("utility" if closure == "closed" else "population"))


def test_values_match_finite_differences(driven, widened):
    links, shares = widened.links, np.random.default_rng(0).uniform(0.2, 1, 24)
    network, step = driven.traffic.network, 1e-4 * shares
    factors = links["capacity"].to_numpy() / network.curves.capacity

    def slope(at):
        return (welfare(driven, **at(step)) - welfare(driven, **at(-step))) / 2e-4

    quicker = slope(lambda by: {"capacity": factors, "road_minutes": -by})
    assert links["value"] @ shares == pytest.approx(quicker, rel=1e-5)
    wider = slope(lambda by: {"capacity": factors * (1 + by)})
    assert links["factor_value"] @ shares == pytest.approx(wider, rel=1e-4)
    np.testing.assert_allclose(links["capacity_value"] * links["capacity"], links["factor_value"])
    pay = 5e4 * float(driven.population)
    np.testing.assert_allclose(links["capacity_money"], pay * links["capacity_value"])


def test_the_short_cut_of_braess_has_a_negative_value():
    """The grid's links, so that its programs serve, with times that leave Braess's five in use."""
    network, _ = grid()
    links = network.links.assign(free_minutes=200.0, b=0.0, power=1.0, capacity=1000.0)
    for ends, minutes, b in [
        *[((0, 1), 1, 10), ((1, 2), 25, 0), ((2, 5), 0, 0)],
        *[((0, 3), 25, 0), ((3, 4), 0, 0), ((4, 5), 1, 10), ((1, 4), 4, 0)],
    ]:
        links.loc[network.positions(ends), ["free_minutes", "b"]] = minutes, b
    links.loc[network.positions((0, 1)), "connector"] = True
    trips = np.ones((9, 9)) - np.eye(9)
    trips[0, 5] = 3000
    base = city_on(
        RoadNetwork.of(links, network.zones), trips, arsw.Params(nu=0.01, lambda_=0, eta=0)
    )
    result = arsw.appraise(base)
    value = result.links["value"][network.positions((1, 4))[0]]
    gains = [welfare(base, road_minutes={(1, 4): by}) for by in (-1e-3, 1e-3)]
    assert value == pytest.approx((gains[0] - gains[1]) / 2e-3, rel=1e-4) and value < 0
    rows = [line.split()[:2] for line in repr(result).splitlines()]
    assert "Braess" in repr(result) and ["1", "4"] in rows and ["0", "1"] not in rows


def test_the_gain_at_fixed_trips_and_by_the_rule_of_a_half(driven, widened):
    old, new, gain = driven.traffic, widened.result.traffic, widened.gain
    network = RoadNetwork.of(old.network.links.assign(capacity=new.links["capacity"]), old.ids)
    saved, people = old.minutes - traffic_of(network, old.trips).minutes, float(driven.population)
    assert gain["minutes_saved"] == pytest.approx(np.sum(2 * old.trips * saved) / people)
    minutes = np.sum((old.trips + new.trips) * (old.minutes - new.minutes))
    assert 12 * gain["standard_money"] == pytest.approx(20 * 500 * minutes / 60)
    kappa = float(driven.params.kappa)
    assert widened.hour["model_money"] == pytest.approx(60 * kappa * 12 * 5e4 / 500)

    parts = arsw.decompose(driven, WIDER, "closed")
    fixed = 1 + np.sum(2 * old.trips * np.expm1(kappa * saved)) / people
    assert float(parts.change("utility", "time_saved")) == pytest.approx(np.log(fixed))
    commutes = [np.sum(each.trips * each.minutes) for each in (new, old)]
    assert float(parts.change("mean_commute")) == pytest.approx(np.log(np.divide(*commutes)))


def test_the_parts_add_up_to_a_present_value(driven, widened):
    gain, new = widened.gain, widened.result
    none = driven.params.replace(lambda_=0.0, eta=0.0)
    plain = arsw.counterfactual(city_on(*grid(), none), WIDER)
    pay = 5e4 * float(driven.population)

    def gained(at):
        rents = [float(each.floor_price @ each.floor_space) for each in (at.baseline, at)]
        return np.array([pay * (float(at.ratio("utility")) - 1), rents[1] - rents[0]])

    parts = gain[["users_money", "landlords_money", "agglomeration_money"]]
    np.testing.assert_allclose(parts[:2], gained(plain), rtol=1e-5, atol=1)
    assert parts.sum() == pytest.approx(gained(new).sum()) == gain["total_money"]
    annuity = sum(1.04**-year for year in range(1, 31))
    benefits, costs = 12 * gained(new).sum() * annuity, 1e8 + 2e6 * annuity
    assert gain["net_present_value"] == pytest.approx(benefits - costs)
    assert gain["benefit_cost_ratio"] == pytest.approx(benefits / costs)
    assert arsw.Terms("year", discount_rate=0, years=7).annuity == 7
    assert arsw.Terms("year", discount_rate=0.05, years=np.inf).annuity == pytest.approx(20)


@pytest.mark.slow
def test_a_budgets_cost_and_a_tolls_revenue_count_once(driven):
    toll, terms = arsw.Shock(road_toll={(3, 4): 20}), arsw.Terms("year", discount_rate=0, years=1)
    free, paid = (
        arsw.appraise(driven, shock=toll, budget=arsw.Budget(cost), terms=terms)
        for cost in (0, 1e3)
    )
    assert paid.gain["present_costs"] == 1e3 and "standard" not in paid.gain
    lost = free.gain["net_present_value"] - paid.gain["net_present_value"]
    assert lost == pytest.approx(1e3, rel=1e-3)

    network, trips = grid()
    empty = city_on(dataclasses.replace(network, links=network.links.assign(b=0.0)), trips)
    money = arsw.incidence(arsw.counterfactual(empty, toll)).account["money"]
    paying = 2 * 20 * empty.traffic.flow[network.positions((3, 4))[0]]
    assert money["government"] == pytest.approx(paying, rel=0.01)
    parts = arsw.decompose(empty, toll, "closed")
    assert "mean_commute" not in parts.outcomes
    direct = float(parts.change("utility", "time_saved")) * 5e4 * float(empty.population)
    assert direct == pytest.approx(-paying, rel=0.01)


@pytest.mark.slow
@pytest.mark.notices("at a kink")
@pytest.mark.parametrize("policy", ["road_toll", "capacity"])
def test_the_best_tolls_and_widenings_beat_their_neighbours(driven, policy):
    busiest = driven.traffic.links.nlargest(2, "delay")
    links = list(zip(busiest["from_id"], busiest["to_id"], strict=True))
    if policy == "road_toll":
        how, steps = {"budget": arsw.Budget()}, 20 * np.vstack([np.eye(2), -np.eye(2)])
        best = arsw.best_policy(driven, policy, (0, 5000), where=links, **how)
    else:
        how, steps = {}, np.array([[4, -2], [-4, 2], [-2, -2]])
        best = arsw.best_policy(driven, policy, (0, 500), where=links, spend=400, unit_cost=[1, 2])
        assert best.value @ [1, 2] == pytest.approx(400)

    def gain(values):
        values = values if policy == "road_toll" else 1 + values / busiest["capacity"].to_numpy()
        return welfare(driven, **{policy: dict(zip(links, values, strict=True))}, **how) - 1

    values = best.value.to_numpy()
    assert best.gain == pytest.approx(gain(values)) and not best.on_bound
    assert max(gain(values + step) for step in steps) < best.gain


def test_roads_are_mapped_with_a_scale_only_in_a_known_unit(widened):
    ends = {
        f"{end}_{axis}": 1000.0 * widened.links[f"{end}_id"].astype(int).map(place)
        for end in ("from", "to")
        for axis, place in (("x", lambda at: at % 3), ("y", lambda at: at // 3))
    }
    placed = dataclasses.replace(widened, links=widened.links.assign(**ends))
    best = placed.links.loc[placed.links["capacity_value"].idxmax()]
    for crs, bars in ((None, []), ("EPSG:25833", ["500 m"])):
        axes = dataclasses.replace(placed, crs=crs).plot().axes[3]
        assert [bar.txt_label.get_text() for bar in axes.artists] == bars
        assert f"{best.from_id} to {best.to_id}" in [text.get_text() for text in axes.texts]
    assert "no coordinates" in widened.plot().get_supxlabel()


def test_each_mistake_is_named(driven):
    def best(policy="capacity", bounds=(0, 1), **how):
        return lambda: arsw.best_policy(driven, policy, bounds, **{"where": [(3, 4)]} | how)

    for attempt, message in [
        (lambda: arsw.Terms("annual"), "period of the wages: year"),
        (lambda: arsw.Terms("year", building=1), "needs discount_rate and years"),
        (lambda: arsw.Terms("year", discount_rate=3.5, years=30), "0.035 for 3.5%"),
        (lambda: arsw.Terms("year", discount_rate=0, years=np.inf), "above 0 for ever"),
        (lambda: arsw.Terms("year", running=-1), "running is -1"),
        (lambda: arsw.appraise(driven, terms=TERMS), "that of a change"),
        (lambda: arsw.appraise(driven, budget=arsw.Budget(9), terms=TERMS), "counted twice"),
        (lambda: arsw.appraise(driven, pd.DataFrame()), "come from its traffic"),
        (best("road_toll"), "benefits nobody"),
        (best(where=None), "a list of links"),
        (best(where=[(3, 4), ("3", "4")]), "from 3 to 4 is in where twice"),
        (best(where=[(0, 8)]), "has no link"),
        (best(bounds=[(0, 1)] * 2), "one for each of 1 links"),
        (best(bounds=(2, 3), spend=1), "must exceed 2"),
        (best(shock=WIDER), "has a capacity already"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            attempt()
