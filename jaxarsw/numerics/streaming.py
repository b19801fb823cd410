"""Visit a matrix of costs a few rows at a time, so that no second matrix is ever held."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Entries in one slab of rows: a core's cache on a CPU, and enough to fill an accelerator.
CPU_SLAB = 200_000
ACCELERATOR_SLAB = 2**25


def scan_rows(
    visit: Callable[[Any, Array, Array], tuple[Any, Any]], carry: Any, costs: Array, slab: int
) -> tuple[Any, Any]:
    """Run `carry, output = visit(carry, rows, costs[rows])` over slabs, and join the outputs."""
    count, width = costs.shape
    size = min(count, max(8, slab // width))

    def step(carry: Any, start: Array, size: int = size) -> tuple[Any, Any]:
        return visit(carry, start + jnp.arange(size), lax.dynamic_slice_in_dim(costs, start, size))

    carry, outputs = lax.scan(step, carry, size * jnp.arange(count // size))
    outputs = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), outputs)
    if rest := count % size:
        carry, last = step(carry, jnp.asarray(count - rest), rest)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, last)
    return carry, outputs
