"""The fit to farmland prices, in one small country with uneven dates."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_land_use import Region, assert_clears, ring

import jaxarsw as arsw
from jaxarsw import landuse
from jaxarsw.cli.main import main

pytestmark = pytest.mark.slow

SERIES = pd.DataFrame(
    {
        "year": [1955, 1970, 1995, 2025, 2075, 2175],
        "theta_rural": [1, 1.4, 2.5, None, None, None],
        "theta_urban": [1, 1.3, 2.2, None, None, None],
        "population": [1, 1.1, 1.2, 1.3, 1.3, 1.3],
    }
)
CITIES = pd.DataFrame(
    {"city": ["Port", "Capital", "Town"], "population": [3, 10, 1], "farmland_price": [7, 10, 12]}
)
with warnings.catch_warnings(action="ignore"):
    DATA = arsw.read_land_use(SERIES, CITIES, until=1995, fit="rents")


def priced(**settings):
    return DATA.economy.replace(price_fit=landuse.PriceFit(DATA.future_population, **settings))


def assert_proportional(found, given):
    ratio = np.asarray(found) / given
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, rtol=1e-9)


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from(["paper", "compound"]))
def test_the_reported_prices_are_the_given_ones(seed, discounting):
    rng = np.random.default_rng(seed)
    sizes, prices = np.exp(0.3 * rng.normal(size=(2, 1, 3)) + 0.05 * rng.normal(size=(2, 3, 3)))
    economy = priced(discounting=discounting, growth=rng.uniform(0, 0.05))
    economy = economy.replace(city_population=sizes, farmland_rent=prices)
    params = landuse.Params(a=rng.uniform(1.5, 3), beta=rng.uniform(0.94, 0.97), lambda_=0.02)
    found = landuse.solve(economy, params)
    assert_proportional(landuse.land_values(found).regions["farmland_price"], prices)
    assert_proportional(found.regions["urban_workers"], sizes)
    np.testing.assert_allclose(found.periods["theta_rural"], economy.theta_rural, rtol=1e-9)
    assert_clears(found, rng.integers(3))


def test_the_fitted_prices_are_rents_discounted_by_hand_and_weighted_by_their_years():
    found = landuse.solve(priced(discounting="compound"))
    future = landuse.solve(landuse.land_values(found).future.replace(names=None))
    ever = [[Region(part, t, k) for k in range(3)] for part in (found, future) for t in range(3)]
    needs = [
        sum(r.total(lambda at, r=r: 1 / r.x(at)) + r.rural_workers / r.xr for r in year)
        / sum(r.people for r in year)
        for year in ever
    ]
    weights = 0.96 ** (SERIES["year"] - 1955).to_numpy() * needs * [15, 25, 30, 50, 100, 100]
    prices = [
        weights
        @ [ring(s[k].rent, now.fringe, np.pi**-0.5, [s[k].fringe]) for s in ever]
        / (1 - np.pi * now.fringe**2)
        for k, now in enumerate(ever[0])
    ]
    np.testing.assert_allclose(prices / prices[1], [0.7, 1, 1.2], rtol=1e-7)


def test_a_fit_to_rents_tells_of_its_gap_and_a_fit_to_prices_has_none(recwarn):
    values = landuse.land_values(landuse.solve(DATA.economy), DATA.future_population)
    prices = np.asarray(values.regions["farmland_price"])
    gap = np.abs(prices[:, ::2] / prices[:, 1:2] / [0.7, 1.2] - 1).mean(axis=1)
    np.testing.assert_allclose(values.periods["farmland_price_gap"], gap)
    told = f"relative to Capital, by {gap.mean():.0%} on average and by {gap.max():.0%} in"
    assert gap.max() > 0.02 and told in str(recwarn.list[-1].message)
    recwarn.clear()
    assert landuse.land_values(landuse.solve(priced())).periods["farmland_price_gap"].max() < 1e-9
    assert not [each for each in recwarn if "median" in str(each.message)]


def test_a_city_can_be_matched_by_rent_and_the_result_is_saved(tmp_path):
    landuse.solve(priced(by_rent="Capital")).save(tmp_path / "fit.zip")
    found = arsw.load(tmp_path / "fit.zip")
    with pytest.warns(arsw.DataNotice, match=r"price over yours reaches 1\.\d+ in Capital"):
        prices = landuse.land_values(found).regions["farmland_price"]
    assert_proportional(prices[:, ::2], [7, 12])
    rents = np.asarray(found.regions["rural_land_rent"]) / [7, 10, 12]
    np.testing.assert_allclose(rents[:, 1] ** 2, rents[:, 0] * rents[:, 2], rtol=1e-9)


def test_prices_that_no_rents_give_are_refused_with_advice_that_helps():
    prices = np.array([[7, 0.3, 12], [7, 10, 12], [7, 10, 12]])
    with pytest.raises(arsw.ConvergenceError, match=r"Capital in 1955.*match Capital by rent"):
        landuse.solve(priced().replace(farmland_rent=prices), landuse.Params(a=2.5))
    economy = priced(by_rent=["Capital"]).replace(farmland_rent=prices)
    assert landuse.solve(economy, landuse.Params(a=2.5)).converged
    with pytest.raises(arsw.ConvergenceError, match=r"needs the future too.* in 2\d\d5"):
        landuse.solve(
            DATA.economy.replace(price_fit=landuse.PriceFit({2025: 1, 2075: 1, 2175: 1e4}))
        )
    with pytest.raises(arsw.ConvergenceError, match="in 1955: income falls below subsistence"):
        landuse.solve(priced(), landuse.Params(c=1.2))


def test_a_fit_to_prices_checks_its_arguments():
    with pytest.raises(arsw.InputError, match="fitted with another growth"):
        landuse.land_values(landuse.solve(priced()), growth=0.02)
    for settings_, message in [
        ({"by_rent": "Paris"}, "no city Paris"),
        ({"by_rent": CITIES["city"]}, "no price is left"),
        ({"growth": np.nan}, "growth is nan"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            priced(**settings_)
    with pytest.raises(arsw.InputError, match="years after 1995"):
        landuse.solve(DATA.economy.replace(price_fit=landuse.PriceFit({1990: 1.0})))


def test_the_command_fits_prices_in_an_extension(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SERIES.to_csv("series.csv", index=False)
    CITIES.to_csv("cities.csv", index=False)
    words = "series.csv --cities cities.csv --until 1995 --fit prices"
    words += " --mean-radius 9 --extension congestion"
    with pytest.raises(SystemExit) as stop:
        main(["landuse", "france", *words.split(), "--growth", "0.02", "--out", "out"])
    assert stop.value.code == 0
    assert json.loads(Path("out/summary.json").read_text())["fit"] == "prices"
    prices = pd.read_csv("out/regions.csv")["farmland_price"].to_numpy().reshape(3, 3)
    assert_proportional(prices, [7, 10, 12])
    area = landuse.solve(priced(growth=0.02)).moment("relative_city_area", 1995)
    assert pd.read_csv("out/periods.csv")["relative_city_area"][2] == pytest.approx(area)


def test_slopes_and_estimates_follow_the_fit_to_prices():
    economy, truth = priced(), landuse.Params(a=2.0, beta=0.97)
    table = landuse.elasticities(economy, truth).query("year == 1970").set_index("moment")
    for name in ("a", "beta", "gamma"):
        sides = [truth.replace(**{name: getattr(truth, name) + step}) for step in (1e-5, -1e-5)]
        up, down = (landuse.solve(economy, side).moment("city_area", 1970) for side in sides)
        slope = table[table["parameter"] == name].loc["city_area", "derivative"]
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4)
    value = float(landuse.solve(economy, truth).moment("city_area", 1970))
    target = pd.DataFrame({"moment": ["city_area"], "year": 1970, "value": value})
    fit = landuse.estimate(
        economy,
        target,
        free="beta",
        start=truth.replace(beta=0.96),
        bounds={"beta": (0.95, 0.98)},
        starts=1,
    )
    assert fit.params.beta == pytest.approx(0.97, abs=1e-6)
