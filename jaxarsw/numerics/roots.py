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
from .iterate import Problem, iterate
from .kernels import ladder
from .kernels.anchors import Equations, evaluate
from .kernels.ladder import Shortcut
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
    sketches = ladder.sketches_of(fixed_kernels, neighbours)
    if ladder.is_small(fixed_kernels):
        exact = ladder.stored(fixed_kernels)
        state = solver.solve(lambda at: fixed(at, exact)[0], start, tolerance, max_steps)
        drift, outputs, anchors = evaluate(fixed, state.point, exact, None)
        state, converged = state.with_drift(drift), max_norm(drift) <= tolerance
    else:
        tipped = has_tipped and partial(has_tipped, fixed, start)
        problem = Problem(fixed, fixed_kernels, solver, start, tolerance, max_steps, tipped)
        leg = iterate(problem, sketches)
        state, outputs, anchors, converged = leg.state, leg.outputs, leg.seen, leg.converged
    point, outputs = with_derivatives(
        (equations, tuple(kernels)),
        (state.point, anchors, outputs),
        (fixed, fixed_kernels, sketches),
    )
    shortcut = None if sketches is None else Shortcut(sketches, anchors)
    return Root(
        point, outputs, state.drift, max_norm(state.drift), state.steps, converged, shortcut
    )


def outputs_at_root(
    equations: Equations, kernels: Sequence[Kernel], point: Vector, neighbours: Sequence[int]
) -> Any:
    """The outputs at a root that is known already, with the derivatives of `find_root`."""
    fixed, fixed_kernels, point = constant((equations, kernels, point))
    exact = ladder.stored(fixed_kernels) if ladder.is_small(fixed_kernels) else fixed_kernels
    _, outputs, anchors = evaluate(fixed, point, exact, None)
    helpers = (fixed, fixed_kernels, ladder.sketches_of(fixed_kernels, neighbours))
    return with_derivatives((equations, tuple(kernels)), (point, anchors, outputs), helpers)[1]


def constant(tree: Any) -> Any:
    """The tree without derivatives, which is free even for a matrix."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
