"""Choose the cheap stand-ins for a system's kernels, and anchor them as well as is needed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import memory
from ..arrays import max_norm, safe_divide
from ..batches import any_member
from ..compiling.programs import is_outside_trace, program
from .anchors import Anchors
from .costs import Costs, Sharded, Sparse
from .multipliers import Kernel, Multiplier, RoundedKernel
from .neighbourhoods import Neighbourhoods, find_neighbourhoods
from .sketch import sketch
from .sweep import sweep

# Up to this many rows a stored 64-bit product is about as cheap as the rest of a step.
SMALL = 2048
# The relative error of a 32-bit product, at most.
ROUNDING = 5e-6
# A 32-bit product that is smaller than this may have lost terms to underflow.
_FAINT = 1e-25
# The neighbours in a light sketch, which is enough for the sign of an eigenvalue.
LIGHT = 32

Sketches = tuple[Multiplier, ...]


class Shortcut(NamedTuple):
    """All that it takes to evaluate a system near a root with sketches alone."""

    sketches: Sketches  # light ones
    anchors: Anchors


class Savings(NamedTuple):
    """What a solve may spare itself."""

    places: Neighbourhoods | None = None  # found beforehand, for several solves on the same costs
    needs_outputs: Array | np.bool_ = np.True_  # false if idle kernels' products may stay rough


def places_of(costs: Costs, neighbours: Sequence[int]) -> Neighbourhoods | None:
    """For `Savings`. A trace has none, and nor does a system that needs no sketches."""
    if not is_outside_trace() or _is_small(costs):
        return None
    return _neighbourhoods(costs, neighbours=max(neighbours))


@program(static_argnames="neighbours")
def _neighbourhoods(costs: Costs, neighbours: int) -> Neighbourhoods:
    return find_neighbourhoods(costs, neighbours)


def is_small(kernels: Sequence[Kernel]) -> bool:
    """Whether the stored kernels are exact, so that they need no anchor."""
    return not kernels or _is_small(kernels[0].costs)


def _is_small(costs: Costs) -> bool:
    return len(costs) <= SMALL or isinstance(costs, Sparse)


def room_for(kernels: Sequence[Kernel]) -> int:
    """How many 32-bit matrices may be stored."""
    costs = kernels[0].costs
    devices = costs.mesh.size if isinstance(costs, Sharded) else 1
    return int(devices * memory.kernel_budget() // (4 * len(costs) ** 2))


def stored(kernels: Sequence[Kernel]) -> tuple[Multiplier, ...]:
    """In 64 bits if they are small, and else in 32. The first have first call on memory."""
    if is_small(kernels):
        return tuple(kernel.stored(jnp.float64) for kernel in kernels)
    return tuple(
        kernel.stored(jnp.float32) if index < room_for(kernels) else RoundedKernel(kernel)
        for index, kernel in enumerate(kernels)
    )


def sketches_of(
    kernels: Sequence[Kernel],
    neighbours: Sequence[int] | None,
    places: Neighbourhoods | None = None,
) -> tuple[Sketches | None, Sketches | None]:
    """With so many `neighbours` for each kernel, and lighter ones. Small systems need none."""
    if neighbours is None or is_small(kernels):
        return None, None
    if places is None:
        places = find_neighbourhoods(kernels[0].costs, max(neighbours))
    pairs = list(zip(kernels, neighbours, strict=True))
    full = tuple(sketch(kernel, places, count) for kernel, count in pairs)
    return full, tuple(sketch(kernel, places, min(count, LIGHT)) for kernel, count in pairs)


def sharpen(
    kernels: Sequence[Kernel],
    requests: Anchors,
    exact: Anchors,
    in_full: Array,
    needs_all: Array | None = None,
) -> tuple[Anchors, Anchors]:
    """Anchors at the requests' vectors, from one sweep, and the latest exact anchors.

    Unless it is `in_full`, the sweep is in 32 bits, of the distance from the `exact` anchors.
    Unless it `needs_all`, only the first kernel is swept, and other requests stay as they are.
    """

    def swept(dtype: type, count: int) -> tuple[Anchors, Anchors]:
        is_exact, found = dtype == jnp.float64, list(requests)
        turns = [turn for turn, request in enumerate(requests) if request.kernel < count]
        moves = {turn: requests[turn].vectors - exact[turn].vectors for turn in turns}
        asked = [requests[t] if is_exact else requests[t].at(moves[t], moves[t]) for t in turns]
        for turn, product in zip(turns, sweep(kernels[:count], tuple(asked), dtype), strict=True):
            product = product if is_exact else exact[turn].product + product
            found[turn] = found[turn].at(found[turn].vectors, product)
        return tuple(found), tuple(found) if is_exact else exact

    def in_precision(dtype: type) -> tuple[Anchors, Anchors]:
        whole = partial(swept, dtype, len(kernels))
        if needs_all is None:
            return whole()
        return lax.cond(any_member(needs_all), whole, partial(swept, dtype, 1))

    branches = (partial(in_precision, dtype) for dtype in (jnp.float64, jnp.float32))
    return lax.cond(any_member(in_full), *branches)


def swept_anchors(
    kernels: Sequence[Kernel], requests: Anchors, dtype: type = jnp.float64
) -> Anchors:
    products = zip(requests, sweep(kernels, requests, dtype), strict=True)
    return tuple(request.at(request.vectors, product) for request, product in products)


def distance(new: Anchors, old: Anchors) -> Array:
    """The largest relative change in any product, or in the vectors taken as a whole."""
    changes = []
    for one, other in zip(new, old, strict=True):
        changes.append(max_norm(safe_divide(one.product - other.product, one.product)))
        moved = jnp.abs(one.vectors - other.vectors).sum()
        changes.append(safe_divide(moved, jnp.abs(one.vectors).sum()))
    return max_norm(jnp.stack(changes))


def is_faint(anchors: Anchors, zero_too: Array | bool = False) -> Array:
    """Whether some product is too small for 32 bits. A zero is, unless it is known to be exact."""
    faint = [(a.product < _FAINT) & ((a.product != 0) | zero_too) for a in anchors]
    return jnp.any(jnp.stack([jnp.any(each) for each in faint]))
