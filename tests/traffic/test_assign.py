"""Roads with capacities and their trips, from files to a result and back."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from small_roads import assert_wardrop, city_on, grid

import jaxarsw as arsw
from jaxarsw.transport.traffic import routes
from jaxarsw.transport.traffic.network import RoadNetwork
from jaxarsw.transport.traffic.results import traffic_of

# Zone 3 lies on the quick way from 1 to 2, and is closed. The two links from 4 to 5 share 2,500
# trips: 10 (1 + x / 1000) = 20 (1 + y / 1000), unless the first is charged.
NET = """<NUMBER OF ZONES> 3
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>
~ tail head capacity length fftt(min) B power speed toll type ;
4 5 1000 2 10 1 1 0 0 1 ;
4 5 1000 0 20 1 1 0 0 1 ;
1 4 9000 0 0 0.15 4 0 0 3 ;
5 2 9000 0 0 0.15 4 0 0 3 ;
4 3 9000 0 1 0 4 0 0 3 ;
3 5 9000 0 1 0 4 0 0 3 ;
"""
TRIPS = "<NUMBER OF ZONES> 3\n<TOTAL OD FLOW> 2507\n\nOrigin 1\n 1 : 7.0; 2 : 2.5e3;\nOrigin 2\n"
TWO = pd.DataFrame({"from_id": "a", "to_id": "b", "minutes": [10, 20], "capacity": 1000})
TWO = TWO.assign(b=1, power=1, oneway="yes")
A_TO_B = pd.DataFrame({"from_id": ["a"], "to_id": ["b"], "trips": [2500]})


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(old="", new=""):
        for name, text in (("a_net.tntp", NET), ("a_trips.tntp", TRIPS)):
            (tmp_path / name).write_text(text.replace(old, new) if old else text)
        return "a_net.tntp", "a_trips.tntp"

    return write


@pytest.mark.parametrize(
    ("name", "options", "connectors"),
    [
        ("SiouxFalls", {"road_units": "minutes"}, 0),
        ("ChicagoSketch", {"toll_minutes": 0.02, "distance_minutes": 0.04}, 774),
    ],
)
def test_the_best_known_times_are_met(data, name, options, connectors):
    net, trips, flow = (data / "roads" / f"{name}_{n}.tntp" for n in ("net", "trips", "flow"))
    traffic, best = arsw.assign(net, trips, **options), pd.read_csv(flow, sep=r"\s+")
    links = traffic.links
    np.testing.assert_array_equal(links[["from_id", "to_id"]].astype(int), best[["From", "To"]])
    np.testing.assert_allclose(links["cost"], best["Cost"], rtol=0, atol=1e-4)
    assert traffic.gap <= 1e-10
    assert links["connector"].sum() == connectors


def test_tntp_needs_no_nodes_and_closes_its_zones(files):
    traffic = arsw.assign(*files())
    assert traffic.ids == ("1", "2", "3")
    assert traffic.links["flow"].tolist() == pytest.approx([2000, 500, 2500, 2500, 0, 0])
    assert traffic.links["connector"].tolist() == [False] * 2 + [True] * 4
    assert arsw.assign(*files("NODE> 4", "NODE> 1")).minutes[0, 1] == 2


def test_tolls_and_distance_cost_what_the_file_or_the_user_says(files):
    tolled = files("10 1 1 0 0", "10 1 1 0 100")
    with pytest.raises(arsw.InputError, match=r"has tolls, as in row 6.*toll_minutes"):
        arsw.assign(*tolled)
    assert arsw.assign(*tolled, toll_minutes=0.03).flow[0] == pytest.approx(1900)
    stated = files("<END", "<DISTANCE FACTOR> 3\n<END")
    with pytest.warns(arsw.DataNotice, match="a unit of distance costs 3 minutes"):
        assert arsw.assign(*stated).flow[0] == pytest.approx(1800)
    assert arsw.assign(*stated, distance_minutes=0).flow[0] == pytest.approx(2000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 1000 0", "5 0 0", "net.tntp, row 7, column capacity: '0' is zero or less"),
        ("5 1000 0", "5 -5 0", "row 7, column capacity"),
        ("20 1 1 0 0 1", "20 1", "row 7 .* has 6 values"),
        ("2 : 2.5e3", "2 : 2,500", "trips.tntp, row 5: .* cannot be read"),
        ("2 : 2.5e3", "4 : 2500", "row 5: the trips from 1 to 4 name an unknown zone"),
        ("2 : 2.5e3", "1 : 2500", "row 5: .* listed twice"),
        ("7.0", "-7", "row 5: .* must be 0 or more"),
        ("2 : 2.5e3;", "", "says that it has 2,507 trips, but has 7"),
        ("Origin 2\n", "Origin 2\n1 : 1;", "1 trips from zone 2 to zone 1, but no road"),
    ],
)
def test_a_fault_in_tntp_is_named(files, old, new, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.assign(*files(old, new))


def test_commuters_need_the_share_that_drives_and_other_traffic_takes_room():
    commuters = A_TO_B.rename(columns={"trips": "commuters"}).assign(commuters=10_000)
    with pytest.raises(arsw.InputError, match=r"counts people.*driving_share"):
        arsw.assign(TWO, commuters)
    for roads, other in ((TWO, [600, 0]), (TWO.assign(background=[600, None]), None)):
        traffic = arsw.assign(roads, commuters, driving_share=0.25, background=other)
        assert traffic.flow == pytest.approx([1800, 700])
        assert traffic.links["flow"].tolist() == pytest.approx([2400, 700])
    counts = A_TO_B.rename(columns={"trips": "flow"})
    assert arsw.assign(TWO[:1], A_TO_B, background=counts).minutes[0, 1] == pytest.approx(60)
    with pytest.raises(arsw.InputError, match=r"row 1: .* has no link \('b', 'b'\)"):
        arsw.assign(TWO, A_TO_B, background=counts.assign(from_id="b"))


@pytest.mark.parametrize(
    ("roads", "trips", "message"),
    [
        (TWO.drop(columns="capacity"), A_TO_B, "no column capacity, and no class"),
        (TWO.rename(columns={"capacity": "cap_am"}), A_TO_B, "'cap_am' looks like capacity"),
        (TWO.assign(capacity=[5, None]), A_TO_B, "row 2 has no capacity"),
        (TWO.assign(minutes=None, length=3, speed=50), A_TO_B, "unit of its lengths"),
        (TWO, A_TO_B.assign(to_id="c"), "not among the roads' nodes: c"),
    ],
)
def test_a_doubtful_table_is_refused(roads, trips, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.assign(roads, trips)


def test_gmns_counts_capacity_by_lane_and_names_zones_apart_from_nodes(tmp_path):
    (tmp_path / "config.csv").write_text("long_length,speed\nkm,kph\n")
    (tmp_path / "node.csv").write_text("node_id,x_coord,y_coord,zone_id\n1,0,0,2\n2,32808,0,1\n")
    (tmp_path / "link.csv").write_text(
        "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,vdf_alpha,"
        "vdf_beta\nfast,1,2,true,10,60,500,2,1,1\nslow,1,2,false,10,30,1000,1,1,1\n"
    )
    (tmp_path / "demand.csv").write_text("o_zone_id,d_zone_id,volume\n2,1,2500\n")
    links = arsw.assign(tmp_path, tmp_path / "demand.csv").links
    assert links["link"].tolist() == ["fast", "slow", "slow"]
    assert links["flow"].tolist() == pytest.approx([2000, 500, 0])


@pytest.mark.notices("state no (capacity|lanes)")
def test_osm_lanes_and_classes_give_capacities():
    edges = pd.DataFrame({"u": "a", "v": "b", "key": range(4), "travel_time": 60.0}).assign(
        highway=["motorway", "primary", "['secondary', 'tertiary']", "residential"],
        lanes=[None, "4", "['3', '2']", None],
        oneway=[True, False, True, False],
    )
    with pytest.warns(arsw.DataNotice, match="motorway 2000, primary 1500.*MATSim"):
        assert arsw.assign(edges, A_TO_B).links["capacity"].tolist() == [4000, 3000, 1200, 600]
    own = arsw.assign(edges, A_TO_B, lane_capacities={"primary": 900})
    assert own.links["capacity"][1] == 1800


@pytest.mark.parametrize("is_drawn", [False, True])
def test_blocks_walk_to_the_nearest_junction_as_in_travel_times(tmp_path, is_drawn):
    junctions = pd.DataFrame({"id": [1, 2, 3], "x": [0, 4000, 4000], "y": [0, 0, 3000]})
    blocks = pd.DataFrame({"id": [3, 1], "x": [0, 4000], "y": [250, 3500]})  # ids as the nodes' are
    roads = pd.DataFrame({"from_id": [1, 2], "to_id": [2, 3], "minutes": [4, 3]})
    given = {"junctions": junctions}
    if is_drawn:
        lines = [shapely.LineString(junctions[["x", "y"]][at : at + 2]) for at in (0, 1)]
        roads, given = geopandas.GeoDataFrame(roads[["minutes"]], geometry=lines), {}
    trips = [[0, 1000], [0, 0]]
    traffic = arsw.assign(roads.assign(capacity=500), trips, blocks=blocks, **given)
    assert traffic.ids == ("3", "1")
    assert traffic.minutes[0, 1] == pytest.approx(3 + 7 * (1 + 0.15 * 2**4) + 6)
    free = arsw.travel_times(blocks, roads=roads, **given).minutes
    assert traffic.minutes[1, 0] == pytest.approx(free[1, 0])
    assert traffic.links["connector"].sum() == 4
    traffic.save(tmp_path / "traffic.zip")
    loaded = arsw.load(tmp_path / "traffic.zip")
    pd.testing.assert_frame_equal(loaded.network.links, traffic.network.links)
    np.testing.assert_array_equal(loaded.network.graph.tail, traffic.network.graph.tail)


def test_a_city_keeps_its_traffic_when_saved_and_solves_again(tmp_path):
    base = city_on(*grid())
    bypass = {"from_id": [0], "to_id": [8], "minutes": [12], "capacity": [300]}
    shock = arsw.Shock(capacity={("3", "4"): 1.5}, closed_roads=[(4, 5)], new_roads=bypass)
    new = arsw.counterfactual(base, shock)
    base.save(tmp_path / "base.zip")
    new.save(tmp_path / "new.zip")
    old, loaded = (arsw.load(tmp_path / name) for name in ("base.zip", "new.zip"))
    for found, expected in ((loaded.traffic, new.traffic), (loaded.traffic_before, base.traffic)):
        pd.testing.assert_frame_equal(found.links, expected.links, check_exact=True)
        for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_array_equal(one, other)
    assert_wardrop(loaded.traffic)
    np.testing.assert_allclose(arsw.counterfactual(old, shock).wage, new.wage, rtol=1e-9)


@pytest.mark.notices("no coordinate system")
def test_the_command_writes_a_run_that_exports_and_fails_without_harm(files, run, tmp_path):
    command = "assign {} {} --out run".format(*files())
    (tmp_path / "a_node.tntp").write_text("".join(f"{n} {n % 3}00 {n}00\n" for n in range(1, 6)))
    status, printed = run(f"{command} --driving-share 0.8 --save traffic.zip")
    assert status == 0, printed
    assert pd.read_csv("run/links.csv")["flow"][0] == pytest.approx(5000 / 3)
    assert (tmp_path / "run/traffic.png").stat().st_size
    assert run("export traffic.zip --out links.gpkg")[0] == 0
    assert geopandas.read_file("links.gpkg").geometry[0].coords[:] == [(100, 400), (200, 500)]
    files("10 1 1", "10 1 4")
    status, printed = run(f"{command} --max-rounds 1")
    assert (status, "--max-rounds" in printed) == (3, True)
    assert json.loads((tmp_path / "run/summary.json").read_text())["trips"] == 2000


def test_circles_taken_in_batches_make_all_the_others(monkeypatch):
    monkeypatch.setattr(routes, "_BATCH", 3)
    random = np.random.default_rng(0)
    basis = np.kron(np.eye(12, dtype=int), [1, -1, 1])
    rows = random.choice([-1, 0, 0, 1], (60, 12)) @ basis
    circles = [((np.flatnonzero(row) + 1) * row[row != 0], 0) for row in rows]
    kept = routes._independent(circles, 36, "")[0].toarray()
    assert len(kept) == np.linalg.matrix_rank(kept) == np.linalg.matrix_rank(rows)


@pytest.mark.slow
def test_an_installation_that_cannot_be_written_to_keeps_the_solver_elsewhere(tmp_path):
    package = tmp_path / "site" / "jaxarsw"
    shutil.copytree(Path(arsw.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    blocked = package / "transport" / "traffic" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    code = (
        "from jaxarsw.transport.traffic.bushes import Bushes, np, total_flow;"
        "total_flow(Bushes(np.zeros((1, 1), int), np.ones((1, 1)), np.ones(1, int)), 1);"
        "print(len(total_flow.stats.cache_hits))"
    )

    def loads(home):
        variables = {"PYTHONPATH": str(package.parent), "HOME": str(home)}
        return int(
            subprocess.check_output([sys.executable, "-c", code], env=variables, cwd=tmp_path)
        )

    assert [loads(tmp_path), loads(tmp_path), loads(blocked)] == [0, 1, 0]


@pytest.mark.parametrize("scale", [1, 2, 4])
def test_routes_that_share_two_choked_bridges_settle_in_few_rounds(scale):
    column, row = np.indices((6, 6)).reshape(2, -1)
    steps = np.hypot(column[:, None] - column, row[:, None] - row)
    start, end = np.nonzero(steps == 1)
    crosses = column[start] + column[end] == 5
    links = pd.DataFrame({"from_id": start, "to_id": end, "free_minutes": 3})
    links["capacity"], is_open = (
        np.where(crosses, 1500, 1000),
        ~crosses | np.isin(row[start], (1, 4)),
    )
    network = RoadNetwork.of(links[is_open], [str(zone) for zone in range(36)])
    trips = scale * 500 * np.exp(-0.1 * steps - 0.4 * steps[9])
    trips *= np.where(column > 2, 1, 0.01)[:, None] * np.where(column > 2, 0.003, 1)
    assert_wardrop(traffic_of(network, trips, 1e-13, max_rounds=60))
