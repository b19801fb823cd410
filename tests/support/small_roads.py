"""Made-up roads with capacities, and the conditions of Wardrop's equilibrium written plainly."""

import numpy as np
import pandas as pd

import jaxarsw as arsw
from jaxarsw.transport.traffic.network import RoadNetwork
from jaxarsw.transport.traffic.results import traffic_of


def grid(side=3, seed=0, odd=False):
    """Every junction is a zone. `odd` adds parallel, free and constant links, and closed zones."""
    random, names = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    ends = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in (names, names.T)])
    ends = np.hstack([ends, ends[::-1]])
    if odd:
        ends = np.hstack([ends, ends[:, :4]])
    count = ends.shape[1]
    links = pd.DataFrame({"from_id": ends[0], "to_id": ends[1]}).assign(
        free_minutes=random.uniform(3, 9, count), capacity=random.uniform(200, 600, count)
    )
    if odd:
        links["free_minutes"] *= random.random(count) > 0.15
        links["b"] = random.choice([0, 0.15, 2], count)
        links["power"] = random.choice([0, 1, 2.5, 4, 8], count)
        links["background"] = random.choice([0, 100], count)
    trips = random.gamma(2, 300 / side**3 * 3, (side**2, side**2)) * ~np.eye(side**2, dtype=bool)
    corners = map(str, names[[0, -1], [0, -1]] if odd else ())
    return RoadNetwork.of(links, [str(name) for name in names.ravel()], list(corners)), trips


def city_on(network, trips, params=None, **how):
    """A city whose commuters are twice the trips, and some who stay."""
    traffic = traffic_of(network, trips, 1e-13)
    flows = 2 * trips + np.diag(trips.sum(axis=1) / 2)
    area = np.ones(len(flows))
    city = arsw.City(
        None, flows.sum(axis=0), flows.sum(axis=1), area, traffic.minutes, network.zones
    )
    params = params or arsw.Params(nu=0.05, lambda_=0.03, eta=0.02)
    how = how or {"flows": flows, "wages": 5e4}
    return arsw.invert(city, params, flow_weight=1.0, traffic=traffic, **how)


def least_costs(network, costs):
    zones = pd.Index(network.zones)
    tail, head = (zones.get_indexer(network.links[end]) for end in ("from_id", "to_id"))
    direct = np.full((len(zones),) * 2, np.inf)
    np.minimum.at(direct, (tail, head), np.nan_to_num(costs, nan=np.inf))
    np.fill_diagonal(direct, 0)
    for middle in np.flatnonzero(~zones.isin(network.no_through)):
        direct = np.minimum(direct, direct[:, [middle]] + direct[middle])
    return direct


def assert_wardrop(traffic, gap=1e-9):
    """The flows carry the trips, and cost no more than if each trip took its quickest route."""
    links, zones, flow = traffic.links, pd.Index(traffic.ids), np.asarray(traffic.flow)
    trips = np.asarray(traffic.trips) * ~np.eye(len(zones), dtype=bool)
    leaving, arriving = (
        np.bincount(zones.get_indexer(links[end]), flow, len(zones)) for end in ("from_id", "to_id")
    )
    np.testing.assert_allclose(leaving - arriving, trips.sum(axis=1) - trips.sum(axis=0), atol=1e-5)
    closed = zones.isin(traffic.network.no_through)
    np.testing.assert_allclose(leaving[closed], trips.sum(axis=1)[closed], atol=1e-5)
    least = least_costs(traffic.network, links["cost"].to_numpy())
    np.testing.assert_allclose(traffic.minutes, least, atol=1e-9)
    assert flow.min() >= 0
    np.testing.assert_allclose(np.nansum(flow * links["cost"]), np.sum(trips * least), rtol=gap)
