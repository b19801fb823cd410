"""Derivatives of a known root, from the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import Vector
from ..gmres import Operator
from ..kernels.anchors import Anchors, Equations, calibrate, evaluate, replay
from ..kernels.ladder import Ladder
from .linear import solve_dense, solve_linear
from .rules import with_rule

System = Callable[[Vector, Any], Array]
Solution = tuple[Vector, Any]  # a root, and what the equations computed there beside their gaps


def with_derivatives(system: Any, solution: Solution, helpers: Any) -> Solution:
    """For kernel equations. `system` is (equations, kernels), and may have tangents.

    `helpers` are the same equations without tangents, their ladder, and the anchors at the root.
    """

    def exact(point: Vector, system: Any, helpers: Any) -> tuple[Vector, Any]:
        equations, kernels = system
        return replay(equations, point, kernels, helpers[-1])

    def solve(jacobian: Operator, target: Vector, helpers: Any) -> Vector:
        rough, sketch = _cheap_jacobians(*helpers)
        return solve_linear(jacobian, rough, sketch, target, helpers[2].rounded)

    return with_rule(partial(_slopes, exact, solve), solution, system, (solution[0], *helpers))


def implicit(gaps: System, root: Array, inputs: Any, *, matrix_free: bool = False) -> Array:
    """A known root of `gaps(point, inputs)`, with derivatives of any order in the pytree `inputs`.

    A matrix of roots, with a leading axis in `inputs` too, is worked through one row at a time.
    `gaps` may not close over a traced value.
    """
    if root.ndim > 1:
        return lax.map(lambda row: implicit(gaps, *row, matrix_free=matrix_free), (root, inputs))

    def exact(point: Vector, inputs: Any, _: Any) -> tuple[Vector, Any]:
        return gaps(point, inputs), ()

    def solve(jacobian: Operator, target: Vector, helpers: Any) -> Vector:
        if not matrix_free:
            return solve_dense(jax.vmap(jacobian, out_axes=1)(jnp.eye(len(target))), target)
        point, fixed = helpers
        rough = jax.linearize(lambda at: gaps(at, fixed), point)[1]
        return solve_linear(jacobian, rough, None, target, rounded=False)

    # The steps of GMRES are not differentiated, so they need a copy without tangents.
    helpers = lax.stop_gradient((root, inputs)) if matrix_free else None
    return with_rule(partial(_slopes, exact, solve), (root, ()), inputs, helpers)[0]


def _slopes(
    exact: Callable[[Vector, Any, Any], tuple[Vector, Any]],
    solve: Callable[[Operator, Vector, Any], Vector],
    solution: Solution,
    inputs: Any,
    tangents: Any,
    helpers: Any,
) -> Solution:
    """The root moves so that the gaps stay zero, and the outputs move with it and the inputs."""
    point, _ = solution
    # Leaves without a tangent stay out, or the costs would get a matrix of zeros.
    is_moving = jax.tree.map(lambda leaf: leaf is not None, tangents, is_leaf=lambda x: x is None)
    moving, still = eqx.partition(inputs, is_moving)
    _, (forcing, direct) = jax.jvp(
        lambda moving: exact(point, eqx.combine(moving, still), helpers), (moving,), (tangents,)
    )
    _, linear = jax.linearize(lambda point: exact(point, inputs, helpers), point)
    move = solve(lambda vector: linear(vector)[0], -forcing, helpers)
    if not jax.tree.leaves(direct):
        return move, direct
    return move, jax.tree.map(jnp.add, direct, linear(move)[1])


def _cheap_jacobians(point: Vector, equations: Equations, ladder: Ladder, anchors: Anchors) -> Any:
    def jacobian(kernels: Any, anchors: Anchors) -> Any:
        return jax.linearize(lambda at: evaluate(equations, at, kernels, anchors)[0], point)[1]

    if ladder.sketches is None:
        return jacobian(ladder.rough, anchors), None
    scaled = calibrate(equations, point, ladder.sketches, anchors)
    return jacobian(ladder.rough, anchors), jacobian(ladder.sketches, scaled)
