"""Solve a system of kernel equations, with derivatives from the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array

from .anderson import Anderson
from .arrays import Scalar, Vector, is_traced, max_norm
from .derivatives.implicit import with_derivatives
from .iterate import iterate
from .kernels.anchors import Equations, evaluate
from .kernels.ladder import Shortcut, build_ladder
from .kernels.multipliers import Kernel


class Root(NamedTuple):
    point: Vector
    outputs: Any  # what the equations computed beside the drift, at the root
    drift: Vector
    residual: Array
    steps: Array
    converged: Array
    shortcut: Shortcut | None = None  # only where there were sketches


def find_root(
    equations: Equations,
    kernels: Sequence[Kernel],
    start: Vector,
    solver: Anderson,
    tolerance: Scalar,
    max_steps: Array,
    neighbours: Sequence[int] | None = None,
    has_tipped: Callable[[Any, Vector, Vector], Array] | None = None,
) -> Root:
    """The root is differentiable in the arrays of `equations`, a pytree, and of `kernels`.

    `neighbours` asks for sketches, which are given up if `has_tipped(equations, start, point)`.
    """
    fixed, fixed_kernels, start, solver, tolerance = constant(
        (equations, kernels, start, solver, tolerance)
    )
    ladder = build_ladder(fixed_kernels, neighbours)
    if ladder.rounded:
        tipped = has_tipped and partial(has_tipped, fixed, start)
        state, outputs, anchors, *_ = iterate(
            fixed, fixed_kernels, ladder, solver, start, tolerance, max_steps, tipped
        )
    else:  # the stored kernels are exact
        state = solver.solve(lambda at: fixed(at, ladder.rough)[0], start, tolerance, max_steps)
        drift, outputs, anchors = evaluate(fixed, state.point, ladder.rough, None)
        state = state.with_drift(drift)
    point, outputs = with_derivatives(
        (equations, tuple(kernels)), (state.point, outputs), (fixed, ladder, anchors)
    )
    residual = max_norm(state.drift)
    shortcut = None if ladder.sketches is None else Shortcut(ladder.sketches, anchors)
    return Root(point, outputs, state.drift, residual, state.steps, residual <= tolerance, shortcut)


def outputs_at_root(
    equations: Equations, kernels: Sequence[Kernel], point: Vector, neighbours: Sequence[int]
) -> Any:
    """The outputs at a root that is known already, with the derivatives of `find_root`."""
    fixed, fixed_kernels, point = constant((equations, kernels, point))
    _, outputs, anchors = evaluate(fixed, point, fixed_kernels, None)
    helpers = (fixed, build_ladder(fixed_kernels, neighbours), anchors)
    return with_derivatives((equations, tuple(kernels)), (point, outputs), helpers)[1]


def constant(tree: Any) -> Any:
    """The tree without derivatives, which is free even for a matrix."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
