"""Choose the cheap stand-ins for a system's kernels, by their size and the memory there is."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .. import memory
from .anchors import Anchors
from .costs import Sharded, Sparse
from .multipliers import Kernel, Multiplier, RoundedKernel
from .sketch import find_neighbourhoods, sketch

# Up to this many rows a stored 64-bit product is about as cheap as the rest of a step.
SMALL = 1700


class Ladder(eqx.Module):
    """The rungs below the exact kernels. Each is anchored to the one above it."""

    rough: tuple[Multiplier, ...]
    sketches: tuple[Multiplier, ...] | None
    rounded: bool = eqx.field(static=True)  # whether `rough` works in 32 bits


class Shortcut(NamedTuple):
    """All that it takes to evaluate a system near a root with sketches alone."""

    sketches: tuple[Multiplier, ...]
    anchors: Anchors


def build_ladder(kernels: Sequence[Kernel], neighbours: Sequence[int] | None) -> Ladder:
    """`neighbours` sizes a sketch of each kernel. The first kernels have first call on memory."""
    costs = kernels[0].costs if kernels else ()
    if len(costs) <= SMALL or isinstance(costs, Sparse):
        return Ladder(tuple(kernel.stored(jnp.float64) for kernel in kernels), None, rounded=False)
    devices = costs.mesh.size if isinstance(costs, Sharded) else 1
    room = devices * memory.kernel_budget() // (4 * len(costs) ** 2)
    rough = tuple(
        kernel.stored(jnp.float32) if index < room else RoundedKernel(kernel)
        for index, kernel in enumerate(kernels)
    )
    if neighbours is None:
        return Ladder(rough, None, rounded=True)
    return Ladder(rough, sketches_of(kernels, neighbours), rounded=True)


def sketches_of(kernels: Sequence[Kernel], neighbours: Sequence[int]) -> tuple[Multiplier, ...]:
    places = find_neighbourhoods(kernels[0].costs)
    return tuple(sketch(k, places, count) for k, count in zip(kernels, neighbours, strict=True))
