"""Notice that an iteration has stalled or is going round in a cycle.

A long solve is no sign of trouble: near a tipping point the residual can stay level, or grow, for
thousands of steps. But the point then moves steadily in one direction. An iteration has stalled
when, over a window of steps, the residual did not fall *and* the point got nowhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Vector

_SHORTEST_WINDOW = 60
# Windows grow with the steps taken, so that a cycle of any length comes to fit in one.
_WINDOW_SHARE = 4
_FALL = 0.9  # of the mean residual, from one window to the next
_STRAIGHTNESS = 0.1  # the distance covered, over the length of the path


class Watch(NamedTuple):
    """The present window of steps."""

    origin: Vector
    opened: Array  # the step at which it began
    path: Array
    residuals: Array  # their sum
    last_mean: Array  # of the residuals in the window before, or 0
    stalls: Array

    @classmethod
    def at(cls, point: Vector) -> "Watch":
        zero, none = jnp.zeros((), point.dtype), jnp.zeros((), int)
        return cls(point, none, zero, zero, zero, none)

    def after(self, steps: Array, point: Vector, move: Vector, residual: Array) -> "Watch":
        """Take in the step that made this `move` to `point`."""
        path, residuals = self.path + jnp.linalg.norm(move), self.residuals + residual
        length = steps - self.opened
        ends = length >= jnp.maximum(_SHORTEST_WINDOW, self.opened // _WINDOW_SHARE)
        mean = residuals / length
        level = (self.last_mean > 0) & (mean > _FALL * self.last_mean)
        aimless = jnp.linalg.norm(point - self.origin) <= _STRAIGHTNESS * path
        return Watch(
            origin=jnp.where(ends, point, self.origin),
            opened=jnp.where(ends, steps, self.opened),
            path=jnp.where(ends, 0, path),
            residuals=jnp.where(ends, 0, residuals),
            last_mean=jnp.where(ends, mean, self.last_mean),
            stalls=self.stalls + (ends & level & aimless),
        )
