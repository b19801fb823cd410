"""When to sweep the costs of a large system, and in how many bits.

Steps use sketches of the kernels, which each sweep anchors. The next sweep is due when the
sketches' error may outweigh the drift. So good sketches take many steps to a sweep, and poor
ones give the iteration on exact kernels.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import Scalar
from .batches import any_member
from .kernels.anchors import Anchors
from .kernels.multipliers import Kernel
from .kernels.sweep import sweep

# The relative error of a 32-bit product, at most. A tenth of that is usual.
_ROUNDING = 5e-6
# How large a sketch's error may get, over the drift. Steps are cheap, so they go a little too far.
_SLACK = 3.0
# Later vectors rest on earlier products, so it takes several sweeps to make them all exact.
_SWEEPS_IN_A_ROW = 4


class Sweeps(NamedTuple):
    """What the sweeps so far have left."""

    anchors: Anchors
    exact: Anchors  # from the latest 64-bit sweep, and zero before the first
    moved: Array  # how far the products are from their anchors
    rounding: Array  # the most that 32 bits have added to them
    error: Array  # of the drift, for each unit so moved, as the last sweep found it
    steps: Array  # since then
    in_a_row: Array
    was_whole: Array  # whether it took every kernel

    @property
    def doubt(self) -> Array:
        """What must be added to the residual before it counts as converged."""
        return jnp.where(self.was_whole, self.moved + self.rounding, jnp.inf)

    def is_due(self, residual: Array, tolerance: Scalar, on_path: Array) -> Array:
        """Whether to sweep before the next step.

        Near a saddle the least error can decide a block's fate, so steps `on_path` each have one.
        """
        is_known = self.error * self.moved + self.rounding / 10 < _SLACK * residual
        is_known &= ~on_path | (self.steps == 0)
        is_known &= jnp.isfinite(residual) & (residual > tolerance / 4)
        return ~is_known & (self.in_a_row < _SWEEPS_IN_A_ROW)


class Correction(NamedTuple):
    """How a large system's products are made exact."""

    kernels: Sequence[Kernel]
    loose: Anchors  # anchors at zero, which leave the sketches as they are
    distance: Callable[[Anchors, Anchors], Array]  # in the unit of the drift
    is_faint: Callable[[Anchors], Array]  # whether 32 bits are too few for these products
    calibrate: Callable[[Anchors], Anchors] = lambda anchors: anchors
    needs_all: Array | bool = True  # false where the `spare` kernels do not move the drift
    spare: Sequence[int] = ()
    first_error: float = math.inf

    def start(self) -> Sweeps:
        exact = tuple(anchor.at(anchor.vectors, anchor.product) for anchor in self.loose)
        one, zero, no = jnp.ones(()), jnp.zeros((), int), jnp.asarray(False)
        return Sweeps(self.loose, exact, one, one, one * self.first_error, zero, zero, no)

    def swept(
        self, old: Sweeps, products: Anchors, residual: Array, tolerance: Scalar, wanted: Array
    ) -> Sweeps:
        """Anchors at these products' vectors, if `wanted`. A batch shares the sweep.

        32 bits do for the change since the last sweep in 64, whose rounding shrinks with it.
        """
        asked = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), products)
        in_full = ~(old.rounding <= jnp.maximum(3 * residual, tolerance / 2))
        in_full = any_member(wanted & (in_full | (old.in_a_row > 1) | self.is_faint(asked)))
        is_whole = in_full | any_member(wanted & (self.needs_all | (residual <= tolerance)))
        kept = old.anchors, old.exact, old.was_whole

        def in_bits(dtype: type, skipped: Sequence[int] = ()) -> Anchors:
            turns = [turn for turn, each in enumerate(asked) if each.kernel not in skipped]
            since = old.exact if dtype == jnp.float32 else jax.tree.map(jnp.zeros_like, old.exact)
            moves = tuple(jax.tree.map(jnp.subtract, asked[turn], since[turn]) for turn in turns)
            found = list(asked)
            for turn, change in zip(turns, sweep(self.kernels, moves, dtype), strict=True):
                found[turn] = asked[turn].at(asked[turn].vectors, since[turn].product + change)
            return tuple(found)

        def anew() -> tuple[Anchors, Anchors, Array]:
            ways = [partial(in_bits, dtype) for dtype in (float, jnp.float32)]
            if self.spare:
                ways.append(partial(in_bits, jnp.float32, self.spare))
            found = lax.switch(jnp.where(in_full, 0, jnp.where(is_whole, 1, 2)), ways)
            exact = jax.tree.map(partial(jnp.where, in_full), found, old.exact)
            new = self.calibrate(found), exact, is_whole
            return jax.tree.map(partial(jnp.where, wanted), new, kept)

        anchors, exact, was_whole = lax.cond(any_member(wanted), anew, lambda: kept)
        return old._replace(anchors=anchors, exact=exact, was_whole=was_whole)

    def judged(
        self, old: Sweeps, products: Anchors, stepped: Array, swept: Array, surprise: Array
    ) -> Sweeps:
        """How far these products may be out. `surprise` is how much a sweep changed the drift."""
        error = jnp.clip(jnp.nan_to_num(surprise / old.moved, nan=1.0), _ROUNDING, 1.0)
        return old._replace(
            moved=self.distance(products, old.anchors),
            rounding=_ROUNDING * self.distance(products, old.exact),
            error=jnp.where(swept & (old.in_a_row == 0), error, old.error),
            steps=jnp.where(swept, 0, old.steps + stepped),
            in_a_row=jnp.where(stepped, 0, old.in_a_row + swept),
        )
