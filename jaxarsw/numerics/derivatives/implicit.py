"""Derivatives of a known root, from the implicit function theorem."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..arrays import Vector
from ..kernels.anchors import Anchors, intercept
from .lifted import Lifted, solve_lifted
from .linear import solve_dense, solve_linear
from .rules import with_rule

System = Callable[[Vector, PyTree], Array]


def with_derivatives(
    system: PyTree, solution: tuple[PyTree, Anchors, PyTree], helpers: PyTree
) -> tuple[PyTree, PyTree]:
    """The root of kernel equations, and their outputs there.

    `system` is (equations, kernels), and may have tangents. `solution` is the root, and the anchors
    and outputs that it leaves. `helpers` are the same system without tangents, and any sketches.
    """
    point, anchors, _ = solution
    point, _, outputs = with_rule(_kernel_slopes, solution, system, (point, anchors, *helpers))
    return point, outputs


def _kernel_slopes(
    solution: tuple[PyTree, Anchors, PyTree], system: PyTree, tangents: PyTree, helpers: PyTree
) -> tuple[PyTree, Anchors, PyTree]:
    """The root, the vectors and their products move together, and the outputs with them."""
    point, anchors, _ = solution
    flat, unravel = ravel_pytree(point)
    known = Lifted(flat, *([getattr(a, name) for a in anchors] for name in ("vectors", "product")))

    def gaps(at: Lifted, system: PyTree) -> tuple[Lifted, PyTree]:
        equations, kernels = system
        drift, outputs, asked = intercept(
            equations, unravel(at.point), len(kernels), lambda turn, _: at.products[turn]
        )
        parts = list(zip(asked, at.vectors, at.products, strict=True))
        vectors = [request.vectors - vectors for request, vectors, _ in parts]
        products = [each.multiply(kernels, vectors) - product for each, vectors, product in parts]
        return Lifted(ravel_pytree(drift)[0], vectors, products), outputs

    forcing, direct = _slope(partial(gaps, known), system, tangents)
    linear = jax.linearize(lambda at: gaps(at, system), known)[1]
    move = solve_lifted(lambda by: linear(by)[0], jax.tree.map(jnp.negative, forcing), *helpers)
    moved = zip(anchors, move.vectors, move.products, strict=True)
    outputs = jax.tree.map(jnp.add, direct, linear(move)[1])
    return unravel(move.point), tuple(anchor.at(*both) for anchor, *both in moved), outputs


def implicit(gaps: System, root: Array, inputs: PyTree, *, matrix_free: bool = False) -> Array:
    """A known root of `gaps(point, inputs)`, with derivatives of any order in the pytree `inputs`.

    A matrix of roots, with a leading axis in `inputs` too, is worked through one row at a time.
    `gaps` may not close over a traced value.
    """
    if root.ndim > 1:
        return lax.map(lambda row: implicit(gaps, *row, matrix_free=matrix_free), (root, inputs))

    def slopes(root: Array, inputs: PyTree, tangents: PyTree, helpers: PyTree) -> Array:
        target = -_slope(partial(gaps, root), inputs, tangents)
        jacobian = jax.linearize(lambda at: gaps(at, inputs), root)[1]
        if not matrix_free:
            return solve_dense(jax.vmap(jacobian, out_axes=1)(jnp.eye(len(target))), target)
        point, fixed = helpers
        return solve_linear(jacobian, jax.linearize(lambda at: gaps(at, fixed), point)[1], target)

    # The steps of GMRES are not differentiated, so they need a copy without tangents.
    helpers = lax.stop_gradient((root, inputs)) if matrix_free else None
    return with_rule(slopes, root, inputs, helpers)


def _slope(function: Callable[[PyTree], PyTree], inputs: PyTree, tangents: PyTree) -> PyTree:
    """Leaves without a tangent stay out, or the costs would get a matrix of zeros."""
    is_moving = jax.tree.map(lambda leaf: leaf is not None, tangents, is_leaf=lambda x: x is None)
    moving, still = eqx.partition(inputs, is_moving)
    return jax.jvp(lambda moving: function(eqx.combine(moving, still)), (moving,), (tangents,))[1]
