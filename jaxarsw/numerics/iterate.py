"""The one loop of every solve. It evaluates its system in one place, since each is compiled apart.

A large system is evaluated with sketches of its kernels, which are anchored by a sweep over the
costs. The loop sweeps again whenever the drift is no larger than the sketches' error may be. So
good sketches take many steps to a sweep, and poor ones give the iteration on exact kernels.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import progress
from .anderson import Anderson, State
from .arrays import Scalar, Vector, max_norm
from .batches import any_member
from .kernels.anchors import Anchors
from .kernels.multipliers import Kernel
from .kernels.sweep import sweep

# The relative error of a 32-bit product, at most.
_ROUNDING = 5e-6
# The share of the drift that may be the sketches' error. Damped steps must keep to their path.
_SLACK, _SLACK_ON_PATH = 1.0, 0.1
# Later vectors rest on earlier products, so it takes several sweeps to make them all exact.
_SWEEPS_IN_A_ROW = 4


class Evaluation(NamedTuple):
    drift: Vector
    slopes: Array | None
    outputs: Any
    products: Anchors  # as they were taken


class Sketched(NamedTuple):
    """How a large system's products are made exact."""

    kernels: Sequence[Kernel]
    loose: Anchors  # anchors at zero, which leave the sketches as they are
    distance: Callable[[Anchors, Anchors], Array]  # in the unit of the drift
    is_faint: Callable[[Anchors], Array]  # whether 32 bits are too few for these products
    calibrate: Callable[[Anchors], Anchors] = lambda anchors: anchors
    needs_all: Array | bool = True  # false where only the first kernel moves the drift
    first_error: float = math.inf


class _Sweeps(NamedTuple):
    anchors: Anchors
    exact: Anchors  # from the latest 64-bit sweep, and zero before the first
    moved: Array  # how far the products are from their anchors
    rounding: Array  # the most that 32 bits have added to them
    error: Array  # of the drift, for each unit so moved, as the last sweep found it
    step: Array  # at which that was
    in_a_row: Array
    was_whole: Array  # whether it took every kernel
    is_due: Array


class Outcome(NamedTuple):
    state: State
    last: Evaluation
    sweeps: _Sweeps | None
    converged: Array
    finished: Array
    can_step: Array


def iterate(
    evaluate: Callable[[Vector, Anchors | None], Evaluation],
    blank: Evaluation,
    start: Vector,
    solver: Anderson,
    limits: tuple[Scalar, Array | int],
    sketched: Sketched | None,
    has_tipped: Callable[[Vector], Array] | None = None,
    norm: Callable[[Vector], Array] = max_norm,
) -> Outcome:
    """`blank` is an evaluation of zeros, and `limits` are the tolerance and the most steps.

    A member of a batch that waits for the others evaluates its point again, which changes nothing.
    """
    (tolerance, max_steps), no = limits, jnp.asarray(False)

    def turn(old: Outcome) -> Outcome:
        sweeps, is_swept = old.sweeps, no
        if sketched is not None and sweeps is not None:
            is_time = ~any_member(~old.finished & ~sweeps.is_due)
            is_swept = is_time & ~old.finished
            sweeps = _swept(sketched, old, sweeps, is_time, norm(old.last.drift), tolerance)
        point, growth = solver.next_point(old.state)
        point = jnp.where(old.can_step, point, old.state.point)
        now = evaluate(point, sweeps and sweeps.anchors)
        residual, doubt, mends, waits = norm(now.drift), jnp.zeros(()), no, no
        if sketched is not None and sweeps is not None:
            mends = is_swept & (old.state.steps - sweeps.step <= 1) & (old.state.steps > 0)
            surprise = norm(now.drift - old.last.drift)
            sweeps = _judged(sketched, old, sweeps, now, is_swept, surprise)
            doubt = jnp.where(sweeps.was_whole, sweeps.moved + sweeps.rounding, jnp.inf)
            is_on_path = solver.follow_flow & (old.state.attempt > 0)
            error = sweeps.error * sweeps.moved + sweeps.rounding / 10
            is_known = error < residual * jnp.where(is_on_path, _SLACK_ON_PATH, _SLACK)
            is_known &= jnp.isfinite(residual) & (residual > tolerance / 4)
            waits = ~is_known & (sweeps.in_a_row < _SWEEPS_IN_A_ROW)
        state = solver.after(old.state, point, now.drift, growth, old.can_step, mends)
        state = state._replace(slopes=now.slopes)
        # Rounding may differ when a user checks the answer, so an exact solve leaves a margin.
        converged = residual + doubt <= tolerance / (1 if sketched else 2)
        failed, is_worth_more = solver.outlook(state, start, tolerance, max_steps)
        restarts = is_worth_more & ~converged & ~waits
        if has_tipped is not None:
            is_bold = (state.attempt == 0) & (state.steps > 0) & ~jnp.asarray(solver.one_root)
            restarts |= is_bold & (has_tipped(point) | solver.may_tip(state))
        finished = (converged | failed & ~waits) & ~restarts
        if sweeps is not None:
            sweeps = sweeps._replace(is_due=waits & ~restarts, in_a_row=sweeps.in_a_row * ~restarts)
        can_step = ~(finished | restarts | waits)
        state = solver.again(state, start, restarts)
        return Outcome(state, now, sweeps, residual + doubt <= tolerance, finished, can_step)

    zero, one, sweeps = jnp.zeros((), int), jnp.ones(()), None
    if sketched is not None:
        error = one * sketched.first_error
        sweeps = _Sweeps(sketched.loose, blank.products, one, one, error, zero, zero, no, no)
    first = Outcome(solver.start(start, blank.slopes), blank, sweeps, no, no, no)
    return lax.while_loop(lambda outcome: any_member(~outcome.finished), turn, first)


def _swept(
    sketched: Sketched,
    old: Outcome,
    sweeps: _Sweeps,
    is_time: Array,
    residual: Array,
    tolerance: Scalar,
) -> _Sweeps:
    """New anchors, if it is time. 32 bits do for the change since the last sweep in 64."""
    kernels, exact, is_active = sketched.kernels, sweeps.exact, ~old.finished
    asked = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), old.last.products)
    in_full = ~(sweeps.rounding <= jnp.maximum(3 * residual, tolerance / 2))
    in_full = any_member(is_active & (in_full | (sweeps.in_a_row > 1) | sketched.is_faint(asked)))
    is_whole = in_full | any_member(is_active & (sketched.needs_all | (residual <= tolerance)))

    def in_bits(dtype: type, count: int) -> Anchors:
        turns = [turn for turn, each in enumerate(asked) if each.kernel < count]
        since = exact if dtype == jnp.float32 else jax.tree.map(jnp.zeros_like, exact)
        moves = tuple(jax.tree.map(jnp.subtract, asked[turn], since[turn]) for turn in turns)
        found = list(asked)
        for turn, product in zip(turns, sweep(kernels[:count], moves, dtype), strict=True):
            found[turn] = asked[turn].at(asked[turn].vectors, since[turn].product + product)
        return tuple(found)

    def anew() -> tuple[Anchors, Anchors, Array]:
        if len(kernels[0].costs) >= progress.TALKATIVE and jax.default_backend() == "cpu":
            progress.tell(old.state.steps, residual)
        ways = [partial(in_bits, dtype, len(kernels)) for dtype in (jnp.float64, jnp.float32)]
        if sketched.needs_all is not True:
            ways.append(partial(in_bits, jnp.float32, 1))
        found = lax.switch(jnp.where(in_full, 0, jnp.where(is_whole, 1, 2)), ways)
        latest = jax.tree.map(partial(jnp.where, in_full), found, exact)
        return jax.tree.map(
            partial(jnp.where, is_active), (sketched.calibrate(found), latest, is_whole), kept
        )

    kept = sweeps.anchors, exact, sweeps.was_whole
    anchors, latest, was_whole = lax.cond(is_time, anew, lambda: kept)
    return sweeps._replace(anchors=anchors, exact=latest, was_whole=was_whole)


def _judged(
    sketched: Sketched,
    old: Outcome,
    sweeps: _Sweeps,
    now: Evaluation,
    is_swept: Array,
    surprise: Array,
) -> _Sweeps:
    """How far the products may be out. `surprise` is how much a sweep has changed the drift."""
    error = jnp.clip(jnp.nan_to_num(surprise / sweeps.moved, nan=1.0), _ROUNDING, 1.0)
    return sweeps._replace(
        moved=sketched.distance(now.products, sweeps.anchors),
        rounding=_ROUNDING * sketched.distance(now.products, sweeps.exact),
        error=jnp.where(is_swept & (sweeps.in_a_row == 0), error, sweeps.error),
        step=jnp.where(is_swept, old.state.steps, sweeps.step),
        in_a_row=jnp.where(old.can_step, 0, sweeps.in_a_row + is_swept),
    )
