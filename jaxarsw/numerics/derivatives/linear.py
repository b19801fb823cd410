"""The linear solve behind every implicit derivative, checked against the exact Jacobian."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ..arrays import Vector, nan_unless, safe_divide
from ..gmres import Operator, gmres

TOLERANCE = 1e-9
_ROUNDS = 40


def solve_linear(
    exact: Operator, rough: Operator, sketch: Operator | None, target: Vector, rounded: bool
) -> Vector:
    """Solve exact(x) = target, or return NaN. `rough` and `sketch` approximate `exact`."""

    def transposed(operator: Operator) -> Operator:
        return lambda vector: jax.linear_transpose(operator, vector)(vector)[0]

    return lax.custom_linear_solve(
        exact,
        target,
        solve=partial(_refine, rough, sketch, rounded),
        transpose_solve=partial(_refine, transposed(rough), sketch and transposed(sketch), rounded),
    )


def solve_dense(matrix: Array, target: Array) -> Array:
    """Differentiable. The result is NaN unless its residual is small."""
    factors = lu_factor(lax.stop_gradient(matrix))

    def solve(transposed: int) -> Callable[[Operator, Array], Array]:
        def checked(linear: Operator, target: Array) -> Array:
            found = lu_solve(factors, target, transposed)
            error = jnp.linalg.norm(linear(found) - target)
            return nan_unless(error <= TOLERANCE * jnp.linalg.norm(target), found)

        return checked

    return lax.custom_linear_solve(lambda x: matrix @ x, target, solve(0), solve(1))


def _refine(
    rough: Operator, sketch: Operator | None, rounded: bool, exact: Operator, target: Vector
) -> Vector:
    """Iterative refinement: correct the exact residual by a solve with the rough Jacobian."""
    length = jnp.linalg.norm(target)
    unit = safe_divide(target, length)
    # Small systems can afford more digits than are asked for.
    best_reduction, aim = (1e-5, 0.3 * TOLERANCE) if rounded else (1e-12, 1e-3 * TOLERANCE)

    def correct(residual: Vector) -> Vector:
        reduction = jnp.maximum(best_reduction, aim / jnp.linalg.norm(residual))
        if sketch is None:
            return gmres(rough, residual, reduction, max_size=95 if rounded else 399)
        return gmres(rough, residual, reduction, 31, lambda part: gmres(sketch, part, 0.05, 63))

    def round_(carry: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        solution, residual, _, rounds = carry
        solution = solution + correct(residual)
        return solution, unit - exact(solution), jnp.linalg.norm(residual), rounds + 1

    def unfinished(carry: tuple[Vector, Vector, Array, Array]) -> Array:
        _, residual, previous, rounds = carry
        size = jnp.linalg.norm(residual)
        return (size > TOLERANCE) & (size < 0.99 * previous) & (rounds < _ROUNDS)

    start = (jnp.zeros_like(unit), unit, jnp.asarray(jnp.inf, float), jnp.zeros((), int))
    solution, residual, _, _ = lax.while_loop(unfinished, round_, start)
    return nan_unless(jnp.linalg.norm(residual) <= TOLERANCE, length * solution)
