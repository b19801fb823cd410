"""Above a certain size the solver steers with 32-bit kernels and sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_model import assert_equilibrium

import jaxarsw as arsw
from jaxarsw.numerics.kernels import ladder, sketch
from jaxarsw.numerics.kernels.exponential import quick_decay

pytestmark = pytest.mark.filterwarnings("ignore::jaxarsw.DataNotice")


@pytest.fixture
def large(monkeypatch):
    """A town that is solved as a large city would be, with sketches as coarse as that one's."""
    monkeypatch.setattr(ladder, "SMALL", 100)
    monkeypatch.setattr(sketch, "CLUSTERS", 12)
    return arsw.synthetic_city(503)


def utility(nu, size, city):
    shock = arsw.Shock(jnp.where(city.x > 0, size, 1.0))
    return arsw.counterfactual(arsw.invert(city, arsw.Params(nu=nu)), shock).ratio("utility")


@pytest.mark.parametrize(
    ("changes", "closure"),
    [
        ({}, "open"),
        ({"lambda_": 0, "eta": 0}, "closed"),
        ({"eta": 0.3}, "closed"),  # it tips, and is solved again on stored kernels
        ({"nu": 2.0, "rho": 30.0}, "closed"),  # products too small for 32 bits
    ],
)
def test_the_answer_is_that_of_exact_kernels(large, changes, closure, monkeypatch):
    shock = arsw.Shock(np.where(large.x > 0, 1.1, 1.0))
    base = arsw.invert(large, arsw.Params(**changes))
    assert_equilibrium(base, large.travel_time)
    new = arsw.counterfactual(base, shock, closure)
    assert_equilibrium(new, large.travel_time)
    monkeypatch.undo()
    exact = arsw.counterfactual(base, shock, closure)
    for name in ("residents", "production_spillover_sum", "residential_spillover_sum"):
        np.testing.assert_allclose(getattr(new, name), getattr(exact, name), rtol=1e-7)
    assert bool(new.tipped) == bool(exact.tipped)
    assert bool(new.tipped) or changes != {"eta": 0.3}


def test_too_few_steps_are_refused(large):
    with pytest.raises(arsw.ConvergenceError, match="after 3 steps"):
        arsw.counterfactual(arsw.invert(large), arsw.Shock(1 + (large.x > 0)), max_steps=3)


@pytest.mark.slow
def test_the_gradient_is_exact(large):
    point = np.array([0.1, 1.1])
    slope = jax.jit(jax.grad(lambda at, city: utility(*at, city)))(point, large)
    expected = [
        (utility(*(point + step), large) - utility(*(point - step), large)) / 2e-4
        for step in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(slope, expected, rtol=1e-5)


@pytest.mark.parametrize(("kind", "error"), [(np.float32, 4e-7), (np.float64, 1e-15)])
@given(rate=st.floats(0, 5))
def test_the_quick_exponential_loses_no_more_than_rounding_its_argument(kind, error, rate):
    costs = np.append(0, np.geomspace(1e-6, 1e4, 500)).astype(kind)
    found = np.asarray(_quick(np.append(costs, kind([np.inf, np.nan])), rate))
    exponent = rate * costs.astype(float)
    allowed = error * (1 + exponent) * np.exp(-exponent) + 2 * np.finfo(kind).tiny
    assert np.all(np.abs(found[:-2] - np.exp(-exponent)) <= allowed)
    np.testing.assert_array_equal(found[[0, -2, -1]], [1, 0, np.nan])


_quick = jax.jit(quick_decay)
