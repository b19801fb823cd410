"""Traffic and modes: from a city file and options, into a run's folder and its report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_roads

import jaxarsw as arsw
from jaxarsw.cli.job import Job

pytestmark = pytest.mark.notices(
    "flows are thin|floor_price|no column area|modes have|landlords|no mode has"
)

NETWORK, TRIPS = small_roads.grid()
FLOWS = 2 * TRIPS + np.diag(TRIPS.sum(axis=1) / 2)
ORDER = [4, 0, 8, 1, 7, 2, 6, 3, 5]  # of the blocks, which is not that of the roads' nodes
CITY = (
    'format = 2\nblocks = "blocks.csv"\nflows = "flows.csv"\nflow_weight = 1\nwages = 50000\n'
    '[parameters]\nnu = 0.05\nlambda = 0.03\neta = 0.02\n[traffic]\nroads = "roads.csv"\n'
    'junctions = "blocks.csv"\ndriving_share = 0.5\ngap = 1e-13\n'
)
MODES = (
    CITY.replace("flows.csv", "modes.csv").replace("[param", "nest = 0.5\n[param")
    + '[modes.car]\nflows = ["driver", "taxi"]\n[modes.train]\nminutes = "train.csv"\nfare = 300\n'
)
TABLES = {
    "changes.csv": "from_id,to_id,link,capacity,road_toll,closed,note\n0,3,,1.5,,,wider\n"
    ",,L1,,200,no,\n4,1,,,,yes,\n",
    "new.csv": "from_id,to_id,minutes,capacity\n0,8,9,300\n",
    "mixed.csv": "from_id,to_id,link,closed\n0,3,L0,no\n0,3,L1,yes\n",
    "fares.csv": "from_id,to_id,fare\n0,8,70\n",
}


def link(start, end):
    return NETWORK.positions((start, end))[0]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = pd.DataFrame({"id": ORDER, "area": 1})
    places = {"x": 1000 + 3000 * (blocks.id % 3), "y": 1000 + 3000 * (blocks.id // 3)}
    blocks.assign(**places).to_csv("blocks.csv", index=False)
    roads = NETWORK.links[["from_id", "to_id", "capacity"]].assign(oneway="yes")
    roads = roads.assign(minutes=NETWORK.links.free_minutes, link_id=[f"L{n}" for n in roads.index])
    roads.to_csv("roads.csv", index=False)
    pairs = pd.MultiIndex.from_product([range(9)] * 2, names=["from_id", "to_id"])
    people = pd.Series(FLOWS.ravel(), pairs)
    people.to_frame("commuters").to_csv("flows.csv")
    shares = {"driver": 0.5, "taxi": 0.1, "train": 0.2, "all": 1}
    pd.DataFrame({name: x * people for name, x in shares.items()}).to_csv("modes.csv")
    for name, minutes in (("train.csv", 30), ("quicker.csv", 24)):
        pd.Series(minutes, pairs, name="travel_time").to_csv(name)
    for name, text in (TABLES | {"city.toml": CITY, "modes.toml": MODES}).items():
        Path(name).write_text(text)


@pytest.fixture
def read(files, run, monkeypatch):
    """What a command hands to the solvers."""
    found = []

    def stop(self, run, inputs, **how):
        found.append(inputs)
        raise arsw.InputError("as far as the inversion")

    def read(command):
        said = run(f"{command} --out out")[1]
        assert "as far as the inversion" in said, said
        return found.pop()

    monkeypatch.setattr(Job, "invert", stop)
    return read


def test_a_share_of_commuters_drives_in_the_order_of_the_blocks(files):
    data, order = arsw.read_observed("city.toml"), np.ix_(ORDER, ORDER)
    np.testing.assert_allclose(data.traffic.trips, FLOWS[order] / 2)
    least = small_roads.least_costs(NETWORK, data.traffic.links["cost"].to_numpy())
    np.testing.assert_allclose(data.city.travel_time, least[order])
    np.testing.assert_allclose(
        np.sum(data.traffic.links.eval("flow * cost")), np.sum(TRIPS * least)
    )
    assert data.wages.tolist() == [50000] * 9


def test_with_modes_only_the_cars_commuters_drive(files):
    data, flows = arsw.read_observed("modes.toml"), FLOWS[np.ix_(ORDER, ORDER)]
    np.testing.assert_allclose(data.flows.toarray(), flows)
    np.testing.assert_allclose(data.traffic.trips, 0.3 * flows)
    np.testing.assert_allclose(data.modes.minutes, [data.traffic.minutes, np.full((9, 9), 30)])
    assert (data.modes.nest, data.modes.fares[:, 0, 1].tolist()) == (0.5, [0, 300])


def test_types_and_roads_alone_make_a_city(files):
    types = {"a": {"flows": "driver", "wages": 1}, "train": {"wages": 2}}
    traffic = {"roads": Path("roads.csv"), "driving_share": 1}
    data = arsw.read_observed(flows="modes.csv", types=types, traffic=traffic)
    np.testing.assert_allclose(data.traffic.trips, 0.7 * FLOWS)


def test_check_keeps_traffic_and_modes_in_a_city_file(files, run):
    Path("modes.toml").write_text(
        MODES.replace('flows = ["driver", "taxi"]\n', "")
        .replace(".car]", ".driver]")
        .replace("gap =", 'mode = "driver"\ngap =')
    )
    status, said = run("check modes.toml --driving-share 0.25 --write new/made.toml")
    assert status == 0 and "hours of delay" in said, said
    data = arsw.read_observed("new/made.toml")
    assert data.traffic.trips.sum() == pytest.approx(0.25 * 0.5 * FLOWS.sum())


def test_options_and_tables_change_the_links_that_they_name(read):
    shock = read(
        "counterfactual city.toml --capacity 1,0=1.2 --capacity 0.9 --road-minutes L2=-1 "
        "--road-toll 0,8=50 --close-road L5 --road-changes changes.csv --new-roads new.csv"
    ).shock
    curves, toll = shock.roads.curves(
        shock.roads.network(arsw.read_observed("city.toml").traffic.network), 24
    )
    factors = np.full(25, 0.9)
    factors[[link(1, 0), link(0, 3)]] = 1.2, 1.5
    np.testing.assert_allclose(curves.capacity, factors * [*NETWORK.curves.capacity, 300])
    assert {at: x for at, x in enumerate(toll) if x} == {1: 200, 24: 50}
    assert {at: x for at, x in enumerate(curves.added_minutes) if x} == {2: -1}
    assert set(np.flatnonzero(np.isinf(curves.fixed_minutes))) == {5, link(4, 1)}
    assert shock.budget is not None


def test_a_mode_gets_new_times_and_fares(read):
    shock = read(
        "appraise modes.toml --mode-minutes train=quicker.csv --fare train=fares.csv --fare car=9"
    ).shock
    assert (shock.modes.minutes["train"] == 24).all() and shock.modes.fares["car"] == 9
    assert np.argwhere(shock.modes.fares["train"]).tolist() == [[ORDER.index(0), ORDER.index(8)]]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("counterfactual city.toml --capacity 0,8=1.1", "0,8=1.1: roads.csv has no link 0,8. Name"),
        ("counterfactual city.toml --capacity 0,1=10", "For 10% more, write 1.1"),
        ("counterfactual city.toml --capacity 0,1=0", "0 leaves no capacity"),
        ("counterfactual city.toml --road-toll 500", "write a link and a plain number"),
        ("counterfactual city.toml --capacity L0=2 --road-changes changes.csv", "given twice"),
        ("counterfactual city.toml --road-changes new.csv", "unknown column 'minutes'"),
        ("appraise city.toml --road-changes mixed.csv", "row 3, column from_id: roads.csv has no"),
        ("counterfactual city.toml --new-minutes train.csv", "come from its traffic"),
        ("counterfactual city.toml train.csv", "train.csv has 30 minutes from zone"),
        ("counterfactual city.toml --fare train=1", "--fare is for a city with modes"),
        ("counterfactual modes.toml --fare tram=1", "no mode 'tram'. The modes are car, train"),
        ("scenarios modes.toml --mode-minutes quicker.csv", "name the mode"),
        ("invert blocks.csv train.csv --capacity 2", "No such option"),
        ("invert blocks.csv train.csv --driving-share 0.3", "are for roads"),
        ("appraise city.toml --new-lines blocks.csv", "--new-lines does not apply"),
        ("appraise city.toml --free-flow", "for roads without traffic"),
        ("appraise city.toml --building-cost 9", "as in --wages-per year"),
        ("design city.toml --stops 3 --km 4", "city.toml has traffic"),
        ("model-2010 invert modes.toml", "modes.toml has traffic and modes"),
        ("gravity city.toml", "come from its traffic"),
        ("best-policy city.toml --find road-toll --between 0 9", "needs --link"),
        ("best-policy city.toml --find capacity --between 0 9 --link L1", "needs --spend"),
    ],
)
def test_what_cannot_follow_is_refused(files, run, command, cause):
    if "train.csv has" in cause:
        Path("city.toml").write_text(CITY.replace("share = 0.5", "share = 1"))
    status, said = run(f"{command} --out out")
    assert status == 2 and cause in said, said
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 2", "format = 1", "names traffic and modes, so head it format = 2"),
        ("driving_share = 0.5\n", "", "does not say who drives"),
        ("share = 0.5", "share = 50", r"modes.toml, \[traffic\]: driving_share is 50"),
        ("gap =", "gapp =", "The nearest is gap"),
        ('minutes = "train.csv"\n', "", "The mode train has no times"),
        ("modes.car]", 'modes.auto]\nminutes = "train.csv"', "No mode is called car"),
        ('"taxi"', '"cab"', "modes.csv has no column cab"),
    ],
)
def test_a_city_file_is_checked(files, old, new, cause):
    Path("modes.toml").write_text(MODES.replace(old, new))
    with pytest.raises(arsw.InputError, match=cause):
        arsw.read_observed("modes.toml")


def test_roads_with_capacities_are_never_taken_as_empty_unasked(files, run, read):
    roads = {"roads": "roads.csv", "junctions": "blocks.csv"}
    with pytest.raises(arsw.InputError, match=r"roads.csv has capacities.*free_flow=True"):
        arsw.travel_times("blocks.csv", **roads)
    empty = small_roads.least_costs(NETWORK, NETWORK.curves.free_minutes)[np.ix_(ORDER, ORDER)]
    command = "appraise blocks.csv --flows flows.csv --roads roads.csv --junctions blocks.csv"
    assert "give --free-flow" in run(f"{command} --out out")[1]
    np.testing.assert_allclose(read(f"{command} --free-flow").observed.city.travel_time, empty)
    assert read(f"{command} --driving-share 0.5").observed.traffic.trips.sum() == pytest.approx(
        FLOWS.sum() / 2
    )
    for no_delay in ({"capacity": np.inf}, {"b": 0}):
        roads["roads"] = pd.read_csv("roads.csv").assign(**no_delay)
        np.testing.assert_allclose(arsw.travel_times("blocks.csv", **roads).minutes, empty)


def test_a_folder_and_its_report_hold_the_links_before_and_after(files, run):
    assert run("counterfactual city.toml --capacity 0,1=1.5 --close-road 4,1 --out out")[0] == 0
    shock = arsw.Shock(capacity={(0, 1): 1.5}, closed_roads=[(4, 1)])
    new = arsw.counterfactual(small_roads.city_on(NETWORK, TRIPS), shock)
    links, summary = (
        pd.read_csv("out/traffic.csv"),
        json.loads(Path("out/summary.json").read_text()),
    )
    assert summary["utility_ratio"] == pytest.approx(new.ratio("utility"), abs=1e-8)
    np.testing.assert_allclose(links.flow, new.traffic.flow, atol=1e-4)
    np.testing.assert_allclose(links.flow_before, new.traffic_before.flow, atol=1e-4)
    assert run("report out")[0] == 0
    section = Path("out/report.html").read_text().partition('<section id="travel">')[2]
    assert "4 to 1 (closed)" in section and "Maps of the flow" in section
    links[1:].to_csv("out/traffic.csv", index=False)
    assert "it has 23 rows, but summary.json says 24" in run("report out")[1]


@pytest.mark.slow
def test_a_quicker_train_takes_cars_off_the_road(files, run):
    status, said = run(
        "scenarios modes.toml --mode-minutes fast=train=quicker.csv --new-roads new.csv --out out"
    )
    assert status == 0, said
    riders = pd.read_csv("out/scenarios_riders.csv").set_index(["scenario", "mode"])["change"]
    links = (
        pd.read_csv("out/scenarios_traffic.csv").groupby("scenario")[["flow_before", "flow"]].sum()
    )
    assert riders["fast", "train"] > 0 > riders["new", "train"]
    assert links.flow["fast"] < links.flow_before["fast"]


@pytest.mark.slow
def test_appraise_and_best_policy_decide_on_roads(files, run):
    terms = "--wages-per year --building-cost 1e6 --running-cost 1e4 --discount-rate 5% --years inf"
    status, said = run(f"appraise city.toml --capacity 0,1=1.5 {terms} --out out")
    assert status == 0, said
    gain = json.loads(Path("out/summary.json").read_text())["appraisal"]["gain"]
    assert gain["net_present_value"] == pytest.approx((gain["total_money"] - 1e4) / 0.05 - 1e6)
    assert run("report out")[0] == 0
    find = "--find capacity --between 0 200 --link 0,1=2 --link L0 --unit-cost 3 --spend 150"
    assert run(f"best-policy city.toml {find} --out out")[0] == 0
    best = pd.read_csv("out/best_policy.csv")
    assert best.value @ [2, 3] == pytest.approx(150, rel=1e-6)
    added = pd.read_csv("out/traffic.csv").eval("capacity - capacity_before")
    np.testing.assert_allclose(added[[link(0, 1), 0]], best.value, atol=1e-6)


@pytest.mark.slow
def test_the_manuals_sioux_falls_has_the_reference_gain(data, tmp_path, monkeypatch):
    from manual import blocks, follow_shell

    monkeypatch.chdir(tmp_path)
    for path in (data / "roads").glob("SiouxFalls_*"):
        Path(path.name).symlink_to(path)
    Path("sioux.toml").write_text(blocks("docs/traffic.md", "toml")[0])
    follow_shell(blocks("docs/traffic.md", "sh")[0].splitlines()[0])
    summary = json.loads(Path("wider/summary.json").read_text())
    assert summary["utility_ratio"] - 1 == pytest.approx(6.48683e-4, rel=1e-5)
