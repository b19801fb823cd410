"""Commuters, wages and city files, from the disk to the commands' results."""

import json
import re
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw import DataNotice, InputError
from jaxarsw.cli.main import main
from jaxarsw.io.blocks.coordinates import cell_area
from jaxarsw.io.pairs.commuters import read_commuters
from jaxarsw.io.pairs.options import FlowOptions
from jaxarsw.report.sensitivity import figure

IDS = ["01", "02", "03"]
FLOWS = np.array([[5, 2, 0], [1, 7, 0], [4, 3, 0]])
FILES = {
    "blocks.csv": "zone,area,wage,pay,built\n01,1,9,20,3\n02,2,9,30,\n03,4,9,,5\n",
    "minutes.csv": "id,01,02,03\n01,4,20,30\n02,20,4,40\n03,30,40,4\n",
    "flows.csv": "from_id,to_id,commuters\n03,02,3\n01,01,5\n01,02,2\n02,01,1\n02,02,7\n03,01,4\n",
    "city.toml": 'format = 1\nblocks = "blocks.csv"\nminutes = "minutes.csv"\nround_trip = true\n'
    'flows = "flows.csv"\nflow_weight = 0.5\nwages = "pay"\n[columns]\nid = "zone"\n'
    "[parameters]\nnu = 0.05\nlambda = 0.01\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The city is in a folder of its own, so that paths must be taken from its file."""
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name, text in FILES.items():
        Path("in", name).write_text(text)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def inverted(run, monkeypatch):
    """The arguments with which a command would invert."""

    def inverted(line):
        calls = []

        def stop(city, params, *, wages, flows, flow_weight, **_):
            calls.append((city, params, wages, flows, flow_weight))
            raise InputError("as far as the inversion")

        monkeypatch.setattr("jaxarsw.io.observed.invert", stop)
        _, said = run(f"{line} --out out")
        assert calls, said
        return calls[0]

    return inverted


def edit(name, old, new):
    assert old in FILES[name]
    Path("in", name).write_text(FILES[name].replace(old, new))


SOLVING = ["invert", "counterfactual", "sensitivity", "stability", "decompose --shock shock.csv"]
FLAGS = (
    "in/blocks.csv in/minutes.csv --round-trip --flows in/flows.csv --flow-weight 0.5 --wages pay "
    "--column id=zone --set nu=0.05 --set lambda=0.01"
)


@pytest.mark.parametrize("city", ["in/city.toml", FLAGS], ids=["file", "flags"])
@pytest.mark.parametrize("command", SOLVING)
def test_every_solving_command_inverts_the_same_city(inverted, command, city):
    Path("shock.csv").write_text("zone,amenity\n01,1.1\n")
    city, params, wages, flows, weight = inverted(f"{command} {city}")
    assert (list(city.index), city.assumed) == (IDS, ("floor_price",))
    assert (city.workers.tolist(), city.residents.tolist()) == ([10, 12, 0], [7, 8, 7])
    assert (city.travel_time[0, 1], params.nu, params.lambda_, weight) == (10, 0.05, 0.01, 0.5)
    np.testing.assert_array_equal(wages, [20, 30, np.nan])
    np.testing.assert_array_equal(flows.toarray(), FLOWS)


def test_options_override_the_city_file_one_by_one(inverted):
    flags = "--no-round-trip --flow-weight cv --wages wage --column floor_price=area --set nu=0.2"
    city, params, wages, _, weight = inverted(f"invert in/city.toml {flags} --column area=wage")
    assert (city.travel_time[0, 1], params.nu, params.lambda_, weight) == (20, 0.2, 0.01, "cv")
    assert (wages.tolist(), city.floor_price.tolist()) == ([9, 9, 9], [1, 2, 4])
    Path("slow.csv").write_text(FILES["minutes.csv"].replace("20", "50"))
    city, _, wages, *_ = inverted("invert in/city.toml slow.csv --wages ''")
    assert city.travel_time[0, 1] == 25
    assert wages is None  # though a column is named wage


def test_commuters_alone_are_a_city(inverted, run):
    line = "invert in/flows.csv in/minutes.csv --flows in/flows.csv"
    city, *_ = inverted(f"{line} --set lambda=0 --set eta=0")
    assert (list(city.index), city.workers.tolist()) == (IDS, [10, 12, 0])
    assert city.assumed == ("floor_price", "area")
    status, said = run(f"{line} --out out")
    assert (status, "--set lambda=0 --set eta=0" in said) == (2, True)
    assert "--flows FILE" in run("invert in/flows.csv in/minutes.csv --out out")[1]


@pytest.mark.notices("no column floor_price", "are converted to minutes")
def test_python_reads_the_same_file(run):
    data = arsw.read_observed("in/city.toml", floor_space="built", parameters={"nu": 0.07})
    assert (data.params.nu, data.params.lambda_, data.flow_weight) == (0.07, 0.01, 0.5)
    np.testing.assert_array_equal(data.floor_space, [3, np.nan, 5])
    np.testing.assert_array_equal(data.flows.toarray(), FLOWS)
    with pytest.raises(InputError, match=r"no key 'wage'.*nearest is wages"):
        arsw.read_observed("in/city.toml", wage="pay")


BAD = [
    ("city.toml", "format = 1", "format = 3", "city.toml has format 3"),
    ("city.toml", "wages =", "wage =", "no key 'wage'.*The nearest is wages"),
    ("city.toml", "nu =", 'sheet = "a"\nnu =', r"\[parameters\].*sheet belongs above the first"),
    ("city.toml", "id =", "idd =", r"\[columns\].*The nearest is id\."),
    ("city.toml", "0.5", "50", "flow_weight is 50, but must be a number from 0 to 1"),
    ("city.toml", "true", '"yes"', "city.toml: round_trip is 'yes'"),
    ("city.toml", '"pay"', '"salary"', "blocks.csv has no column salary.*--wages NAME"),
    ("city.toml", 'flows = "flows.csv"\n', "", "--flow-weight needs commuters"),
    ("city.toml", '"zone"', '"zone"\nworkers = "jobs"', "has no column jobs"),
    ("blocks.csv", ",30,", ",-30,", "blocks.csv, row 3, column pay: '-30' is negative"),
    ("blocks.csv", ",30,", ",,", "row 3, column pay.*a block with workers needs a positive wage"),
    ("flows.csv", "01,01,5", "01,01,-5", "flows.csv, row 3, column commuters: '-5' is negative. W"),
    ("flows.csv", "01,01,5", "01,01,", "flows.csv, row 3, column commuters.*is missing"),
    ("flows.csv", "01,01,5", "01,09,5", "flows.csv has ids that are not among the blocks: 09"),
    ("flows.csv", "01,01,5", "01,02,5", "duplicate pairs.*01 to 02.*rows 3, 4"),
    ("flows.csv", "commuters", "trips", "no column commuters.*option --flow-matrix"),
    ("minutes.csv", "03,30,40", "03,30,", "flows.csv has commuters.*from 03 to 02"),
]


@pytest.mark.parametrize(("name", "old", "new", "cause"), BAD)
def test_bad_input_is_named_by_check_and_by_invert(run, name, old, new, cause):
    assert run("check in/city.toml")[0] == 0
    edit(name, old, new)
    for line in ("check in/city.toml", "invert in/city.toml --out out"):
        status, said = run(line)
        assert status == 2, said
        assert re.search(cause, said), said
    assert not Path("out").exists()


def test_the_other_format_of_travel_times_is_pointed_out(run):
    Path("in/minutes.csv").rename("in/minutes.parquet")
    assert "There is in/minutes.parquet." in run("check in/city.toml")[1]


def test_a_new_line_is_added_to_the_city_files_times_and_is_not_halved_again(run, monkeypatch):
    def stop(job, run, inputs):
        before, after = inputs.observed.city.travel_time, inputs.shock.travel_time
        raise InputError(f"{before[0, 1]} to {after[0, 1]}, {before[0, 2]} to {after[0, 2]}")

    monkeypatch.setattr("jaxarsw.cli.job.Job.invert", stop)
    Path("in/blocks.csv").write_text("zone,pay,x,y\n01,1,0,0\n02,1,0,5000\n03,1,-9000,0\n")
    Path("line.csv").write_text("x,y,speed\n0,0,60\n0,5000,60\n")
    assert run("traveltimes in/city.toml --new-lines line.csv --out times")[0] == 0
    for minutes in ("", "times/minutes.csv"):
        line = f"counterfactual in/city.toml {minutes} --new-minutes times/new_minutes.csv --out o"
        assert "10.0 to 5.0, 15.0 to 15.0" in run(line)[1]


def test_gravity_reads_the_flows_with_their_own_options(run, monkeypatch):
    def stop(pairs, **_):
        raise InputError(f"commuters {pairs.commuters.tolist()}")

    monkeypatch.setattr("jaxarsw.estimation.gravity.regression.gravity", stop)
    expected = f"commuters {FLOWS.ravel().astype(float).tolist()}"
    assert expected in run("gravity in/city.toml --out out")[1]
    pd.DataFrame(FLOWS.T, IDS, IDS).to_csv("turned.csv")
    Path("trips.csv").write_text(FILES["flows.csv"].replace("from_id,to_id,commuters", "h,w,n"))
    for flows in (
        "turned.csv --flow-workplaces-in-rows",
        "trips.csv --flow-ids h,w --flow-matrix n",
    ):
        assert expected in run(f"gravity {flows} in/minutes.csv --out out")[1]


@given(st.integers(0, 2**32 - 1), st.booleans())
@pytest.mark.notices("has no ids", "is not transposed")
def test_every_layout_gives_the_same_commuters(seed, turned):
    rng = np.random.default_rng(seed)
    ids = [f"z{at}" for at in range(rng.integers(2, 9))]
    flows = pd.DataFrame(rng.poisson(1, (len(ids),) * 2) + np.eye(len(ids)), ids, ids)
    stored = flows.T if turned else flows
    shuffled = stored.loc[rng.permutation(ids), rng.permutation(ids)].rename_axis("id")
    long = flows.stack().rename_axis(["from_id", "to_id"]).sample(frac=1, random_state=seed)
    for source in (stored.to_numpy(), shuffled, long[long > 0].rename("flow").reset_index()):
        found = read_commuters(source, ids, FlowOptions(workplaces_in_rows=turned))
        np.testing.assert_array_equal(found.toarray(), flows)
        assert found.nnz == np.count_nonzero(flows)


def test_an_empty_cell_of_a_matrix_is_not_a_zero():
    flows = pd.DataFrame(np.where(FLOWS == 3, np.nan, FLOWS), IDS, IDS).rename_axis("id")
    with pytest.raises(InputError, match=r"missing or infinite.*from 03 to 02"):
        read_commuters(flows, IDS, FlowOptions())


@pytest.mark.notices("has no row for block")
def test_a_long_table_never_takes_the_room_of_a_matrix(tmp_path):
    ids = [f"b{at}" for at in range(10_000)]  # a matrix of them would take 800 MB
    (tmp_path / "f.csv").write_text("from_id,to_id,commuters\nb9999,b1,3\nb0,b0,2\n")
    tracemalloc.start()
    try:
        flows = read_commuters(tmp_path / "f.csv", ids, FlowOptions())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (flows[9_999, 1], flows.nnz) == (3, 2)
    assert peak < 5e7


@given(st.integers(0, 2**32 - 1), st.sampled_from([(0, 1), (0, 1.4), (0.5, 3**0.5 / 2)]))
def test_a_grid_with_gaps_has_its_cells_area_and_scattered_points_have_none(seed, step):
    rng = np.random.default_rng(seed)
    size, angle = rng.uniform(50, 2000), rng.uniform(0, np.pi)
    across, up = np.indices((12, 12)).reshape(2, -1)[:, rng.random(144) < 0.8]
    points = size * np.exp(1j * angle) * (across + up * complex(*step))
    assert cell_area(points.real, points.imag) == pytest.approx(size**2 * step[1])
    assert cell_area(*rng.uniform(0, size, (2, 100))) is None
    assert cell_area(*rng.integers(0, 60, (2, 40))) is None  # rounded, but no grid
    assert cell_area(np.arange(20.0), np.zeros(20)) is None


@pytest.mark.notices("no column floor_price", "has no ids", "converted to x and y", "That stays so")
def test_sao_paulos_hexagons_get_their_area(data):
    pytest.importorskip("pyproj")
    columns, blocks = {"workers": "jobs", "residents": "population"}, data / "sao_paulo"
    with pytest.warns(DataNotice, match="regular grid"):
        city = arsw.read_city(blocks / "spo_hexgrid.csv", np.ones((323, 323)), columns=columns)
    # H3's cells of resolution 9 average 105,333 square metres, and vary over the globe.
    assert city.assumed == ("floor_price",)
    np.testing.assert_allclose(city.area, 105_333, rtol=0.1)


def test_estimation_refuses_a_city_without_prices(city):
    bare = arsw.City(None, city.workers, city.residents, city.area, city.travel_time, city.ids)
    with pytest.raises(InputError, match="after the change has no floor_price"):
        arsw.Episode(city, bare, pd.Series(np.asarray(city.x), city.index))
    with pytest.raises(InputError, match="before the change has no floor_price"):
        arsw.model_2010.estimate(bare, city)


def test_chicago_from_its_own_files_gives_the_reference_answer_and_a_report(data, run):
    files = shlex.quote(str(data / "chicago"))
    status, said = run(
        f"counterfactual {files}/blocks.csv {files}/minutes.csv --flows {files}/flows.csv "
        f"--wages observed_wage --flow-weight 0.5 --new-minutes {files}/minutes_rail.csv "
        "--set nu=0.04 --set lambda=0 --set eta=0 --out out"
    )
    assert status == 0, said
    expected = pd.read_csv(data / "chicago/expected.csv").query(
        "calibration == 'half' and lambda_ == 0 and closure == 'closed'"
    )
    found, summary = pd.read_csv("out/blocks.csv"), json.loads(Path("out/summary.json").read_text())
    for name in ("floor_price", "wage", "workers", "residents"):
        np.testing.assert_allclose(found[f"{name}_ratio"], expected[name], rtol=1e-8)
    assert summary["utility_ratio"] == pytest.approx(expected.utility.iloc[0], rel=1e-9)
    assert summary["reading"] == {"wages": "observed_wage", "flow_weight": 0.5}
    assert summary["inputs"]["flows"].endswith("flows.csv")
    assert run("report out")[0] == 0
    assert "Work in their own zone" in Path("out/report.html").read_text()


def test_the_sensitivity_figure_needs_no_prices(city, east):
    bare = arsw.City(None, city.workers, city.residents, city.area, city.travel_time, city.ids)
    study = arsw.Sensitivity(arsw.invert(bare), arsw.Shock(productivity=east))
    dots = figure(study).axes[1].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], study.elasticities(by="shock")["floor_space"].dropna())
