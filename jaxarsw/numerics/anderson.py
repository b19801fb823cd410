"""Anderson acceleration that reaches the root which damped iteration reaches, only sooner.

Plain Anderson acceleration is drawn to any root, unstable ones too. Here the iteration carries
*test modes*: imaginary ones that would grow under damped iteration, at rates from very slow to
fast. They take no part in choosing a step, but every step is applied to them. An extrapolation
that would shrink or flip one would do the same to a real unstable mode, so it is refused and a
plain step is taken instead. The iteration therefore leaves a saddle on the side on which it
started, as the flow dy/dt = drift(y) does.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import Scalar, Vector, max_norm
from .elimination import determinants, solve_each, solve_positive
from .stalls import Watch

_GROWTH_RATES = np.geomspace(1e-4, 1.0, 9)
# The first attempt takes implicit steps, and the others damped ones. What each attempt keeps of
# the damping, and of the longest extrapolation:
_CAUTION = np.array([[1.0, 1.0], [1.0, 1.0], [0.5, 0.25], [0.25, 0.0], [0.05, 0.0]])
# Where any road will do, short extrapolations come first. Plain steps would take millions to
# balance towns between which hardly anyone commutes.
_CAUTION_ON_ANY_ROAD = np.insert(_CAUTION, 3, [[1.0, 0.25], [1.0, 0.05]], axis=0)
# The share of an implicit step that is taken, and its largest move.
_SHARE, _REACH = 0.8, 0.5
_MOST_IMPLICIT_STEPS = 150
_REBOUND = 4.0  # of the drift from its least, which no ordinary step brings about
# Unknowns are logs. One that has come this far is running away: stop while residuals are finite.
_RUNAWAY = 400.0
# No step length gets a residual much below this in 64 bits.
ROUNDING_FLOOR = 1e-13


class State(NamedTuple):
    point: Vector
    drift: Vector
    slopes: Array | None  # each block's own Jacobian, as `own_slopes` gives it
    point_changes: Array  # (memory, n): the latest steps, in a ring
    drift_changes: Array
    mode_changes: Array  # (memory, rates), in units of each test mode's present size
    gram: Array
    in_use: Array  # the places in the ring that count
    best: Array  # the smallest drift seen since the memory was last cleared
    steps: Array
    watch: Watch
    attempt: Array


class Anderson(eqx.Module):
    """Finds a root of a drift."""

    damping: Scalar = 1.0
    one_root: Array | bool = False  # as `follow_flow=False`, where only the values tell
    # With one root only, any road will do, and the test modes would only slow it.
    follow_flow: bool = eqx.field(static=True, default=True)
    # A linear system's memory never goes stale, and a more careful attempt would do no better.
    is_linear: bool = eqx.field(static=True, default=False)
    memory: int = eqx.field(static=True, default=10)
    # The largest move of any unknown by a damped step, and by the extrapolation.
    stride: float = eqx.field(static=True, default=0.1)
    trust: float = eqx.field(static=True, default=0.02)
    span: float = eqx.field(static=True, default=10.0)  # of time, in an implicit step

    @classmethod
    def for_linear_system(cls) -> "Anderson":
        return cls(
            follow_flow=False, is_linear=True, memory=30, stride=math.inf, trust=math.inf, span=1e3
        )

    @property
    def _caution(self) -> np.ndarray:
        return _CAUTION if self.follow_flow else _CAUTION_ON_ANY_ROAD

    def start(self, point: Vector, slopes: Array | None) -> State:
        """Its drift is zero until `after` has been told the true one."""
        history = jnp.zeros((self.memory, point.size))
        return State(
            point=point,
            drift=jnp.zeros_like(point),
            slopes=slopes,
            point_changes=history,
            drift_changes=history,
            mode_changes=jnp.zeros((self.memory, len(_GROWTH_RATES))),
            gram=jnp.zeros((self.memory, self.memory)),
            in_use=jnp.zeros(self.memory, bool),
            best=jnp.full((), jnp.inf, float),
            steps=jnp.zeros((), int),
            watch=Watch.at(point),
            attempt=jnp.asarray(slopes is None, int),
        )

    def next_point(self, state: State) -> tuple[Vector, Array]:
        """A step and an extrapolation, and the factor by which each test mode grows."""
        shorter, nearer = jnp.asarray(self._caution)[state.attempt]
        damping, is_implicit = shorter * self.damping, state.attempt == 0
        stride, trust = (
            jnp.where(is_implicit, max(_REACH, usual), usual) for usual in (self.stride, self.trust)
        )
        weights = self._weights(state)
        step, undone = _moves(
            jnp.stack([state.drift, weights @ state.drift_changes]), state, damping, self.span
        )
        kept = jnp.minimum(1.0, stride / jnp.max(jnp.abs(step)))
        leap = -weights @ state.point_changes - kept * undone
        share = jnp.minimum(1.0, nearer * trust / max_norm(leap))
        mode_leap = -weights @ state.mode_changes
        safe = jnp.all(mode_leap >= 0) | self.one_root | (not self.follow_flow)
        allowed = jnp.isfinite(share) & safe

        point = state.point + kept * step + jnp.where(allowed, share * leap, 0.0)
        time = kept * jnp.where(is_implicit, self.span / 4, damping)
        return point, (1 + time * _GROWTH_RATES) * (1 + jnp.where(allowed, share * mode_leap, 0))

    def _weights(self, state: State) -> Array:
        """The mix of past steps that best cancels the drift, by scaled least squares."""
        size = jnp.sqrt(jnp.diag(state.gram))
        scale = jnp.where(state.in_use & (size > 0), 1 / size, 0.0)
        gram = state.gram * jnp.outer(scale, scale) + 1e-11 * np.eye(self.memory)
        return scale * solve_positive(gram, scale * (state.drift_changes @ state.drift))

    def after(
        self, state: State, point: Vector, drift: Vector, growth: Array, moved: Array, mends: Array
    ) -> State:
        """Take in the drift at `point`, to which the solver has `moved` or at which it was already.

        A better drift at the same point `mends` the memory of the last step, if told to.
        """
        steps, size = state.steps + moved, jnp.linalg.norm(drift)
        slot, change = (steps - 1) % self.memory, drift - state.drift
        move = jnp.where(moved, point - state.point, state.point_changes[slot])
        change = jnp.where(moved, change, state.drift_changes[slot] + jnp.where(mends, change, 0))
        is_usable = jnp.isfinite(change @ change + move @ move)
        move, change = (jnp.where(is_usable, each, 0) for each in (move, change))
        drift_changes = state.drift_changes.at[slot].set(change)
        overlap = drift_changes @ change
        in_use = state.in_use.at[slot].set(is_usable & (moved | state.in_use[slot]))
        best = jnp.where(moved, jnp.minimum(state.best, size), jnp.maximum(state.best, size))
        if not self.follow_flow and not self.is_linear:
            # An extrapolation that made things much worse came from a stale memory.
            is_fresh = size <= _REBOUND * best
            in_use, best = in_use & is_fresh, jnp.where(is_fresh, best, size)
        modes = state.mode_changes.at[slot].set(growth - 1) / growth
        return state._replace(
            point=point,
            drift=drift,
            point_changes=state.point_changes.at[slot].set(move),
            drift_changes=drift_changes,
            mode_changes=jnp.where(moved, modes, state.mode_changes),
            gram=state.gram.at[slot].set(overlap).at[:, slot].set(overlap),
            in_use=in_use,
            best=jnp.where(steps == 0, size, best),
            steps=steps,
            watch=state.watch.after(steps, point, moved * move, moved * size),
        )

    def outlook(
        self, state: State, start: Vector, tolerance: Scalar, max_steps: Array | int
    ) -> tuple[Array, Array]:
        """Whether this attempt has failed, and whether a more careful one may do better."""
        residual, is_implicit = max_norm(state.drift), state.attempt == 0
        overflowed, stalled = ~jnp.isfinite(residual), state.watch.stalls > 0
        if self.is_linear:
            return overflowed | stalled | (state.steps >= max_steps), jnp.asarray(False)
        stalled |= is_implicit & (state.steps >= _MOST_IMPLICIT_STEPS)
        distance = jnp.max(jnp.abs(state.point - start))
        is_worth = stalled & (residual > jnp.maximum(tolerance, ROUNDING_FLOOR))
        is_worth |= overflowed & (state.steps > 0)
        is_worth &= is_implicit | ~(distance > _RUNAWAY / 8)
        failed = overflowed | stalled | (state.steps >= max_steps) | (distance > _RUNAWAY)
        return failed, is_worth & (state.attempt + 1 < len(self._caution))

    def may_tip(self, state: State) -> Array:
        """Whether the road is near a saddle, where implicit steps could end on the other side.

        Some block is then unstable by itself, or the drift has grown again.
        """
        assert state.slopes is not None
        has_grown = jnp.linalg.norm(state.drift) > _REBOUND * state.best
        return has_grown | jnp.any(determinants(-state.slopes) < 0)

    def again(self, state: State, start: Vector, when: Array) -> State:
        """The next attempt, from the start. The memory is only marked unused, which copies none."""
        watch = (jnp.where(when, *both) for both in zip(Watch.at(start), state.watch, strict=True))
        return state._replace(
            point=jnp.where(when, start, state.point),
            in_use=state.in_use & ~when,
            mode_changes=jnp.where(when, 0, state.mode_changes),
            steps=state.steps * ~when,
            watch=Watch(*watch),
            attempt=state.attempt + when,
        )


def _moves(drifts: Array, state: State, damping: Array, span: float) -> Array:
    """For each drift, the damped step, or the implicit one: (I / span - J) step = drift by block.

    Slow modes are mostly single blocks whose own spillovers nearly cancel their own price.
    """
    if state.slopes is None:
        return damping * drifts
    count, _, blocks = state.slopes.shape
    by_block, totals = jnp.split(drifts, [count * blocks], axis=1)
    eye = np.eye(count)[:, :, None]
    matrix = jnp.where(state.attempt == 0, (eye / span - state.slopes) / _SHARE, eye / damping)
    moves = solve_each(matrix, by_block.reshape(-1, count, blocks))
    return jnp.concatenate([moves.reshape(len(drifts), -1), damping * totals], axis=1)
