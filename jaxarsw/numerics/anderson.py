"""Anderson acceleration that reaches the root which damped iteration reaches, only sooner.

Plain Anderson acceleration is drawn to any root, unstable ones too. Here the iteration carries
*canaries*: imaginary modes that would grow under damped iteration, at rates from very slow to
fast. They take no part in choosing a step, but every step is applied to them. An extrapolation
that would shrink or flip a canary would do the same to a real unstable mode, so it is refused and
a damped step is taken instead. The iteration therefore leaves a saddle on the side on which it
started, as the flow dy/dt = drift(y) does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import Scalar, Vector, max_norm
from .batches import any_member
from .elimination import solve_positive
from .stalls import Watch

_GROWTH_RATES = np.geomspace(1e-4, 1.0, 9)
# What each attempt keeps of the damped step, and of the longest extrapolation.
_CAUTION = np.array([[1.0, 1.0], [0.5, 0.25], [0.25, 0.0], [0.05, 0.0]])
# Unknowns are logs. One that has come this far is running away: stop while residuals are finite.
RUNAWAY = 400.0
# No step length gets a residual much below this in 64 bits.
ROUNDING_FLOOR = 1e-13


class AndersonState(eqx.Module):
    point: Vector
    drift: Vector
    point_changes: Array  # (memory, n): the latest steps, in a ring
    drift_changes: Array
    canary_changes: Array  # (memory, rates), in units of each canary's present size
    gram: Array
    best: Array  # the smallest drift seen since the memory was last cleared
    steps: Array
    watch: Watch
    attempt: Array  # from 0. Later ones take shorter steps.

    @property
    def stalled(self) -> Array:
        return self.watch.stalls > 0

    def with_drift(self, drift: Vector) -> "AndersonState":
        """The same memory, for a better evaluation of the drift at the same point."""
        known = (drift, jnp.maximum(self.best, jnp.linalg.norm(drift)), jnp.maximum(self.steps, 0))
        return eqx.tree_at(lambda state: (state.drift, state.best, state.steps), self, known)

    def deserves_retry(self, start: Vector, tolerance: Scalar) -> Array:
        """Whether this attempt stalled or overflowed, and shorter steps may do better."""
        residual = max_norm(self.drift)
        failed = self.stalled & (residual > jnp.maximum(tolerance, ROUNDING_FLOOR))
        failed |= ~jnp.isfinite(residual) & (self.steps > 0)
        ran_away = max_norm(self.point - start) > RUNAWAY / 8
        return failed & ~ran_away & (self.attempt + 1 < len(_CAUTION))


def _histories(state: AndersonState) -> tuple[Array, Array]:
    return state.point_changes, state.drift_changes


class Stop(eqx.Module):
    """When one run of the solver ends."""

    tolerance: Scalar
    last_step: Array
    radius: Scalar  # how far the point may move from `centre`
    centre: Vector

    def reached(self, state: AndersonState) -> Array:
        # Written so that NaN stops the run.
        return (state.steps >= 0) & ~(
            (max_norm(state.drift) > self.tolerance)
            & (state.steps < self.last_step)
            & ~state.stalled
            & (max_norm(state.point - self.centre) <= self.radius)
        )


class Anderson(eqx.Module):
    """Finds a root of a drift."""

    damping: Scalar = 1.0
    one_root: Array | bool = False  # as `follow_flow=False`, where only the values tell
    # With one root only, any road will do, and the canaries would only slow it.
    follow_flow: bool = eqx.field(static=True, default=True)
    memory: int = eqx.field(static=True, default=10)
    # The largest move of any unknown by the damped part of a step, and by the extrapolation.
    stride: float = eqx.field(static=True, default=0.1)
    trust: float = eqx.field(static=True, default=0.02)

    def start(self, point: Vector, attempt: Array | int = 0) -> AndersonState:
        """Its first step stays put and only finds the drift, so the equations compile once."""
        history = jnp.zeros((self.memory, point.size))
        return AndersonState(
            point=point,
            drift=jnp.zeros_like(point),
            point_changes=history,
            drift_changes=history,
            canary_changes=jnp.zeros((self.memory, len(_GROWTH_RATES))),
            gram=jnp.zeros((self.memory, self.memory)),
            best=jnp.zeros((), point.dtype),
            steps=jnp.asarray(-1, int),
            watch=Watch.at(point),
            attempt=jnp.asarray(attempt, int),
        )

    def run(
        self, drift: Callable[[Vector], Vector], state: AndersonState, stop: Stop
    ) -> AndersonState:
        """Go on from a state whose drift is up to date, or from `start`, and return the last."""

        def step(state: AndersonState) -> AndersonState:
            point, canaries = self._next_point(state)
            return self._remember(state, point, drift(point), canaries)

        return lax.while_loop(lambda state: ~stop.reached(state), step, state)

    def run_keeping(
        self,
        evaluate: Callable[[Vector], tuple[Vector, Any]],
        state: AndersonState,
        kept: Any,
        stop: Stop,
    ) -> tuple[AndersonState, Any]:
        """The same for a large system, and what its last evaluation gave: `kept`, if none ran.

        Members of a batch that have stopped are held still here. Left to `vmap`, that would copy
        their whole memory at every step.
        """

        def step(carry: tuple[AndersonState, Any]) -> tuple[AndersonState, Any]:
            old, has_stopped = carry[0], stop.reached(carry[0])
            point, canaries = self._next_point(old)
            drift, kept = evaluate(point)
            new = self._remember(old, point, drift, canaries, has_stopped)
            held = jax.tree.map(partial(jnp.where, has_stopped), carry, (new, kept))
            return eqx.tree_at(_histories, held[0], _histories(new)), held[1]

        return lax.while_loop(
            lambda carry: any_member(~stop.reached(carry[0])), step, (state, kept)
        )

    def solve(
        self, drift: Callable[[Vector], Vector], start: Vector, tolerance: Scalar, max_steps: Array
    ) -> AndersonState:
        """Run from `start`, and again with shorter steps for as long as that is worth it."""
        stop = Stop(tolerance / 2, max_steps, RUNAWAY, start)
        return lax.while_loop(
            lambda state: (state.attempt < 0) | state.deserves_retry(start, tolerance),
            lambda state: self.run(drift, self.start(start, state.attempt + 1), stop),
            self.start(start, -1),
        )

    def _next_point(self, state: AndersonState) -> tuple[Vector, Array]:
        """A damped step and an extrapolation, and the factor by which each canary grows."""
        shorter, nearer = jnp.asarray(_CAUTION)[state.attempt]
        damping = jnp.minimum(shorter * self.damping, self.stride / max_norm(state.drift))
        weights = self._weights(state)
        leap = -weights @ state.point_changes - damping * (weights @ state.drift_changes)
        canary_leap = -weights @ state.canary_changes
        share = jnp.minimum(1.0, nearer * self.trust / max_norm(leap))
        safe = jnp.all(canary_leap >= 0) | self.one_root | (not self.follow_flow)
        allowed = jnp.isfinite(share) & safe

        point = state.point + damping * state.drift + jnp.where(allowed, share * leap, 0.0)
        canaries = (1 + damping * _GROWTH_RATES) * (1 + jnp.where(allowed, share * canary_leap, 0))
        return point, canaries

    def _weights(self, state: AndersonState) -> Array:
        """The mix of past steps that best cancels the drift, by scaled least squares."""
        size = jnp.sqrt(jnp.diag(state.gram))
        size = jnp.where(size > 0, size, 1.0)
        gram = state.gram / jnp.outer(size, size) + 1e-11 * jnp.eye(self.memory)
        return solve_positive(gram, state.drift_changes @ state.drift / size) / size

    def _remember(
        self,
        state: AndersonState,
        point: Vector,
        drift: Vector,
        canaries: Array,
        has_stopped: Array | bool = False,
    ) -> AndersonState:
        slot, has_moved = state.steps % self.memory, state.steps >= 0
        row = jnp.where(has_stopped, self.memory, slot)  # a write past the end is dropped
        change = jnp.where(has_moved, drift - state.drift, 0)
        drift_changes = state.drift_changes.at[row].set(change, mode="drop")
        overlap = drift_changes @ change
        size = jnp.linalg.norm(drift)
        new = AndersonState(
            point=point,
            drift=drift,
            point_changes=state.point_changes.at[row].set(point - state.point, mode="drop"),
            drift_changes=drift_changes,
            canary_changes=state.canary_changes.at[slot].set(has_moved * (canaries - 1)) / canaries,
            gram=state.gram.at[slot].set(overlap).at[:, slot].set(overlap),
            best=jnp.where(has_moved, jnp.minimum(state.best, size), size),
            steps=state.steps + 1,
            watch=state.watch.after(state.steps + 1, point, point - state.point, size),
            attempt=state.attempt,
        )
        if self.follow_flow:
            return new
        # An extrapolation that made things much worse came from a stale memory.
        keep = (size <= 4 * new.best) | has_stopped
        return eqx.tree_at(
            lambda state: (state.point_changes, state.drift_changes, state.gram, state.best),
            new,
            (
                keep * new.point_changes,
                keep * new.drift_changes,
                keep * new.gram,
                jnp.where(keep, new.best, size),
            ),
        )
