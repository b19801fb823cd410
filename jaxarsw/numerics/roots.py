"""Solve a system of kernel equations, with derivatives from the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .anderson import Anderson
from .arrays import Scalar, Vector, is_traced, max_norm
from .batches import Tree
from .correction import Correction
from .derivatives.implicit import with_derivatives
from .iterate import Evaluation, iterate
from .kernels.anchors import Anchors, Equations, calibrate, distance, evaluate, intercept, is_faint
from .kernels.multipliers import Kernel, Multiplier, is_small
from .kernels.sketch import stand_ins
from .unknowns import own_slopes


class Root(NamedTuple):
    point: PyTree
    outputs: PyTree  # what the equations computed beside the drift, at the root
    drift: PyTree
    residual: Array
    steps: Array
    converged: Array
    products: Anchors | None = None  # that the equations take there
    slopes: Array | None = None  # each block's own Jacobian there


def find_root(
    equations: Equations,
    kernels: Sequence[Kernel],
    start: PyTree,
    solver: Anderson,
    tolerance: Scalar,
    max_steps: Array | int,
    sketches: Sequence[Multiplier] | None = None,
    has_tipped: Callable[[PyTree, PyTree], Array] | None = None,
    needs_all: Array | bool = True,
    spare: Sequence[int] = (),
) -> Root:
    """The root is differentiable in the arrays of `equations`, a pytree, and of `kernels`.

    `start` is a vector, or `Unknowns`, whose blocks take implicit steps. Those give way to damped
    steps from the start if `has_tipped(equations, point - start)`. `sketches` may be made
    beforehand. `needs_all` is false where the `spare` kernels do not move the drift.
    """
    fixed, fixed_kernels, start, solver, tolerance = constant(
        (equations, tuple(kernels), start, solver, tolerance)
    )
    cheap = stand_ins(fixed_kernels, sketches)
    first, unravel = ravel_pytree(start)

    def evaluate_at(point: Vector, anchors: Anchors | None) -> Evaluation:
        drift, slopes, *rest = own_slopes(
            lambda at: evaluate(fixed, at, cheap, anchors), unravel(point)
        )
        return Evaluation(ravel_pytree(drift)[0], slopes, *rest)

    blank, correction = _blank(fixed, start, len(kernels)), None
    if not is_small(kernels):
        loose = tuple(
            a.at(a.vectors, a.product, jnp.ones((2, *a.vectors.shape))) for a in blank.products
        )
        sharpen = partial(calibrate, sketches=cheap)
        correction = Correction(fixed_kernels, loose, distance, is_faint, sharpen, needs_all, spare)
    tipped = None if has_tipped is None else lambda at: has_tipped(fixed, unravel(at - first))
    end = iterate(evaluate_at, blank, first, solver, (tolerance, max_steps), correction, tipped)
    drift, slopes, outputs, products = end.last
    point, outputs = with_derivatives(
        (equations, tuple(kernels)),
        (unravel(end.state.point), products, outputs),
        (fixed, fixed_kernels, None if correction is None else (cheap, slopes)),
    )
    status = (max_norm(drift), end.state.steps, end.converged)
    return Root(point, outputs, unravel(drift), *status, products, slopes)


def _blank(equations: Equations, point: PyTree, count: int) -> Evaluation:
    def shapes() -> Evaluation:
        drift, *rest = intercept(equations, point, count, lambda _, request: request.vectors)
        slopes = own_slopes(lambda at: (at,), point)[1]
        return Evaluation(ravel_pytree(drift)[0], slopes, *rest)

    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(shapes))


def outputs_at_root(equations: Equations, kernels: Sequence[Kernel], point: PyTree) -> PyTree:
    """The outputs at a root that is known already, with the derivatives of `find_root`."""
    fixed, fixed_kernels, point = constant((equations, tuple(kernels), point))
    cheap = stand_ins(fixed_kernels)
    exact = cheap if is_small(kernels) else fixed_kernels
    _, outputs, products = evaluate(fixed, point, exact, None)
    sketched = None
    if not is_small(kernels):
        sketched = cheap, own_slopes(lambda at: evaluate(fixed, at, cheap, products), point)[1]
    helpers = (fixed, fixed_kernels, sketched)
    return with_derivatives((equations, tuple(kernels)), (point, products, outputs), helpers)[1]


def constant(tree: Tree) -> Tree:
    """The tree without derivatives, which is free even for a matrix."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
