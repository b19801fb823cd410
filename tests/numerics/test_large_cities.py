"""Above a certain size the solver steers with 32-bit kernels and sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_model import assert_equilibrium

import jaxarsw as arsw
from jaxarsw.numerics.kernels.ladder import SMALL


@pytest.fixture(scope="module")
def large():
    return arsw.synthetic_city(SMALL + 3)


def utility(nu, size, city):
    shock = arsw.Shock(jnp.where(city.x > 0, size, 1.0))
    return arsw.counterfactual(arsw.invert(city, arsw.Params(nu=nu)), shock).ratio("utility")


def test_markets_clear_to_the_full_tolerance(large):
    base = arsw.invert(large)
    assert_equilibrium(base, large.travel_time)
    new = arsw.counterfactual(base, arsw.Shock(jnp.where(large.x > 0, 1.1, 1.0)), "open")
    assert_equilibrium(new, large.travel_time)


def test_the_gradient_is_exact_and_stores_only_three_32_bit_kernels(large):
    point = np.array([0.1, 1.1])
    compiled = jax.jit(jax.grad(lambda at, city: utility(*at, city))).lower(point, large).compile()
    expected = [
        (utility(*(point + step), large) - utility(*(point - step), large)) / 2e-4
        for step in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(compiled(point, large), expected, rtol=1e-5)
    # The kernels come to 1.5 matrices. At this size, vectors and sketches add over half of one.
    assert compiled.memory_analysis().temp_size_in_bytes < 2.4 * large.travel_time.nbytes
