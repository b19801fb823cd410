"""Damped Newton steps, continuation, and implicit derivatives, with a Jacobian or by GMRES.

Optimistix's Newton has no line search, and these systems are undefined outside a region.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from .arrays import Scalar, Vector, max_norm, nan_unless, needs_its_rule
from .gmres import gmres
from .linear import TOLERANCE, solve_linear

Gaps = Callable[[Vector], Vector]
System = Callable[[Vector, Any], Array]

_SHORTEST_STEP = 2.0**-7
_SHORTEST_STRIDE = 2.0**-17
_STEPS_PER_STRIDE = 40
_KRYLOV_SIZE = 95


class Solved(NamedTuple):
    point: Vector
    gaps: Vector
    steps: Array  # evaluations of the gaps
    converged: Array

    @property
    def residual(self) -> Array:
        return max_norm(self.gaps)


def newton(
    gaps: Gaps,
    start: Vector,
    tolerance: Scalar,
    max_steps: Any,
    *,
    longest: float = 1.0,
    matrix_free: bool = False,
) -> Solved:
    """No unknown moves by more than `longest` at once, and a step is halved until gaps shrink."""

    def aim(point: Vector, value: Vector) -> Vector:
        if matrix_free:
            reduction = jnp.clip(max_norm(value), 1e-5, 1e-3)
            move = -gmres(jax.linearize(gaps, point)[1], value, reduction, _KRYLOV_SIZE)
        else:
            move = -jnp.linalg.solve(jax.jacfwd(gaps)(point), value)
        return move / jnp.maximum(max_norm(move) / longest, 1)

    def step(carry: tuple[Solved, Vector, Array]) -> tuple[Solved, Vector, Array]:
        last, move, length = carry
        trial = last.point + length * move
        value = gaps(trial)
        better = (value @ value < last.gaps @ last.gaps) | (last.steps == 0)
        done = better & (max_norm(value) <= tolerance)
        move = lax.cond(better & ~done, aim, lambda *_: move, trial, value)
        point, value = jnp.where(better, trial, last.point), jnp.where(better, value, last.gaps)
        return Solved(point, value, last.steps + 1, done), move, jnp.where(better, 1.0, length / 2)

    def unfinished(carry: tuple[Solved, Vector, Array]) -> Array:
        last, move, length = carry
        hopeful = (length >= _SHORTEST_STEP) & jnp.all(jnp.isfinite(move))
        return ~last.converged & hopeful & (last.steps <= max_steps)

    return lax.while_loop(unfinished, step, (_unsolved(start), 0 * start, jnp.ones(())))[0]


def follow(
    attempt: Callable[[Vector, Array, Array], Solved], start: Vector, max_steps: Any
) -> Solved:
    """Carry a solution from the system at 0 to that at 1, in strides that halve on failure.

    `attempt(point, fraction, max_steps)` solves one system. A failure returns the last point that
    did solve, with the gaps of the last attempt.
    """

    def stride_on(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        last, reached, stride = carry
        goal = jnp.minimum(reached + stride, 1.0)
        new = attempt(last.point, goal, jnp.minimum(max_steps - last.steps, _STEPS_PER_STRIDE))
        point = jnp.where(new.converged, new.point, last.point)
        solved = Solved(point, new.gaps, last.steps + new.steps, new.converged & (goal == 1))
        stride = (goal - reached) * jnp.where(new.converged, 2.0, 0.5)
        return solved, jnp.where(new.converged, goal, reached), stride

    def unfinished(carry: tuple[Solved, Array, Array]) -> Array:
        last, _, stride = carry
        return ~last.converged & (stride >= _SHORTEST_STRIDE) & (last.steps <= max_steps)

    return lax.while_loop(unfinished, stride_on, (_unsolved(start), jnp.zeros(()), jnp.ones(())))[0]


def between(first: Any, second: Any, fraction: Array) -> Any:
    """The pytree part of the way from one to the other, and exactly the second at 1."""
    return jax.tree.map(lambda a, b: (1 - fraction) * a + fraction * b, first, second)


def implicit(gaps: System, root: Array, inputs: Any, *, matrix_free: bool = False) -> Array:
    """A known root of `gaps(point, inputs)`, with derivatives of any order in the pytree `inputs`.

    A matrix of roots, with a leading axis in `inputs` too, is worked through one row at a time.
    `gaps` may not close over a traced value.
    """

    def move(point: Vector, inputs: Any, tangents: Any) -> Vector:
        _, forcing = eqx.filter_jvp(lambda moved: gaps(point, moved), (inputs,), (tangents,))
        if forcing is None:
            return jnp.zeros_like(point)
        if not matrix_free:
            return -solve_dense(jax.jacfwd(gaps)(point, inputs), forcing)
        exact = jax.linearize(lambda at: gaps(at, inputs), point)[1]
        # The solver's own steps are not differentiated, so they need a copy without tangents.
        fixed_point, fixed = lax.stop_gradient((point, inputs))
        rough = jax.linearize(lambda at: gaps(at, fixed), fixed_point)[1]
        return -solve_linear(exact, rough, None, forcing, rounded=False)

    @eqx.filter_custom_jvp
    def solution(inputs: Any, root: Array) -> Array:
        return needs_its_rule(root, inputs)

    @solution.def_jvp
    def slopes(primals: Any, tangents: Any) -> tuple[Array, Array]:
        # Going through `solution` again is what makes higher derivatives right.
        given = (point := solution(*primals), primals[0], tangents[0])
        return point, move(*given) if point.ndim == 1 else lax.map(lambda row: move(*row), given)

    return solution(inputs, lax.stop_gradient(root))


def solve_dense(matrix: Array, target: Array) -> Array:
    """Differentiable. The result is NaN unless its residual is small."""
    factors = lu_factor(lax.stop_gradient(matrix))

    def solve(transposed: int) -> Callable[[Gaps, Array], Array]:
        def checked(linear: Gaps, target: Array) -> Array:
            found = lu_solve(factors, target, transposed)
            error = jnp.linalg.norm(linear(found) - target)
            return nan_unless(error <= TOLERANCE * jnp.linalg.norm(target), found)

        return checked

    return lax.custom_linear_solve(lambda x: matrix @ x, target, solve(0), solve(1))


def with_small_jacobian(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """For much work between few inputs and few outputs: many tangents then cost as one."""

    @jax.custom_jvp
    def wrapped(point: Vector) -> Vector:
        return function(point)

    wrapped.defjvp(lambda at, moves: (wrapped(*at), jax.jacfwd(function)(*at) @ moves[0]))
    return wrapped


def _unsolved(start: Vector) -> Solved:
    return Solved(start, jnp.full_like(start, jnp.nan), jnp.zeros((), int), jnp.asarray(False))
