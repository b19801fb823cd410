"""Named unknowns, each block's own Jacobian, and the small solves behind a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from jaxarsw.numerics import elimination
from jaxarsw.numerics.anderson import Anderson
from jaxarsw.numerics.kernels.multipliers import Kernel, SparseKernel, StoredKernel
from jaxarsw.numerics.roots import find_root
from jaxarsw.numerics.unknowns import Unknowns, across_blocks, own_slopes

BLOCKS = 5
RANDOM = np.random.default_rng(0)
MINUTES = RANDOM.uniform(0, 3, (BLOCKS, BLOCKS))
START = Unknowns(
    {"wage": RANDOM.normal(0, 0.1, (2, BLOCKS)), "price": np.zeros(BLOCKS)},
    {"people": np.zeros(2), "tax": np.zeros(())},
)


def two_types(at, kernels):
    """More unknowns than either city model has, and a sum over blocks that has no kernel."""
    access = jnp.log(kernels[0].dot(jnp.exp(at["wage"])))
    supply = jnp.log(kernels[0].tdot(jnp.exp(at["price"])))
    by_block = {
        "wage": 0.3 * access - at["wage"] - 0.2 * at["price"] + 0.1 * at["people"][:, None],
        "price": 0.5 * at["wage"].sum(axis=0) - 2 * at["price"] + 0.2 * supply,
    }
    tax = across_blocks(jnp.mean, at["price"]) - at["tax"]
    return Unknowns(by_block, {"people": 0.1 * at["tax"] - at["people"], "tax": tax}), None


@pytest.mark.parametrize("is_sparse", [False, True])
def test_own_slopes_are_the_diagonal_blocks_of_the_whole_jacobian(is_sparse):
    matrix = jnp.exp(-MINUTES)
    rows, columns = np.nonzero(matrix)
    kernels = [SparseKernel(rows, columns, matrix.ravel()) if is_sparse else StoredKernel(matrix)]
    flat, unravel = ravel_pytree(START)
    whole = jax.jit(jax.jacfwd(lambda at: two_types(unravel(at), kernels)[0].by_row()))(flat)
    expected = np.einsum("abcb->acb", whole[..., : 3 * BLOCKS].reshape(3, BLOCKS, 3, BLOCKS))
    _, slopes, _ = jax.jit(lambda at: own_slopes(lambda at: two_types(at, kernels), at))(START)
    np.testing.assert_allclose(slopes, expected, atol=1e-14)


def test_a_model_can_add_unknowns_by_type_and_in_total():
    @jax.jit
    def solved(rate):
        kernels = [Kernel(jnp.asarray(MINUTES), rate)]
        root = find_root(two_types, kernels, START, Anderson(0.5), 1e-12, 100)
        return root.point["tax"], root

    (_, root), slope = solved(1.0), jax.jacfwd(lambda rate: solved(rate)[0])(1.0)
    gaps, _ = two_types(root.point, [StoredKernel(np.exp(-MINUTES))])
    assert root.converged and np.abs(ravel_pytree(gaps)[0]).max() < 1e-12
    assert slope == pytest.approx((solved(1.001)[0] - solved(0.999)[0]) / 0.002, rel=1e-5)


@jax.jit
def small_solves(matrices, targets):
    first = matrices[..., 0], targets[0, :, 0]
    alone = elimination._by_loop(*first), elimination._by_cholesky(*first)
    return elimination.solve_each(matrices, targets), elimination.determinants(-matrices), alone


@given(seed=st.integers(0, 1000))
def test_small_solves_agree_with_numpy_on_every_device(seed):
    random = np.random.default_rng(seed)
    roots, targets = random.normal(size=(4, 3, 5)), random.normal(size=(2, 3, 4))
    matrices = roots @ roots.swapaxes(1, 2)
    each, determinants, alone = small_solves(matrices.transpose(1, 2, 0), targets)
    expected = np.linalg.solve(matrices, targets.T).T
    np.testing.assert_allclose(each, expected, rtol=1e-9)
    np.testing.assert_allclose(determinants, np.linalg.det(-matrices), rtol=1e-9)
    np.testing.assert_allclose(alone, 2 * [expected[0, :, 0]], rtol=1e-9)
