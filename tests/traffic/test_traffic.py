"""Wardrop's equilibrium, alone and together with a city."""

import jax
import numpy as np
import pandas as pd
import pytest
from small_roads import assert_wardrop, city_on, grid

import jaxarsw as arsw
from jaxarsw.transport.traffic.network import RoadNetwork
from jaxarsw.transport.traffic.results import traffic_of


@pytest.fixture(scope="module")
def driven():
    return city_on(*grid())


@pytest.mark.parametrize("seed", range(20))
def test_no_driver_can_gain_on_any_odd_network(seed):
    network, trips = grid(3 + seed % 4, seed, odd=True)
    traffic = traffic_of(network, trips)
    links = network.links
    delay = (
        links["b"] * ((traffic.flow + links["background"]) / links["capacity"]) ** links["power"]
    )
    np.testing.assert_allclose(traffic.links["minutes"], links["free_minutes"] * (1 + delay))
    assert_wardrop(traffic)


def test_a_short_cut_slows_everyone_as_braess_found():
    rows = [
        ("a", "c", 1, 39, 4000),
        ("c", "b", 45, 0, 1),
        ("a", "d", 45, 0, 1),
        ("d", "b", 1, 39, 4000),
    ]
    links = pd.DataFrame(
        [*rows, ("c", "d", 0, 0, 1)], columns=["from_id", "to_id", "free_minutes", "b", "capacity"]
    )
    minutes = [
        traffic_of(RoadNetwork.of(each.assign(power=1), ["a", "b"]), [[0, 4000], [0, 0]]).minutes[
            0, 1
        ]
        for each in (links[:4], links)
    ]
    assert minutes == pytest.approx([65.5, 80])


def test_the_city_and_its_roads_are_in_equilibrium_together(driven):
    bypass = {"from_id": [0], "to_id": [8], "minutes": [12], "capacity": [300]}
    shock = arsw.Shock(capacity={("3", "4"): 1.5}, closed_roads=[(4, 5)], new_roads=bypass)
    new = arsw.counterfactual(driven, shock)
    assert_wardrop(new.traffic)
    flows = new.traffic.links.set_index(["from_id", "to_id"])["flow"]
    assert flows["4", "5"] == 0 < flows["0", "8"]
    alone = arsw.invert(driven.city, driven.params, 5e4, driven.observed_flows, 1.0)
    plain = arsw.counterfactual(alone, arsw.Shock(travel_time=new.traffic.minutes))
    np.testing.assert_allclose(new.floor_price, plain.floor_price, rtol=1e-8)
    commuters = plain.commuting_flows(new.traffic.minutes) * ~np.eye(9, dtype=bool)
    np.testing.assert_allclose(new.traffic.trips, commuters / 2, rtol=1e-7)


@pytest.mark.slow
def test_derivatives_with_types_and_tolls_match_finite_differences():
    network, trips = grid()
    flows = trips + np.diag(trips.sum(axis=1) / 4)
    types = {"low": arsw.WorkerType(flows, wages=2e4), "high": arsw.WorkerType(flows, wages=8e4)}
    base = city_on(network, trips, arsw.Params(nu=0.05, eta=0.02, substitution=2), types=types)

    def solved(at):
        shock = arsw.Shock(
            road_toll={(3, 4): 500 * at[0]}, capacity={(4, 5): at[1]}, road_minutes={(1, 4): at[2]}
        )
        return arsw.counterfactual(base, shock, budget=arsw.Budget())

    def gain(at):
        return solved(at).ratio("utility_low")

    ones, steps = np.ones(3), 1e-3 * np.eye(3)
    differences = [(gain(ones + step) - gain(ones - step)) / 2e-3 for step in steps]
    np.testing.assert_allclose(jax.grad(gain)(ones), differences, rtol=1e-4)
    new = solved(ones)
    paid = 2 * 500 * new.traffic.flow[network.positions((3, 4))[0]]
    assert float(new.revenue) == pytest.approx(paid) == new.dividend * new.wage @ new.workers


@pytest.mark.slow
def test_sensitivity_passes_through_the_traffic(driven):
    shock = arsw.Shock(capacity=1.2)

    def gain(nu):
        base = city_on(*grid(), driven.params.replace(nu=nu))
        return float(arsw.counterfactual(base, shock).ratio("utility"))

    study = arsw.Sensitivity(driven, shock)
    slope = study.elasticities().loc["nu", "derivative"]
    assert slope == pytest.approx((gain(0.0501) - gain(0.0499)) / 2e-4, rel=1e-5)
    assert study.stability().stable and study.result.traffic is not None


def test_each_mistake_is_named(driven):
    network, trips = grid()

    def shocking(**shock):
        return lambda: arsw.counterfactual(driven, arsw.Shock(**shock))

    narrow = network.links.assign(capacity=np.arange(24))
    for attempt, message in [
        (lambda: RoadNetwork.of(narrow, network.zones), "link from 0 to 3 has a capacity"),
        (
            lambda: traffic_of(RoadNetwork.of(network.links[:12], network.zones), trips),
            "from zone 1 to zone 0, but no road",
        ),
        (lambda: traffic_of(network, -trips), "from zone 0 to zone 1. Give 0 or more"),
        (shocking(capacity={(0, 3): 0}), "from 0 to 3 gets a capacity of zero"),
        (shocking(capacity={(0, 8): 2}), r"has no link \(0, 8\)"),
        (shocking(capacity=np.ones(5)), "there are 24 links"),
        (shocking(closed_roads=[(0, 1), (0, 3)]), "no road leads there"),
        (shocking(travel_time=driven.city.travel_time), "come from its roads"),
        (
            lambda: jax.jit(lambda f: arsw.counterfactual(driven, arsw.Shock(capacity=f)))(1.1),
            "outside jit",
        ),
        (
            lambda: arsw.invert(
                driven.city.replace(travel_time=np.ones((9, 9))),
                driven.params,
                traffic=driven.traffic,
            ),
            "not those of its traffic",
        ),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            attempt()
    with pytest.raises(arsw.ConvergenceError, match=r"after 2 rounds the relative gap.*max_rounds"):
        traffic_of(network, trips, max_rounds=2)
