"""Elastic floor supply, the wedge and non-traded goods, checked from the full matrix of flows."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_model import spillovers
from scipy.special import gamma

import jaxarsw as arsw
from jaxarsw.city.equations import returns_to_population
from jaxarsw.io.blocks.shock import read_factors

pytestmark = pytest.mark.notices("pairs are unreachable", "workers are rescaled")

MIXED = arsw.Params(nontraded_work=0.1, nontraded_home=0.15, eta=0.05)
SHARES = [(0.0, 0.0), (0.2, 0.0), (0.0, 0.15), (0.1, 0.15)]


def assert_clears(result, minutes):
    r = SimpleNamespace(**{name: column.to_numpy() for name, column in result.to_frame().items()})
    p, minutes, firms = result.params, np.asarray(minutes), r.production_fundamentals > 0
    work, home = p.nontraded_work or 0, p.nontraded_home or 0
    price = np.where(r.floor_price > 0, r.floor_price, 1)
    rent = price / np.where(firms, r.wedge, 1)
    living = rent ** (1 - p.beta) * np.where(r.wage > 0, r.wage, 1) ** home
    pull = np.outer(r.amenity / living, r.wage ** (1 - work)) ** p.epsilon * np.exp(-p.nu * minutes)
    flows = float(result.population) * pull / pull.sum()
    workers, residents, earned = flows.sum(axis=0), flows.sum(axis=1), flows @ r.wage
    traded = workers - work * workers - home * earned / np.where(r.wage > 0, r.wage, 1)
    offices = traded * ((1 - p.alpha) * r.productivity / price) ** (1 / p.alpha)
    offered = p.alpha * (r.productivity * ((1 - p.alpha) / price) ** (1 - p.alpha)) ** (1 / p.alpha)
    active = traded > 1e-7 * workers
    assert np.all(traded >= -1e-7 * workers)
    assert np.all(offered <= r.wage * (1 + 1e-8))
    jobs = spillovers(minutes, p.delta, workers, r.area, p.own_block)
    homes = spillovers(minutes, p.rho, residents, r.area, p.own_block)
    for ours, theirs in [
        (r.wage[active], offered[active]),
        (r.workers, workers),
        (r.residents, residents),
        (r.traded_workers + workers, traded + workers),
        (r.residential_floor_price[residents > 0], rent[residents > 0]),
        (r.floor_space, offices + (1 - p.beta) * earned / rent),
        ((1 + r.commercial_share) * r.floor_space, r.floor_space + offices),
        (r.productivity, r.production_fundamentals * jobs**p.lambda_),
        (r.amenity, r.residential_fundamentals * homes**p.eta),
        (result.utility, gamma(1 - 1 / p.epsilon) * pull.sum() ** (1 / p.epsilon)),
        (result.commuting_flows(minutes), flows),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    return active


def seen(result, city):
    return city.replace(
        floor_price=result.floor_price,
        workers=result.workers,
        residents=result.residents,
        wedge=result.wedge,
    )


@pytest.fixture(scope="module")
def given(city):
    """Fundamentals with a wedge, and with firms wherever there are homes."""
    a, b, space = np.exp(0.05 * np.random.default_rng(0).normal(size=(3, city.size)))
    homes, wedge = city.residents > 0, np.linspace(1, 1.5, city.size)
    used = homes | (city.workers > 0)
    return arsw.Fundamentals(
        a * used, b * homes, space * used, city.area, city.travel_time, wedge=wedge
    )


@pytest.fixture(scope="module")
def mixed(given, city):
    return arsw.invert(seen(arsw.solve(given, MIXED, population=1000), city), MIXED)


@pytest.mark.parametrize(("work", "home"), SHARES)
def test_a_simulated_city_clears_and_gives_its_fundamentals_back(given, city, east, work, home):
    params = MIXED.replace(nontraded_work=work, nontraded_home=home)
    truth = arsw.solve(given, params, population=1000)
    assert assert_clears(truth, city.travel_time).sum() == city.size - 1
    base = arsw.invert(seen(truth, city), params)
    assert_clears(base, city.travel_time)
    for name in ("production_fundamentals", "residential_fundamentals", "floor_space"):
        ratio = (base.to_frame()[name] / np.asarray(getattr(given, name))).dropna()
        np.testing.assert_allclose(ratio, ratio.iloc[0], rtol=1e-7)
    same = arsw.counterfactual(base)
    np.testing.assert_allclose(same.to_frame()[base.to_frame().columns], base.to_frame(), 1e-8)
    for closure in ("closed", "open"):
        new = arsw.counterfactual(base, arsw.Shock(east, wedge=1 / east), closure)
        assert_clears(new, city.travel_time)


def test_zero_shares_give_the_main_model(city, base, east):
    zero = arsw.invert(city, arsw.Params(nontraded_work=0, nontraded_home=0))
    new = [arsw.counterfactual(start, arsw.Shock(east)).to_frame() for start in (zero, base)]
    np.testing.assert_allclose(*new, rtol=1e-8)


def test_a_wedge_in_the_data_changes_amenities_in_mixed_blocks_alone(city, base):
    regulated = arsw.invert(city.replace(wedge=2.0))
    assert_clears(regulated, city.travel_time)
    change = np.log(regulated.amenity / base.amenity) + 0.25 * np.log(2) * (city.workers > 0)
    assert np.ptp(change[city.residents > 0]) < 1e-9


def test_a_stricter_wedge_moves_floor_space_from_firms_to_residents(city, base):
    block = int(np.argmax(city.workers * city.residents))
    new = arsw.counterfactual(base, arsw.Shock(wedge=1 + 0.2 * (np.arange(city.size) == block)))
    assert_clears(new, city.travel_time)
    assert new.ratio("floor_price")[block] > 1 > new.ratio("residential_floor_price")[block]
    assert new.ratio("commercial_share")[block] < 1


def test_traded_firms_leave_where_residents_outbid_them(mixed, city):
    homes = np.flatnonzero(mixed.residents)[:2]
    factors = np.ones(city.size)
    factors[homes] = 0.3, 0.0
    new = arsw.counterfactual(mixed, arsw.Shock(factors))
    assert not assert_clears(new, city.travel_time)[homes].any()
    assert np.all(new.workers[homes] > 0)
    assert arsw.counterfactual(new, arsw.Shock(travel_time=city.travel_time)).steps == 0


def test_elastic_supply_follows_the_price_block_by_block(city, base, east):
    elasticity = np.linspace(0, 0.2, city.size)
    shock = arsw.Shock(east, floor_space=1.1)
    new = arsw.counterfactual(base, shock, floor_supply_elasticity=elasticity)
    assert_clears(new, city.travel_time)
    expected = 1.1 * base.floor_space * new.ratio("floor_price") ** elasticity
    np.testing.assert_allclose(new.floor_space, expected, rtol=1e-9)


def test_utility_answers_population_as_the_closed_form_says(mixed):
    new = arsw.counterfactual(mixed, population=1.1 * mixed.population, floor_supply_elasticity=0.3)
    assert new.ratio("utility") == pytest.approx(1.1 ** returns_to_population(MIXED, 0.3), 1e-9)


def test_the_german_counties_take_each_variant_or_say_why_not(data):
    city = arsw.read_city(data / "germany/blocks.csv", data / "germany/minutes.csv")
    east = read_factors(data / "germany/east_productivity.csv", city.ids)["productivity"]
    both = (arsw.invert(city, method=method).amenity for method in ("sequential", "simultaneous"))
    np.testing.assert_allclose(*both, rtol=1e-7)
    base = arsw.invert(city.replace(wedge=1.2), MIXED)
    new = arsw.counterfactual(base, arsw.Shock(east, wedge=1 / east), floor_supply_elasticity=0.2)
    assert_clears(new, city.travel_time)
    with pytest.raises(arsw.InputError, match="traded employment would be negative"):
        arsw.invert(city, arsw.Params(nontraded_home=0.6))


def test_simultaneous_inversion_agrees_with_the_sequential_one(mixed, base):
    for expected in (mixed, base):
        found = arsw.invert(expected.city, expected.params, method="simultaneous")
        np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-8)
        assert found.utility == pytest.approx(float(expected.utility), 1e-8)

    def spread(nu, method):
        return jnp.std(arsw.invert(base.city, arsw.Params(nu=nu), method=method).amenity)

    expected = (spread(0.1 + 1e-5, "sequential") - spread(0.1 - 1e-5, "sequential")) / 2e-5
    slopes = jax.vmap(jax.grad(spread), (0, None))(jnp.array([0.1]), "simultaneous")
    assert slopes[0] == pytest.approx(float(expected), 1e-5)


def test_batched_gradients_match_finite_differences(mixed, east):
    corner = np.where(np.arange(mixed.size) == np.flatnonzero(mixed.residents)[0], 0.3, east)

    def outcome(at, city):
        params = MIXED.replace(nontraded_work=at[0], nontraded_home=at[1])
        base = arsw.invert(city.replace(wedge=at[2] * city.wedge), params, tolerance=1e-12)
        shock = arsw.Shock(corner, wedge=east ** at[3])
        new = arsw.counterfactual(base, shock, floor_supply_elasticity=at[4], tolerance=1e-12)
        return new.ratio("utility") + jnp.std(new.workers) / 10

    at = np.array([0.1, 0.15, 1.1, 0.5, 0.1])
    too_much = at + np.array([0, 0.5, 0, 0, 0])
    points = np.vstack([at, too_much, at + 1e-5 * np.eye(5), at - 1e-5 * np.eye(5)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome), (0, None)))(points, mixed.city)
    np.testing.assert_allclose(slopes[0], (values[2:7] - values[7:]) / 2e-5, rtol=1e-5)
    assert np.isnan(values[1])


def test_negative_traded_employment_is_refused(city):
    bare = city.ids[np.flatnonzero((city.workers == 0) & (city.residents > 0))[0]]
    with pytest.raises(arsw.InputError, match=f"{bare}.*traded employment would be negative"):
        arsw.invert(city, MIXED.replace(nontraded_home=1e-6))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda city: arsw.Params(nontraded_work=0.4, nontraded_home=0.4), "part of beta"),
        (lambda city: arsw.Params(nontraded_home=-0.1), "nontraded_home is -0.1"),
        (lambda city: city.replace(wedge=0), "wedge is zero"),
        (lambda city: arsw.Shock(wedge=0), "wedge is zero"),
        (lambda city: arsw.Targets(city.replace(wedge=2), 0.5), "main model"),
        (lambda city: arsw.estimate([], arsw.Targets(city, 0.5), MIXED), "main model"),
    ],
)
def test_what_cannot_be_meant_is_refused(city, make, message):
    with pytest.raises(arsw.InputError, match=message):
        make(city)
