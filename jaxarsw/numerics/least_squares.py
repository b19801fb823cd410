"""Bounded least squares by any of three optimisers, judged by one test of convergence."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..errors import InputError
from .arrays import Numeric, Vector, max_norm
from .batches import by_member
from .compiling.programs import program

Residuals = Callable[[Vector], Vector]
_RUNS = 8
Progress = Callable[[str], None] | None


class Box(NamedTuple):
    low: Vector
    high: Vector

    def to_angle(self, point: Vector) -> Vector:
        # On the bound itself the slope in the angle is zero, and no optimiser could leave.
        return jnp.arcsin(jnp.clip(2 * (point - self.low) / self.width - 1, -0.999999, 0.999999))

    def from_angle(self, angle: Vector) -> Vector:
        return self.low + self.width * (jnp.sin(angle) + 1) / 2

    @property
    def width(self) -> Vector:
        return self.high - self.low


class Minimum(NamedTuple):
    point: Vector
    value: Array  # the sum of squares
    converged: Array
    on_bound: Array
    steps: Array


def minimise(
    residuals: Residuals, start: Vector, box: Box, optimiser: str, max_steps: int
) -> Minimum:
    """A start that already passes the test is returned as it is."""
    if optimiser not in OPTIMISERS:
        raise InputError(f"optimiser is {optimiser!r}, but must be one of {', '.join(OPTIMISERS)}.")

    def run(carry: tuple[Minimum, Vector, Array]) -> tuple[Minimum, Vector, Array]:
        last, slopes, runs = carry

        def held(point: Vector) -> Vector:
            return jnp.where(last.on_bound, last.point, point)

        def improve() -> tuple[Vector, Array]:
            size = jnp.sqrt(last.value)
            scale = jnp.where(last.on_bound, 1.0, slopes / size + 1e-2)
            point, steps = OPTIMISERS[optimiser](
                lambda at: residuals(held(at)) / size, last.point, box, scale, max_steps
            )
            return held(point), jnp.asarray(steps, int)

        point, steps = lax.cond(runs == 0, lambda: (start, jnp.zeros((), int)), improve)
        return *_judge(residuals, point, box, last.steps + steps), runs + 1

    def unfinished(carry: tuple[Minimum, Vector, Array]) -> Array:
        last, _, runs = carry
        return ~last.converged & jnp.isfinite(last.value) & (runs <= _RUNS)

    zero = jnp.zeros((), int)
    blank = Minimum(start, jnp.ones(()), jnp.asarray(False), jnp.zeros(len(start), bool), zero)
    return lax.while_loop(unfinished, run, by_member((blank, jnp.ones_like(start), zero), start))[0]


def _judge(residuals: Residuals, point: Vector, box: Box, steps: Array) -> tuple[Minimum, Vector]:
    point = jnp.clip(point, box.low, box.high)
    jacobian, gaps = jax.jacfwd(lambda at: (residuals(at),) * 2, has_aux=True)(point)
    return judge(gaps, jacobian, point, box, steps), jnp.linalg.norm(jacobian, axis=0)


def judge(gaps: Vector, jacobian: Array, point: Vector, box: Box, steps: Array) -> Minimum:
    """Converged means that a Gauss-Newton step along the bounds would change next to nothing."""
    value, gradient = gaps @ gaps, gaps @ jacobian
    bound = jnp.where(gradient > 0, box.low, box.high)
    on_bound = (jnp.abs(point - bound) <= 1e-4 * box.width) & (gradient != 0)
    # The ridge keeps a direction in which nothing changes from asking for an endless step.
    left, sizes, right = jnp.linalg.svd(jacobian * ~on_bound, full_matrices=False)
    share = jnp.where(sizes > 0, sizes / (sizes**2 + 1e-4 * value), 0.0)
    step, gain = (share * (gaps @ left)) @ right, (share * sizes) @ (gaps @ left) ** 2
    settled = (gain <= 1e-8 * value) | (max_norm(step) <= 2e-7)
    converged = settled & jnp.all(~on_bound | (point == bound)) & jnp.isfinite(value)
    return Minimum(jnp.where(on_bound, bound, point), value, converged, on_bound, steps)


def _levenberg_marquardt(
    residuals: Residuals, start: Vector, box: Box, scale: Vector, max_steps: int
) -> tuple[Vector, Array]:
    import optimistix as optx

    solution: optx.Solution = optx.least_squares(
        lambda angle, _: residuals(box.from_angle(angle)),
        optx.LevenbergMarquardt(rtol=1e-7, atol=1e-7),
        box.to_angle(start),
        max_steps=min(max_steps, 60),
        throw=False,
    )
    return box.from_angle(solution.value), solution.stats["num_steps"]


def _jaxopt_lbfgsb(
    residuals: Residuals, start: Vector, box: Box, scale: Vector, max_steps: int
) -> tuple[Vector, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    solver = jaxopt.LBFGSB(
        lambda scaled: jnp.sum(residuals(scaled / scale) ** 2),
        maxiter=max_steps,
        tol=1e-8,
        stop_if_linesearch_fails=True,
        implicit_diff=False,
        unroll=False,
    )
    scaled, state = solver.run(start * scale, bounds=(box.low * scale, box.high * scale))
    return jnp.where(jnp.isfinite(scaled).all(), scaled / scale, start), state.iter_num


def _optax_lbfgs(
    residuals: Residuals, start: Vector, box: Box, scale: Vector, max_steps: int
) -> tuple[Vector, Array]:
    import optax

    angle = box.to_angle(start)
    scale = scale * box.width / 2 * jnp.maximum(jnp.cos(angle), 0.1)
    solver = optax.lbfgs()

    def loss(scaled: Vector) -> Array:
        return jnp.sum(residuals(box.from_angle(scaled / scale)) ** 2)

    def step(carry: tuple[Vector, PyTree, Array, Array]) -> tuple[Vector, PyTree, Array, Array]:
        scaled, state, _, steps = carry
        value, slope = optax.value_and_grad_from_state(loss)(scaled, state=state)
        move, state = solver.update(slope, state, scaled, value=value, grad=slope, value_fn=loss)
        better = optax.tree.get(state, "value") < value
        return jnp.where(better, scaled + move, scaled), state, better, steps + 1

    first = (angle * scale, solver.init(angle), jnp.asarray(True), jnp.zeros((), int))
    scaled, _, _, steps = lax.while_loop(lambda c: c[2] & (c[3] < max_steps), step, first)
    return box.from_angle(scaled / scale), steps


OPTIMISERS = {"optimistix": _levenberg_marquardt, "jaxopt": _jaxopt_lbfgsb, "optax": _optax_lbfgs}


_compiled_judge = program(judge)


def descend(
    evaluate: Callable[[np.ndarray], tuple[Numeric, Numeric]],
    start: Numeric,
    box: Box,
    max_steps: int,
    progress: Progress = None,
) -> Minimum:
    """`evaluate` gives the gaps and their exact Jacobian, or NaN where nothing solves."""
    from scipy.optimize import least_squares

    steps = 0

    @lru_cache(maxsize=2)
    def at(*point: float) -> tuple[np.ndarray, np.ndarray]:
        nonlocal steps
        gaps, jacobian = map(np.asarray, evaluate(np.array(point)))
        gaps, steps = gaps * (1.0 if np.isfinite(jacobian).all() else np.nan), steps + 1
        if progress and steps % 5 == 1:
            progress(f"Evaluation {steps}: loss {gaps @ gaps:.6g}")
        return gaps, jacobian

    def judged(point: np.ndarray) -> Minimum:
        return _compiled_judge(*at(*point), point, box, np.asarray(steps))

    point = np.asarray(start, float)
    best = judged(point)
    # The first method is the surer, but only nears a bound. The second lands on it.
    for method in ("trf", "dogbox", "trf", "dogbox"):
        if best.converged or not np.isfinite(best.value) or steps >= max_steps:
            break
        point = least_squares(
            lambda x: at(*x)[0],
            point,
            lambda x: at(*x)[1],
            (np.asarray(box.low), np.asarray(box.high)),
            method,
            ftol=1e-11,
            xtol=1e-10,
            gtol=None,
            x_scale="jac",
            max_nfev=max(min(max_steps - steps, max_steps // 2), 1),
        ).x
        snapped = np.asarray(judged(point).point)
        point = snapped if np.isfinite(at(*snapped)[0]).all() else point
        best = judged(point)
    return best
