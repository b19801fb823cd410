"""LODES files, added up by zone."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.io.tables import delimited as pieces

COUNTIES = {"06001": "Alder County, CA", "06003": "Birch County, CA", "32005": "Alder County, NV"}
CODES = pd.Series(
    [f"{c}00{t}100{g}00{b}" for c in COUNTIES for t in "123" for g in "12" for b in "01"]
)
RNG = np.random.default_rng(0)
CROSSWALK = pd.DataFrame(
    {
        "tabblk2020": CODES,
        "cty": CODES.str[:5],
        "ctyname": CODES.str[:5].map(COUNTIES),
        "trct": CODES.str[:11],
        "trctname": "=Tract, " + CODES.str[7],
        "bgrp": CODES.str[:12],
        "blklatdd": RNG.uniform(37.7, 37.8, len(CODES)),
        "blklondd": RNG.uniform(-122.3, -122.2, len(CODES)),
    }
)
OD = pd.MultiIndex.from_product([CODES, CODES], names=["w_geocode", "h_geocode"]).to_frame(False)
OD = OD.assign(S000=RNG.integers(1, 9, len(OD)), SE03=RNG.integers(0, 2, len(OD))).sample(
    frac=0.4, random_state=0
)
OD = OD.assign(SE01=(OD.S000 - OD.SE03) // 3)
OD = OD.assign(SE02=OD.S000 - OD.SE01 - OD.SE03)
LAND = pd.DataFrame({"GEOID": CROSSWALK.trct.unique(), "ALAND": 1e6 * np.arange(1, 10)})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 2000)
    CROSSWALK.to_csv("xwalk.csv.gz", index=False)
    LAND.to_csv("land.txt", sep="\t", index=False)
    in_state = OD.w_geocode.str[:2] == OD.h_geocode.str[:2]
    OD[in_state].to_csv("main.csv.gz", index=False)
    OD[~in_state].to_csv("aux.csv.gz", index=False)

    def run(arguments):
        with pytest.raises(SystemExit) as stop:
            main(["lodes", "--crosswalk", "xwalk.csv.gz", "--out", "out", *arguments.split()])
        return stop.value.code, "".join(capsys.readouterr())

    return run


def written(name):
    return pd.read_csv(f"out/{name}.csv", dtype=dict.fromkeys(["id", "from_id", "to_id"], str))


@pytest.mark.parametrize(
    ("level", "digits", "jobs"), [("tract", 11, "S000"), ("block-group", 12, "SE03")]
)
def test_flows_are_the_sums_within_the_counties(run, tmp_path, level, digits, jobs):
    chosen = f"--county birch --county 32005 --level {level} --jobs {jobs}"
    assert run(f"main.csv.gz aux.csv.gz {chosen}")[0] == 0
    lives, works = (OD[end].str[:5] != "06001" for end in ("h_geocode", "w_geocode"))
    inside = OD[lives & works & (OD[jobs] > 0)]
    home, work = inside.h_geocode.str[:digits], inside.w_geocode.str[:digits]
    flows, blocks = written("flows"), written("blocks").set_index("id")
    expected = inside[jobs].groupby([home, work]).sum().to_dict()
    assert flows.set_index(["from_id", "to_id"]).commuters.to_dict() == expected
    assert blocks.workers.to_dict() == inside[jobs].groupby(work).sum().to_dict()
    assert blocks.residents.to_dict() == inside[jobs].groupby(home).sum().to_dict()
    people = pd.concat([inside.h_geocode, inside.w_geocode]).repeat(np.tile(inside[jobs], 2))
    latitude = people.map(CROSSWALK.set_index("tabblk2020").blklatdd).to_numpy()
    mean = pd.Series(latitude).groupby(people.str[:digits].to_numpy()).mean()
    np.testing.assert_allclose(blocks.lat, mean[blocks.index], rtol=1e-12)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["commuting_in"] == OD[jobs][~lives & works].sum()
    assert summary["commuting_out"] == OD[jobs][lives & ~works].sum()


@pytest.mark.notices("set from its area", "trips are walked", "measured in metres")
def test_the_output_feeds_travel_times_and_flows(run):
    LAND.assign(ALAND=LAND.ALAND * (LAND.index != 1)).to_csv("land.txt", sep="|", index=False)
    status, text = run("main.csv.gz --county 6001 --county 06003 --areas land.txt")
    assert status == 0
    assert "no land count as outside the city: 06001002100" in text
    blocks = written("blocks")
    assert list(blocks.area) == [1e6, 3e6, 4e6, 5e6, 6e6]
    assert blocks.name[0] == "'=Tract, 1"
    times = arsw.travel_times("out/blocks.csv", within_zone="area")
    pairs = arsw.read_flows("out/flows.csv", pd.DataFrame(times.minutes, times.ids, times.ids))
    assert pairs.commuters.sum() == blocks.workers.sum()


def test_lost_leading_zeros_change_nothing(run):
    run("main.csv.gz aux.csv.gz")
    clean = written("flows")
    for name in ("main.csv.gz", "aux.csv.gz", "xwalk.csv.gz"):
        pd.read_csv(name).to_csv(name, index=False)
    assert run("main.csv.gz aux.csv.gz")[0] == 0
    pd.testing.assert_frame_equal(written("flows"), clean)


def test_several_states_need_the_aux_file_of_each(run):
    aux = pd.read_csv("aux.csv.gz", dtype=str)
    aux[aux.w_geocode.str[:2] == "06"].to_csv("ca_aux.csv", index=False)
    status, text = run("main.csv.gz ca_aux.csv")
    assert (status, "Add od_aux of state 32," in text, "--without-aux" in text) == (2, True, True)
    assert run("main.csv.gz --without-aux")[0] == 0
    within = pd.read_csv("main.csv.gz").S000.sum()
    assert written("flows").commuters.sum() == within
    # The same mistake in a file that is given as the flows.
    times = pd.DataFrame(10.0, CODES, CODES)
    with pytest.raises(arsw.InputError, match=r"into state 06, 32 from another.*without_aux"):
        arsw.read_observed(minutes=times, flows="main.csv.gz")
    seen = arsw.read_observed(
        minutes=times, flows="main.csv.gz", flow_options={"without_aux": True}
    )
    assert seen.flows.sum() == within


@pytest.mark.parametrize(
    ("changed", "arguments", "message"),
    [
        (OD, "main.csv.gz", "counted twice"),
        (OD, "--county Alder", "could be 06001 Alder County, CA or 32005"),
        (OD, "--county 17031", "has no county 17031"),
        (OD, "--crosswalk xwalk.csv.gz", "listed twice"),
        (OD, "--areas land.txt --level block-group", "land.txt"),
        (OD, "absent.csv", "absent.csv"),
        (OD.drop(columns="h_geocode"), "", "like a wac or rac file"),
        (OD.assign(S000=-1), "", "row 2, column S000: '-1' is not a number of jobs"),
        (OD.assign(h_geocode="6.0014E+13"), "", "a spreadsheet rounds"),
        (OD.assign(h_geocode="060019999001000"), "", "is not in the crosswalk"),
        (OD.assign(h_geocode="170319999001000"), "", "both lives and works"),
    ],
)
def test_bad_input_is_named(run, tmp_path, changed, arguments, message):
    changed.to_csv("od.csv", index=False)
    status, text = run(f"od.csv {arguments}")
    assert (status, message in text) == (2, True), text
    assert not (tmp_path / "out").exists()


@pytest.mark.notices("floor_price|longitude and latitude")
@pytest.mark.parametrize(
    ("stated", "wages"),
    [("", [9000, 27000, 75000]), ("--wage high=9 --wage low=1 --wage middle=4", [1, 4, 9])],
)
def test_segments_become_types_in_a_city_file(run, stated, wages):
    status, said = run(f"main.csv.gz aux.csv.gz --areas land.txt --types earnings {stated}")
    assert (status, "wages are assumed" in said) == (0, not stated)
    ids = written("blocks").id
    minutes = pd.DataFrame(10.0 + 5 * (1 - np.eye(len(ids))), ids, ids)
    types = arsw.read_observed("out/city.toml", minutes=minutes).types
    assert [each.wages for each in types.values()] == wages
    for name, column in {"low": "SE01", "middle": "SE02", "high": "SE03"}.items():
        sums = OD.groupby([OD.h_geocode.str[:11], OD.w_geocode.str[:11]])[column].sum()
        expected = sums.unstack(fill_value=0).loc[ids, ids]
        np.testing.assert_array_equal(types[name].flows.toarray(), expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--types age", "Add --wage young=NUMBER --wage middle=NUMBER --wage older=NUMBER"),
        ("--types earnings --wage low=5", "Add --wage middle=NUMBER --wage high=NUMBER"),
        ("--types earnings --wage poor=5", "give one of low, middle, high"),
        ("--types earnings --jobs SE03", "Give one of them"),
        ("--wage low=5", "needs --types"),
    ],
)
def test_wages_that_lodes_cannot_know_must_be_stated(run, options, cause):
    status, said = run(f"main.csv.gz aux.csv.gz {options}")
    assert (status, cause in said) == (2, True), said
