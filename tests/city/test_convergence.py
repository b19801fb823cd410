"""Solves far from Berlin's parameters and geography."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from varied_cities import slow_residents, solved, varied_case

import jaxarsw as arsw
from jaxarsw import model_2010
from jaxarsw.numerics.anderson import Anderson
from jaxarsw.numerics.roots import find_root

pytestmark = pytest.mark.notices("tips: spillovers|unstable equilibrium")
SIZE = 40


def equal_zones():
    at, ones = np.arange(SIZE), np.ones(SIZE)
    return arsw.City(ones, 100 * ones, 100 * ones, ones, 2.0 * np.abs(at[:, None] - at))


def test_equal_zones_without_spillovers():
    base = arsw.invert(equal_zones(), arsw.Params(lambda_=0, eta=0))
    new = arsw.counterfactual(base, arsw.Shock(floor_space=np.where(np.arange(SIZE) < 5, 1.01, 1)))
    assert new.ratio("utility") == pytest.approx(1.0004969553, abs=1e-10)
    assert new.steps < 200


def test_any_city_ends_where_slow_iteration_does():
    cases = [varied_case(seed, SIZE) for seed in range(80)]
    bases = [arsw.invert(case.city, case.params) for case in cases]
    ends = slow_residents(cases, bases, most=8_000)
    settled = np.isfinite(ends).all(axis=1)
    assert settled.sum() >= 70
    for seed in np.flatnonzero(settled):
        new = solved(cases[seed], bases[seed])
        np.testing.assert_allclose(new.residents, ends[seed], rtol=1e-5, err_msg=f"seed {seed}")


def test_blocks_that_nearly_feed_on_themselves_cost_few_steps():
    """Damped steps take 37 here, even with acceleration."""
    ones, at = np.ones(SIZE), np.arange(SIZE)
    workers = 100 * np.geomspace(0.3, 3, SIZE)
    residents = workers.mean() * ones
    city = arsw.City(ones, workers, residents, ones, 8.0 * np.abs(at[:, None] - at))
    base = arsw.invert(city, arsw.Params(nu=0.01, eta=0.13))
    new = arsw.counterfactual(base, arsw.Shock(amenity=1 + 0.01 * np.sin(at)))
    assert new.steps <= 25 and not new.tipped


def test_the_2010_model_settles_in_any_closed_city_with_weak_spillovers():
    cases = [varied_case(seed, SIZE) for seed in range(60)]
    for case in (case for case in cases if case.strength != "strong"):
        base = model_2010.invert(case.city, case.params.replace(eta=0.0))
        new = model_2010.counterfactual(base, case.shock, floor_supply_elasticity=case.supply / 2)
        # The solver divides this gap by the elasticity of population to rent, up to thousands.
        assert new.ratio("population") == pytest.approx(1, abs=1e-6)


def test_a_closed_2010_city_settles_where_an_open_one_would_explode():
    base = model_2010.invert(
        equal_zones(), arsw.Params(0.9, 0.8, epsilon=1.3, lambda_=0.23, delta=0.05)
    )
    new = model_2010.counterfactual(base, arsw.Shock(1.1), floor_supply_elasticity=4.0)
    # Prices rise until floor space, at an elasticity of 4, matches the wage bill.
    wage = 1.1 ** (1 / (0.9 + 0.1 / 5))
    np.testing.assert_allclose(new.ratio("wage"), wage, rtol=1e-7)


@jax.jit
def root_of(matrix, damping):
    def drift(point, _):
        return matrix @ jnp.tanh(point - jnp.linspace(0.1, 1, len(point))), None

    return find_root(
        drift, [], jnp.zeros(len(matrix)), Anderson(damping), 1e-10, jnp.asarray(10**5)
    )


def test_a_step_that_is_far_too_long_is_shortened():
    root = root_of(-jnp.diag(jnp.linspace(1, 30, 60)), 1.0)
    assert root.converged
    np.testing.assert_allclose(root.point, np.linspace(0.1, 1, 60), atol=1e-9)


def test_a_cycle_is_refused_long_before_the_steps_run_out():
    def circle(point, _):
        x, y = point
        pull = 1 - x**2 - y**2
        return jnp.stack([pull * x - y, pull * y + x]), None

    root = find_root(circle, [], jnp.array([0.5, 0]), Anderson(0.1), 1e-10, jnp.asarray(10**5))
    assert not root.converged and root.steps < 20_000


@pytest.mark.parametrize(
    ("params", "limits", "advice", "never"),
    [
        (arsw.Params(lambda_=0, eta=0), {"max_steps": 2}, "raise max_steps", "lambda_"),
        (arsw.Params(lambda_=0, eta=0.05), {"max_steps": 2}, "lower eta", "lambda_"),
        (arsw.Params(lambda_=0, eta=0), {"tolerance": 1e-18}, "raise the tolerance", "max_steps"),
    ],
)
def test_advice_fits_the_failure(params, limits, advice, never):
    shock = arsw.Shock(np.linspace(1, 1.3, SIZE))
    with pytest.raises(arsw.ConvergenceError, match=advice) as failure:
        arsw.counterfactual(arsw.invert(equal_zones(), params), shock, **limits)
    assert never not in str(failure.value)


def test_an_open_city_with_no_stable_size_is_refused_at_once():
    base = arsw.invert(equal_zones(), arsw.Params(eta=0.4))
    with pytest.raises(arsw.ConvergenceError, match=r"after 100 steps.*no stable size"):
        arsw.counterfactual(base, arsw.Shock(1.01), "open")
