"""Find the parts of a network between which nobody can travel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import Mask, Scalar
from .streaming import CPU_SLAB, scan_rows


def connected_parts(
    costs: Array, limit: Scalar, origins: Mask, destinations: Mask, hubs: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Label origins and destinations alike when a chain of costs below `limit` joins them.

    Labels run from 0 to n, and n marks an origin joined to nothing. If one row and one column
    reach everything there is one part, and no more is read: `hubs` says which to try.
    """
    count = len(costs)
    whole = jnp.all((costs[hubs[0]] < limit) | ~destinations)
    whole &= jnp.all((costs[:, hubs[1]] < limit) | ~origins)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, labels, _ = carry

        def visit(best: Array, rows: Array, part: Array) -> tuple[Array, Array]:
            joined = (part < limit) & origins[rows, None] & destinations
            row_labels = jnp.min(jnp.where(joined, best, count), axis=1)
            reached = jnp.min(jnp.where(joined, row_labels[:, None], count), axis=0)
            return jnp.minimum(best, reached), row_labels

        new, row_labels = scan_rows(visit, labels, costs, CPU_SLAB)
        return row_labels, new[new], jnp.any(new != labels)

    labels = jnp.where(whole, 0, jnp.arange(count, dtype=jnp.int32))
    rows, columns, _ = lax.while_loop(lambda carry: carry[2], spread, (labels, labels, ~whole))
    return jnp.where(origins, rows, count), jnp.where(destinations, columns, count)
