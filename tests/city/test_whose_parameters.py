"""Borrowed spillovers never dominate a result, and flows choose nu and their own weight."""

import json
import shlex

import jax
import numpy as np
import pandas as pd
import pytest
from hat_algebra import fitted_flows
from saving import round_trip

import jaxarsw as arsw
from jaxarsw.analysis import scenarios as ranking

pytestmark = pytest.mark.notices("tips|unstable|near tipping", "nu is 0", "Cross-validation over")

AT = np.arange(40)
NONE = arsw.Params(lambda_=0, eta=0)
BOOM = arsw.Shock(productivity=np.where(AT == 4, 1.02, 1))
PARKS = arsw.Shock(amenity=1.001)


def downtown():
    """Zones 5 minutes apart. One has a third of the jobs, and few residents."""
    ones, workers = np.ones(40), np.where(AT == 4, 2000.0, 100)
    residents = np.where(AT == 4, 50.0, 150)
    minutes = 5.0 * np.abs(AT[:, None] - AT) ** 0.5
    return arsw.City(ones, workers, residents, ones, 2 * minutes, [f"z{at}" for at in AT])


def gain_without_spillovers(city, shock, closure="closed", **how):
    new = arsw.counterfactual(arsw.invert(city, NONE), shock, closure, **how)
    return float(new.ratio("population" if closure == "open" else "utility")) - 1


@pytest.mark.parametrize("size", [1e-4, 0.02])
def test_borrowed_spillovers_that_dominate_are_refused_at_any_size_of_shock(size):
    shock = arsw.Shock(productivity=np.where(AT == 4, 1 + size, 1))
    with pytest.raises(
        arsw.InputError, match=r"blocks? z4.*replace\(lambda_=0, eta=0\)"
    ) as refusal:
        arsw.counterfactual(arsw.invert(downtown()), shock)
    assert f"{gain_without_spillovers(downtown(), shock):+.3%}" in str(refusal.value)


def test_stated_spillovers_come_with_their_multiplier(tmp_path):
    new = arsw.counterfactual(arsw.invert(downtown(), arsw.Params()), BOOM)
    plain, told = gain_without_spillovers(downtown(), BOOM), json.loads(json.dumps(new.summary()))
    assert told["without_spillovers"]["utility_ratio"] - 1 == pytest.approx(plain, abs=1e-8)
    assert told["spillover_multiplier"] == pytest.approx((new.ratio("utility") - 1) / plain, 1e-5)
    assert told["spillovers_dominate"] and {*told["parameter_origins"].values()} == {"stated"}
    assert f"utility {plain:+.3%}" in repr(new) and "DOMINATES" in repr(new)
    assert round_trip(new, tmp_path).summary() == new.summary()


def test_only_what_is_still_borrowed_must_be_stated():
    base = arsw.invert(downtown(), arsw.Params.borrowed().replace(lambda_=0.071))
    with pytest.raises(arsw.InputError, match=r"replace\(eta=0\)"):
        arsw.counterfactual(base, BOOM)
    new = arsw.counterfactual(arsw.invert(downtown(), base.params), BOOM)
    assert new.origins == () and new.converged
    assert arsw.stability(base, BOOM).equilibria[0].origins == base.origins


@pytest.mark.parametrize("model", [arsw, arsw.model_2010])
def test_an_ordinary_city_is_not_refused(city, east, model):
    new = model.counterfactual(model.invert(city), arsw.Shock(productivity=east), "open")
    plain = model.counterfactual(model.invert(city, NONE), arsw.Shock(productivity=east), "open")
    assert new.without_spillovers.population_ratio == pytest.approx(plain.ratio("population"), 1e-7)
    assert new.summary()["parameter_origins"]["lambda_"] == "borrowed" and "Berlin" in repr(new)


def test_an_open_city_near_its_limit_is_refused_also_under_vmap(city):
    base = arsw.invert(city)

    def grown(supply):
        new = arsw.counterfactual(base, PARKS, "open", floor_supply_elasticity=supply)
        return new.ratio("population"), new.converged, new.without_spillovers

    # After a uniform shock, the closed form of the multiplier is exact.
    ratio, _, plain = grown(0.5)
    assert plain.size_multiplier == pytest.approx(
        np.log(ratio) / np.log(plain.population_ratio), 1e-4
    )
    with pytest.raises(arsw.InputError, match=r"no stable size.*25\.4 times"):
        grown(0.9)
    ratios, converged, _ = jax.vmap(grown)(np.array([0.5, 0.9]))
    np.testing.assert_allclose(ratios, [ratio, np.nan])
    np.testing.assert_array_equal(converged, [True, False])


@pytest.mark.parametrize("largest_unbatched", [40, 0])
def test_a_ranking_is_not_silent_about_dominance(largest_unbatched, monkeypatch):
    monkeypatch.setitem(vars(ranking), "LARGEST_UNBATCHED", largest_unbatched)
    plans = {"boom": BOOM, "parks": PARKS, "same": arsw.Shock()}
    with pytest.warns(arsw.DataNotice, match="'boom' failed, and is not ranked.*borrowed"):
        ranked = arsw.scenarios(arsw.invert(downtown()), plans)
    table = ranked.to_frame()
    assert ranked.refused == ("boom",)
    assert list(table.index) == ["parks", "same", "boom"] and not table.converged["boom"]
    assert table.without_spillovers["parks"] == pytest.approx(1.001)
    with pytest.warns(arsw.DataNotice, match="'boom' owes its rank"):
        ranked = arsw.scenarios(arsw.invert(downtown(), arsw.Params()), plans)
    assert "SPILLOVERS DOMINATE" in repr(ranked) and ranked["parks"].origins == ()


@pytest.mark.parametrize("more", [(), ("--within-zone", "area")])
def test_chicago_is_refused_until_the_advice_is_followed(data, tmp_path, run, more):
    at = data / "chicago"
    words = ("counterfactual", at / "blocks.csv", at / "minutes.csv", "--out", tmp_path, *more)
    words += ("--new-minutes", at / "minutes_rail.csv")
    status, said = run(line := shlex.join(map(str, words)))
    assert status == 2 and "--set lambda=0 --set eta=0" in said and not any(tmp_path.iterdir())
    assert not run(f"{line} --set lambda=0 --set eta=0")[0]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert f"{summary['utility_ratio'] - 1:+.3%}" in said
    assert pd.read_csv(tmp_path / "blocks.csv").residents_ratio.min() > 0.82


@pytest.fixture(scope="module")
def commuters(city):
    return np.asarray(arsw.invert(city, arsw.Params(nu=0.04)).commuting_flows())


def test_nu_is_fitted_to_those_who_leave_their_zone(city, commuters):
    flows = commuters + 5 * np.diag(np.diag(commuters))
    base = arsw.invert(city.replace(workers=flows.sum(0), residents=flows.sum(1)), flows=flows)
    assert base.params.nu == pytest.approx(0.04, 1e-6) and dict(base.origins)["nu"] == "fitted"
    assert "nu = 0.04" in repr(base)


@pytest.mark.notices("taken from the flows")
def test_fitted_nu_solves_the_poisson_score_and_a_stated_one_is_kept(city, commuters):
    flows = np.random.default_rng(0).poisson(commuters) * 1.0
    nu = float(arsw.invert(city, flows=flows).params.nu)
    minutes, away = np.array(city.travel_time), flows - np.diag(np.diag(flows))
    np.fill_diagonal(minutes, np.inf)
    gap = (fitted_flows(away, minutes, nu) - away) * np.nan_to_num(minutes, posinf=0)
    assert abs(gap.sum()) < 1e-6 * away.sum()
    assert arsw.invert(city, arsw.Params(), flows=flows).params.nu == 0.0987


@pytest.mark.notices("taken from the flows")
@pytest.mark.parametrize("kind", ["nobody leaves", "longer trips are liked"])
def test_flows_that_give_no_decay_are_refused(city, commuters, kind):
    far = (commuters > 0) * np.nan_to_num(np.asarray(city.travel_time), posinf=0)
    flows = np.diag(np.diag(commuters)) if kind == "nobody leaves" else far
    with pytest.raises(arsw.InputError, match=r"State nu, as in Params\(nu="):
        arsw.invert(city, flows=flows)


@pytest.mark.notices("taken from the flows")
def test_survey_weights_get_about_the_weight_of_their_sample(city, commuters):
    rng = np.random.default_rng(0)
    people = rng.poisson(1000 * commuters / commuters.sum() * rng.gamma(1, 1, commuters.shape))
    uneven = np.vectorize(lambda count: rng.lognormal(4, 0.3, count).sum())(people)

    def weight(flows):
        return arsw.invert(city, arsw.Params(nu=0.04), flows=flows).summary()["flow_weight"]

    counted = weight(people)
    assert 0.2 < counted < 0.8
    for scaled in (37.3 * people, 20 * people, people / people.sum()):
        assert weight(scaled) == pytest.approx(counted, abs=1e-3)
    for flows in (uneven, uneven.round()):
        assert weight(flows) == pytest.approx(counted, abs=0.1)


def test_round_numbers_in_a_small_table_are_people():
    flows = np.array([[900, 100, 0], [200, 600, 100], [100, 100, 500]])
    minutes, ones = np.array([[10.0, 30, 40], [30, 10, 25], [40, 25, 10]]), np.ones(3)
    city = arsw.City(ones, flows.sum(0), flows.sum(1), ones, minutes)
    with pytest.warns(arsw.DataNotice, match="over 2,600 commuters"):
        arsw.invert(city, NONE, flows=flows)


@pytest.mark.notices("floor_price")
def test_rhode_island_gets_its_own_nu(data):
    at = data / "rhode_island"
    files = {"blocks": "blocks.csv", "minutes": "minutes.csv.gz", "flows": "flows.csv.gz"}
    seen = arsw.read_observed(**{key: at / name for key, name in files.items()})
    base = arsw.invert(seen.city, seen.params, seen.wages, seen.flows, seen.flow_weight)
    assert base.params.nu == pytest.approx(0.0502, abs=0.005)


def test_borrowed_spillovers_that_cannot_be_weighed_are_refused(city, base, east, monkeypatch):
    monkeypatch.setattr("jaxarsw.city.equilibrium.MAX_STEPS", 1)  # for the solve without spillovers
    with pytest.raises(arsw.ConvergenceError, match=r"borrowed.*State lambda_ and eta"):
        arsw.counterfactual(arsw.invert(city), arsw.Shock(east))
    assert arsw.counterfactual(base, arsw.Shock(east)).without_spillovers is None
