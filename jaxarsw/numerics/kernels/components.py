"""Find the parts of a network between which nobody can travel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import Mask, Scalar
from .costs import Costs, Sparse, scan_rows, take_column, take_rows


def connected_parts(
    costs: Costs, limit: Scalar, origins: Mask, destinations: Mask, hubs: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Label origins and destinations alike when a chain of costs below `limit` joins them.

    Labels run from 0 to n, and n marks an origin joined to nothing. If one row and one column
    reach everything there is one part, and no more is read: `hubs` says which to try.
    """
    count = len(costs)

    def visit(best: Array, rows: Array, part: Array) -> tuple[Array, Array]:
        joined = (part < limit) & jnp.take(origins, rows, mode="clip")[:, None] & destinations
        row_labels = jnp.min(jnp.where(joined, best, count), axis=1)
        reached = jnp.min(jnp.where(joined, row_labels[:, None], count), axis=0)
        return jnp.minimum(best, reached), row_labels

    def visit_pairs(best: Array, pairs: Sparse) -> tuple[Array, Array]:
        joined = (pairs.values < limit) & origins[pairs.rows] & destinations[pairs.columns]
        offered = jnp.where(joined, best[pairs.columns], count)
        row_labels = jnp.full_like(best, count).at[pairs.rows].min(offered)
        return best.at[pairs.columns].min(
            jnp.where(joined, row_labels[pairs.rows], count)
        ), row_labels

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, labels, _ = carry
        if isinstance(costs, Sparse):
            new, row_labels = visit_pairs(labels, costs)
        else:
            new, row_labels = scan_rows(visit, labels, costs, combine=lax.pmin)
        return row_labels, new[new], jnp.any(new != labels)

    whole = jnp.asarray(False)
    if not isinstance(costs, Sparse):
        whole = jnp.all((take_rows(costs, hubs[0][None])[0] < limit) | ~destinations)
        whole &= jnp.all((take_column(costs, hubs[1]) < limit) | ~origins)
    labels = jnp.where(whole, 0, jnp.arange(count, dtype=jnp.int32))
    rows, columns, _ = lax.while_loop(lambda carry: carry[2], spread, (labels, labels, ~whole))
    return jnp.where(origins, rows, count), jnp.where(destinations, columns, count)
