"""Above a certain size the solver steers with sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_model import assert_equilibrium
from varied_cities import solved, varied_case

import jaxarsw as arsw
from jaxarsw.numerics.kernels import multipliers, neighbourhoods
from jaxarsw.numerics.kernels.anchors import Anchor
from jaxarsw.numerics.kernels.exponential import quick_decay
from jaxarsw.numerics.kernels.multipliers import Kernel
from jaxarsw.numerics.kernels.near_field import NearField
from jaxarsw.numerics.kernels.sweep import sweep


@pytest.fixture
def large(monkeypatch):
    """A town that is solved as a large city would be, with sketches as coarse as that one's."""
    monkeypatch.setattr(multipliers, "SMALL", 100)
    monkeypatch.setattr(neighbourhoods, "CLUSTERS", 12)
    return arsw.synthetic_city(503)


def utility(nu, size, city):
    shock = arsw.Shock(jnp.where(city.x > 0, size, 1.0))
    return arsw.counterfactual(arsw.invert(city, arsw.Params(nu=nu)), shock).ratio("utility")


@pytest.mark.parametrize(
    ("changes", "closure"),
    [
        ({}, "open"),
        ({"lambda_": 0, "eta": 0}, "closed"),
        ({"eta": 0.3}, "closed"),  # it tips, and is solved again with damped steps
        ({"nu": 2.0, "rho": 30.0}, "closed"),  # products too small for 32 bits
    ],
)
@pytest.mark.notices("unstable|tips: spillovers")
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
    free = "population_ratio" if closure == "open" else "utility_ratio"
    rough, fine = (getattr(each.without_spillovers, free) - 1 for each in (new, exact))
    np.testing.assert_allclose(rough, fine, rtol=1e-3)
    assert bool(new.tipped) == bool(exact.tipped)
    assert bool(new.tipped) or changes != {"eta": 0.3}


@pytest.mark.notices("unstable")
def test_a_nudged_city_with_many_unstable_blocks_tips_as_on_exact_kernels(large, monkeypatch):
    """Several damped steps to a sweep would send some blocks the other way."""
    case = varied_case(193, large.size)
    p, shock, minutes = case.params, case.shock, np.asarray(case.city.travel_time)
    base = arsw.invert(case.city, p.replace(lambda_=1.155 * p.lambda_, eta=1.155 * p.eta))
    factors = (each**0.0242 for each in (shock.productivity, shock.amenity, shock.floor_space))
    case.shock = arsw.Shock(*factors, minutes + 0.0242 * (shock.travel_time - minutes))
    case.closure = "closed"
    new = solved(case, base)
    monkeypatch.undo()
    assert new.tipping.unstable_before
    np.testing.assert_allclose(new.residents, solved(case, base).residents, rtol=1e-5)


def test_useless_sketches_give_the_same_answer(large):
    """With random times, a row's neighbours say nothing of a column's, nor clusters of a place."""
    minutes = np.random.default_rng(0).uniform(1, 120, (large.size, large.size))
    city = large.replace(travel_time=minutes, x=None, y=None)
    base = arsw.invert(city, arsw.Params(nu=0.3))
    assert_equilibrium(base, minutes)
    assert_equilibrium(arsw.counterfactual(base, arsw.Shock(1 + 0.1 * (large.x > 0))), minutes)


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


@pytest.mark.slow
def test_the_gradient_of_20_000_blocks_stores_no_matrix():
    """It is compiled for the shapes alone, and never run."""
    size, town = 20_000, arsw.synthetic_city(5).replace(ids=None)
    city = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size,) * leaf.ndim, leaf.dtype), town)
    compiled = jax.jit(jax.grad(utility, (0, 1))).lower(0.1, 1.1, city).compile()
    # Vectors, sketches and Krylov bases take 16 kB a block. One 32-bit kernel would add 80 kB.
    assert compiled.memory_analysis().temp_size_in_bytes < 20_000 * size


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


@pytest.mark.parametrize("own_weights", [False, True])
def test_a_batch_of_near_fields_and_its_transpose_match_a_dense_matrix(own_weights):
    random = np.random.default_rng(0)
    columns, vectors = random.integers(0, 30, (30, 11)), random.random((3, 30))
    values = random.random((3, 30, 11)) if own_weights else random.random((30, 11))
    dense = np.zeros((3, 30, 30))
    np.add.at(dense, (slice(None), np.arange(30)[:, None], columns), values)

    def both(values, vector):
        dot = NearField.of(columns, values).dot
        return dot(vector), jax.linear_transpose(dot, vector)(vector)[0]

    found = jax.jit(jax.vmap(both, (0 if own_weights else None, 0)))(values, vectors)
    expected = [np.einsum(axes, dense, vectors) for axes in ("bij,bj->bi", "bij,bi->bj")]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("rates", [0.1, np.array([0.1, 0.2, 0.3])])
def test_a_batch_of_sweeps_matches_numpy(rates):
    random = np.random.default_rng(0)
    minutes, vectors = random.uniform(0, 30, (20, 20)), random.random((3, 2, 20))

    def both(rate, vectors):
        asked = (Anchor(0, False, vectors, vectors), Anchor(0, True, vectors[0], vectors[0]))
        return sweep([Kernel(jnp.asarray(minutes), rate)], asked, jnp.float64)

    rows, columns = jax.jit(jax.vmap(both, (0 if np.ndim(rates) else None, 0)))(rates, vectors)
    matrices = np.exp(-np.broadcast_to(rates, 3)[:, None, None] * minutes)
    np.testing.assert_allclose(rows, np.einsum("bij,bkj->bki", matrices, vectors), rtol=1e-13)
    np.testing.assert_allclose(
        columns, np.einsum("bij,bi->bj", matrices, vectors[:, 0]), rtol=1e-13
    )


@pytest.mark.slow
@pytest.mark.notices("unstable|tips: spillovers")
def test_members_of_a_batch_end_where_they_would_alone(large):
    """They sweep together, though one is done at once and one starts again with damped steps."""
    base, east = arsw.invert(large, arsw.Params(eta=0.2)), np.asarray(large.x > 0)
    factors = np.stack([np.where(east, size, 1.0) for size in (1.0, 1.02, 2.0)])

    def residents(factor):
        return arsw.counterfactual(base, arsw.Shock(factor)).residents

    together = jax.jit(jax.vmap(residents))(factors)
    np.testing.assert_allclose(together, [residents(each) for each in factors], rtol=1e-7)
