"""The one loop of every solve. It evaluates its system in one place, since each is compiled apart.

Each turn either takes a step, or stays at its point: at the start of an attempt, after a sweep, or
to wait for the other members of a batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from . import memory
from .anderson import Anderson, State
from .arrays import Scalar, Vector, max_norm
from .batches import any_member
from .correction import Correction, Sweeps
from .kernels.anchors import Anchors

# From so many rows a solve tells of its steps. A program that does cannot be kept between runs.
_TALKATIVE = 20_000
step_listeners: list[Callable[[int, float], None]] = []  # each is given the steps and the residual


class Evaluation(NamedTuple):
    drift: Vector
    slopes: Array | None
    outputs: PyTree
    products: Anchors  # as they were taken


class Outcome(NamedTuple):
    state: State
    last: Evaluation
    sweeps: Sweeps | None
    converged: Array
    finished: Array
    will_step: Array
    will_sweep: Array


def iterate(
    evaluate: Callable[[Vector, Anchors | None], Evaluation],
    blank: Evaluation,
    start: Vector,
    solver: Anderson,
    limits: tuple[Scalar, Array | int],
    correction: Correction | None,
    has_tipped: Callable[[Vector], Array] | None = None,
    norm: Callable[[Vector], Array] = max_norm,
) -> Outcome:
    """`blank` is an evaluation of zeros, and `limits` are the tolerance and the most steps."""
    (tolerance, max_steps), no = limits, jnp.asarray(False)

    def turn(old: Outcome) -> Outcome:
        state, last, sweeps = old[:3]
        swept = old.will_sweep & ~any_member(~old.finished & ~old.will_sweep)
        if correction and sweeps:
            sweeps = correction.swept(sweeps, last.products, norm(last.drift), tolerance, swept)
            if len(correction.kernels[0].costs) >= _TALKATIVE and memory.platform() == "cpu":
                jax.debug.callback(_tell, state.steps, norm(last.drift))
        point, growth = solver.next_point(state)
        point = jnp.where(old.will_step, point, state.point)
        now = evaluate(point, sweeps.anchors if sweeps else None)

        residual, mends, is_due = norm(now.drift), no, no
        # Rounding may differ when a user checks the answer, so an exact solve goes further.
        converged, is_enough = residual <= tolerance, residual <= tolerance / 2
        if correction and sweeps:
            mends = swept & (sweeps.steps <= 1) & (state.steps > 0)
            surprise = norm(now.drift - last.drift)
            sweeps = correction.judged(sweeps, now.products, old.will_step, swept, surprise)
            converged = is_enough = residual + sweeps.doubt <= tolerance
            on_path = solver.follow_flow & ~jnp.asarray(solver.one_root) & (state.attempt > 0)
            is_due = sweeps.is_due(residual, tolerance, on_path) & ~converged
        state = solver.after(state, point, now.drift, growth, old.will_step, mends)
        state = state._replace(slopes=now.slopes)

        failed, is_worth_more = solver.outlook(state, start, tolerance, max_steps)
        restarts = is_worth_more & ~is_enough & ~is_due
        if has_tipped is not None:
            is_bold = (state.attempt == 0) & (state.steps > 0) & ~jnp.asarray(solver.one_root)
            restarts |= is_bold & (has_tipped(point) | solver.may_tip(state))
        finished = (is_enough | failed & ~is_due) & ~restarts
        if sweeps:
            sweeps = sweeps._replace(in_a_row=sweeps.in_a_row * ~restarts)
        plans = ~(finished | restarts | is_due), is_due & ~restarts
        return Outcome(
            solver.again(state, start, restarts), now, sweeps, converged, finished, *plans
        )

    sweeps = correction.start() if correction else None
    first = Outcome(solver.start(start, blank.slopes), blank, sweeps, no, no, no, no)
    return lax.while_loop(lambda outcome: any_member(~outcome.finished), turn, first)


def _tell(steps: Array, residual: Array) -> None:
    for listener in step_listeners:
        listener(int(steps), float(residual))
