"""Iterate a large system to its root, taking nearly every step with cheap kernels.

A *leg* anchors the cheap kernels by one sweep over the costs, judges the residual, and then steps
along with them. Legs on sketches come first, since they store nothing. A sketch bends the path a
little, which near a saddle can decide which root is reached. So a system that turns out to tip is
started again on stored 32-bit kernels, and one for which the sketches are poor goes on with those.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import progress
from .anderson import RUNAWAY, Anderson, AndersonState, Stop
from .arrays import Scalar, Vector, max_norm
from .batches import any_member
from .kernels import ladder
from .kernels.anchors import Anchors, Equations, calibrate, evaluate
from .kernels.ladder import ROUNDING
from .kernels.multipliers import Kernel, Multiplier

# An anchored product loses its digits to cancellation if its vector shrinks a lot.
_ANCHOR_RADIUS = 0.5
# A sketch is anchored again when the drift has fallen by this factor, or at its horizon.
_SKETCH_GAIN = 0.02
_HORIZONS = (16, 128)
_STORED_HORIZON = 240
# Sketches are poor if so many legs have taken fewer than so many steps each.
_POOR = (20, 3)
# Legs without a step, after which the residual is as well known as it will be.
_IDLE_LEGS = 4


class Leg(NamedTuple):
    state: AndersonState
    outputs: Any  # where the residual was last judged
    seen: Anchors  # what the latest evaluation left
    exact: Anchors  # from the latest 64-bit sweep, and zero before the first
    horizon: Array
    residual: Array  # when the leg began
    legs: Array
    idle: Array
    converged: Array
    finished: Array
    needs_stored: Array


class Problem(NamedTuple):
    equations: Equations
    kernels: Sequence[Kernel]
    solver: Anderson
    start: Vector
    tolerance: Scalar
    max_steps: Array
    has_tipped: Callable[[Vector], Array] | None
    needs_all: Array  # false where only the first kernel moves the drift
    needs_outputs: Array  # false if the other kernels' products may then stay rough


def iterate(problem: Problem, sketches: Sequence[Multiplier] | None, may_store: bool) -> Leg:
    """The last leg, whose drift, outputs and anchors are those at its point."""
    if sketches is None:
        stored = ladder.stored(problem.kernels)
        return _travel(problem, stored, False, _first_leg(problem, stored))
    leg = _travel(problem, sketches, True, _first_leg(problem, sketches))
    if not may_store:
        return leg

    def go_on(leg: Leg) -> Leg:
        return _travel(problem, ladder.stored(problem.kernels), False, leg)

    # In a branch, the stored kernels take no memory until they are needed.
    return lax.cond(any_member(~leg.finished), go_on, lambda leg: leg, leg)


def _first_leg(problem: Problem, cheap: Sequence[Multiplier]) -> Leg:
    _, outputs, seen = evaluate(problem.equations, problem.start, cheap, None)
    zero, no = jnp.zeros((), int), jnp.asarray(False)
    outputs, exact = jax.tree.map(jnp.zeros_like, (outputs, seen))
    state = problem.solver.start(problem.start)
    return Leg(
        state, outputs, seen, exact, zero + _HORIZONS[0], jnp.ones(()), zero, zero, no, no, no
    )


def _travel(problem: Problem, cheap: Sequence[Multiplier], sketched: bool, first: Leg) -> Leg:
    def goes_on(leg: Leg) -> Array:
        return ~leg.finished & ~(leg.needs_stored & sketched)

    def next_leg(leg: Leg) -> Leg:
        anchors, exact = _anchor(problem, cheap, sketched, leg, goes_on(leg))
        return _step(problem, cheap, sketched, leg._replace(exact=exact), anchors)

    return lax.while_loop(goes_on, next_leg, first)


def _anchor(
    problem: Problem, cheap: Sequence[Multiplier], sketched: bool, leg: Leg, is_active: Array
) -> tuple[Anchors, Anchors]:
    """Anchors for the cheap kernels, and the exact ones. 64 bits are used only where 32 fail."""
    requests = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), leg.seen)
    is_new, is_first = _is_unanchored(leg), leg.state.steps < 0
    faint = ladder.is_faint(leg.exact) | (is_new & ladder.is_faint(requests, zero_too=True))
    if not sketched:
        anchors = lax.cond(
            any_member(is_active & (faint | ~(is_new & is_first))),
            lambda: ladder.swept_anchors(problem.kernels, requests),
            lambda: leg.exact,
        )
        return anchors, anchors
    foreseen = jnp.where(is_first, 1.0, max_norm(leg.state.drift))
    rounding = ROUNDING * ladder.distance(leg.seen, leg.exact)
    in_full = faint | (leg.idle > 1) | ~(rounding <= jnp.maximum(foreseen, problem.tolerance / 4))
    is_whole = _sweeps_all(problem, leg)
    flags = (is_active & (in_full | is_whole & ~problem.needs_all), is_active & is_whole)
    anchors, exact = ladder.sharpen(problem.kernels, requests, leg.exact, *flags)
    return calibrate(anchors, cheap), exact


def _sweeps_all(problem: Problem, leg: Leg) -> Array:
    """The outputs need every kernel, so the leg that looks like the last one sweeps them all."""
    looks_last = _SKETCH_GAIN * leg.residual <= problem.tolerance / 5
    return problem.needs_all | problem.needs_outputs & (looks_last | (leg.idle > 0))


def _is_unanchored(leg: Leg) -> Array:
    return ~jnp.any(leg.exact[0].vectors != 0)


def _step(
    problem: Problem, cheap: Sequence[Multiplier], sketched: bool, leg: Leg, anchors: Anchors
) -> Leg:
    """Judge the residual with these anchors, and step along unless that ends the attempt."""
    equations, _, solver, start, tolerance, max_steps, has_tipped, *_ = problem

    def cheap_drift(point: Vector) -> tuple[Vector, Anchors]:
        drift, _, seen = evaluate(equations, point, cheap, anchors)
        return drift, seen

    drift, outputs, seen = evaluate(equations, leg.state.point, cheap, anchors)
    state, residual = leg.state.with_drift(drift), max_norm(drift)
    if len(problem.kernels[0].costs) >= progress.TALKATIVE and jax.default_backend() == "cpu":
        progress.tell(state.steps, residual)
    # Later vectors rest on earlier products, so they have moved a little from their anchors.
    moved = ladder.distance(seen, anchors)
    moved *= jnp.where(sketched | ladder.is_faint(leg.exact), 1.0, ROUNDING)
    rounding = ROUNDING * ladder.distance(seen, leg.exact)
    converged = residual + moved + rounding <= tolerance
    if sketched:
        converged &= _sweeps_all(problem, leg) | ~problem.needs_outputs
    is_known = (moved / 10 + rounding < residual) | (leg.idle >= _IDLE_LEGS)

    is_stuck = ~jnp.isfinite(residual) | state.stalled | (state.steps >= max_steps)
    is_stuck |= (max_norm(state.point - start) > RUNAWAY) | (leg.idle > _IDLE_LEGS + 1)
    retry = is_known & ~converged & state.deserves_retry(start, tolerance)
    tipped = has_tipped(state.point) if sketched and has_tipped else jnp.asarray(False)
    restart = retry | tipped
    finished = (converged | (is_known & is_stuck)) & ~restart

    if sketched:
        horizon = _next_horizon(leg, drift)
        floor, radius = _SKETCH_GAIN * residual, jnp.asarray(_ANCHOR_RADIUS)
    else:
        is_new, horizon = _is_unanchored(leg), jnp.asarray(_STORED_HORIZON, int)
        floor = ROUNDING * jnp.where(is_new, 1.0, jnp.minimum(1.0, 5 * residual))
        radius = jnp.where(is_new, RUNAWAY, _ANCHOR_RADIUS)
    allowed = jnp.where(is_known & ~finished & ~restart, horizon, 0)
    last_step = jnp.minimum(max_steps, state.steps + allowed)
    stop = Stop(jnp.maximum(tolerance / 4, floor), last_step, radius, state.point)
    end, seen = solver.run_keeping(cheap_drift, state, seen, stop)
    # The point stays usable when cheap kernels overflow, but the memory does not.
    end = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf) | finished, leaf, 0), end)
    end = jax.tree.map(partial(jnp.where, restart), solver.start(start, state.attempt + retry), end)

    legs, idle = leg.legs + 1, jnp.where(end.steps == state.steps, leg.idle + 1, 0)
    is_poor = (legs >= _POOR[0]) & (end.steps < _POOR[1] * legs) & ~restart
    is_poor &= ladder.room_for(problem.kernels) >= len(cheap)
    # The first retry keeps the sketches, which are seldom to blame.
    needs_stored = tipped | is_poor | (retry & (state.attempt > 0))
    exact = jax.tree.map(lambda leaf: jnp.where(restart, 0, leaf), leg.exact)
    legs = jnp.where(restart, 0, legs)
    return Leg(
        end, outputs, seen, exact, horizon, residual, legs, idle, converged, finished, needs_stored
    )


def _next_horizon(leg: Leg, drift: Vector) -> Array:
    """Trust the sketches for longer or shorter by how wrong they turned out to be.

    At worst every step is checked, which is the iteration without them.
    """
    error = max_norm(drift - leg.state.drift) / jnp.maximum(leg.residual, max_norm(drift))
    horizon = leg.horizon
    changed = jnp.where(error < 0.3, 2 * horizon, jnp.where(error < 1.0, horizon, horizon // 2))
    has_stepped = (leg.state.steps > 0) & (leg.idle == 0)
    return jnp.where(has_stepped, jnp.clip(changed, 1, _HORIZONS[1]), horizon)
