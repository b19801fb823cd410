"""Block prices from simulated sales, and the conversion between land and floor prices."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.cli.main import main

pytestmark = pytest.mark.notices("rests on one sale")

IDS = np.array([f"{number:03}" for number in range(40)])
FLOOR = np.random.default_rng(1).lognormal(1, 0.3, 40)
COHORTS, WEAR = (5, 30), np.array([0, -0.2, -0.5])
GROWTH = np.array([-0.1, 0, 0.07, 0.3])  # from 2005


def simulate(noise=0.0):
    """Builders choose capital to maximise profit at mu = 0.75. The last block has one sale."""
    rng = np.random.default_rng(0)
    block = np.append(np.repeat(np.arange(39), 6), 39)
    year, cohort = rng.integers(4, size=len(block)), rng.integers(3, size=len(block))
    year[-1], cohort[-1] = 3, 2
    lot = rng.uniform(200, 900, len(block))
    capital = lot * (0.75 * FLOOR[block]) ** 4
    price = FLOOR[block] * capital**0.75 * lot**0.25
    price *= np.exp(GROWTH[year] + WEAR[cohort] + rng.normal(0, noise, len(block)))
    columns = {"price": price, "lot_area": lot, "year": 2005 + year}
    return pd.DataFrame({"block": IDS[block], **columns, "age": np.array([5, 30, 31])[cohort]})


def fit(sales, year=2006, **options):
    return arsw.block_prices(sales, year, **{"age_cohorts": COHORTS} | options)


def few(*rows):
    return pd.DataFrame(rows, columns=["block", "year", "age"]).assign(price=8.0, lot_area=2.0)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    return stop.value.code


def test_known_prices_and_effects_are_recovered_even_from_one_sale():
    with pytest.warns(arsw.DataNotice, match="one sale in 1 of 40 blocks: 039"):
        found = fit(simulate())
    np.testing.assert_allclose(found.to_frame().floor_price, FLOOR, rtol=1e-9)
    np.testing.assert_allclose(found.effects.estimate, [*GROWTH, *WEAR], atol=1e-9)
    assert list(found.to_frame().sales) == [6] * 39 + [1]
    sales = simulate()
    later = fit(sales.assign(built=sales.year - sales.pop("age")), 2008).to_frame()
    np.testing.assert_allclose(later.land_price / found.to_frame().land_price, np.exp(0.3))


def test_a_gift_changes_no_price():
    sales = simulate()
    with pytest.warns(arsw.DataNotice, match="dropped as gifts, 1 in all"):
        found = fit(pd.concat([sales, sales[:1].assign(price=1.0)]))
    np.testing.assert_allclose(found.to_frame().floor_price, FLOOR, rtol=1e-9)


def test_ages_by_another_name_are_read_or_refused():
    sales = simulate().rename(columns={"age": "building_age"})
    with pytest.raises(arsw.InputError, match=r'columns=\{"age": "building_age"'):
        fit(sales)
    named = fit(sales, columns={"age": "building_age"})
    np.testing.assert_allclose(named.to_frame().floor_price, FLOOR, rtol=1e-9)
    with pytest.warns(arsw.DataNotice, match="not adjusted for age"):
        fit(sales, columns={"age": ""})


def test_noisy_sales_match_a_dense_dummy_regression():
    sales = simulate(0.3)
    terms = [sales.year == y for y in (2005, 2007, 2008)] + [sales.age == a for a in (30, 31)]
    x = np.column_stack([*terms, sales.block.to_numpy()[:, None] == IDS]).astype(float)
    y = np.log(sales.price / sales.lot_area).to_numpy()
    solver = np.linalg.pinv(x)
    dense, repeated = solver @ y, len(y) - 1
    variances = solver**2 @ (y - x @ dense) ** 2 * repeated / (len(y) - x.shape[1])
    found = fit(sales)
    np.testing.assert_allclose(np.log(found.to_frame().property_price), dense[5:], atol=1e-9)
    np.testing.assert_allclose(found.effects.dropna().estimate, dense[:5], atol=1e-9)
    np.testing.assert_allclose(found.effects.standard_error.dropna() ** 2, variances[:5], 1e-7)


def test_one_year_without_ages_gives_geometric_means():
    sales = few(("a", 2006, 0), ("a", 2006, 0), ("b", 2006, 0)).assign(price=[2, 8, 6])
    with pytest.warns(arsw.DataNotice, match="not adjusted for age"):
        found = fit(sales.drop(columns="age"))
    np.testing.assert_allclose(found.to_frame().property_price, [2, 3])


def test_zero_prices_are_dropped_and_blocks_without_sales_are_named():
    sales = simulate()
    sales.loc[[0, 234], "price"] = 0
    with pytest.warns(arsw.DataNotice) as notices:
        found = fit(sales, blocks=pd.DataFrame({"id": ["park", *IDS]})).to_frame()
    said = " ".join(str(each.message) for each in notices)
    assert "in block 000, 039" in said
    assert "no price, in 2 of 41 blocks: park, 039" in said
    np.testing.assert_allclose(found.floor_price, [np.nan, *FLOOR[:39], np.nan], rtol=1e-9)
    assert list(found.sales[:3]) == [0, 5, 6]


LINKED = [("a", 2006, 0), ("a", 2007, 0), ("a", 2007, 0)]


@pytest.mark.parametrize(
    ("sales", "message"),
    [
        (
            few(*LINKED, ("b", 2001, 0), ("b", 2002, 0)),
            "of year 2001, year 2002 cannot.*block b\\.",
        ),
        (few(*LINKED, ("c", 2006, 50)), "of age over 30 cannot.*block c\\."),
        (few(*[("a", 2006, 5), ("a", 2007, 6)] * 3), "of year 2007, age over 5 to 30 cannot"),
        (few(*LINKED[:2]), "Only block a has several sales.*year 2007"),
        (few(("a", 2005, 0)), "No usable sale is from 2006. Choose from 2005"),
        (few(("a", 2006, 9)), "new building .* youngest is 9"),
        (few(*LINKED).assign(price=[1, -1, 1]), "column price: '-1' is negative"),
        (few(*LINKED).assign(price=0), "no sale with a usable price"),
        (few(("a", 20060131, 0)), "is not a year"),
        (few(("a", 2006, 1950)), "is not an age"),
        (few(("a", 2006, 2008)).rename(columns={"age": "built"}), "after the year of the sale"),
        (few(*LINKED).rename(columns={"block": "id"}), "columns=..block.: .NAME"),
    ],
)
@pytest.mark.notices("are dropped")
def test_sales_that_give_no_prices_are_refused_by_name(sales, message):
    with pytest.raises(arsw.InputError, match=message):
        fit(sales)


def test_conversion_is_the_dual_cost_function_under_jit_vmap_and_grad():
    land, mu = np.array([0.0, 0.3, 250.0]), np.array([0.5, 0.75])

    def dual(mu):
        return mu**-mu * (1 - mu) ** (mu - 1) * land ** (1 - mu)

    def there_and_back(mu):
        params = arsw.Params(mu=mu)
        floor = arsw.to_floor_price(land, params)
        slopes = jax.grad(lambda r, p: arsw.to_floor_price(r, p).sum(), (0, 1))(land, params)
        return floor, arsw.to_land_price(floor, params), slopes[0], slopes[1].mu

    floor, back, by_land, by_mu = jax.jit(jax.vmap(there_and_back))(mu)
    mu = mu[:, None]
    np.testing.assert_allclose(floor, dual(mu))
    np.testing.assert_allclose(back, [land, land])
    np.testing.assert_allclose(by_land, (1 - mu) * dual(mu) / np.where(land > 0, land, 1))
    np.testing.assert_allclose(by_mu, (dual(mu + 1e-6) - dual(mu - 1e-6)).sum(1) / 2e-6, 1e-6)
    with pytest.raises(arsw.InputError, match="must be like Params"):
        arsw.to_land_price(2.0, 0.7)
    with pytest.raises(arsw.InputError, match="land_price is negative in block b"):
        arsw.to_floor_price(pd.Series({"a": np.nan, "b": -1.0}))


@pytest.mark.notices("no (workers|residents) in", "pairs are unreachable")
def test_commands_write_prices_that_a_city_joins(tmp_path):
    sales, blocks, out = tmp_path / "sales.csv", tmp_path / "blocks.csv", tmp_path / "out"
    simulate().rename(columns={"price": "paid"}).to_csv(sales, sep=";", decimal=",", index=False)
    ids, people = ["park", *IDS[::-1]], [0] + [3] * 40
    frame = pd.DataFrame({"id": ids, "workers": people, "residents": people, "area": 1})
    frame.to_csv(blocks, index=False)
    options = ["--blocks", blocks, "--age-cohorts", "5,30", "--column", "price=paid"]
    assert command("prices", sales, "--year", 2006, *options, "--out", out) == 0
    assert json.loads((out / "summary.json").read_text())["blocks_without_sales"] == 1
    minutes = pd.DataFrame({"from_id": ids, "to_id": ids, "travel_time": 5.0})
    city = arsw.read_city([blocks, out / "prices.csv"], minutes)
    np.testing.assert_allclose(city.floor_price, [0, *FLOOR[::-1]], rtol=1e-9)

    first = pd.read_csv(out / "prices.csv")
    for kind in ("land", "floor"):
        options = [out / "prices.csv", "--to", kind, "--out"]
        assert command("convert-prices", *options, tmp_path / kind) == 0
        again = pd.read_csv(tmp_path / kind / "prices.csv")
        np.testing.assert_allclose(again[f"{kind}_price"], first[f"{kind}_price"])
    assert command("convert-prices", *options, out) == 2
