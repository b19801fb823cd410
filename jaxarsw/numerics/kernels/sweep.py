"""All the products of one evaluation, in a single visit to the costs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .anchors import Anchors
from .costs import scan_rows
from .multipliers import Kernel
from .product import diagonal_of, quick_entries


def sweep(kernels: Sequence[Kernel], requests: Anchors, dtype: type) -> list[Array]:
    """The product for each request's vectors, in this precision. The kernels share their costs."""
    stacks = [r.vectors.reshape(-1, r.vectors.shape[-1]).astype(dtype) for r in requests]

    def visit(columns: dict[int, Array], rows: Array, part: Array) -> tuple[Any, Any]:
        part, own = part.astype(dtype), diagonal_of(part, rows)
        values = [quick_entries(part, kernel.rate, kernel.form, own) for kernel in kernels]
        columns, by_row = dict(columns), {}
        for turn, (request, stack) in enumerate(zip(requests, stacks, strict=True)):
            matrix = values[request.kernel]
            if request.transposed:
                weights = jnp.take(stack, rows, axis=1, mode="clip")  # shards end in padding
                columns[turn] += jnp.stack([_times(each, matrix) for each in weights])
            else:
                by_row[turn] = jnp.stack([_times(matrix, each) for each in stack], axis=1)
        return columns, by_row

    zeros = {turn: jnp.zeros_like(stacks[turn]) for turn, r in enumerate(requests) if r.transposed}
    columns, by_row = scan_rows(visit, zeros, kernels[0].costs)
    products = columns | {turn: product.T for turn, product in by_row.items()}
    return [
        products[turn].reshape(r.vectors.shape).astype(float) for turn, r in enumerate(requests)
    ]


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
