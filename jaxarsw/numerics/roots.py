"""Solve a system of kernel equations, with derivatives from the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .anderson import Anderson
from .arrays import Scalar, Vector, is_traced, max_norm
from .compiling.programs import is_outside_trace
from .derivatives.failures import watched
from .derivatives.implicit import with_derivatives
from .iterate import Problem, iterate
from .kernels import ladder
from .kernels.anchors import Equations, evaluate
from .kernels.ladder import Savings, Shortcut
from .kernels.multipliers import Kernel

Stages = Literal["sketched", "stored", "both"]


class Root(NamedTuple):
    point: Vector
    outputs: Any  # what the equations computed beside the drift, at the root
    drift: Vector
    residual: Array
    steps: Array
    converged: Array
    shortcut: Shortcut | None = None  # only where there were sketches
    finished: Array | bool = True  # false if the sketched stage alone was not enough


def find_root(
    equations: Equations,
    kernels: Sequence[Kernel],
    start: Vector,
    solver: Anderson,
    tolerance: Scalar,
    max_steps: Array,
    neighbours: Sequence[int] | None = None,
    has_tipped: Callable[[Any, Vector, Vector], Array] | None = None,
    needs_all: Array | bool = True,
    stages: Stages = "both",
    savings: Savings = Savings(),  # noqa: B008
) -> Root:
    """The root is differentiable in the arrays of `equations`, a pytree, and of `kernels`.

    `neighbours` asks for sketches, which are given up if `has_tipped(equations, start, point)`.
    `needs_all` is false where only the first kernel moves the drift, which saves work.
    """
    fixed, fixed_kernels, start, solver, tolerance = constant(
        (equations, kernels, start, solver, tolerance)
    )
    sketches, light = ladder.sketches_of(fixed_kernels, neighbours, savings.places)
    finished: Array | bool = True
    if ladder.is_small(fixed_kernels):
        exact = ladder.stored(fixed_kernels)
        state = solver.solve(lambda at: fixed(at, exact)[0], start, tolerance, max_steps)
        drift, outputs, anchors = evaluate(fixed, state.point, exact, None)
        state, converged = state.with_drift(drift), max_norm(drift) <= tolerance
    else:
        tipped = has_tipped and partial(has_tipped, fixed, start)
        needs = jnp.asarray(needs_all), jnp.asarray(savings.needs_outputs)
        problem = Problem(fixed, fixed_kernels, solver, start, tolerance, max_steps, tipped, *needs)
        leg = iterate(problem, None if stages == "stored" else sketches, stages == "both")
        finished = leg.finished
        state, outputs, anchors, converged = leg.state, leg.outputs, leg.seen, leg.converged
    point, outputs = with_derivatives(
        (equations, tuple(kernels)),
        (state.point, anchors, outputs),
        (fixed, fixed_kernels, sketches),
    )
    shortcut = None if light is None else Shortcut(light, anchors)
    status = (max_norm(state.drift), state.steps, converged)
    return Root(point, outputs, state.drift, *status, shortcut, finished)


def by_stages(solve: Callable[..., Any], *arguments: Any) -> Any:
    """`solve(*arguments, stages=...)`, whose second result is a `Root`.

    Outside a trace the stage on stored kernels is compiled only if it turns out to be needed.
    """
    if not is_outside_trace():
        return watched(partial(solve, stages="both"), *arguments)
    found = solve(*arguments, stages="sketched")
    return found if found[1].finished else solve(*arguments, stages="stored")


def outputs_at_root(
    equations: Equations, kernels: Sequence[Kernel], point: Vector, neighbours: Sequence[int]
) -> Any:
    """The outputs at a root that is known already, with the derivatives of `find_root`."""
    fixed, fixed_kernels, point = constant((equations, kernels, point))
    exact = ladder.stored(fixed_kernels) if ladder.is_small(fixed_kernels) else fixed_kernels
    _, outputs, anchors = evaluate(fixed, point, exact, None)
    helpers = (fixed, fixed_kernels, ladder.sketches_of(fixed_kernels, neighbours)[0])
    return with_derivatives((equations, tuple(kernels)), (point, anchors, outputs), helpers)[1]


def constant(tree: Any) -> Any:
    """The tree without derivatives, which is free even for a matrix."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
