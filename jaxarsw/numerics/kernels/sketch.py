"""A kernel at a hundredth of the price: near neighbours one by one, the rest by cluster."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .exponential import decay
from .multipliers import Kernel
from .near_field import NearField
from .neighbourhoods import Neighbourhoods


class Sketch(eqx.Module):
    """A rough kernel. It steers iterations and never decides whether they have converged."""

    near: NearField
    cluster: Array
    far_rows: Array
    far_columns: Array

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


def sketch(kernel: Kernel, places: Neighbourhoods, neighbours: int) -> Sketch:
    """Sketch a kernel, with so many neighbours of each row taken one by one."""
    nearest, costs = places.nearest[:, :neighbours], places.nearest_costs[:, :neighbours]
    # Clusters count every point as no nearer than the last neighbour. `near` adds what that omits.
    edge = costs[:, -1:]
    near = decay(costs, kernel.rate) - decay(edge, kernel.rate)
    if not kernel.form.diagonal:
        near = jnp.where(nearest == jnp.arange(len(nearest))[:, None], 0, near)
    return Sketch(
        near=NearField.of(nearest, near),
        cluster=places.cluster,
        far_rows=decay(jnp.maximum(places.to_landmarks, edge), kernel.rate),
        far_columns=decay(jnp.maximum(places.from_landmarks, edge), kernel.rate),
    )
