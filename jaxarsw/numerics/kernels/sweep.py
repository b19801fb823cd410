"""All the products of one evaluation, in a single visit to the costs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .anchors import Anchors
from .costs import FEW_VECTORS, Computed, Lazy, MadeOnce, by_device, cpu_slab_for, scan_rows
from .multipliers import Kernel
from .product import diagonal_of, quick_entries


def sweep(kernels: Sequence[Kernel], requests: Anchors, dtype: type) -> list[Array]:
    """The product for each request's vectors, in this precision. The kernels share their costs."""
    turns = [(request.kernel, request.transposed) for request in requests]
    plain = partial(_sweep, turns, dtype)
    shared = custom_vmap(plain)

    @shared.def_vmap
    def _(size: int, batched: Any, kernels: Any, vectors: list[Array]) -> Any:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            return jax.vmap(plain, axes)(kernels, vectors), [True] * len(vectors)
        # Members with the same kernels only lengthen the stacks of vectors.
        return shared(kernels, vectors), list(batched[1])

    return shared(tuple(kernels), [request.vectors for request in requests])


def _sweep(
    turns: Sequence[tuple[int, bool]], dtype: type, kernels: Sequence[Kernel], vectors: list[Array]
) -> list[Array]:
    stacks = [each.reshape(-1, each.shape[-1]).astype(dtype) for each in vectors]

    def visit(columns: dict[int, Array], rows: Array, part: Array) -> tuple[Any, Any]:
        part, own = part.astype(dtype), diagonal_of(part, rows)
        values = [quick_entries(part, kernel.rate, kernel.form, own) for kernel in kernels]
        columns, by_row = dict(columns), {}
        for turn, ((kernel, transposed), stack) in enumerate(zip(turns, stacks, strict=True)):
            if transposed:
                weights = jnp.take(stack, rows, axis=1, mode="clip")  # shards end in padding
                columns[turn] += _each_times(weights, values[kernel], False)
            else:
                by_row[turn] = _each_times(stack, values[kernel], True).T
        return columns, by_row

    zeros = {turn: jnp.zeros_like(stacks[turn]) for turn, kind in enumerate(turns) if kind[1]}
    costs = kernels[0].costs
    if isinstance(costs, Computed) or not (isinstance(costs, Lazy) or costs.dtype == dtype):
        costs = MadeOnce(len(costs), costs, dtype)
    cpu_slab = cpu_slab_for(max(map(len, stacks)))
    columns, by_row = by_device(partial(scan_rows, visit, zeros, costs), len(costs), cpu_slab)
    products = columns | {turn: product.T for turn, product in by_row.items()}
    return [products[turn].reshape(each.shape).astype(float) for turn, each in enumerate(vectors)]


def _each_times(stack: Array, matrix: Array, along_rows: bool) -> Array:
    times = partial(jnp.matmul, precision="highest")
    if len(stack) > FEW_VECTORS:
        return times(matrix, stack.T).T if along_rows else times(stack, matrix)
    return jnp.stack([times(matrix, each) if along_rows else times(each, matrix) for each in stack])
