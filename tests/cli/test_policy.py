"""Types of worker, tolls, taxes and a budget: from files and options, and into the report."""

import json
import re
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import plain_types
import pytest
from shapely import box

import jaxarsw as arsw
from jaxarsw.cli.job import Job
from jaxarsw.io.params import params_toml, read_params

pytestmark = pytest.mark.notices("flows are thin|floor_price|holds")

FILES = {
    "blocks.csv": "id,area,x,y,centre,pay,jobs_a,homes_a,jobs_b,homes_b\n"
    "01,1,1000,1000,yes,30,5,3,4,1\n02,2,3000,1000,no,,2,4,0,2\n03,4,9000,1000,no,50,0,0,2,3\n",
    "minutes.csv": "id,01,02,03\n01,2,10,20\n02,10,2,15\n03,20,15,2\n",
    "flows.csv": "from_id,to_id,a,SE03\n02,01,3,2\n01,01,2,1\n01,02,1,0\n02,02,1,0\n03,01,0,1\n"
    "03,03,0,2\n",
    "city.toml": 'format = 2\nblocks = "blocks.csv"\nminutes = "minutes.csv"\nflows = "flows.csv"\n'
    '[types.a]\nwages = 10\nbeta = 0.6\ntaste_for = { b = 0.1 }\n[types.b]\nflows = "SE03"\n'
    'wages = "pay"\n[parameters]\nsubstitution = inf\n',
    "pairs.csv": "to_id,from_id,toll,commuting_minutes\n01,03,4,-1\n3,1,2,5\n",
    "matrix.csv": "id,03,02,01\n03,0,0,4\n02,0,0,0\n01,2,,0\n",
    "rates.csv": "id,property_tax,remote_work,toll\n03,0.3,0.4,1\n01,0.1,0.2,3\n",
    "saved.csv": "id,01,02,03\n01,0,-1,0\n02,0,0,0\n03,0,0,0\n",
    "stations.csv": "x,y\n8000,1500\n3100,900\n",
}
BY_PAIR = [[0, 0, 2], [0, 0, 0], [4, 0, 0]]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.fixture
def read(files, run, monkeypatch):
    """What a command hands to the solvers."""
    found = []

    def stop(self, run, inputs, **how):
        found.append(inputs)
        raise arsw.InputError("as far as the inversion")

    def read(options, command="counterfactual city.toml"):
        said = run(f"{command} --out out {options}")[1]
        assert "as far as the inversion" in said, said
        return found.pop()

    monkeypatch.setattr(Job, "invert", stop)
    return read


def test_types_are_columns_of_the_flows(files):
    data = arsw.read_observed("city.toml", types={"a": {"nu": 0.05}})
    a, b = data.types.values()
    assert a.flows.toarray().tolist() == [[2, 1, 0], [3, 1, 0], [0, 0, 0]]
    assert b.flows.toarray().tolist() == [[1, 0, 0], [2, 0, 0], [1, 0, 2]]
    assert (a.wages, a.beta, a.nu, a.taste_for, b.beta) == (10, 0.6, 0.05, {"b": 0.1}, None)
    np.testing.assert_array_equal(b.wages, [30, np.nan, 50])
    assert data.city.workers.tolist() == [9, 2, 2]


def test_types_are_columns_of_the_blocks(files):
    types = {n: {"workers": f"jobs_{n}", "residents": f"homes_{n}", "wages": 1} for n in "ab"}
    data = arsw.read_observed(blocks="blocks.csv", minutes="minutes.csv", types=types)
    assert data.types["b"].residents.tolist() == [1, 2, 3]
    assert (data.city.workers.tolist(), data.city.residents.tolist()) == ([9, 2, 2], [4, 6, 3])


def test_check_keeps_its_options_in_a_city_file(files, run):
    name = 'é "a".1'
    pd.read_csv("flows.csv", dtype=str).rename(columns={"a": name}).to_csv("flows.csv", index=False)
    command = (
        f"check blocks.csv minutes.csv --flows flows.csv --type '{name}=10' --type SE03=pay "
        f"--set '{name}.beta=0.6' --set 'SE03.taste_for.{name}=0.2' --set substitution=inf "
        "--write new/made.toml"
    )
    assert run(command)[0] == 0
    data = arsw.read_observed("new/made.toml")
    assert (data.types[name].beta, data.types["SE03"].taste_for) == (0.6, {name: 0.2})
    assert (data.params.substitution, data.params.origins["nu"]) == (np.inf, "borrowed")
    Path("new/made.toml").write_text("# edited")
    assert run(command)[0] == 2


def test_an_infinite_substitution_is_kept_in_a_file_of_parameters(tmp_path):
    (tmp_path / "p.toml").write_bytes(params_toml(arsw.Params(substitution=np.inf), {}))
    assert read_params(tmp_path / "p.toml").substitution == np.inf


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 2", "format = 1", "so head it format = 2"),
        ("wages = 10\n", "", "city.toml, [types.a] is incomplete. Add wages"),
        ("wages = 10", "wages = 0", "wages is 0, but must be a positive number"),
        ("beta = 0.6", "beta = 60", "city.toml, [types.a]: The parameter beta is 60"),
        ("b = 0.1", "c = 0.1", "has a taste for 'c', but the types are a, b"),
        ('"SE03"', '"SE02"', "Type b, from the column SE02: flows.csv has no column SE02"),
        ('"SE03"', '"a"', "the same column of flows"),
        ('"pay"', '"wage"', "blocks.csv has no column wage"),
        ("wages = 10", 'wages = "pay"', "is no wage, but type a works there"),
        ('flows = "SE03"', 'workers = "jobs_b"', "names columns of totals, but the city has flows"),
        ('flows = "flows.csv"', "", "Type a has no people"),
        ("[types.a]", 'wages = "pay"\n[types.a]', "each type has its own"),
        ("[types.a]", 'columns.workers = "jobs_a"\n[types.a]', "They have 9, and it has 5"),
        ("substitution = inf", "", "need substitution"),
    ],
)
def test_a_bad_type_is_named(files, run, old, new, cause):
    Path("city.toml").write_text(FILES["city.toml"].replace(old, new))
    status, said = run("check city.toml")
    assert (status, cause in said) == (2, True), said


@pytest.mark.parametrize(
    "command",
    [
        "model-2010 invert city.toml",
        "model-2010 counterfactual city.toml",
        "model-2010 estimate city.toml minutes.csv blocks.csv minutes.csv",
    ],
)
def test_a_model_with_one_type_refuses_several(files, run, command):
    status, said = run(f"{command} --out out")
    assert (status, "one type of worker, but city.toml names a, b" in said) == (2, True), said


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("2%", [0.02, 0.02, 0.02]),
        ("rates.csv", [0.1, 0, 0.3]),
        ("0.02 --tax-area centre", [0.02, 0, 0]),
        ("0.02 --tax-area stations.csv --tax-radius 1000", [0, 0.02, 0]),
        ("0.02 --tax-area stations.csv --tax-radius 1200", [0, 0.02, 0.02]),
        ("0.02 --tax-radius 200 --new-minutes new_minutes.csv", [0.02, 0, 0.02]),
    ],
)
def test_a_tax_falls_where_it_is_put(read, options, expected):
    Path("new_minutes.csv").write_text(FILES["minutes.csv"].replace("20", "18"))
    Path("new_links.csv").write_text("from_x,from_y,to_x,to_y\n1000,900,9000,900\n")
    shock = read(f"--property-tax {options}").shock
    np.testing.assert_allclose(shock.property_tax, expected)
    assert (shock.budget.cost, shock.budget.local_ownership) == (0, 0)


def test_charges_come_by_pair_by_workplace_and_by_type(read):
    shock = read("--toll pairs.csv --commuting-minutes b=pairs.csv --no-budget").shock
    assert (shock.toll.to_scipy().toarray().tolist(), shock.budget) == (BY_PAIR, None)
    assert list(shock.commuting_minutes) == ["b"]
    assert shock.commuting_minutes["b"].to_scipy().toarray()[2, 0] == -1
    shock = read("--toll matrix.csv --remote-work 10% --remote-work b=rates.csv").shock
    assert shock.toll.tolist() == BY_PAIR
    assert (shock.remote_work["a"], shock.remote_work["b"].tolist()) == (0.1, [0.2, 0, 0.4])
    assert read("--toll rates.csv").shock.toll.tolist() == [3, 0, 1]


def test_a_cordon_is_a_polygon_or_a_column(read):
    area = geopandas.GeoDataFrame(geometry=[box(0, 0, 4000, 2000)], crs=3068)
    area.to_file("area.gpkg")
    for cordon, inside in (
        (read("--toll 5 --cordon area.gpkg --crs EPSG:3068").shock.toll, [1, 1, 0]),
        (arsw.cordon_around("blocks.csv", area, 5, crs="EPSG:3068"), [1, 1, 0]),
        (read("--toll 5 --cordon centre", "stability city.toml").shock.toll, [1, 0, 0]),
    ):
        assert (cordon.inside.tolist(), cordon.amount) == (inside, 5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--property-tax 2", "would be 200%. Write 2% or 0.02"),
        ("--property-tax pairs.csv", "pairs.csv has no column id"),
        ("--remote-work 0,4", "no such file, and it is no plain number"),
        ("--remote-work a=0.1 --remote-work a=0.2", "given twice for a"),
        ("--commuting-minutes saved.csv", "is negative, which needs a table with the columns"),
        ("--toll 5%", "no plain number"),
        ("--cordon centre", "Add its amount"),
        ("--toll 5 --cordon middle", "the blocks have no such column"),
        ("--toll 5 --cordon area", "is no mark"),
        ("--toll 5 --cordon rates.csv", "give it with --join"),
        ("--toll pairs.csv --cordon centre", "the toll is one number"),
        ("--tax-area centre", "Add --property-tax"),
        ("--property-tax 2% --tax-radius 500", "needs stations"),
        ("--property-tax 2% --tax-area stations.csv --tax-radius 2", "holds no block"),
        ("--cost 5 --local-ownership 60", "give a share"),
        ("--cost 5 --no-budget", "Drop --no-budget"),
        ("--set c.beta=0.5", "there is no type 'c'"),
        ("--set a.alpha=0.5", "there is no key 'alpha'"),
        ("--type a", "write a column of the flows and its wage"),
    ],
)
def test_a_bad_policy_is_refused(files, run, options, cause):
    status, said = run(f"counterfactual city.toml --out out {options}")
    assert (status, cause in said) == (2, True), said


def test_the_best_policy_is_sought_where_it_is_paid_beside_the_rest(files, run, monkeypatch):
    def stop(base, name, bounds, *, where, shock, budget, weights, **_):
        beside = float(shock.toll.amount), shock.property_tax, shock.budget
        raise arsw.InputError(str((name, bounds, where.tolist(), budget.cost, weights, beside)))

    monkeypatch.setattr(Job, "invert", lambda *_: None)
    monkeypatch.setattr(arsw, "best_policy", stop)
    command = "best-policy city.toml --find property-tax --out out --between 0"
    said = run(
        f"{command} 5% --tax-area stations.csv --tax-radius 1000 --toll 5 --cordon centre "
        "--cost 7 --weight a=2"
    )[1]
    assert (
        "'property_tax', (0.0, 0.05), [0.0, 1.0, 0.0], 7.0, {'a': 2.0}, (5.0, None, None)" in said
    )
    assert "would allow a tax of 500%" in run(f"{command} 5")[1]
    assert "is what is to be found" in run(f"{command} 5% --property-tax 1%")[1]


def test_scenarios_share_a_policy_and_have_costs_of_their_own(files, run, monkeypatch):
    def stop(base, readers, *_, **__):
        shocks = [each() for each in readers.values()]
        raise arsw.InputError(str([(float(s.budget.cost), float(s.toll.amount)) for s in shocks]))

    monkeypatch.setattr(Job, "invert", lambda *_: None)
    monkeypatch.setattr(arsw, "scenarios", stop)
    command = (
        "scenarios city.toml --new-minutes bus=minutes.csv --new-minutes tram=minutes.csv "
        "--toll 5 --cordon centre --out out --cost tram=7"
    )
    assert "[(2.0, 5.0), (7.0, 5.0)]" in run(f"{command} --cost 2")[1]
    assert "but the scenarios are bus, tram" in run(command)[1]


@pytest.fixture
def typed_files(city, tmp_path, monkeypatch):
    """The city of the model's own tests, whose programs are compiled already."""
    monkeypatch.chdir(tmp_path)
    types, ids = plain_types.made_up_types(city), city.index
    types["low"]["taste_for"] = {"high": 0.1}
    blocks = city.to_frame().drop(columns=["workers", "residents"]).assign(east=city.x > 0)
    blocks.assign(**{name: each["wages"] for name, each in types.items()}).to_csv("blocks.csv")
    pairs = pd.MultiIndex.from_product([ids, ids], names=["from_id", "to_id"])
    pd.DataFrame({n: each["flows"].ravel() for n, each in types.items()}, pairs).to_csv("flows.csv")
    for name, factor in (("minutes.csv", 1), ("new.csv", 0.9)):
        pd.DataFrame(factor * np.asarray(city.travel_time), ids, ids).to_csv(name)
    pd.DataFrame({"remote_work": 0.2 * blocks["east"]}).to_csv("days.csv")
    Path("city.toml").write_text(
        'format = 2\nblocks = "blocks.csv"\nminutes = "minutes.csv"\nflows = "flows.csv"\n'
        "flow_weight = 1\nparameters = { lambda = 0.04, eta = 0.05, substitution = 1.5 }\n"
        '[types.low]\nwages = "low"\nbeta = 0.6\nepsilon = 6\nnu = 0.06\ntaste_for.high = 0.1\n'
        '[types.high]\nwages = "high"\nbeta = 0.8\nepsilon = 4\nnu = 0.04\n'
    )
    return types


@pytest.mark.slow
def test_a_run_agrees_with_a_plain_solver_and_its_report_shows_who_pays(city, typed_files, run):
    status, said = run(
        "counterfactual city.toml --new-minutes new.csv --remote-work days.csv --toll 400 "
        "--cordon east --property-tax 5% --tax-area east --cost 2e6 --local-ownership 0.6 "
        "--floor-supply-elasticity 0.5 --set substitution=inf --out out --save out.zip"
    )
    assert status == 0, said
    inside, minutes = 1.0 * np.asarray(city.x > 0), 0.9 * np.asarray(city.travel_time)
    plain = plain_types.solve(
        city,
        typed_files,
        arsw.Params(lambda_=0.04, eta=0.05, substitution=np.inf),
        minutes=minutes,
        added=-0.2 * inside * np.where(np.isinf(minutes), 0, minutes),
        toll=400 * np.outer(1 - inside, inside),
        tax=0.05 * inside,
        budget=(2e6, 0.6),
        elasticity=0.5,
    )
    gains = 100 * (np.ravel(plain.utility) - 1)
    account = pd.read_csv("out/incidence.csv", index_col=0)
    np.testing.assert_allclose(account.loc[["low", "high"], "percent"], gains, rtol=1e-6)
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["incidence"]["dividend"] == pytest.approx(plain.dividend)
    assert summary["parameters"]["substitution"] == "inf"

    # The same run with a type whose name is markup.
    for path in map(Path, ("out/summary.json", "out/blocks.csv", "out/incidence_blocks.csv")):
        path.write_text(re.sub(r"(?<![a-z])high(?![a-z])", "<b>$^$", path.read_text()))
    zones = pd.read_csv("out/incidence_blocks.csv")
    for source, page, name in (
        ("out", "out/report.html", "&lt;b&gt;$^$"),
        ("out.zip", "out.html", "high"),
    ):
        assert run(f"report {source}")[0] == 0
        text = Path(page).read_text()
        assert "<b>" not in text
        assert f"<tr><th>{name}</th><td>{gains[1]:+.3f}%</td>" in text
        data = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])
        shown = {each["name"]: each for each in data["variables"]}
        for column, unit in (("gain_percent_low", "%"), ("share_points_low", "")):
            values = np.array(shown[column]["values"], float)
            np.testing.assert_allclose(values, zones[column], rtol=1e-5)
            assert shown[column]["unit"] == unit

    zones.iloc[1:].to_csv("out/incidence_blocks.csv", index=False)
    assert "has other blocks than blocks.csv" in run("report out")[1]
