"""Every way of holding travel times gives the answers of the plain matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_model import assert_equilibrium
from scipy import sparse

import jaxarsw as arsw
from jaxarsw.city.minutes import as_travel_time
from jaxarsw.numerics.kernels import multipliers
from jaxarsw.numerics.kernels.anchors import Anchor
from jaxarsw.numerics.kernels.components import connected_parts
from jaxarsw.numerics.kernels.costs import OnHost
from jaxarsw.numerics.kernels.exponential import Form
from jaxarsw.numerics.kernels.multipliers import Kernel
from jaxarsw.numerics.kernels.sweep import sweep


def uphill(home, work):
    km = jnp.sqrt(jnp.sum((home[:2] - work[:2]) ** 2) + 1e4) / 1000
    return jnp.where(home[2] == work[2], 12 * km + jnp.maximum(work[0] - home[0], 0) / 500, jnp.inf)


def listed(minutes):
    reachable = np.isfinite(minutes)
    return sparse.coo_array((np.asarray(minutes)[reachable], np.nonzero(reachable)), minutes.shape)


def mapped(minutes, folder):
    np.save(folder / "minutes.npy", np.where(np.isinf(minutes), np.nan, minutes))
    return np.load(folder / "minutes.npy", mmap_mode="r")


@pytest.fixture(params=["computed", "mapped", "sparse", "sharded"])
def held(request, tmp_path, monkeypatch):
    """A matrix of three islands and several slabs, and the same held another way."""
    random = np.random.default_rng(0)
    points = np.column_stack([random.uniform(0, 3000, (701, 2)), np.arange(701) % 3])
    minutes = np.asarray(jax.vmap(jax.vmap(uphill, (None, 0)), (0, None))(points, points))
    monkeypatch.setenv("JAXARSW_MEMORY_GB", "0.01")
    make = {
        "computed": lambda: arsw.computed_times(uphill, points),
        "mapped": lambda: mapped(minutes, tmp_path),
        "sparse": lambda: listed(minutes),
        "sharded": lambda: arsw.sharded_times(minutes),
    }
    times = as_travel_time(make[request.param](), None, 701)
    assert not isinstance(times, jax.Array)
    return minutes, times


@pytest.mark.notices("pairs have no time")
def test_products_their_slopes_and_parts_match_numpy(held):
    minutes, times = held
    vectors = np.random.default_rng(1).random((3, 701))
    matrix = np.exp(-0.1 * minutes) * (1 - np.eye(701))

    @jax.jit
    def run(times):
        def kernel(rate):
            return Kernel(times, rate, Form(diagonal=False))

        stored, everyone = kernel(0.1).stored(jnp.float64), jnp.ones(701, bool)
        products = [(k.dot(vectors), k.tdot(vectors)) for k in (kernel(0.1), stored)]
        slope = jax.grad(lambda rate: kernel(rate).dot(vectors).sum())(0.1)
        return (
            products,
            slope,
            connected_parts(times, 1e3, everyone, everyone, jnp.zeros((2,), int)),
        )

    products, slope, parts = run(times)
    np.testing.assert_allclose(products, [(vectors @ matrix.T, vectors @ matrix)] * 2, rtol=1e-12)
    expected = -np.sum(vectors @ (matrix * np.where(matrix > 0, minutes, 0)).T)
    np.testing.assert_allclose(slope, expected, rtol=1e-12)
    np.testing.assert_array_equal(parts, [np.arange(701) % 3] * 2)


@pytest.mark.parametrize("held", ["computed"], indirect=True)
@pytest.mark.parametrize(("dtype", "error"), [(jnp.float32, 5e-6), (jnp.float64, 1e-12)])
def test_a_sweep_of_computed_times_matches_numpy(held, dtype, error):
    minutes, times = held
    vector = np.random.default_rng(1).random(701)
    asked = (Anchor(0, True, vector, vector), Anchor(1, False, vector, vector))
    swept = jax.jit(lambda times: sweep([Kernel(times, 0.1), Kernel(times, 0.3)], asked, dtype))
    expected = vector @ np.exp(-0.1 * minutes), np.exp(-0.3 * minutes) @ vector
    np.testing.assert_allclose(swept(times), expected, rtol=error)


def test_computed_times_are_differentiable_in_their_points():
    points = np.column_stack(
        [np.random.default_rng(0).uniform(0, 3000, (30, 2)), np.arange(30) % 2]
    )

    def total(points):
        return (
            Kernel(arsw.computed_times(uphill, points), 0.1).tdot(jnp.arange(30.0)) @ points[:, 1]
        )

    step = np.zeros_like(points)
    step[4, 0] = 1e-3
    expected = (total(points + step) - total(points - step)) / 2e-3
    np.testing.assert_allclose(jax.grad(total)(points)[4, 0], expected, rtol=1e-6)


def test_a_sparse_city_has_the_dense_answer(city, base, east):
    ours = arsw.invert(city.replace(travel_time=listed(city.travel_time)))
    new = [arsw.counterfactual(start, arsw.Shock(east)).residents for start in (ours, base)]
    np.testing.assert_allclose(*new, rtol=1e-8)
    np.testing.assert_allclose(ours.commuting_flows(), base.commuting_flows(), rtol=1e-8)


def test_with_little_memory_a_mapped_matrix_is_streamed(tmp_path, monkeypatch):
    whole = arsw.synthetic_city(600)
    monkeypatch.setattr(multipliers, "SMALL", 100)
    monkeypatch.setenv("JAXARSW_MEMORY_GB", "0.008")  # room for one kernel of three
    city = whole.replace(travel_time=mapped(whole.travel_time, tmp_path))
    assert isinstance(city.travel_time, OnHost)
    new = arsw.counterfactual(arsw.invert(city), arsw.Shock(np.where(city.x > 0, 1.1, 1)))
    assert_equilibrium(new, whole.travel_time)
    with pytest.raises(arsw.InputError, match=r"flows needs about 0\.00864 GB"):
        new.commuting_flows(city.travel_time)


def test_what_cannot_be_used_is_refused_at_once(city, monkeypatch):
    points = np.column_stack([city.x, city.y])
    with pytest.raises(arsw.InputError, match="times zero or more"):
        arsw.computed_times(lambda home, work: home[0] - work[0], points)
    with pytest.raises(arsw.InputError, match="from block B01 to block B02 twice"):
        city.replace(travel_time=sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), (40, 40)))
    monkeypatch.setenv("JAXARSW_MEMORY_GB", "0.0001")
    with pytest.raises(arsw.InputError, match=r"40 blocks needs about 0\.00048 GB"):
        city.replace(area=city.area)
