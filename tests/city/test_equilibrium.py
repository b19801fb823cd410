import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_model import assert_equilibrium, damped_residents, outcomes

import jaxarsw as arsw

RATIOS = ("floor_price", "wage", "workers", "residents", "utility", "population")
seeds = st.integers(0, 2**32 - 1)
parameters = st.builds(
    arsw.Params,
    alpha=st.floats(0.6, 0.9),
    beta=st.floats(0.6, 0.8),
    epsilon=st.floats(2, 10),
    nu=st.floats(0.02, 0.2),
    lambda_=st.floats(-0.05, 0.08),
    delta=st.floats(0.05, 0.8),
    eta=st.floats(-0.1, 0.15),
    rho=st.floats(0.05, 0.8),
)


def assert_same_ratios(one, other, order=slice(None)):
    for name in RATIOS:
        ours = np.broadcast_to(one.ratio(name), one.size)[order]
        np.testing.assert_allclose(ours, other.ratio(name), rtol=1e-7, err_msg=name)


@given(parameters)
def test_an_inverted_city_is_an_equilibrium_and_no_shock_returns_it(city, params):
    base = arsw.invert(city, params)
    assert_equilibrium(base, city.travel_time)
    for closure in ("closed", "open"):
        same = arsw.counterfactual(base, arsw.Shock(), closure)
        for name in ("floor_price", "workers", "residents"):
            np.testing.assert_allclose(getattr(same, name), getattr(city, name), rtol=1e-8)


@given(parameters, seeds, st.sampled_from(["closed", "open"]), st.sampled_from([0.0, 0.5]))
def test_markets_clear_after_any_shock(city, params, seed, closure, elasticity):
    random = np.random.default_rng(seed)
    factors = np.exp(random.normal(0, 0.1, (3, city.size)))
    minutes = city.travel_time * random.uniform(0.7, 1.1, city.travel_time.shape)
    base = arsw.invert(city, params)
    new = arsw.counterfactual(
        base, arsw.Shock(*factors, minutes), closure, floor_supply_elasticity=elasticity
    )
    assert_equilibrium(new, minutes)
    supply = base.floor_space * factors[2] * (new.floor_price / base.floor_price) ** elasticity
    np.testing.assert_allclose(new.floor_space, supply, rtol=1e-9)
    assert new.ratio("population" if closure == "closed" else "utility") == pytest.approx(1, 1e-9)


@given(seeds, st.floats(1e-4, 1e6), st.floats(1e-3, 1e3))
def test_labels_and_units_change_no_ratio(city, base, east, seed, currency, people):
    order = np.random.default_rng(seed).permutation(city.size)
    other = arsw.City(
        currency * city.floor_price[order],
        people * city.workers[order],
        people * city.residents[order],
        1e6 * city.area[order],
        city.travel_time[order][:, order],
    )
    assert_same_ratios(
        arsw.counterfactual(base, arsw.Shock(east), "open"),
        arsw.counterfactual(arsw.invert(other), arsw.Shock(east[order]), "open"),
        order,
    )


def test_uniform_shocks_have_closed_forms(base):
    p = base.params
    richer = arsw.counterfactual(base, arsw.Shock(productivity=1.1))
    assert richer.ratio("utility") == pytest.approx(1.1**p.beta, 1e-9)
    nicer = arsw.counterfactual(base, arsw.Shock(amenity=1.1), "open")
    crowding = 1 - p.beta - p.eta + p.beta * (1 - p.alpha - p.lambda_)
    assert nicer.ratio("population") == pytest.approx(1.1 ** (1 / crowding), 1e-8)


def test_the_utility_that_meets_a_population_is_found(base, east):
    closed = arsw.counterfactual(base, arsw.Shock(east), population=1234.0)
    opened = arsw.counterfactual(base, arsw.Shock(east), "open", utility=closed.utility)
    assert opened.residents.sum() == pytest.approx(1234.0, 1e-7)
    with pytest.raises(arsw.InputError, match="closed city takes a population"):
        arsw.counterfactual(base, closure="open", population=1234.0)


def test_flows_income_utility_and_land(city, base):
    p, price = base.params, np.asarray(base.floor_price)
    plain = outcomes(price, base.productivity, base.amenity, base.population, city.travel_time, p)
    np.testing.assert_allclose(base.commuting_flows(), plain.flows, rtol=1e-8)
    np.testing.assert_allclose(base.expected_income * base.residents, plain.flows @ base.wage, 1e-8)
    pull = np.outer(base.amenity / price ** (1 - p.beta), base.wage) ** p.epsilon
    total = np.sum(pull * np.exp(-p.nu * city.travel_time))
    assert base.utility == pytest.approx(math.gamma(1 - 1 / p.epsilon) * total ** (1 / p.epsilon))
    np.testing.assert_allclose(base.density_of_development * city.area**0.25, base.floor_space)
    # Builders break even: the floor price is the unit cost of capital, at 1, and land.
    cost = p.mu**-p.mu * (base.land_price / (1 - p.mu)) ** (1 - p.mu)
    np.testing.assert_allclose(cost, price)


def test_flows_refuse_other_travel_times(city, base):
    with pytest.raises(arsw.InputError, match="not the travel times"):
        base.commuting_flows(city.travel_time * 2)


def test_solving_from_fundamentals_alone_finds_the_city(city):
    params = arsw.Params(lambda_=0.03, eta=0.03)
    base = arsw.invert(city, params)
    for target in ({"population": base.population}, {"utility": base.utility}):
        solved = arsw.solve(base.fundamentals(), params, **target)
        np.testing.assert_allclose(solved.residents, city.residents, rtol=1e-8)
        np.testing.assert_allclose(solved.workers, city.workers, rtol=1e-8)


def test_a_block_can_be_emptied(city, base):
    kept = np.arange(city.size) > 2
    for shock in (arsw.Shock(productivity=kept, amenity=kept), arsw.Shock(floor_space=kept)):
        new = arsw.counterfactual(base, shock)
        assert not np.any(new.workers[~kept] + new.residents[~kept])
        assert new.residents.sum() == pytest.approx(base.population)
        assert np.isfinite(new.to_frame().filter(regex="^(?!.*_ratio)")).all(axis=None)


def test_islands_are_solved_apart(city):
    island = np.arange(city.size) % 4 == 0
    minutes = np.where(island[:, None] == island, city.travel_time, np.inf)
    with pytest.warns(arsw.DataNotice, match="between 2 parts"):
        base = arsw.invert(city.replace(travel_time=minutes))
    assert base.workers[island].sum() == pytest.approx(city.residents[island].sum())
    assert_equilibrium(base, minutes)


@pytest.mark.parametrize(("seed", "factor"), [(0, 1.1), (1, 1.5), (2, 0.7), (3, 1.3)])
@pytest.mark.notices("tips: spillovers")
def test_a_tipping_city_goes_where_damped_iteration_goes(seed, factor):
    compact = arsw.synthetic_city(40, seed)
    km = np.hypot(compact.x[:, None] - compact.x, compact.y[:, None] - compact.y) / 1000
    base = arsw.invert(compact.replace(travel_time=np.minimum(80 * km, 20 + 15 * km)))
    shock = np.where(compact.x > 0, factor, 1.0)
    new = arsw.counterfactual(base, arsw.Shock(shock))
    assert np.nanmin(new.ratio("residents")) < 0.05, "this city does not tip"
    np.testing.assert_allclose(new.residents, damped_residents(base, shock), rtol=1e-6)


def test_a_failure_raises_with_the_residual_and_the_blocks(city, base, east):
    with pytest.raises(arsw.ConvergenceError, match=r"residual is \d.*worst blocks are B\d"):
        arsw.counterfactual(base, arsw.Shock(east), max_steps=3)
    with pytest.raises(arsw.ConvergenceError, match=r"residual is \d.*worst blocks are B\d"):
        arsw.invert(city, max_steps=1)


def test_jobs_that_too_few_can_reach_are_named(city):
    busiest = int(np.argmax(city.workers))
    minutes = np.array(city.travel_time)
    minutes[np.arange(city.size) != busiest, busiest] = np.inf
    assert city.workers[busiest] > city.residents[busiest]
    with pytest.raises((arsw.ConvergenceError, arsw.InputError), match=city.ids[busiest]):
        arsw.invert(city.replace(travel_time=minutes))


def test_an_open_city_with_increasing_returns_has_no_answer(city):
    base = arsw.invert(city, arsw.Params(eta=0.4, lambda_=0.2, rho=0.0, delta=0.0))
    with pytest.raises(arsw.ConvergenceError, match="no stable size"):
        arsw.counterfactual(base, arsw.Shock(1.1), "open")


def test_a_second_call_compiles_nothing(city, base, east, caplog):
    arsw.counterfactual(base, arsw.Shock(east))
    with jax.log_compiles():
        other = arsw.invert(city, arsw.Params(nu=0.08, eta=0), tolerance=1e-9)
        arsw.counterfactual(other, arsw.Shock(1 / east), "open")
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_results_print_and_tabulate(city, base, east):
    new = arsw.counterfactual(base, arsw.Shock(east))
    assert f"{float(new.ratio('utility')) - 1:+.3%}" in repr(new)
    assert tuple(new.to_frame().index) == city.ids
    assert new.summary()["utility_ratio"] == pytest.approx(new.utility / base.utility)
