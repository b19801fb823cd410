"""Derivatives of a known root, from the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .anchors import Anchors, Equations, calibrate, evaluate, replay
from .arrays import Vector, needs_its_rule
from .ladder import Ladder
from .linear import solve_linear


@eqx.filter_custom_jvp
def with_derivatives(system: Any, solution: tuple[Vector, Any], helpers: Any) -> tuple[Vector, Any]:
    return needs_its_rule(solution[0], system), solution[1]


@with_derivatives.def_jvp
def _jvp(primals: Any, tangents: Any) -> Any:
    system, solution, helpers = primals
    # Going through `with_derivatives` again is what makes higher derivatives right.
    point, outputs = with_derivatives(system, solution, helpers)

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
