"""Damped Newton steps, with a Jacobian or by GMRES, and continuation.

Optimistix's Newton has no line search, and these systems are undefined outside a region.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .arrays import Scalar, Vector, max_norm
from .gmres import gmres

Gaps = Callable[[Vector], Vector]

_SHORTEST_STEP = 2.0**-7
_SHORTEST_STRIDE = 2.0**-17
_STEPS_PER_STRIDE = 40
_FEW_STEPS = 8
_BRAKES = (1e-6, 1e5)  # the lightest before none, and the hardest before giving up
_KRYLOV_SIZE = 95


class Solved(NamedTuple):
    point: Vector
    gaps: Vector
    steps: Array  # evaluations of the gaps, or implicit steps
    converged: Array

    @property
    def residual(self) -> Array:
        return max_norm(self.gaps)

    def status(self, converged: Array) -> dict[str, Array]:
        """The fields of a result that say how its solve ended. A model may ask more to converge."""
        return {"converged": converged, "residual": self.residual, "steps": self.steps.sum()}


def newton(
    gaps: Gaps,
    start: Vector,
    tolerance: Scalar,
    max_steps: int | Array,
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
    attempt: Callable[[Vector, Array, Array], Solved], start: Vector, max_steps: int | Array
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


def relax(
    drift: Gaps, start: Vector, tolerance: Scalar, max_steps: int | Array, *, longest: float
) -> Solved:
    """Newton's method by GMRES and, if that stalls, the path on which each unknown follows its gap.

    The path is taken in implicit steps, drift(new) = brake * (new - old). The brake tightens when a
    step fails and eases when it succeeds, until there is none and the step is Newton's again. This
    is pseudo-transient continuation (Kelley and Keyes, 1998). An implicit step counts as one.
    """

    def step(carry: tuple[Solved, Array]) -> tuple[Solved, Array]:
        last, brake = carry
        is_first, is_free = last.steps == 0, brake == 0
        new = newton(
            lambda at: drift(at) - brake * (at - last.point),
            last.point,
            jnp.where(is_free, tolerance, jnp.maximum(tolerance, 0.1 * last.residual)),
            jnp.where(is_first, jnp.minimum(max_steps, _STEPS_PER_STRIDE), _FEW_STEPS),
            longest=longest,
            matrix_free=True,
        )
        gaps = new.gaps + brake * (new.point - last.point)
        steps = last.steps + jnp.where(is_first, new.steps, 1)
        done = new.converged & (max_norm(gaps) <= tolerance)
        kept = new.converged | (is_first & (steps > max_steps))
        solved = Solved(
            jnp.where(kept, new.point, last.point), jnp.where(kept, gaps, last.gaps), steps, done
        )
        eased = jnp.where(brake > _BRAKES[0], brake / 3, 0.0)
        tightened = jnp.where(is_first, 1.0, jnp.maximum(4 * brake, 16 * _BRAKES[0]))
        return solved, jnp.where(new.converged, eased, tightened)

    def unfinished(carry: tuple[Solved, Array]) -> Array:
        last, brake = carry
        return ~last.converged & (brake <= _BRAKES[1]) & (last.steps <= max_steps)

    first = _unsolved(start)._replace(gaps=drift(start))
    return lax.while_loop(unfinished, step, (first, jnp.zeros(())))[0]


def between(first: PyTree, second: PyTree, fraction: Array) -> PyTree:
    """The pytree part of the way from one to the other, and exactly the second at 1."""
    return jax.tree.map(lambda a, b: (1 - fraction) * a + fraction * b, first, second)


def with_small_jacobian(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """For much work between few inputs and few outputs: many tangents then cost as one."""

    @jax.custom_jvp
    def wrapped(point: Vector) -> Vector:
        return function(point)

    wrapped.defjvp(lambda at, moves: (wrapped(*at), jax.jacfwd(function)(*at) @ moves[0]))
    return wrapped


def _unsolved(start: Vector) -> Solved:
    return Solved(start, jnp.full_like(start, jnp.nan), jnp.zeros((), int), jnp.asarray(False))
