import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxarsw as arsw
from jaxarsw.numerics.derivatives.linear import solve_linear


def outcome(inputs):
    """A number that depends on everything."""
    params, city, shock = inputs
    base = arsw.invert(city, params, tolerance=1e-13)
    new = arsw.counterfactual(base, shock, tolerance=1e-13)
    spread = jnp.std(new.floor_price) + jnp.std(new.residents) / 100 + base.productivity.mean()
    return new.ratio("utility") + spread + new.land_price.mean() / 1e4


@pytest.fixture(scope="module")
def inputs(city, east):
    shock = arsw.Shock(east, 1 / east, np.full(city.size, 1.05), 0.9 * city.travel_time)
    return jax.tree.map(jnp.asarray, (arsw.Params(eta=0.08), city, shock))


def proportional_direction(tree, seed):
    """A random relative change, which leaves zeros and unreachable pairs as they are."""
    flat, unravel = ravel_pytree(tree)
    noise = np.random.default_rng(seed).normal(size=flat.shape)
    return unravel(jnp.where(jnp.isfinite(flat), flat * noise, 0))


def difference(function, point, direction, step=1e-5):
    def at(sign):
        return function(jax.tree.map(lambda x, d: x + sign * step * d, point, direction))

    return float(at(1) - at(-1)) / (2 * step)


@pytest.mark.notices("workers are rescaled")
def test_the_gradient_in_every_input_matches_finite_differences(inputs):
    gradient = jax.grad(outcome)(inputs)
    assert np.isfinite(ravel_pytree(gradient)[0]).all()
    leaves, tree = jax.tree.flatten(proportional_direction(inputs, 0))
    for index, (path, slope) in enumerate(jax.tree.leaves_with_path(gradient)):
        alone = tree.unflatten([leaf * (i == index) for i, leaf in enumerate(leaves)])
        expected = difference(outcome, inputs, alone)
        assert float(jnp.vdot(slope, leaves[index])) == pytest.approx(expected, 1e-5, 1e-7), path


@pytest.mark.notices("workers are rescaled")
def test_jvp_matches_finite_differences(inputs):
    direction = proportional_direction(inputs, 1)
    _, slope = jax.jvp(outcome, (inputs,), (direction,))
    assert float(slope) == pytest.approx(difference(outcome, inputs, direction), 1e-6)


@pytest.mark.slow
@pytest.mark.notices("workers are rescaled")
def test_the_hessian_through_a_loop_matches_finite_differences(inputs):
    flat, unravel = ravel_pytree(inputs)
    directions = jnp.stack([ravel_pytree(proportional_direction(inputs, s))[0] for s in (2, 3)])

    def along(weights):
        return outcome(unravel(flat + weights @ directions))

    def slope(weights, axis):
        return difference(along, weights, axis, 1e-4)

    origin, axes = jnp.zeros(2), jnp.eye(2)
    expected = [
        [difference(lambda w, b=b: slope(w, b), origin, a, 1e-4) for a in axes] for b in axes
    ]
    looped = jax.hessian(lambda weights: jax.lax.map(along, weights[None])[0])
    np.testing.assert_allclose(looped(origin), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.notices("tips: spillovers")
def test_vmap_equals_a_loop_and_a_failure_spoils_no_other_member(city, east):
    def run(nu, factor, max_steps):
        params = eqx.tree_at(lambda p: p.nu, arsw.Params(), nu)
        new = arsw.counterfactual(
            arsw.invert(city, params), arsw.Shock(east**factor), max_steps=max_steps
        )
        return new.utility, (new.residents, new.converged)

    nu = jnp.array([0.1, -0.1, 0.05, 0.07, 0.07])
    factor = jnp.array([1.0, 1.0, 2.0, jnp.nan, 1.0])
    limits = jnp.array([9999, 9999, 9999, 9999, 2])
    slopes, (residents, converged) = jax.jit(jax.vmap(jax.grad(run, 1, True)))(nu, factor, limits)
    assert converged.tolist() == [True, False, True, False, False]
    assert np.isnan(residents[~converged]).all()
    assert np.isnan(slopes[~converged]).all()
    for member in (0, 2):
        slope = difference(lambda at, m=member: run(nu[m], at, 9999)[0], factor[member], 1.0, 1e-3)
        assert float(slopes[member]) == pytest.approx(slope, 1e-5)
        _, (expected, _) = run(nu[member], factor[member], 9999)
        np.testing.assert_allclose(residents[member], expected, rtol=1e-8)


def test_a_batch_of_shocks_shares_its_kernels(base):
    def utility(boost, base):
        return arsw.counterfactual(base, arsw.Shock(boost)).utility

    program = jax.jit(jax.vmap(utility, (0, None))).lower(jnp.ones(7), base).as_text()
    assert "<40x40x" in program
    assert "<7x40x40x" not in program


def test_a_failed_linear_solve_is_not_a_number():
    def singular(vector):
        return vector * jnp.array([1.0, 0.0])

    assert np.isnan(solve_linear(singular, singular, jnp.ones(2))).all()
