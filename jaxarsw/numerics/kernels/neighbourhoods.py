"""Each point's nearest neighbours and its cluster, from which sketches are made."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .costs import Costs, by_device, scan_rows, take_rows

CLUSTERS = 256
_GROUP_BITS = 5


class Neighbourhoods(eqx.Module):
    """What sketches of any rate need to know about one matrix of costs."""

    nearest: Array  # (n, neighbours) columns, cheapest first
    nearest_costs: Array
    cluster: Array  # (n,) the landmark that each point belongs to
    to_landmarks: Array  # (n, CLUSTERS)
    from_landmarks: Array  # (n, CLUSTERS)


def find_neighbourhoods(costs: Costs, neighbours: int) -> Neighbourhoods:
    count = len(costs)
    landmarks = np.linspace(0, count - 1, min(CLUSTERS, count)).astype(int)

    def visit(carry: None, rows: Array, part: Array) -> tuple[None, Any]:
        nearest = _nearest(part, neighbours)
        found = jnp.take_along_axis(part, nearest, axis=1), part[:, landmarks]
        return carry, (nearest, *(array.astype(jnp.float32) for array in found))

    nearest, nearest_costs, to_landmarks = by_device(
        lambda slab: scan_rows(visit, None, costs, slab)[1], count, 256 * count
    )
    from_landmarks = take_rows(costs, jnp.asarray(landmarks)).T.astype(jnp.float32)
    cluster = jnp.argmin(from_landmarks, axis=1).astype(jnp.int32)
    return Neighbourhoods(nearest, nearest_costs, cluster, to_landmarks, from_landmarks)


def _nearest(part: Array, wanted: int) -> Array:
    """Nearly the cheapest columns of each row, at a quarter of the price of a full `top_k`.

    Columns a fixed stride apart compete first, so two neighbours seldom knock each other out. The
    winner's number rides in the low bits of its cost, since positive floats sort as integers do.
    """
    count = part.shape[1]
    groups = 2**_GROUP_BITS
    stride = min(count, max(-(-count // groups), 6 * wanted))
    # The last slice is pulled back to fit. Its repeats of earlier columns are masked.
    starts = np.arange(0, count, stride)
    fitted = np.minimum(starts, count - stride)
    best = jnp.full((len(part), stride), np.iinfo(np.int32).max, jnp.int32)
    for group, (start, first) in enumerate(zip(starts, fitted, strict=True)):
        piece = jnp.minimum(jnp.abs(part[:, first : first + stride]), 1e30).astype(jnp.float32)
        piece = jnp.where(np.arange(stride) < start - first, 1e31, piece + 1e-30)
        best = jnp.minimum(best, lax.bitcast_convert_type(piece, jnp.int32) & -groups | group)
    keys, place = lax.top_k(-lax.bitcast_convert_type(best, jnp.float32), min(wanted, count))
    group_of = lax.bitcast_convert_type(-keys, jnp.int32) & (groups - 1)
    return jnp.asarray(fitted, jnp.int32)[group_of] + place
