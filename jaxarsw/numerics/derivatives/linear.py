"""Linear solves for implicit derivatives, which are NaN unless their residual is small."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ..arrays import Vector, nan_unless, safe_divide
from ..gmres import Operator, gmres

TOLERANCE = 1e-9
_ROUNDS = 40


def solve_linear(exact: Operator, fixed: Operator, target: Vector) -> Vector:
    """Solve exact(x) = target, or return NaN. `fixed` is the same operator without tangents."""

    def transposed(vector: Vector) -> Vector:
        return jax.linear_transpose(fixed, vector)(vector)[0]

    return lax.custom_linear_solve(
        exact, target, lambda _, part: refine(fixed, part), lambda _, part: refine(transposed, part)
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


def refine(operator: Operator, target: Vector) -> Vector:
    """Cycles of GMRES, each from the true residual. The result is NaN unless that gets small."""
    length = jnp.linalg.norm(target)
    unit = safe_divide(target, length)

    def correct(residual: Vector) -> Vector:
        # Small systems can afford more digits than are asked for.
        reduction = jnp.maximum(1e-12, 1e-3 * TOLERANCE / jnp.linalg.norm(residual))
        return gmres(operator, residual, reduction, max_size=399)

    def round_(carry: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        solution, residual, _, rounds = carry
        solution = solution + correct(residual)
        return solution, unit - operator(solution), jnp.linalg.norm(residual), rounds + 1

    def unfinished(carry: tuple[Vector, Vector, Array, Array]) -> Array:
        _, residual, previous, rounds = carry
        size = jnp.linalg.norm(residual)
        return (size > TOLERANCE) & (size < 0.99 * previous) & (rounds < _ROUNDS)

    start = (jnp.zeros_like(unit), unit, jnp.asarray(jnp.inf, float), jnp.zeros((), int))
    solution, residual, _, _ = lax.while_loop(unfinished, round_, start)
    return nan_unless(jnp.linalg.norm(residual) <= TOLERANCE, length * solution)
