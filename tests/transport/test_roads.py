"""Driving against NetworkX, and its loads against finite differences."""

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from shapely import LineString

import jaxarsw as arsw
from jaxarsw.io.blocks.places import read_places
from jaxarsw.io.networks.roads import read_roads
from jaxarsw.transport import roads as by_road
from jaxarsw.transport.network import Speeds
from jaxarsw.transport.roads import Driving, Roads

SEEDS = st.integers(0, 2**32 - 1)
quick = settings(max_examples=12, deadline=None, derandomize=True)
WALK = 5.0
ANYWHERE = {"road_reach": 13_000, "walked_share": 1}


def table_of(points):
    return pd.DataFrame(points, columns=["x", "y"]).assign(
        id=[f"p{at}" for at in range(len(points))]
    )


def random_roads(rng, zones):
    """A ring with loops, parallel roads and roads of no time, and zones that are short cuts."""
    count = rng.integers(12, 20)
    ring = np.column_stack([np.arange(count), np.roll(np.arange(count), 1)])
    spurs = [(count + zone, node) for zone in range(zones) for node in rng.choice(count, 2)]
    spurs = np.array(spurs, int).reshape(-1, 2)
    ends = np.concatenate([ring, rng.integers(0, count, (25, 2)), spurs, spurs[:, ::-1]])
    links = pd.DataFrame(ends, columns=["start", "end"]).assign(road=range(len(ends)), share=1.0)
    links["minutes"] = rng.uniform(0.1, 30, len(ends)) * np.where(ends.max(1) < count, 1, 0.01)
    links.loc[0, "minutes"] = 0
    points = rng.uniform(0, 9000, (count + zones, 2))
    return Roads(points, links, links, np.arange(count, count + zones))


def by_networkx(blocks, points, graph, zones=()):
    walks = cdist(blocks, points) * 0.06 / WALK
    near, walk = walks.argmin(axis=1), walks.min(axis=1)
    minutes = cdist(blocks, blocks) * 0.06 / WALK
    for home, start in enumerate(near):
        left = [edge for edge in graph.edges(keys=True) if edge[0] in zones and edge[0] != start]
        drives = nx.single_source_dijkstra_path_length(nx.restricted_view(graph, [], left), start)
        by_car = [walk[home] + drives[end] + on for end, on in zip(near, walk, strict=True)]
        minutes[home] = np.minimum(minutes[home], by_car)
    return minutes


@quick
@given(SEEDS, st.integers(0, 4))
def test_driving_equals_networkx_and_never_passes_through_a_zone(seed, zones):
    rng = np.random.default_rng(seed)
    roads = random_roads(rng, zones)
    blocks = np.concatenate([rng.uniform(0, 9000, (9, 2)), roads.points[roads.zones]])
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(roads.links[["start", "end", "minutes"]].itertuples(index=False))
    expected = by_networkx(blocks, roads.points, graph, set(roads.zones))
    np.testing.assert_allclose(Driving(blocks, roads, WALK).minutes(), expected)


@pytest.mark.notices("That distance is walked", "listed both ways")
@quick
@given(SEEDS)
def test_a_table_of_links_keeps_the_time_of_each_direction(seed):
    rng = np.random.default_rng(seed)
    blocks, points = rng.uniform(0, 9000, (2, 12, 2))
    ends = [(a, (a + 1) % 12) for a in range(12)] + list(map(tuple, rng.integers(0, 12, (10, 2))))
    ends += [ends[at][::-1] for at in rng.choice(len(ends), 10)]
    graph, minutes = nx.MultiDiGraph(), rng.uniform(1, 20, len(ends))
    for (a, b), time in zip(ends, minutes, strict=True):
        graph.add_weighted_edges_from([(a, b, time)] + [(b, a, time)] * ((b, a) not in ends))
    links = (
        pd.DataFrame(ends, columns=["from_id", "to_id"]).map("p{}".format).assign(minutes=minutes)
    )
    found = arsw.travel_times(table_of(blocks), roads=links, junctions=table_of(points), **ANYWHERE)
    np.testing.assert_allclose(found.minutes, by_networkx(blocks, points, graph))


@settings(quick, max_examples=6)
@given(SEEDS, st.integers(0, 3), st.sampled_from([1, 100, 10_000]))
def test_loads_are_the_derivatives_of_the_minutes(seed, zones, cells):
    rng = np.random.default_rng(seed)
    roads, blocks = random_roads(rng, zones), rng.uniform(0, 9000, (14, 2))
    weights, driving = rng.normal(size=(2, 14, 14)), Driving(blocks, roads, WALK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_road, "CACHED_CELLS", cells)
        loads = sum(driving.load(rows, weights[:, rows]) for rows in (slice(5, 14), slice(0, 5)))
    minutes, step = driving.minutes(), 1e-6
    for road in range(len(roads.links)):
        links = roads.links.assign(minutes=roads.links.minutes + step * (roads.links.road == road))
        slower = Driving(blocks, Roads(roads.points, links, links, roads.zones), WALK).minutes()
        change = (weights * (slower - minutes)).sum(axis=(1, 2)) / step
        np.testing.assert_allclose(loads[:, road], change, atol=1e-6)
    walked = minutes == cdist(blocks, blocks) * (0.06 / WALK)
    np.testing.assert_allclose(loads[:, -1], weights[:, walked].sum(axis=1))


def test_a_drawn_road_is_loaded_as_one_link_in_each_direction():
    """The second road joins the first a quarter of the way along."""
    blocks = table_of([(1000, 0), (9000, 0), (3000, 4000)])
    drawn = [LineString([(1000, 0), (3000, 0), (9000, 0)]), LineString([(3000, 4000), (3000, 0)])]
    layer = gpd.GeoDataFrame({"id": ["main", "side"], "minutes": [8, 4]}, geometry=drawn)
    places = read_places(blocks, None)
    roads = read_roads(layer, None, places, Speeds({}))
    weights = np.array([[[0, 1, 10], [100, 0, 0], [0, 1000, 0]]], float)
    table = roads.table.assign(
        load=Driving(places.points, roads, WALK).load(slice(3), weights)[0, :-1]
    )
    assert table[["link", "minutes", "from_x", "to_y", "load"]].to_numpy().tolist() == [
        ["main", 8, 1000, 0, 1 + 10 / 4 + 750],
        ["main", 8, 9000, 0, 100],
        ["side", 4, 3000, 0, 1000],
        ["side", 4, 3000, 4000, 10],
    ]
    assert [shape.coords[0] for shape in table["shape"]] == list(
        zip(table.from_x, table.from_y, strict=True)
    )


@quick
@given(SEEDS)
def test_tied_routes_share_equally_where_they_join(seed):
    """On a grid of whole minutes, against a plain recursion over NetworkX's predecessors."""
    rng = np.random.default_rng(seed)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4), label_attribute="at")
    points, graph = 3000.0 * np.array([at for _, at in graph.nodes("at")]), graph.to_directed()
    links = pd.DataFrame(graph.edges, columns=["start", "end"]).assign(road=range(48), share=1.0)
    links["minutes"], weights = rng.integers(1, 3, 48), rng.normal(size=(16, 16))
    graph.add_weighted_edges_from(links[["start", "end", "minutes"]].itertuples(index=False))
    expected = dict.fromkeys(graph.edges, 0.0)

    def pass_back(before, node, weight):
        for last in before[node]:
            expected[last, node] += weight / len(before[node])
            pass_back(before, last, weight / len(before[node]))

    for home in graph:
        before = nx.dijkstra_predecessor_and_distance(graph, home)[0]
        for work in graph:
            pass_back(before, work, weights[home, work])
    driving = Driving(points, Roads(points, links, links, np.empty(0, int)), WALK)
    loads = driving.load(slice(16), weights[None])[0, :-1]
    np.testing.assert_allclose(loads, list(expected.values()), atol=1e-12)
