"""Solve a system of kernel equations, with derivatives from the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .anchors import Anchors, Equations, calibrate, evaluate, replay
from .anderson import Anderson
from .arrays import Scalar, Vector, max_norm, needs_its_rule
from .iterate import iterate
from .kernels import Kernel
from .ladder import Ladder, build_ladder
from .linear import solve_linear


class Root(NamedTuple):
    point: Vector
    outputs: Any  # what the equations computed beside the drift, at the root
    drift: Vector
    residual: Array
    steps: Array
    converged: Array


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
    fixed, fixed_kernels, start, solver, tolerance = _constant(
        (equations, kernels, start, solver, tolerance)
    )
    ladder = build_ladder(fixed_kernels, neighbours)
    tipped = has_tipped and partial(has_tipped, fixed, start)
    state, outputs, anchors, *_ = iterate(
        fixed, fixed_kernels, ladder, solver, start, tolerance, max_steps, tipped
    )
    point, outputs = _implicit(
        (equations, tuple(kernels)), (state.point, outputs), (fixed, ladder, anchors)
    )
    residual = max_norm(state.drift)
    return Root(point, outputs, state.drift, residual, state.steps, residual <= tolerance)


def outputs_at_root(
    equations: Equations, kernels: Sequence[Kernel], point: Vector, neighbours: Sequence[int]
) -> Any:
    """The outputs at a root that is known already, with the derivatives of `find_root`."""
    fixed, fixed_kernels, point = _constant((equations, kernels, point))
    _, outputs, anchors = evaluate(fixed, point, fixed_kernels, None)
    helpers = (fixed, build_ladder(fixed_kernels, neighbours), anchors)
    return _implicit((equations, tuple(kernels)), (point, outputs), helpers)[1]


def _constant(tree: Any) -> Any:
    # `stop_gradient` on a value that has no tangent is free, even for a matrix.
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


@eqx.filter_custom_jvp
def _implicit(system: Any, solution: tuple[Vector, Any], helpers: Any) -> tuple[Vector, Any]:
    return needs_its_rule(solution[0], system), solution[1]


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    system, solution, helpers = primals
    # Going through `_implicit` again is what makes higher derivatives right.
    point, outputs = _implicit(system, solution, helpers)

    def exact(point: Vector, system: Any) -> tuple[Vector, Any]:
        equations, kernels = system
        return replay(equations, point, kernels, helpers[2])

    # Leaves without a tangent stay out, or the costs would get a matrix of zeros.
    is_moving = jax.tree.map(
        lambda leaf: leaf is not None, tangents[0], is_leaf=lambda x: x is None
    )
    moving, still = eqx.partition(system, is_moving)
    _, (forcing, direct) = jax.jvp(
        lambda moving: exact(point, eqx.combine(moving, still)), (moving,), (tangents[0],)
    )
    _, linear = jax.linearize(lambda point: exact(point, system), point)
    rough, sketch = _cheap_jacobians(solution[0], *helpers)
    move = solve_linear(lambda v: linear(v)[0], rough, sketch, -forcing, helpers[1].rounded)
    return (point, outputs), (move, jax.tree.map(jnp.add, direct, linear(move)[1]))


def _cheap_jacobians(point: Vector, equations: Equations, ladder: Ladder, anchors: Anchors) -> Any:
    def jacobian(kernels: Any, anchors: Anchors) -> Any:
        return jax.linearize(lambda at: evaluate(equations, at, kernels, anchors)[0], point)[1]

    if ladder.sketches is None:
        return jacobian(ladder.rough, anchors), None
    scaled = calibrate(equations, point, ladder.sketches, anchors)
    return jacobian(ladder.rough, anchors), jacobian(ladder.sketches, scaled)
