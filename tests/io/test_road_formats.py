"""Roads as OSMnx, GMNS and TNTP write them. Each file holds the same small town."""

import gzip

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from shapely import LineString, Point

import jaxarsw as arsw

pytestmark = pytest.mark.notices("not for cars", "taken as degrees")

UTM = "EPSG:32633"
XY = np.array([390_000, 5_820_000]) + np.array([(0, 0), (3000, 0), (3000, 4000), (0, 4000)])
DEGREES = np.transpose(Transformer.from_crs(UTM, 4326, always_xy=True).transform(*XY.T))
BLOCKS = pd.DataFrame({"id": list("abcd"), "x": XY[:, 0], "y": XY[:, 1]})
# From, to, metres and km/h. The first street is slower one way, and the others are one-way.
LINKS = [(1, 2, 3000, 60), (2, 1, 3000, 20), (2, 3, 4000, 40), (3, 4, 3000, 90), (4, 1, 4000, 30)]
MINUTES = np.array([[0, 3, 9, 11], [9, 0, 6, 8], [10, 13, 0, 2], [8, 11, 17, 0]])
MILE = 1609.344


def times(roads, **options):
    options = {"free_flow": True} | options
    return arsw.travel_times(BLOCKS, roads=roads, **{"crs": UTM} | options).minutes


def edges(links=LINKS):
    """As osmnx.graph_to_gdfs gives them."""
    table = pd.DataFrame(links, columns=["u", "v", "length", "speed_kph"]).assign(key=0, osmid=7)
    table["travel_time"] = 3.6 * table.length / table.speed_kph
    table["oneway"], table["highway"] = table.u + table.v > 3, "['primary', 'secondary']"
    shapes = [LineString(DEGREES[[u - 1, v - 1]]) for u, v, *_ in links]
    return gpd.GeoDataFrame(table, geometry=shapes, crs=4326).set_index(["u", "v", "key"])


def save_geopackage(path, table):
    nodes = {"osmid": [1, 2, 3, 4], "x": DEGREES[:, 0], "y": DEGREES[:, 1], "highway": ""}
    gpd.GeoDataFrame(nodes, geometry=list(map(Point, DEGREES)), crs=4326).to_file(
        path, layer="nodes"
    )
    table.to_file(path, layer="edges", index=True)
    return path


@pytest.fixture
def graphml(tmp_path):
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from((at, {"x": str(x), "y": str(y)}) for at, (x, y) in enumerate(DEGREES, 1))
    for (u, v, _), row in edges().iterrows():
        graph.add_edge(u, v, **row.drop(["geometry"] * (u < 3)).map(str))
    nx.write_graphml(graph, path := tmp_path / "town.graphml")
    return path


@pytest.fixture
def gmns(tmp_path):
    links = pd.DataFrame(LINKS, columns=["from_node_id", "to_node_id", "length", "free_speed"])
    links = links.assign(length=links.length / MILE, free_speed=links.free_speed * 1000 / MILE)
    links = links.assign(directed="TRUE", allowed_uses=["ALL", "bike, auto", "", "motor", "sov"])
    links.loc[5] = [1, 3, 5000 / MILE, 99, "FALSE", "WALK, BIKE"]
    links.to_csv(tmp_path / "link.csv", index_label="link_id")
    nodes = pd.DataFrame(
        {"node_id": [1, 2, 3, 4], "x_coord": DEGREES[:, 0], "y_coord": DEGREES[:, 1]}
    )
    nodes.to_csv(tmp_path / "node.csv", index=False)
    (tmp_path / "config.csv").write_text("short_length,long_length,speed,crs\nfoot,mile,mph,4326\n")
    (tmp_path / "use_group.csv").write_text(
        'use_group,uses\nmotor,"small, bus"\nsmall,"car, van"\n'
    )
    return tmp_path


@pytest.fixture
def tntp(tmp_path):
    head = (
        "<NUMBER OF ZONES> 1\t\t\n<FIRST THRU NODE> 1\n<NUMBER OF LINKS> 5\n<END OF METADATA>\n\n"
    )
    head += "~ \tTail\tHead\tCapacity (veh/h)\tLength (ft)\tFree Flow Time (min)\tB\tPower\t;\n"
    rows = [f"\t{a}\t{b}\t900\t1\t{0.06 * m / kmh:g}\t0.15\t4\t;\n" for a, b, m, kmh in LINKS]
    (path := tmp_path / "Town_net.tntp").write_text(head + "".join(rows))
    nodes = [f"{at}\t{x}\t{y}\t;\n" for at, (x, y) in enumerate(DEGREES, 1)]
    (tmp_path / "Town_node.tntp").write_text("Node\tX\tY\t;\n" + "".join(nodes))
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_osmnx_edges_are_directed_and_in_seconds(tmp_path, graphml):
    (packed := tmp_path / "town.graphml.gz").write_bytes(gzip.compress(graphml.read_bytes()))
    layers = save_geopackage(tmp_path / "town.gpkg", edges())
    for roads in (edges(), edges().drop(columns="travel_time"), layers, graphml, packed):
        np.testing.assert_allclose(times(roads), MINUTES, atol=1e-6)


def test_an_undirected_geopackage_keeps_its_one_way_streets(tmp_path):
    """OSMnx then lists a street once, and u and v are in any order."""
    table = edges([LINKS[0], *LINKS[2:]]).reset_index()
    table = table.assign(**{"from": table.u, "to": table.v}, u=table.v, v=table.u)
    expected = MINUTES.copy()
    expected[1, 0] = 3
    found = times(save_geopackage(tmp_path / "town.gpkg", table.set_index(["u", "v", "key"])))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_edge_that_is_partly_a_footway_is_closed():
    table = edges([*LINKS, (1, 3, 5000, 300)])
    table["highway"] = ["primary"] * 5 + ["['residential', 'steps']"]
    np.testing.assert_allclose(times(table), MINUTES, atol=1e-6)


def test_gmns_is_read_in_the_units_of_its_config(gmns):
    for roads in (gmns, gmns / "link.csv"):
        np.testing.assert_allclose(times(roads), MINUTES, atol=1e-6)
    edit(gmns / "link.csv", "TRUE,sov", "false,sov")
    assert times(gmns)[0, 3] == pytest.approx(8)


def test_gmns_centroids_are_not_passed_and_shapes_give_missing_lengths(gmns):
    links, nodes = pd.read_csv(gmns / "link.csv"), pd.read_csv(gmns / "node.csv")
    links.loc[0, ["length", "geometry_id"]] = None, 8
    links.to_csv(gmns / "link.csv", index=False)
    shapes = pd.DataFrame({"geometry_id": [8], "geometry": LineString(DEGREES[[1, 2, 0]]).wkt})
    shapes.to_csv(gmns / "geometry.csv", index=False)
    nodes.assign(node_type=["", "Centroid", "", ""]).to_csv(gmns / "node.csv", index=False)
    found = arsw.travel_times(BLOCKS, roads=gmns, crs=UTM)
    np.testing.assert_allclose(found.minutes[0, :3], [0, 9, 60], atol=1e-6)
    np.testing.assert_allclose(found.routes.roads.table["shape"][0].coords, XY[[0, 2, 1]])


@pytest.mark.notices("no config.csv")
def test_gmns_lengths_are_checked_against_the_map(gmns):
    links = pd.read_csv(gmns / "link.csv")
    links.assign(length=links.length * 5280).to_csv(gmns / "link.csv", index=False)
    with pytest.warns(arsw.DataNotice, match="cannot be in mi.*taken as ft"):
        np.testing.assert_allclose(times(gmns), MINUTES, atol=1e-6)
    (gmns / "config.csv").unlink()
    with pytest.warns(arsw.DataNotice, match="free_speed. It is taken as mph"):
        np.testing.assert_allclose(times(gmns), MINUTES, atol=1e-6)
    found = times(gmns, road_units="m, km/h")
    np.testing.assert_allclose(found[0, 1], 3 * MILE / 1000 / 0.3048)
    links.assign(length=links.length * 50).to_csv(gmns / "link.csv", index=False)
    with pytest.raises(arsw.InputError, match=r"fit no unit.*road_units"):
        times(gmns)


def test_tntp_links_run_one_way_and_not_through_zones(tntp):
    for roads in (tntp, tntp.parent):
        np.testing.assert_allclose(times(roads), MINUTES, atol=1e-6)
    edit(tntp, "NODE> 1", "NODE> 2")
    expected = MINUTES.copy()
    expected[2, 1], expected[3, 1], expected[3, 2] = 48, 60, 36  # on foot
    np.testing.assert_allclose(times(tntp), expected, atol=1e-6)


def test_tntp_times_in_no_stated_unit_are_never_taken_silently(tntp):
    edit(tntp, "(min)", "(sec)")
    np.testing.assert_allclose(times(tntp), MINUTES / 60, atol=1e-6)
    edit(tntp, " (sec)", "")
    with pytest.warns(arsw.DataNotice, match="As minutes, they give a mean speed of 36 km/h"):
        np.testing.assert_allclose(times(tntp), MINUTES, atol=1e-6)
    for minutes in (2, 3, 6, 8, 9):
        edit(tntp, f"\t{minutes}\t0.15", f"\t{minutes / 60}\t0.15")
    with pytest.raises(arsw.InputError, match=r"road_units=.hours"):
        times(tntp)
    np.testing.assert_allclose(times(tntp, road_units="hours"), MINUTES, atol=1e-6)


def test_nodes_in_another_system_are_named_with_road_crs(tntp):
    x, y = Transformer.from_crs(UTM, 3068, always_xy=True).transform(*XY.T)
    junctions = pd.DataFrame({"id": [1, 2, 3, 4], "x": x, "y": y})
    with pytest.raises(arsw.InputError, match="km from the nearest block"):
        times(tntp, junctions=junctions)
    found = times(tntp, junctions=junctions, road_crs="EPSG:3068")
    np.testing.assert_allclose(found, MINUTES, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "old", "new", "message"),
    [
        (
            "tntp",
            "Town_net.tntp",
            "\t3\t4\t",
            "\t3\t5\t",
            "net.tntp, row 10, .* Add them to .*node",
        ),
        ("tntp", "Town_net.tntp", "\t1\t2\t0.15\t4", "", "row 10 .* has 3 values"),
        ("tntp", "Town_net.tntp", "\t9\t0.15", "\t-9\t0.15", "row 8, column free_flow_time"),
        ("tntp", "Town_net.tntp", "LINKS> 5", "LINKS> 9", "9 links, but has 5. If it is not cut"),
        ("tntp", "Town_node.tntp", "2\t13", "2\tx13", "node.tntp, row 3, column x"),
        ("gmns", "link.csv", "TRUE,sov", "maybe,sov", "row 6, column directed.*true or false"),
        ("gmns", "config.csv", "mph", "knots", "config.csv, row 2, column speed.*kph or mph"),
        (
            "gmns",
            "config.csv",
            "4326",
            "local",
            "config.csv: .* not a coordinate system.*road_crs",
        ),
        ("graphml", "town.graphml", "</graph>", "", "not a readable GraphML file.*line"),
        ("graphml", "town.graphml", ">180.0<", ">soon<", "edges, row 1, column travel_time"),
    ],
)
def test_a_fault_is_named_with_its_file_and_row(request, tmp_path, kind, name, old, new, message):
    roads = request.getfixturevalue(kind)
    edit(tmp_path / name, old, new)
    with pytest.raises(arsw.InputError, match=message):
        times(roads)
