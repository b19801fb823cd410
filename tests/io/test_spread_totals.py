"""Totals by district and by street, spread over blocks."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.cli.main import main

DISTRICTS = pd.DataFrame({"district": ["01", "02"], "workers": [90, 50]})
BLOCKS = pd.DataFrame({"id": list("abcd"), "district": [1, 1, 2, 2], "firms": [1, 2, 0, 4]})


@given(st.integers(0, 10_000), st.floats(0, 10))
@pytest.mark.notices("has any weight")
def test_totals_are_kept_and_shares_follow_the_weights(seed, elasticity):
    rng = np.random.default_rng(seed)
    district = rng.permutation(np.r_[np.arange(8), rng.integers(8, size=20)])
    firms = rng.lognormal(0, 5, 28) * (rng.random(28) < 0.6)
    amounts = rng.lognormal(0, 5, (2, 8)) * (rng.random((2, 8)) < 0.8)
    totals = pd.DataFrame({"district": range(8), "workers": amounts[0], "residents": amounts[1]})
    blocks = pd.DataFrame({"id": range(28), "district": district, "firms": firms})
    found = arsw.spread_totals(totals[::-1], blocks, weight="firms", elasticity=elasticity)
    np.testing.assert_allclose(found.groupby(district).sum().T, amounts, rtol=1e-14)
    for at in range(8):
        own = firms[district == at]
        sizes = np.where(own > 0, own**elasticity, 0) if own.any() else np.ones(len(own))
        np.testing.assert_allclose(
            found["workers"][district == at], amounts[0, at] * sizes / sizes.sum()
        )


def test_the_fitted_elasticity_is_that_of_the_districts():
    rng = np.random.default_rng(0)
    district, firms = np.arange(60) % 12, rng.poisson(rng.lognormal(2, 1, 60))
    sums = np.bincount(district, firms)
    workers = 7 * sums**1.3 * rng.lognormal(0, 0.2, 12)
    slope = np.polyfit(np.log(sums), np.log(workers), 1)[0]
    fit = np.corrcoef(np.log(sums), np.log(workers))[0, 1] ** 2
    with pytest.warns(arsw.DataNotice, match=f"{slope:.4g}, with an R-squared of {fit:.3f}"):
        found = arsw.spread_totals(
            pd.DataFrame({"district": range(12), "workers": workers}),
            pd.DataFrame({"id": range(60), "district": district, "firms": firms}),
            weight="firms",
            elasticity="fit",
        )
    sizes = firms**slope
    np.testing.assert_allclose(
        found["workers"], sizes * (workers / np.bincount(district, sizes))[district]
    )


def test_the_command_spreads_streets_as_the_supplement_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "streets": "street;part;population\nElm;N;60\nOak;N;30\nLost;N;12\nPark;S;8\nFar;S;10\n",
        "blocks": "id,part,built,work\n1,N,1,.5\n2,N,1,.5\n3,N,0,\n4,N,1,.5\n5,S,1,.25\n6,S,0,1\n",
        "links": "street,id\nElm,1\nElm,2\nElm,3\nOak,2\nPark,6\nFar,5\nNew,4\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    words = "spread streets.csv blocks.csv --total population --by street --links links.csv"
    with pytest.raises(SystemExit) as stop:
        main(f"{words} --weight built --fallback part --rate work --out out".split())
    assert stop.value.code == 0
    found = pd.read_csv("out/spread.csv")
    assert found["population"].tolist() == [(30 + 6) / 2, (30 + 30 + 6) / 2, 0, 0, (10 + 8) / 4, 0]
    notices = " ".join(json.loads((tmp_path / "out/summary.json").read_text())["notices"])
    assert "street Lost, Park" in notices and "no total for street New" in notices


def test_each_building_takes_a_share_of_its_occupation():
    jobs = pd.DataFrame({"occupation": ["teachers", "police"], "workers": [90, 10]})
    buildings = pd.read_csv(
        io.StringIO("occupation,id\nteachers,a\nteachers,a\nteachers,b\npolice,b")
    )
    with pytest.warns(arsw.DataNotice, match="repeats"):
        found = arsw.spread_totals(jobs, BLOCKS, by="occupation", links=buildings)
    assert found["workers"].tolist() == [60, 40, 0, 0]


@pytest.mark.parametrize(
    ("districts", "blocks", "expected", "message"),
    [
        ({"workers": [90, None]}, {}, [30, 60, 0, np.nan], "empty for district 02"),
        ({}, {"firms": [1, 2, 0, 0]}, [30, 60, 25, 25], "district 02 has any weight"),
        ({}, {"district": [1, None, 3, 2]}, [90, np.nan, np.nan, 50], r"district \(empty\), 3"),
    ],
)
def test_gaps_are_named(districts, blocks, expected, message):
    with pytest.warns(arsw.DataNotice, match=message):
        found = arsw.spread_totals(
            DISTRICTS.assign(**districts), BLOCKS.assign(**blocks), weight="firms"
        )
    np.testing.assert_allclose(found["workers"], expected)


def test_blanks_and_dashes_are_zero_if_that_is_stated():
    districts, blocks = DISTRICTS.assign(workers=["90", "-"]), BLOCKS.assign(firms=[1, None, 0, 4])
    found = arsw.spread_totals(districts, blocks, weight="firms", blanks_as_zero=True)
    assert found["workers"].tolist() == [90, 0, 0, 0]


@pytest.mark.parametrize(
    ("districts", "blocks", "how", "message"),
    [
        ({}, {"district": 1}, {}, "No block belongs to district 02, so 50 of workers"),
        ({}, {"district": "x"}, {}, "no total for district x"),
        ({"district": "01"}, {}, {}, "duplicate ids"),
        ({"workers": [1, -1]}, {}, {}, "column workers: '-1' is negative"),
        ({}, {}, {"weight": "area"}, 'no column area.*weight="NAME"'),
        ({}, {"firms": 0}, {"weight": "firms"}, "zero or empty for every block"),
        ({}, {"firms": [1, None, 0, 4]}, {"weight": "firms"}, "row 2.*blanks_as_zero=True"),
        ({"district": ["Au", "Ost"]}, {"district": ["Au", "Au", "Ost", "OST"]}, {}, "nearly"),
        ({}, {}, {"elasticity": "fit"}, "needs a weight"),
        ({}, {}, {"weight": "firms", "elasticity": "fit"}, "cannot be fitted"),
        ({}, {}, {"weight": "firms", "elasticity": -1}, "elasticity is -1"),
        ({}, {}, {"rate": "firms"}, "must be a share"),
    ],
)
def test_bad_input_is_named(districts, blocks, how, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.spread_totals(DISTRICTS.assign(**districts), BLOCKS.assign(**blocks), **how)


@pytest.mark.notices("The elasticity of workers")
def test_germanys_states_are_spread_over_their_counties(data):
    counties = pd.read_csv(path := data / "germany/blocks.csv")
    states = counties.groupby("state")[["workers"]].sum()
    found = arsw.spread_totals(states, path, by="state", weight="residents", elasticity="fit")
    np.testing.assert_allclose(
        found.groupby(counties["state"].to_numpy()).sum(), states, rtol=1e-14
    )
    assert np.corrcoef(np.log(found["workers"]), np.log(counties["workers"]))[0, 1] > 0.85
