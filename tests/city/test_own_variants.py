"""The manual's variant, run from the page and checked against conditions written out here."""

import contextlib
import re
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.city.parts import variant as variants

PAGE = (Path(__file__).parents[2] / "docs" / "variants.md").read_text(encoding="utf-8")
GUIDE = PAGE[PAGE.index("## Adding a variant") : PAGE.index("## The 2010 model")]
RATE, ELASTICITY, P = 0.2, 0.5, arsw.Params()
SUPPLY = {"floor_supply_elasticity": ELASTICITY}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"__name__": __name__, "folder": tmp_path_factory.mktemp("guide")}
    with contextlib.chdir(names["folder"]):
        for code in re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL):
            exec(code, names)
    return SimpleNamespace(**names)


def taxed(page, rate, base=None):
    shock = arsw.Shock(variants=[page.RentTax(rate)])
    return arsw.counterfactual(base or page.base, shock, **SUPPLY)


def test_the_rebate_balances_the_budget_and_every_market_clears(page):
    base, new = page.base, page.taxed
    rebate, price = float(new.variant_columns["rebate"]), np.asarray(new.floor_price)
    appeal = (np.asarray(new.amenity) * (1 + rebate) / price ** (1 - P.beta)) ** P.epsilon
    pull = np.outer(appeal, new.wage**P.epsilon) * np.exp(-P.nu * base.city.travel_time)
    flows = pull / pull.sum() * base.population
    pay = flows.sum(axis=0) * new.wage
    spending = (1 - P.alpha) / P.alpha * pay + (1 + rebate) * (1 - P.beta) * flows @ new.wage
    supply = base.floor_space * (price / base.floor_price / (1 + RATE)) ** ELASTICITY
    np.testing.assert_allclose(flows.sum(axis=1), new.residents, rtol=1e-8)
    np.testing.assert_allclose(spending, price * supply, rtol=1e-8)
    assert rebate * pay.sum() == pytest.approx(float(spending.sum()) * RATE / (1 + RATE), rel=1e-8)
    exported = pd.read_csv(page.folder / "taxed.csv")
    for table in (new.to_frame(), page.again.to_frame(), exported):
        np.testing.assert_allclose(table["tax_revenue"], spending * RATE / (1 + RATE), rtol=1e-8)
    assert "Tax revenue" in [axes.get_title() for axes in page.figure.axes]
    assert page.again.summary()["variants"] == ["RentTax"]
    assert page.again.summary()["variant_totals"] == {"rebate": rebate}


def test_sensitivity_to_a_variant_matches_finite_differences(page):
    up, down = (taxed(page, RATE + step) for step in (1e-4, -1e-4))
    for name, value in [
        ("rebate", lambda new: new.variant_columns["rebate"]),
        ("utility", lambda new: new.ratio("utility")),
    ]:
        slope = page.study.elasticities(name).loc["RentTax.rate", "derivative"]
        assert slope == pytest.approx(float(value(up) - value(down)) / 2e-4, rel=1e-5)


def test_scenarios_and_decompositions_take_a_variant(page):
    ranking = arsw.scenarios(page.base, {"tax": page.tax, "none": arsw.Shock()}, **SUPPLY)
    gain = float(page.taxed.ratio("utility"))
    assert ranking.to_frame().loc["tax", "utility_ratio"] == pytest.approx(gain, rel=1e-9)
    parts = arsw.decompose(page.base, page.tax, "closed", **SUPPLY)
    assert float(parts.change("utility")) == pytest.approx(np.log(gain), rel=1e-7)


def test_inverting_a_taxed_city_with_its_tax_recovers_the_untaxed_one(page):
    new, base = page.taxed, page.base
    seen = {name: getattr(new, name) for name in ("floor_price", "workers", "residents")}
    wages = np.asarray(new.wage)
    found = arsw.invert(base.city.replace(**seen), wages=wages, variants=[page.RentTax(RATE)])
    assert found.summary()["variant_totals"] == pytest.approx(new.summary()["variant_totals"])
    freed = arsw.counterfactual(found, variants=[], **SUPPLY)
    np.testing.assert_allclose(freed.floor_price, base.floor_price, rtol=1e-7)


def test_a_variant_that_cannot_be_inverted_is_refused(page):
    class Curved(variants.Variant):
        def log_wage(self, usual, log_productivity, log_price):
            return usual.log_wage(jnp.sinh(log_productivity), log_price)

    with pytest.raises(arsw.InputError, match="must be linear"):
        arsw.invert(page.base.city, variants=[Curved()])


def test_a_variant_is_read_by_id(page, tmp_path):
    rates = pd.DataFrame({"rate": np.arange(40) / 100}, page.base.index)
    rates[::-1].to_csv(tmp_path / "rates.csv")
    np.testing.assert_array_equal(
        page.RentTax.read(tmp_path / "rates.csv", page.base).rate, rates["rate"]
    )
    with pytest.raises(arsw.InputError, match="has no row for block"):
        page.RentTax.read(rates[1:].reset_index(), page.base)


def test_a_loaded_result_keeps_its_variant_until_it_is_removed(page):
    same = arsw.Shock(travel_time=page.base.city.travel_time)
    kept = arsw.counterfactual(page.again, same, **SUPPLY)
    np.testing.assert_allclose(kept.ratio("tax_revenue"), 1, rtol=1e-8)
    freed = arsw.counterfactual(page.again, same, variants=[], **SUPPLY)
    np.testing.assert_allclose(freed.floor_price, page.base.floor_price, rtol=1e-8)
    assert "tax_revenue" not in freed.to_frame()


def test_without_its_class_a_saved_variant_is_read_but_not_solved(page, monkeypatch):
    monkeypatch.delitem(variants._BY_NAME, "RentTax")
    loaded = arsw.load(page.folder / "taxed.arsw")
    pd.testing.assert_frame_equal(loaded.to_frame(), page.taxed.to_frame())
    with pytest.raises(arsw.InputError, match="variant RentTax, which is not defined"):
        arsw.counterfactual(loaded, arsw.Shock(travel_time=page.base.city.travel_time))


def test_mistakes_in_a_variant_are_named(page):
    for given, message in [
        ([page.RentTax(np.ones(3))], r"RentTax.rate has shape \(3,\)"),
        ([page.RentTax(-2)], "outside the range"),
        (page.RentTax(0.1), "must be a list"),
        (2 * [page.RentTax(0.1)], "rebate of RentTax needs a name"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            arsw.counterfactual(page.base, variants=given)
    with pytest.raises(TypeError, match="log_suply replaces no equation"):
        type("Misspelt", (variants.Variant,), {"log_suply": lambda self, usual: 0})


def test_the_guide_lists_every_equation():
    assert [name for name in variants.EQUATIONS if f"`{name}`" not in GUIDE] == []
