"""Raw series and the selection of cities. Nothing here is solved."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.landuse.preparation import select_cities

pytestmark = pytest.mark.notices("grows at its past mean")

YEARS = np.arange(1951, 2013)
NOISE = np.exp(0.05 * np.random.default_rng(0).normal(size=(2, len(YEARS))))
RAW = pd.DataFrame(
    {
        "year": YEARS,
        "theta_rural": 80 * 1.025 ** (YEARS - 1951) * NOISE[0],
        "theta_urban": 900 * 1.02 ** (YEARS - 1951) * NOISE[1],
        "population": np.where(YEARS % 10 == 1, 5e6 + 1e4 * (YEARS - 1951), np.nan),
    }
)


def cities(count=41):
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([[f"C{k}" for k in range(count)], [1961, 1981, 2011]])
    table = index.to_frame(False, ["city", "year"])
    table["population"] = 1e6 / (1 + table.index // 3) * rng.uniform(1, 1.01, len(table))
    return table.assign(farmland_price=rng.uniform(1, 2, len(table)) * 10.0 ** (table.index % 3))


@pytest.mark.notices("does not follow your data")
def test_productivity_is_filled_smoothed_rescaled_and_extended():
    raw = RAW.assign(theta_rural=RAW["theta_rural"].mask(RAW["year"].between(1970, 1974)))
    with pytest.warns(arsw.DataNotice, match="interpolated in 5 years.*1969 and 1975"):
        found = arsw.prepare_land_use(raw[::-1], step=5, window=7, trend_from=2001)
    filled = list(raw["theta_rural"].interpolate())
    mirrored = [*filled[2::-1], *filled, *filled[:-4:-1]]
    weights = np.array([0, 1, 3, 4, 3, 1, 0]) / 12
    smooth = np.array([weights @ mirrored[at : at + 7] for at in range(0, 51, 5)])
    expected = np.append(smooth, smooth[-1] * 1.01 ** np.arange(5, 341, 5)) / smooth[0]
    np.testing.assert_allclose(found.series["theta_rural"], expected, rtol=1e-12)
    assert (found.until, *found.series["year"][:2]) == (2011, 1951, 1956)


@pytest.mark.notices("does not follow your data")
def test_population_is_linear_and_then_grows_at_its_mean():
    with pytest.warns(arsw.DataNotice, match=r"After 2011.*0\.19% a year"):
        people = arsw.prepare_land_use(RAW, start=1956).series.set_index("year")["population"]
    rate = (5.6 / 5.05) ** (1 / 55)
    np.testing.assert_allclose(people[[1966, 2066]], [5.15 / 5.05, 5.6 / 5.05 * rate**55])


def test_comparisons_are_interpolated_and_reach_half_a_step():
    shares = RAW["year"].map({1965: 0.4, 1975: 0.2, 1987: 0.1})
    found = arsw.prepare_land_use(RAW.assign(rural_employment_share=shares)).series
    expected = [np.nan, np.nan, 0.28, 0.15, 0.1, np.nan]
    np.testing.assert_allclose(found["rural_employment_share"][:6], expected)


@pytest.mark.notices("does not follow your data", "is interpolated")
def test_france_is_prepared_as_the_authors_did(data):
    france = pd.read_csv(data / "france/france.csv", index_col="year")
    # Rural productivity of 1840 to 1867, from the replication files of Coeurdacier, Oswald and
    # Teignier (CC BY 4.0), in millionths.
    rural = """1000000 999788 957132 1017014 1073708 975272 943599 1196718 1164712 1120265 1120794
    1087157 1150461 950347 1073076 992557 1056258 1227642 1324664 1131034 1251159 1097482 1346558
    1376068 1382295 1310616 1280899 1130792"""
    theta = pd.Series(np.array(rural.split(), float), range(1840, 1868))
    people = france["population_millions"].loc[:2050]
    raw = pd.DataFrame({"theta_rural": theta, "theta_urban": theta, "population": people})
    found = arsw.prepare_land_use(raw.reset_index(names="year"), population_growth=0.004)
    found = found.series.set_index("year")
    np.testing.assert_allclose(found["theta_rural"][:3], france["theta_rural"][:3], rtol=1e-6)
    np.testing.assert_allclose(found["population"], france["population"][found.index], rtol=1e-10)
    raw = france.loc[:2020].reset_index()
    found = arsw.prepare_land_use(raw, window=1, trend_from=2000).series.set_index("year")
    np.testing.assert_allclose(found["theta_urban"], france["theta_urban"], rtol=1e-10)


@pytest.mark.notices("all of them are kept")
def test_cities_are_relative_interpolated_and_smoothed():
    table = pd.DataFrame(
        {
            "city": ["Small"] * 3 + ["Large"] * 3,
            "year": [1961, 1981, 1985] * 2,
            "population": [10, 40, None, 100, 200, None],
            "farmland_price": [3, 500, None, 3, 100, None],
            "wage": [None, None, 7, None, None, 9],
        }
    )
    found = arsw.prepare_land_use(RAW, table).cities.set_index(["city", "year"])
    assert found.index[0] == ("Large", 1951)
    small = found.loc["Small"]
    np.testing.assert_allclose(small["population"].dropna(), [10, 10, 22.5, 40, 40, 40, 40])
    np.testing.assert_allclose(small["farmland_price"].dropna(), [1, 1, 3, 4.5, 5, 5, 5])
    assert small["wage"].dropna().to_dict() == {1985: 7}


@given(st.integers(1, 120), st.integers(1, 40), st.integers(0, 1000))
def test_the_selection_keeps_the_distribution_of_sizes(total, count, seed):
    ranks = np.random.default_rng(seed).permutation(total)
    sizes = pd.DataFrame([1 / (1 + ranks)], columns=ranks.astype(str))
    names = select_cities(sizes, count, seed)
    assert names == select_cities(sizes.iloc[:, ::-1], count, seed)
    drawn = np.array(names, int)
    assert drawn[0] == 0 and len(set(names)) == min(total, count)
    if total > count:
        above, bins = (total - 1) // 2, (count - 1) // 2
        assert np.sum(drawn[1:] <= above) == bins
        # The nth of them lies in the nth quantile, whose edges are rounded up.
        place = (drawn[1 : bins + 1] - 1) * bins / max(above, 1) - np.arange(bins)
        assert np.all((place >= 0) & (place < 1 + bins**2 / max(above, 1)))


def test_98_cities_give_nine_bins_above_the_median_and_ten_draws_below():
    sizes = pd.DataFrame([1 / np.arange(1, 99)], columns=np.arange(98).astype(str))
    draws = np.array([select_cities(sizes, 20, seed) for seed in range(100)], int)
    assert list(draws[:, 1:10].min(axis=0)) == [1, 7, 13, 19, 24, 29, 34, 39, 44]
    assert set(draws[:, 10:].ravel()) == set(range(49, 98))


@pytest.mark.notices("all of them are kept")
def test_a_city_with_a_gap_is_left_out():
    table = cities(6)
    table.loc[4, "farmland_price"] = np.nan
    with pytest.warns(arsw.DataNotice, match="left out: C1"):
        found = arsw.prepare_land_use(RAW, table)
    assert list(found.cities["city"].unique()) == ["C0", "C2", "C3", "C4", "C5"]


def test_a_change_of_unit_is_refused():
    raw = RAW.assign(theta_urban=RAW["theta_urban"] * np.where(YEARS < 1990, 1, 0.01))
    with pytest.raises(arsw.InputError, match=r"theta_urban jumps from .* in 1989.*as_listed"):
        arsw.prepare_land_use(raw)
    assert arsw.prepare_land_use(raw, as_listed=True).series["theta_urban"][6] < 0.1


@pytest.fixture
def prepare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RAW.to_csv("raw.csv", index=False)
    cities().to_csv("all.csv", index=False)

    def prepare(words):
        with pytest.raises(SystemExit) as stop:
            main(["landuse", "prepare", *words.split(), "--out", "out"])
        return stop.value.code, " ".join("".join(capsys.readouterr()).split())

    return prepare


@pytest.mark.notices("only the population is used")
def test_the_command_writes_what_the_other_commands_read(prepare):
    status, said = prepare("raw.csv --cities all.csv --regions 8 --step 5 --seed 3")
    assert status == 0 and "--until 2011" in said
    assert json.loads(Path("out/summary.json").read_text())["until"] == 2011
    written = arsw.read_land_use("out/series.csv", "out/cities.csv", until=2011)
    own = arsw.prepare_land_use(RAW, cities(), regions=8, step=5, seed=3)
    expected = arsw.read_land_use(own.series, own.cities, until=own.until).economy
    assert written.economy.regions == expected.regions and expected.size == 8
    for name in ("theta_rural", "population", "city_population", "farmland_rent"):
        np.testing.assert_allclose(getattr(written.economy, name), getattr(expected, name))
    assert written.future_population.index[-1] == 2341


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        ("raw.csv --window 14", "", "--window is 14, but must be odd"),
        ("raw.csv --window 99", "", "Give a shorter --window"),
        ("raw.csv --start 1900", "", "--start is 1900, but must be a year from 1951 to 2010"),
        ("raw.csv --trend-from 2020", "", "a year from 1951 to 2012"),
        ("raw.csv --population-growth 1", "", "1% is 0.01"),
        ("raw.csv --regions 1000000000", "", "from 1 to 500"),
        ("bad.csv", f"{','.join(RAW)}\n1,1,1,1\n2,0,1,1", "row 3, column theta_rural"),
        ("bad.csv", f"{','.join(RAW)}\n1,1,1,1\n2,1,1,", "needs population for two years"),
        ("bad.csv", f"{','.join(RAW)}\n1,1,,1\n2,1,,\n3,,1,\n4,,1,1", "must overlap"),
        (
            "raw.csv --cities bad.csv",
            "city,year,population,farmland_price\nA,1,1,\nB,1,,1",
            "no city with a population and a farmland_price",
        ),
    ],
)
def test_bad_input_is_named(prepare, words, text, message):
    Path("bad.csv").write_text(text)
    status, said = prepare(words)
    assert status == 2 and message in said
