"""The 2010 model, checked against its equations from the full matrix of flows."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_2010 import slow_equilibrium
from plain_model import spillovers
from scipy.special import gamma

import jaxarsw as arsw
from jaxarsw import model_2010 as model
from jaxarsw.cli.main import main
from jaxarsw.defaults import FREE_2010
from jaxarsw.io.blocks.shock import read_factors
from jaxarsw.model_2010.identification import curvatures, flat_names, require_shares_identified

TRUE = arsw.Params(nu=0.07, epsilon=5.0, lambda_=0.05, delta=0.25)


def assert_clears(result, minutes):
    """Returns the blocks where residents could live, but firms outbid them."""
    r = SimpleNamespace(**{name: column.to_numpy() for name, column in result.to_frame().items()})
    p, minutes, firms = result.params, np.asarray(minutes), r.workers > 0
    pull = (r.wage / np.exp(p.kappa * minutes)) ** p.epsilon
    access = pull.sum(axis=1)
    flows = r.residents[:, None] * pull / np.where(access > 0, access, 1)[:, None]
    income = gamma(1 - 1 / p.epsilon) * access ** (1 / p.epsilon)
    wage, price = np.where(firms, r.wage, 1), np.where(r.floor_price > 0, r.floor_price, 1)
    effective = income @ flows / wage
    productivity = np.where(firms, r.productivity, 1)
    offices = effective * (wage / (p.alpha * productivity)) ** (1 / (1 - p.alpha))
    firms_bid = (1 - p.alpha) * (productivity * (p.alpha / wage) ** p.alpha) ** (1 / (1 - p.alpha))
    rent = price / np.where(r.productivity > 0, r.wedge, 1)
    utility = (
        p.beta**p.beta * (1 - p.beta) ** (1 - p.beta) * income * r.amenity / rent ** (1 - p.beta)
    )
    utility *= r.floor_space > 0
    assert np.all(r.residents >= 0)
    assert np.all(utility <= result.utility * (1 + 1e-8))
    nearby = spillovers(minutes, p.delta, effective, r.area, p.own_block)
    for ours, theirs in [
        (result.utility, utility[r.residents > 0]),
        (r.floor_price[firms], firms_bid[firms]),
        (r.workers, flows.sum(axis=0)),
        (r.effective_workers, effective),
        (r.expected_income, income),
        (r.floor_space * (r.floor_price > 0), offices + (1 - p.beta) * income * r.residents / rent),
        (r.commercial_share * r.floor_space, offices),
        (r.land_services * r.area, r.floor_space),
        (r.productivity, r.production_fundamentals * (r.floor_space > 0) * nearby**p.lambda_),
        (result.population, flows.sum()),
        (result.commuting_flows(minutes), flows),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    return (utility > 0) & (r.residents == 0)


def seen(result, city):
    names = ("floor_price", "workers", "residents", "wedge")
    return city.replace(**{name: getattr(result, name) for name in names})


@pytest.fixture(scope="module")
def old(city):
    return model.invert(city, TRUE)


@pytest.fixture(scope="module")
def boom(city):
    """A factor large enough for firms to take the whole of three mixed blocks."""
    return np.where(
        np.isin(range(city.size), np.argsort(city.workers * city.residents)[-3:]), 2.5, 1
    )


@pytest.mark.parametrize("target", [{"population": 1000.0}, {"utility": 0.4}])
def test_a_simulated_city_clears_and_gives_its_fundamentals_back(city, target):
    a, b, space = np.exp(0.1 * np.random.default_rng(0).normal(size=(3, city.size)))
    a, b = a * (city.workers > 0), b * (city.residents > 0)
    wedge = np.linspace(0.8, 1.5, city.size)
    given = arsw.Fundamentals(a, b, space, city.area, city.travel_time, wedge=wedge)
    truth = model.solve(given, TRUE, **target)
    assert_clears(truth, city.travel_time)
    ((name, value),) = target.items()
    assert getattr(truth, name) == pytest.approx(value, rel=1e-9)
    base = model.invert(seen(truth, city), TRUE)
    assert_clears(base, city.travel_time)
    for found, true, known in [
        (base.production_fundamentals, a, truth.workers),
        (base.amenity, b, truth.residents),
        (base.floor_space, space, truth.floor_price),
    ]:
        ratio = found[known > 0] / true[known > 0]
        assert len(ratio) > 15
        np.testing.assert_allclose(ratio, ratio[0], rtol=1e-7)


@pytest.mark.parametrize("closure", ["open", "closed"])
def test_no_shock_returns_the_data(old, city, closure):
    same = model.counterfactual(old, closure=closure).to_frame()
    np.testing.assert_allclose(same[old.to_frame().columns], old.to_frame(), rtol=1e-8)
    np.testing.assert_allclose(same[city.to_frame().columns], city.to_frame(), rtol=1e-8)


@pytest.mark.parametrize("closure", ["open", "closed"])
def test_firms_take_whole_blocks_and_residents_return(old, city, boom, closure):
    new = model.counterfactual(old, arsw.Shock(boom), closure)
    outbid = assert_clears(new, city.travel_time)
    assert outbid[boom > 1].all()
    assert np.all(new.commercial_share[outbid] == 1)
    assert new.ratio("utility" if closure == "open" else "population") == pytest.approx(1, 1e-9)
    back = model.counterfactual(new, arsw.Shock(1 / boom, travel_time=city.travel_time), closure)
    np.testing.assert_allclose(back.residents, city.residents, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_rough_shocks_clear_with_blocks_cut_off_and_emptied(old, city, seed):
    rng = np.random.default_rng(seed)
    a, b, space = np.exp(0.3 * rng.normal(size=(3, city.size))) * (rng.random((3, city.size)) > 0.1)
    minutes = np.array(city.travel_time) * rng.uniform(0.5, 3)
    cut = np.flatnonzero((city.workers * a == 0) & (city.residents * b * space > 0))[0]
    minutes[cut, np.arange(city.size) != cut] = np.inf
    shock = arsw.Shock(a, b, space, minutes, wedge=rng.uniform(0.7, 1.5, city.size))
    elasticity = rng.uniform(0, 0.5, city.size)
    closure = ("open", "closed")[seed % 2]
    new = model.counterfactual(old, shock, closure, floor_supply_elasticity=elasticity)
    assert_clears(new, minutes)
    assert new.residents[cut] == new.floor_price[cut] == 0
    used, supply = new.floor_price > 0, space * new.ratio("floor_price") ** elasticity
    np.testing.assert_allclose(new.floor_space[used], (old.floor_space * supply)[used], rtol=1e-9)


@pytest.mark.parametrize("closure", ["closed", "open"])
def test_a_plain_iteration_finds_the_same_equilibrium(old, boom, closure):
    plain = slow_equilibrium(old, boom, closure)
    new = model.counterfactual(old, arsw.Shock(productivity=boom), closure)
    assert np.any((plain["residents"] < 1e-6) & (old.residents > 0))  # firms outbid residents
    for name, expected in plain.items():
        np.testing.assert_allclose(getattr(new, name), expected, 1e-6, 1e-6, err_msg=name)


def test_utility_answers_population_as_the_closed_form_says(old):
    new = model.counterfactual(old, population=1.5 * old.population)
    returns = TRUE.beta * (TRUE.alpha + TRUE.lambda_) - 1
    assert new.ratio("utility") == pytest.approx(1.5**returns, rel=1e-9)


def test_batched_gradients_match_finite_differences(city, boom):
    def outcome(at, city):
        params = TRUE.replace(nu=at[0], epsilon=at[1], lambda_=at[2], beta=at[3])
        base = model.invert(city, params, tolerance=1e-12)
        new = model.counterfactual(base, arsw.Shock(boom ** at[4]), tolerance=1e-12)
        return new.ratio("utility") + (jnp.std(new.workers) + jnp.std(new.residents)) / 100

    at, steps = np.array([0.07, 5.0, 0.05, 0.75, 1.0]), 1e-6 * np.eye(5)
    points = np.vstack([at, at * [1, 0.1, 1, 1, 1], at + steps, at - steps])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome), (0, None)))(points, city)
    np.testing.assert_allclose(slopes[0], (values[2:7] - values[7:]) / 2e-6, rtol=1e-5)
    assert np.isnan(values[1])


@pytest.mark.slow
def test_the_search_recovers_known_parameters_from_the_command_line(old, city, tmp_path):
    east = np.asarray(city.x > 0)
    walled = np.array(city.travel_time) + 25 * (east[:, None] != east)
    after = seen(model.counterfactual(old, arsw.Shock(1.1, travel_time=walled), "open"), city)
    files = []
    for name, each, minutes, order in [("a", city, city.travel_time, 1), ("b", after, walled, -1)]:
        files += [str(tmp_path / f"{name}_{kind}.csv") for kind in ("blocks", "minutes")]
        each.to_frame()[::order].to_csv(files[-2])
        pd.DataFrame(np.asarray(minutes), city.index, city.index).to_csv(files[-1])

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["model-2010", *words, "--out", str(tmp_path / words[0])])
        assert stop.value.code == 0
        return json.loads((tmp_path / words[0] / "summary.json").read_text())

    fit = run("estimate", *files)
    assert fit["objective"] < 1e-12
    assert fit["parameters"] == pytest.approx(TRUE.replace(eta=0).to_dict(), rel=1e-4)
    assert run("invert", *files[:2])["utility"] == 1
    new = run("counterfactual", *files[:2], "--new-minutes", files[3], "--closure", "open")
    expected = model.counterfactual(model.invert(city), arsw.Shock(travel_time=walled), "open")
    assert new["population_ratio"] == pytest.approx(float(expected.ratio("population")), rel=1e-8)


@pytest.mark.slow
def test_parameters_that_nothing_identifies_are_not_printed(old, city, tmp_path):
    with pytest.warns(arsw.DataNotice, match="do not identify nu, epsilon, lambda_, delta"):
        fit = model.estimate(city, seen(old, city))
    assert repr(fit).count("not identified") == len(fit.summary()["unidentified"]) == 4
    fit.save(tmp_path / "fit.zip")
    with pytest.raises(arsw.InputError, match="nu is not identified"):
        model.invert(city, arsw.load(tmp_path / "fit.zip").params)


@pytest.mark.slow
def test_alpha_and_beta_are_recovered_or_refused(city):
    truth, free = TRUE.replace(alpha=0.7, beta=0.65), (*FREE_2010, "alpha", "beta")
    base, east = model.invert(city, truth), np.asarray(city.x > 0)
    walled = np.array(city.travel_time) + 25 * (east[:, None] != east)

    def search(noise, minutes=walled, **how):
        draws = np.exp(noise * np.random.default_rng(0).normal(size=(3, city.size)))
        new = model.counterfactual(base, arsw.Shock(*draws, travel_time=minutes))
        return model.estimate(city, seen(new, city).replace(travel_time=minutes), free=free, **how)

    assert search(0).params.to_dict() == pytest.approx(truth.replace(eta=0).to_dict(), rel=1e-5)
    for arguments, how, message in [
        ((0.003,), {}, "pull 1 - beta down"),
        ((0.02,), {}, "do not identify the floor shares"),
        ((0, np.array(city.travel_time)), {}, "flat in"),
        ((0,), {"bounds": {"alpha": (0.75, 1)}}, "alpha ran to a bound"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            search(*arguments, **how)


def test_the_pull_on_a_share_is_the_gap_between_a_regression_and_its_reverse():
    """An amenity changes by 1 - beta times the change in price, less the change in income."""
    income, amenity, other = np.random.default_rng(0).normal(size=(3, 1000))

    def judge(noise):
        price = (income + noise * amenity) / 0.25
        share = price @ income / (price @ price)
        curvature = curvatures(np.c_[-price, 0 * other], ["beta", "delta"])
        objective = np.sum((share * price - income) ** 2)
        assert flat_names(curvature, objective)[-1] == "delta"
        direct_over_reverse = share * (price @ income) / (income @ income)
        return ({"beta": 1 - share}, curvature, objective, ()), 1 - direct_over_reverse

    require_shares_identified(*judge(0.1)[0])
    for arguments, pull in map(judge, (0.5, 1.5)):
        with pytest.raises(arsw.InputError, match=f"pull 1 - beta down by about {pull:.0%}"):
            require_shares_identified(*arguments)


@pytest.mark.notices("are unreachable", "workers are rescaled")
def test_the_german_counties_clear(data):
    city = arsw.read_city(data / "germany/blocks.csv", data / "germany/minutes.csv")
    east = read_factors(data / "germany/east_productivity.csv", city.ids)["productivity"]
    base = model.invert(city)
    assert_clears(base, city.travel_time)
    for closure in ("open", "closed"):
        assert_clears(model.counterfactual(base, arsw.Shock(east), closure), city.travel_time)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda old: model.invert(old.city, arsw.Params(nontraded_work=0.1)), "no non-traded"),
        (lambda old: arsw.counterfactual(old), "starts from a result"),
        (lambda old: model.counterfactual(old.city), "its own result"),
        (lambda old: model.counterfactual(old, arsw.Shock(0.0)), "would be empty"),
        (lambda old: model.counterfactual(old, utility=2.0), "closed city takes a population"),
        (lambda old: model.estimate(old.city, old.city, free=["eta"]), "not 'eta'"),
        (lambda old: model.estimate(old.city, old.city.replace(ids=range(100, 140))), "too few"),
    ],
)
def test_what_cannot_be_meant_is_refused(old, make, message):
    with pytest.raises(arsw.InputError, match=message):
        make(old)


def test_a_chosen_eta_is_noticed_and_a_failure_raises(old, boom):
    with pytest.warns(arsw.DataNotice, match="no residential spillovers"):
        assert model.invert(old.city, TRUE.replace(eta=0.2)).params.eta == 0
    with pytest.raises(arsw.ConvergenceError, match="worst blocks"):
        model.counterfactual(old, arsw.Shock(boom), max_steps=2)


def test_results_are_drawn_and_the_search_says_why_it_has_no_standard_errors(old):
    assert "Productivity" in [axes.get_title() for axes in old.plot().axes]
    changes = pd.DataFrame({"amenity": [0.1, -0.1, np.nan], "land_services": [0.2, 0.0, -0.2]})
    fit = model.LeastChange(TRUE, ("nu",), (), 0.04, changes, 3)
    assert [sum(bar.get_height() for bar in axes.patches) for axes in fit.plot().axes] == [2, 3]
    assert np.isnan(fit.standard_errors["nu"])
    assert "No standard errors" in repr(fit)
