"""Iterate a large system to its root, taking nearly every step with cheap kernels.

Three loops nest. The outer one evaluates the exact equations, and alone decides convergence. The
middle one evaluates them with 32-bit kernels. The inner one steps along with sketches.

A sketch bends the path a little, which near a saddle can decide which root is reached. So a system
that turns out to tip is started again without sketches. One that stalls, cycles or overflows is
started again with shorter steps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .anderson import RUNAWAY, Anderson, AndersonState, Stop
from .arrays import Scalar, Vector, max_norm
from .kernels.anchors import Anchors, Equations, calibrate, evaluate
from .kernels.ladder import Ladder
from .kernels.multipliers import Kernel

# 32-bit products hide a drift below this, and once anchored, below this share of the anchor's.
_ROUNDING = 2e-6
# An anchored product loses its digits to cancellation if its vector shrinks a lot.
_ANCHOR_RADIUS = 0.5
_ROUGH_EVALUATIONS = 60
# A sketch is anchored again when the drift has fallen by this factor, or at its horizon.
_SKETCH_GAIN = 0.05
_HORIZONS = (4, 64)


class Iterated(NamedTuple):
    state: AndersonState
    outputs: Any
    anchors: Anchors
    rounds: Array
    careful: Array  # whether sketches have been given up


def iterate(
    equations: Equations,
    kernels: Sequence[Kernel],
    ladder: Ladder,
    solver: Anderson,
    start: Vector,
    tolerance: Scalar,
    max_steps: Array,
    has_tipped: Callable[[Vector], Array] | None = None,
) -> Iterated:
    """Return the last state, with the exact drift and outputs at its point."""
    if has_tipped is None or ladder.sketches is None:
        has_tipped = _never
    # An anchor at zero leaves a kernel as it is.
    shapes = jax.eval_shape(lambda: evaluate(equations, start, kernels, None)[1:])
    outputs, anchors = jax.tree.map(jnp.zeros_like, shapes)
    anchors = tuple(anchor._replace(gain=anchor.gain + 1) for anchor in anchors)
    fresh = Iterated(solver.start(start), outputs, anchors, jnp.zeros((), int), jnp.asarray(False))

    def round_(carry: Iterated) -> Iterated:
        state, first = carry.state, carry.rounds == 0
        floor = _ROUNDING * jnp.where(first, 1.0, jnp.minimum(1.0, 5 * max_norm(state.drift)))
        radius = jnp.where(first, RUNAWAY, _ANCHOR_RADIUS)
        stop = Stop(jnp.maximum(tolerance / 2, floor), max_steps, radius, state.point)
        state = _descend(equations, ladder, solver, carry, stop, has_tipped)
        drift, outputs, anchors = evaluate(equations, state.point, kernels, None)
        new = Iterated(state.with_drift(drift), outputs, anchors, carry.rounds + 1, carry.careful)
        retry = new.state.deserves_retry(start, tolerance)
        tipped = has_tipped(state.point) & ~carry.careful
        # The first retry keeps the sketches, which are seldom to blame.
        careful = carry.careful | tipped | (retry & (state.attempt > 0))
        anew = fresh._replace(state=solver.start(start, state.attempt + retry), careful=careful)
        return jax.tree.map(partial(jnp.where, retry | tipped), anew, new)

    def unfinished(carry: Iterated) -> Array:
        state, residual = carry.state, max_norm(carry.state.drift)
        open_ = (residual > tolerance) & jnp.isfinite(residual) & (state.steps < max_steps)
        open_ &= ~state.stalled & (max_norm(state.point - start) <= RUNAWAY)
        # Rounds count too, so that one which takes no step cannot repeat for ever.
        return (carry.rounds == 0) | (open_ & (carry.rounds <= state.steps + 2))

    return lax.while_loop(unfinished, round_, fresh)


def _never(_: Vector) -> Array:
    return jnp.asarray(False)


def _descend(
    equations: Equations,
    ladder: Ladder,
    solver: Anderson,
    carry: Iterated,
    stop: Stop,
    has_tipped: Callable[[Vector], Array],
) -> AndersonState:
    """Go as far as the rough kernels can, from one exact evaluation (or none) to the next."""
    state, anchors, first = carry.state, carry.anchors, carry.rounds == 0

    def rough(point: Vector) -> tuple[Vector, Anchors]:
        drift, _, left = evaluate(equations, point, ladder.rough, anchors)
        return drift, left

    def first_look() -> tuple[Vector, Anchors]:
        drift, left = rough(state.point)
        # A product that 32 bits round to nothing would lead astray: get an anchor first.
        vanished = jnp.any(jnp.stack([jnp.min(anchor.product) < 1e-30 for anchor in left]))
        return jnp.where(vanished, jnp.nan, drift), left

    # A loop of one round at most. Under `vmap`, a `cond` would copy the kernels for every member.
    _, (drift, left) = lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.asarray(False), first_look()),
        (first, (state.drift, anchors)),
    )
    state = state.with_drift(drift)
    allowed: Any = _ROUGH_EVALUATIONS
    if ladder.sketches is not None:
        state = _follow_sketches(
            equations,
            ladder,
            solver,
            (state, left),
            stop,
            rough,
            lambda point: carry.careful | has_tipped(point),
        )
        allowed = jnp.where(carry.careful, 4 * _ROUGH_EVALUATIONS, 0)
    last_step = jnp.minimum(stop.last_step, state.steps + allowed)
    stop = Stop(stop.tolerance, last_step, stop.radius, stop.centre)
    end = solver.run(lambda point: rough(point)[0], state, stop)
    # The point stays usable when cheap kernels overflow, but the memory does not.
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), end)


def _follow_sketches(
    equations: Equations,
    ladder: Ladder,
    solver: Anderson,
    start: tuple[AndersonState, Anchors],
    stop: Stop,
    rough: Callable[[Vector], tuple[Vector, Anchors]],
    unsafe: Callable[[Vector], Array],
) -> AndersonState:
    sketches = ladder.sketches or ()

    def leg(carry: tuple[AndersonState, Anchors, Array, Array]) -> Any:
        state, anchors, horizon, legs = carry
        anchors = calibrate(equations, state.point, sketches, anchors)
        before = max_norm(state.drift)
        state = solver.run(
            lambda point: evaluate(equations, point, sketches, anchors)[0],
            state,
            Stop(
                jnp.maximum(stop.tolerance / 2, _SKETCH_GAIN * before),
                jnp.minimum(stop.last_step, state.steps + horizon),
                _ANCHOR_RADIUS,
                state.point,
            ),
        )
        drift, anchors = rough(state.point)
        # Trust the sketches for longer or shorter by how wrong they turned out to be. At worst
        # every step is checked, which is the iteration without them.
        error = max_norm(drift - state.drift) / jnp.maximum(before, max_norm(drift))
        horizon = jnp.where(error < 0.3, 2 * horizon, jnp.where(error < 1.0, horizon, horizon // 2))
        return state.with_drift(drift), anchors, jnp.clip(horizon, 1, _HORIZONS[1]), legs + 1

    return lax.while_loop(
        lambda carry: (
            ~stop.reached(carry[0]) & (carry[3] < _ROUGH_EVALUATIONS) & ~unsafe(carry[0].point)
        ),
        leg,
        (*start, jnp.asarray(_HORIZONS[0], int), jnp.zeros((), int)),
    )[0]
