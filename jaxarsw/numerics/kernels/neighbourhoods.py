"""Each point's nearest neighbours and its cluster, from which sketches are made."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.interpreters import batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from ..batches import Axes
from . import native
from .costs import ACCELERATOR_SLAB, Costs, scan_rows, take_row
from .primitives import by_platform, one_by_one

CLUSTERS = 256
_REMOTE = 0.25  # the share of landmarks that go to remote places
_GROUP_BITS = 5


class Neighbourhoods(eqx.Module):
    """What sketches of any rate need to know about one matrix of costs."""

    nearest: Array  # (n, neighbours) columns, cheapest first
    nearest_costs: Array
    cluster: Array  # (n,) the landmark that each point belongs to
    to_landmarks: Array  # (n, CLUSTERS)
    from_landmarks: Array  # (n, CLUSTERS)


def find_neighbourhoods(costs: Costs, neighbours: int) -> Neighbourhoods:
    """They have no derivative, since sketches only steer."""
    leaves, kind = jax.tree.flatten(lax.stop_gradient(costs))
    size = len(costs)
    sizes = {"size": size, "wanted": min(neighbours, size), "clusters": min(CLUSTERS, size)}
    return Neighbourhoods(*_search.bind(*leaves, kind=kind, **sizes))


def _find(
    *leaves: Array, kind: PyTreeDef, size: int, wanted: int, clusters: int, is_cpu: bool
) -> list[Array]:
    costs = kind.unflatten(leaves)
    landmarks, cluster, from_landmarks = _landmarks(costs, clusters)

    def natively(carry: None, rows: Array, part: Array) -> tuple[None, Sequence[Array]]:
        nearest, nearest_costs, _, to_landmarks, _ = _shapes(len(part), wanted, clusters)
        search = native.call("nearest", [nearest, nearest_costs, to_landmarks])
        return carry, search(native.as_floats(part), landmarks)

    def in_jax(carry: None, rows: Array, part: Array) -> tuple[None, Sequence[Array]]:
        nearest = _nearest(part, wanted)
        found = jnp.take_along_axis(part, nearest, axis=1), part[:, landmarks]
        return carry, (nearest, *(array.astype(jnp.float32) for array in found))

    if is_cpu and native.library().name:
        visit, slab = natively, native.slab_for(costs)
    else:
        visit, slab = in_jax, 256 * size if is_cpu else ACCELERATOR_SLAB
    nearest, nearest_costs, to_landmarks = scan_rows(visit, None, costs, slab)[1]
    return [nearest, nearest_costs, cluster, to_landmarks, from_landmarks]


def _landmarks(costs: Costs, count: int) -> tuple[Array, Array, Array]:
    """The landmarks, each point's nearest one, and the costs from them.

    Most are evenly spaced in the order of the points, and so lie where points are dense. Each of
    the rest is the point farthest from those before it, so that remote places have one too.
    """
    size, remote = len(costs), int(_REMOTE * count)
    spaced = np.append(np.linspace(0, size - 1, count - remote), [-1] * remote).astype(np.int32)

    def add(
        known: tuple[Array, Array], turn: tuple[np.ndarray, np.ndarray]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (gap, cluster), (number, planned) = known, turn
        point = jnp.where(planned < 0, jnp.argmax(gap).astype(jnp.int32), planned)
        row = take_row(costs, point).astype(jnp.float32)
        cluster = jnp.where(row < gap, number, cluster)
        # A landmark's cost to itself may be the highest gap, but it is not to be chosen again.
        gap = jnp.where(jnp.arange(size) == point, 0, jnp.minimum(gap, row))
        return (gap, jnp.where(jnp.arange(size) == point, number, cluster)), (point, row)

    start = jnp.full(size, jnp.inf, jnp.float32), jnp.zeros(size, jnp.int32)
    (_, cluster), (landmarks, rows) = lax.scan(add, start, (np.arange(count, dtype="i4"), spaced))
    return landmarks, cluster, rows.T


def _shapes(size: int, wanted: int, clusters: int) -> list[ShapedArray]:
    near, far = (ShapedArray((size, width), np.float32) for width in (wanted, clusters))
    return [ShapedArray(near.shape, np.int32), near, ShapedArray((size,), np.int32), far, far]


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
    keys, place = lax.top_k(-lax.bitcast_convert_type(best, jnp.float32), wanted)
    group_of = lax.bitcast_convert_type(-keys, jnp.int32) & (groups - 1)
    return jnp.asarray(fitted, jnp.int32)[group_of] + place


def _batch(leaves: Sequence[Array], axes: Axes, **how: object) -> tuple[list[Array], Axes]:
    return one_by_one(partial(_search.bind, **how), leaves, axes), [0] * 5


_search = by_platform("neighbourhoods", partial(_find, is_cpu=True), partial(_find, is_cpu=False))
_search.def_abstract_eval(lambda *leaves, kind, **sizes: _shapes(**sizes))
batching.primitive_batchers[_search] = _batch
