"""Solvers under JAX's transformations: loops, branches, captured arrays and failed derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxarsw as arsw
from jaxarsw import landuse, migration, trade
from jaxarsw.numerics.arrays import checked
from jaxarsw.numerics.derivatives.failures import watched
from jaxarsw.numerics.derivatives.implicit import implicit
from jaxarsw.numerics.kernels.multipliers import Kernel
from jaxarsw.numerics.roots import outputs_at_root

MINUTES = np.array([[0.5, 2.0], [3.0, 1.0]])


@jax.jit
def cube_root(a):
    root = lax.stop_gradient(jnp.cbrt(a))[None]
    return checked(implicit(lambda x, a: x**3 - a, root, a)[0], a > 0, a)


def access(point, kernels):
    product = kernels[0].dot(jnp.exp(point / 2))
    return jnp.log(product) - point, product[0]


@jax.jit
def kernel_root(share):
    kernels = [Kernel(share * MINUTES, jnp.asarray(0.3))]
    point = lax.fori_loop(0, 70, lambda _, x: x + access(x, kernels)[0], jnp.zeros(2))
    return outputs_at_root(access, kernels, point)


# The loops feed each root into the next, so that the solver's inputs change from turn to turn.
AROUND = {
    "scan": lambda f, a: lax.scan(lambda x, _: (f(x), x), a, length=2)[0],
    "fori_loop": lambda f, a: lax.fori_loop(0, 2, lambda _, x: f(x * a), a),
    "map": lambda f, a: lax.map(f, a * jnp.array([1.0, 2.0])).prod(),
    "checkpoint": lambda f, a: lax.map(jax.checkpoint(f), a[None])[0] ** 2,
    "cond": lambda f, a: lax.map(lambda x: lax.cond(x > 0, f, jnp.sin, x), a[None])[0],
    "vmap": lambda f, a: lax.map(jax.vmap(f), a * jnp.array([[1.0, 2.0]])).prod(),
}


def curvature(function, at, step=1e-3):
    return np.diff([function(jnp.asarray(at + k * step)) for k in (-1, 0, 1)], 2)[0] / step**2


@pytest.mark.parametrize(
    ("root", "around", "second"),
    [
        *((cube_root, around, jax.hessian) for around in AROUND),
        (cube_root, "scan", lambda f: jax.grad(jax.grad(f))),
        (kernel_root, "scan", jax.hessian),
    ],
)
def test_second_derivatives_match_finite_differences(root, around, second):
    function = jax.jit(lambda a: AROUND[around](root, a))
    found = jax.jit(second(function))(jnp.asarray(0.9))
    np.testing.assert_allclose(found, curvature(function, 0.9), rtol=1e-5)


def test_a_batch_of_third_derivatives_through_a_loop_has_its_closed_form():
    def looped(a):
        return lax.map(cube_root, a[None])[0]

    at = np.array([0.5, 8.0, -1.0])
    found = jax.jit(jax.vmap(jax.grad(jax.hessian(looped))))(at)
    np.testing.assert_allclose(found, [*(10 / 27 * at[:2] ** (-8 / 3)), np.nan])


@jax.jit
def _solver(a):
    return {"root": implicit(lambda x, a: x**3 - a, jnp.cbrt(a)[None], a)[0], "converged": True}


def watched_root(a):
    return watched(_solver, a)["root"]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_failed_derivative_says_why_outside_a_trace(derivative, recwarn):
    assert derivative(watched_root)(8.0) == pytest.approx(1 / 12)
    assert np.isnan(jax.jit(derivative(watched_root))(0.0))
    assert not recwarn
    with pytest.warns(arsw.DataNotice, match="linear solve for its derivative did not converge"):
        assert np.isnan(derivative(watched_root)(0.0))
    assert "callback" not in jax.jit(derivative(watched_root)).lower(0.0).as_text()


def test_a_derivative_spoiled_by_the_users_function_is_not_blamed_on_the_solver():
    with pytest.warns(arsw.DataNotice, match="your own function"):
        jax.grad(lambda a: jnp.sqrt(0 * watched_root(a)))(8.0)


def on_device(tree):
    return jax.tree.map(jnp.asarray, tree)


def test_checks_take_captured_arrays_under_jit():
    """Tracing alone shows it, and compiles nothing."""
    limits = on_device({"tolerance": 1e-9, "max_steps": 200})
    flows, cost = on_device((trade.Flows(np.eye(5) + 0.1), np.inf))
    make = on_device(trade.Sectors(0.5, 0.6))
    world = on_device(trade.Economy(np.ones(5), 2.0, np.ones(5), sectors=make))
    land = on_device(landuse.Economy([1900, 1950], [1, 2], [1, 2], [1, 1], [1, 0.3], [1, 0.8]))
    params, moves = on_device((landuse.Params(), migration.Params()))

    def run():
        return (
            trade.counterfactual(flows, cost, sectors=make, deficits=0, **limits).wage_ratio,
            trade.solve(world.replace(theta=5.0), **limits).wage,
            landuse.solve(land, params.replace(a=2.0), **limits).periods["fringe"],
            land.until(1900).population,
            moves.replace(theta=5.0).epsilon,
        )

    assert [each.shape for each in jax.eval_shape(run)] == [(5,), (5,), (2,), (1,), (2,)]
    negative = jnp.asarray(-1.0)
    with pytest.raises(arsw.InputError, match="cost_ratio is -1"):
        jax.eval_shape(lambda: trade.counterfactual(flows, negative))


@pytest.mark.parametrize("model", [arsw, arsw.model_2010], ids=["main", "2010"])
def test_the_city_models_say_why_a_derivative_is_nan(city, model):
    base = model.invert(city)

    def root_of_zero(factor):
        return jnp.sqrt(0 * model.counterfactual(base, arsw.Shock(amenity=factor)).utility)

    with pytest.warns(arsw.DataNotice, match="your own function"):
        assert np.isnan(jax.grad(root_of_zero)(1.1))
