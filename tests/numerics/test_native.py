"""Each build of the native sweep, and the pure JAX one, against NumPy and against each other."""

import ctypes
import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hosts import host_calls
from jax.sharding import Mesh, PartitionSpec
from scipy import sparse

import jaxarsw as arsw
from jaxarsw.numerics.kernels import native
from jaxarsw.numerics.kernels.exponential import Form
from jaxarsw.numerics.kernels.near_field import NearField
from jaxarsw.numerics.kernels.neighbourhoods import find_neighbourhoods
from jaxarsw.numerics.kernels.product import decayed_product, decayed_products
from jaxarsw.numerics.kernels.streaming import Plan

PLAN = Plan(
    (Form(), Form(diagonal=False), Form(power=2, cutoff=30.0)),
    ((0, False), (0, True), (1, True), (1, False), (2, False), (2, True)),
)
RATES = (0.0, 0.4, 0.1)
PURE = native.Library(None, "")


def use(library, monkeypatch):
    monkeypatch.setitem(vars(native), "library", lambda: library)


@pytest.fixture(params=["jax", *native.BUILDS])
def build(request, monkeypatch):
    """What a function that is compiled from now on will use."""
    files, name = native.built(), request.param
    usable = ctypes.CDLL(str(files["baseline"])).usable_builds() if files else 0
    if name not in ("jax", *native.BUILDS[:usable]):
        pytest.skip(f"there is no {name} build that this processor can run")
    use(PURE if name == "jax" else native.Library(native.register(files[name]), ""), monkeypatch)
    return name


def times_of(size, dtype=np.float64):
    random = np.random.default_rng(size)
    minutes = random.uniform(0, 40, (size, size)).astype(np.float32).astype(dtype)
    return np.where(random.random((size, size)) < 0.1, np.inf, minutes)


def vectors_of(size, dtype=np.float64):
    random = np.random.default_rng(1)
    return [random.random((count, size)).astype(dtype) for count in (2, 1, 3, 1, 1, 1)]


def dense(minutes, rates, vectors, xp=np):
    """The plan's products from whole matrices."""
    near = minutes != np.inf
    minutes = xp.where(near, minutes, 0).astype(float)
    masks = 1, 1 - np.eye(len(minutes)), minutes**2 * (minutes < 30)
    matrices = [near * masks[k] * xp.exp(-rates[k] * minutes) for k in range(3)]
    turns = zip(PLAN.turns, vectors, strict=True)
    return [each @ (matrices[k] if down else matrices[k].T) for (k, down), each in turns]


def swept(*operands):
    return jax.jit(partial(decayed_products, PLAN))(*operands)


def assert_close(found, expected, error):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=error)


@pytest.mark.skipif("JAXARSW_REQUIRE_NATIVE" not in os.environ, reason="it is not required")
def test_the_native_sweep_is_in_use():
    assert native.library().name, native.library().about


@pytest.mark.parametrize(
    ("size", "given", "dtype"),
    [(1, "f8", "f8"), (37, "f4", "f8"), (531, "f8", "f8"), (531, "f8", "f4"), (264, "f4", "f4")],
)
def test_products_match_numpy(build, size, given, dtype):
    operands = times_of(size, given), RATES, vectors_of(size, dtype)
    found = swept(*operands)
    assert found[0].dtype == dtype
    assert_close(found, dense(*operands), 2e-6 if dtype == "f4" else 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_entry_is_right_to_rounding_and_none_is_denormal(build, dtype):
    kind, size = np.finfo(dtype), 700
    edge = -np.log(kind.tiny)
    costs = np.append(np.linspace(-edge, 1.1 * edge, size - 5), [0, -9e9, 9e9, np.inf, np.nan])
    matrix = np.where(np.eye(size), costs, np.inf).astype(dtype)
    product = partial(decayed_product, form=Form())
    found = np.array(jax.jit(product)(matrix, 1.0, np.ones(size, dtype)))
    np.testing.assert_array_equal(found[-5:], [1, np.inf, 0, 0, np.nan])
    costs, found = np.diag(matrix)[:-5].astype(float), found[:-5]
    error = kind.eps * (4 + 2 * np.abs(costs))  # the exponent itself is rounded
    assert np.all((np.abs(found - np.exp(-costs)) < error * found)[costs < edge - 1])
    assert not found[costs > edge + 0.01].any()


def test_threads_change_no_digit_and_a_nan_reaches_only_its_own_sums(build):
    minutes, vectors = times_of(531), vectors_of(531)
    minutes[530, 300] = np.nan
    run = jax.jit(partial(decayed_products, PLAN))
    first, *later = (np.concatenate(run(minutes, RATES, vectors)) for _ in range(10))
    np.testing.assert_array_equal(later, [first] * 9)
    assert [list(np.flatnonzero(np.isnan(each))) for each in first] == [
        [300 if PLAN.turns[turn][1] else 530] for turn, stack in enumerate(vectors) for _ in stack
    ]


def test_slabs_of_computed_times_give_the_answers_of_jax(monkeypatch):
    points = np.random.default_rng(0).uniform(0, 20, (1531, 2))  # a prime leaves a shorter slab
    times = arsw.computed_times(lambda a, b: jnp.abs(a - b).sum() + a[0] / 9, points)
    found = swept(times, RATES, vectors_of(1531))
    use(PURE, monkeypatch)
    assert_close(found, swept(times, RATES, vectors_of(1531)), 1e-14)


def test_derivatives_and_batches_of_a_sweep_are_those_of_whole_matrices():
    minutes, vectors, rates = times_of(11), vectors_of(11), np.array([0.2, 0.4, 0.1])

    def results(products):
        def total(minutes, rates, scale):  # some vectors stay as they are
            scaled = [scale * vectors[0], *vectors[1:4], scale**2 * vectors[4], vectors[5]]
            return sum(jnp.sum(each**2) for each in products(minutes, list(rates), scaled)[:5])

        slopes, three = jax.grad(total, (0, 1, 2)), np.array([1.0, 2.0, 3.0])
        return (
            jax.hessian(total, (1, 2))(minutes, rates, 1.5),
            jax.vmap(slopes, (None, None, 0))(minutes, rates, three),
            jax.vmap(slopes, (None, 1, None))(minutes, np.outer(rates, three), 1.5),
            jax.vmap(total, (2, None, 0))(minutes[..., None] * three, rates, three),
        )

    ways = partial(decayed_products, PLAN), partial(dense, xp=jnp)
    assert_close(*(jax.jit(partial(results, way))() for way in ways), 1e-11)


def test_a_users_own_shard_map_may_share_out_the_vectors():
    minutes, vectors = times_of(11), vectors_of(11)[0]
    mesh, split = Mesh(np.array(jax.devices()[:1]), "members"), PartitionSpec("members")
    product = partial(decayed_product, minutes, 0.1, form=Form())
    found = jax.jit(jax.shard_map(product, mesh=mesh, in_specs=split, out_specs=split))(vectors)
    assert_close(found, vectors @ np.exp(-0.1 * minutes).T, 1e-14)


def test_vectors_of_another_length_are_refused():
    with pytest.raises(ValueError, match="cannot multiply"):
        decayed_product(times_of(4), 0.1, np.ones((2, 2)), Form())


@pytest.mark.parametrize(("size", "wanted"), [(5, 8), (1300, 32)])
def test_neighbours_are_the_cheapest_in_order(build, size, wanted):
    minutes = times_of(size)
    minutes[1], minutes[2], minutes[3, 2:] = np.round(minutes[1]), 7, np.inf  # ties
    found = jax.jit(lambda costs: find_neighbourhoods(costs, wanted))(minutes)
    costs, best = np.take_along_axis(minutes, found.nearest, 1), np.sort(minutes)[:, :wanted]
    np.testing.assert_array_equal(found.nearest_costs, costs)
    assert np.all(np.diff(np.sort(found.nearest)) > 0)
    if build == "jax":  # which may miss a few
        assert np.mean(costs <= best[:, -1:]) > 0.9
    else:
        np.testing.assert_array_equal(costs, best)


def test_landmarks_reach_remote_places_and_islands(build):
    place = np.arange(600.0)
    place[[302, 452]] = 5000, 9000  # evenly spaced landmarks miss these, and 151
    minutes = np.abs(place[:, None] - place) + place / 1024  # which is not symmetric
    minutes[151], minutes[:, 151] = np.inf, np.inf
    minutes[151, 151] = 1e4
    found = jax.jit(lambda costs: find_neighbourhoods(costs, 4))(minutes)
    landmarks = np.argmin(found.from_landmarks, axis=0).tolist()
    assert len(set(landmarks)) == 256
    assert {151, 302, 452} <= set(landmarks)
    assert_close(found.to_landmarks, minutes[:, landmarks], 1e-7)
    assert_close(found.from_landmarks, minutes[landmarks].T, 1e-7)
    np.testing.assert_array_equal(found.cluster, np.argmin(found.from_landmarks, axis=1))


@pytest.mark.parametrize("batch", [1, 3])
def test_near_fields_in_several_bands_match_a_sparse_matrix(build, batch):
    random, size = np.random.default_rng(0), 3100
    columns, rows = random.integers(0, size, (size, 11)), np.repeat(np.arange(size), 11)
    values, vectors = random.random((2, size, 11), "f4"), random.random((batch, size), "f4")

    def both(values, vector):
        dot = NearField.of(columns, values).dot
        return dot(vector), jax.linear_transpose(dot, vector)(vector)[0]

    found = jax.jit(jax.vmap(jax.vmap(both, (None, 0)), (0, None)))(values, vectors)
    matrices = [sparse.coo_array((own.ravel(), (rows, columns.ravel()))) for own in values]
    expected = [vectors @ own.T for own in matrices], [vectors @ own for own in matrices]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_only_a_program_for_the_cpu_calls_the_library(build):
    def both(minutes):
        return find_neighbourhoods(minutes, 4), decayed_product(minutes, 0.1, minutes[0], Form())

    traced = jax.jit(jax.vmap(both)).trace(np.ones((2, 20, 20)))
    assert len(host_calls(traced.lower())) == (0 if build == "jax" else 2)
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))


@pytest.mark.parametrize(
    ("setting", "source", "reason"),
    [
        ("off", "", "JAXARSW_NATIVE is off"),
        ("", "// another version", "no library was built from this source"),
        ("", "", "cannot be loaded"),
    ],
)
def test_without_a_fitting_library_jax_takes_over(setting, source, reason, monkeypatch, tmp_path):
    (tmp_path / "jaxarsw_native").mkdir()
    (tmp_path / "jaxarsw_native" / "__init__.py").touch()
    (tmp_path / "jaxarsw_native" / "baseline-e3b0c44298fc1c14.so").write_text("damaged")
    (tmp_path / "library.cc").write_text(source)  # that digest is an empty file's
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(vars(native), "SOURCE", tmp_path)
    monkeypatch.setenv(native.VARIABLE, setting)
    found = native.library.__wrapped__()
    assert found.name is None
    assert reason in found.about
