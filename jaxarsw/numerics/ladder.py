"""Choose the cheap stand-ins for a system's kernels, by size alone."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp

from .kernels import Kernel, Multiplier
from .sketch import find_neighbourhoods, sketch

# Up to this many rows a stored 64-bit product is about as cheap as the rest of a step.
SMALL = 1700


class Ladder(eqx.Module):
    """The rungs below the exact kernels. Each is anchored to the one above it."""

    rough: tuple[Multiplier, ...]
    sketches: tuple[Multiplier, ...] | None
    rounded: bool = eqx.field(static=True)  # whether `rough` works in 32 bits


def build_ladder(kernels: Sequence[Kernel], neighbours: Sequence[int] | None) -> Ladder:
    """`neighbours` sizes a sketch of each kernel, for systems that take many steps."""
    if not kernels or len(kernels[0].costs) <= SMALL:
        return Ladder(tuple(kernel.stored(jnp.float64) for kernel in kernels), None, rounded=False)
    rough = tuple(kernel.stored(jnp.float32) for kernel in kernels)
    if neighbours is None:
        return Ladder(rough, None, rounded=True)
    places = find_neighbourhoods(kernels[0].costs)
    sketches = (sketch(k, places, count) for k, count in zip(kernels, neighbours, strict=True))
    return Ladder(rough, tuple(sketches), rounded=True)
