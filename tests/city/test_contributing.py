"""The guide's variant, run from the page and checked against its closed form."""

import contextlib
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.city.parts import variant as variants

GUIDE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")
RATE, ELASTICITY, ALPHA = 0.2, 0.5, arsw.Params().alpha
POWER = ALPHA * ELASTICITY / (1 + ALPHA * ELASTICITY)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"__name__": __name__, "folder": tmp_path_factory.mktemp("guide")}
    with contextlib.chdir(names["folder"]):
        for code in re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL):
            exec(code, names)
    return SimpleNamespace(**names)


def test_the_tax_has_its_closed_form_in_every_table(page):
    base, rise = page.base, (1 + RATE) ** POWER
    np.testing.assert_allclose(page.taxed.floor_price, rise * base.floor_price, rtol=1e-8)
    np.testing.assert_allclose(page.taxed.residents, base.residents, rtol=1e-8)
    rents = base.floor_price * base.floor_space * rise ** (1 - 1 / ALPHA)
    exported = pd.read_csv(page.folder / "taxed.csv")
    for table in (page.taxed.to_frame(), page.again.to_frame(), exported):
        np.testing.assert_allclose(table["tax_revenue"], rents * RATE / (1 + RATE), rtol=1e-8)
    assert "Tax revenue" in [axes.get_title() for axes in page.figure.axes]
    assert page.again.summary()["variants"] == ["RentTax"]


def test_a_loaded_result_keeps_its_variant_until_it_is_removed(page):
    same = arsw.Shock(travel_time=page.base.city.travel_time)
    kept = arsw.counterfactual(page.again, same, floor_supply_elasticity=ELASTICITY)
    np.testing.assert_allclose(kept.ratio("tax_revenue"), 1, rtol=1e-8)
    freed = arsw.counterfactual(page.again, same, floor_supply_elasticity=ELASTICITY, variants=[])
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
        (2 * [page.RentTax(0.1)], "tax_revenue of RentTax needs a name"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            arsw.counterfactual(page.base, variants=given)
    with pytest.raises(TypeError, match="log_suply replaces no equation"):
        type("Misspelt", (variants.Variant,), {"log_suply": lambda self, usual: 0})


def test_the_guide_lists_every_equation():
    assert [name for name in variants.EQUATIONS if f"`{name}`" not in GUIDE] == []
