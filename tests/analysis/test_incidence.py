"""The account of who gains and who pays, against a plain solver's flows and the resources used."""

import jax
import numpy as np
import pandas as pd
import plain_types
import pytest
from saving import round_trip

import jaxarsw as arsw

pytestmark = pytest.mark.notices("flows are thin")


@pytest.fixture(scope="module")
def new(typed, policy):
    return arsw.counterfactual(typed, policy(), floor_supply_elasticity=0.5)


def test_the_account_is_that_of_a_plain_solver(city, types, typed, policy, new):
    plain = plain_types.solve(city, types, typed.params, **policy.plain)
    pay = np.array([each["flows"].sum(axis=0) @ each["wages"] for each in types.values()])
    rise, found = plain.rents[1] - plain.rents[0], arsw.incidence(new)
    money = np.array([*(plain.utility - 1) * pay, 0.4 * rise, 0])
    account = found.to_frame()
    assert list(account.index) == ["low", "high", "landlords", "government", "total"]
    np.testing.assert_allclose(account["money"], [*money, money.sum()], rtol=1e-6)
    np.testing.assert_allclose(account["percent_of_pay"][:4], 100 * money / pay.sum(), rtol=1e-6)
    percent = 100 * np.array([*plain.utility - 1, rise / plain.rents[0]])
    np.testing.assert_allclose(account["percent"][:3], percent, rtol=1e-6)
    lines = [plain.revenue, 0.6 * rise, 2e6, plain.revenue + 0.6 * rise - 2e6, 0]
    np.testing.assert_allclose(list(found.summary()["budget"].values()), lines, rtol=1e-6)
    homes = plain.flows.sum(axis=2)
    before = np.array([each["flows"].sum(axis=1) for each in types.values()])
    with np.errstate(invalid="ignore"):
        points = 100 * (homes[1] / homes.sum(axis=0) - before[1] / before.sum(axis=0))
    np.testing.assert_allclose(found.zones["share_points_high"], points, atol=1e-6)


@pytest.mark.parametrize("closure", ["closed", "open"])
def test_those_who_stay_gain_what_their_home_offers(base, east, closure):
    new = arsw.counterfactual(base, arsw.Shock(productivity=east), closure)
    p, found = base.params, arsw.incidence(new)
    offer = new.ratio("amenity") * new.ratio("market_access") ** (1 / p.epsilon)
    offer = np.where(base.residents > 0, offer / new.ratio("floor_price") ** (1 - p.beta), np.nan)
    np.testing.assert_allclose(found.zones["gain_percent"], 100 * (offer - 1), atol=1e-7)
    assert not found.has_money and "money" not in repr(found)
    assert (found.to_frame().loc["workers", "percent"] == 0) == (closure == "open")


@pytest.mark.parametrize("budget", [None, arsw.Budget(0, 1)])
def test_a_tax_on_fixed_floor_space_only_moves_money(base, budget):
    """Landlords bear it all. If residents are the landlords and get it back, nobody gains."""
    new = arsw.counterfactual(base, arsw.Shock(property_tax=0.25), budget=budget)
    account, p = arsw.incidence(new).to_frame(), base.params
    moved = 20 * (1 - p.beta + (1 - p.alpha) / p.alpha) * (budget is None)
    np.testing.assert_allclose(account["percent_of_pay"], [0, -moved, moved, 0], atol=1e-7)
    assert account.loc["landlords", "percent"] == pytest.approx(-20)


def test_it_is_saved_exported_and_drawn(new, tmp_path):
    found = arsw.incidence(round_trip(new, tmp_path))
    assert repr(found) == repr(arsw.incidence(new))
    again = round_trip(found, tmp_path)
    assert again.summary() == found.summary()
    pd.testing.assert_frame_equal(again.zones, found.zones)
    found.export(tmp_path / "account.xlsx")
    sheets = pd.read_excel(tmp_path / "account.xlsx", sheet_name=None, index_col=0)
    pd.testing.assert_frame_equal(sheets["account"], found.to_frame())
    assert len(sheets["zones"]) == new.size
    titles = [axes.get_title() for part in found.plot().subfigs[1:] for axes in part.axes]
    assert list(filter(None, titles)) == ["Everyone", "low", "high", "low", "high"]


def test_what_has_no_account_is_refused(base):
    new = arsw.counterfactual(base, params=base.params.replace(epsilon=5.0))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), new)
    for given, message in [(base, "Inversion"), (new, "changes epsilon"), (batch, "vmap")]:
        with pytest.raises(arsw.InputError, match=message):
            arsw.incidence(given)
