"""A kernel at a hundredth of the price: near neighbours one by one, the rest by cluster."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..compiling.programs import program
from .costs import Costs
from .exponential import decay
from .multipliers import Kernel, Multiplier, is_small
from .near_field import NearField
from .neighbourhoods import Neighbourhoods, find_neighbourhoods

NEIGHBOURS = 128  # with fewer, a steep kernel takes more sweeps


class Sketch(eqx.Module):
    """A rough kernel. It steers iterations and never decides whether they have converged."""

    near: NearField
    cluster: Array
    far_rows: Array
    far_columns: Array
    own: Array  # the diagonal

    def dot(self, vectors: Array) -> Array:
        return self.parts(vectors, False).sum(axis=0)

    def tdot(self, vectors: Array) -> Array:
        return self.parts(vectors, True).sum(axis=0)

    def parts(self, vectors: Array, transposed: bool) -> Array:
        """The products with the near field and with the far field, along a first axis."""
        # Costs are close to symmetric, so a row's neighbours stand in for a column's.
        far = self.far_columns if transposed else self.far_rows

        def one(vector: Array) -> Array:
            vector = vector.astype(jnp.float32)
            # By default a GPU would round each factor to 11 bits.
            distant = jnp.matmul(far, self._totals(vector), precision="highest")
            return jnp.stack([self.near.dot(vector), distant])

        both = one(vectors) if vectors.ndim == 1 else jnp.stack([one(v) for v in vectors], axis=1)
        return both.astype(vectors.dtype)

    def _totals(self, vector: Array) -> Array:
        return jax.ops.segment_sum(vector, self.cluster, self.far_rows.shape[1])


def sketch(kernel: Kernel, places: Neighbourhoods) -> Sketch:
    nearest, costs = places.nearest, places.nearest_costs
    # Clusters count every point as no nearer than the last neighbour. `near` adds what that omits.
    edge = costs[:, -1:]
    near = decay(costs, kernel.rate) - decay(edge, kernel.rate)
    is_own = nearest == jnp.arange(len(nearest))[:, None]
    if not kernel.form.diagonal:
        near = jnp.where(is_own, 0, near)
    return Sketch(
        near=NearField.of(nearest, near),
        cluster=places.cluster,
        far_rows=decay(jnp.maximum(places.to_landmarks, edge), kernel.rate),
        far_columns=decay(jnp.maximum(places.from_landmarks, edge), kernel.rate),
        own=jnp.where(is_own, near, 0).sum(axis=1).astype(float),
    )


def stand_ins(
    kernels: Sequence[Kernel], sketches: Sequence[Multiplier] | None = None
) -> Sequence[Multiplier]:
    """What a solver multiplies by: exact stored copies of small kernels, and else sketches."""
    if is_small(kernels):
        return tuple(kernel.stored(jnp.float64) for kernel in kernels)
    return sketches or sketches_of(kernels) or ()


def sketches_of(
    kernels: Sequence[Kernel], places: Neighbourhoods | None = None
) -> Sequence[Multiplier] | None:
    """For several solves to share. Small kernels need none. `places` are the first kernel's."""
    if is_small(kernels):
        return None
    found = {} if places is None else {kernels[0].source: places}
    for kernel in kernels:
        if kernel.source not in found:
            found[kernel.source] = _places(kernel.costs)
    return _sketches(kernels, found)


def places_of(kernels: Sequence[Kernel]) -> Neighbourhoods | None:
    """The neighbourhoods that sketches need, which serve any rates."""
    return None if is_small(kernels) else _places(kernels[0].costs)


@program(quick=0)
def _sketches(kernels: Sequence[Kernel], places: dict[int, Neighbourhoods]) -> tuple[Sketch, ...]:
    return tuple(sketch(each, places[each.source]) for each in jax.lax.stop_gradient(kernels))


@program
def _places(costs: Costs) -> Neighbourhoods:
    return find_neighbourhoods(costs, NEIGHBOURS)
