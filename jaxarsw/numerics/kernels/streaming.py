"""How a sweep is carried out: by the native library, or by JAX, a slab of rows at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import native
from .costs import ACCELERATOR_SLAB, CPU_SLAB, Computed, Costs, Lazy, MadeOnce, scan_rows
from .exponential import Form, diagonal_of, entries, quick_entries

# Up to so many vectors are multiplied one by one, and more as a matrix.
_FEW_VECTORS = 2
_TINY = 512**2


class Plan(NamedTuple):
    """What a sweep does. Rates are (members, kernels), and stacks (members, vectors, rows)."""

    forms: tuple[Form, ...]  # of each kernel
    turns: tuple[tuple[int, bool], ...]  # each stack's kernel, and whether it is transposed


def on_accelerator(plan: Plan, costs: Costs, rates: Array, stacks: Sequence[Array]) -> list[Array]:
    member = partial(in_jax, plan, costs, slab=ACCELERATOR_SLAB // len(rates))
    return jax.vmap(member)(rates, stacks)


def on_cpu(plan: Plan, costs: Costs, rates: Array, stacks: Sequence[Array]) -> list[Array]:
    dtype = stacks[0].dtype
    if native.library().name:
        multiply = partial(_native_products, plan, rates, stacks)
        if isinstance(costs, Lazy):
            return _stream(plan, costs, stacks, multiply, native_slab(len(costs)))
        return multiply(np.zeros(1, int), costs)

    # A matrix product repacks its vectors for every slab, so it wants few and tall ones.
    slab = CPU_SLAB * (1 if max(stack.shape[1] for stack in stacks) <= _FEW_VECTORS else 16)
    make = quick_entries
    if not isinstance(costs, Lazy) and costs.size <= _TINY:  # compiling costs more than running
        slab, make = costs.size, entries
    elif len(stacks) > 1 and (
        isinstance(costs, Computed) or getattr(costs, "dtype", dtype) != dtype
    ):
        costs = MadeOnce(len(costs), costs, dtype)
    member = partial(in_jax, plan, costs, slab=slab, make=make)
    if len(rates) == 1:
        return [product[None] for product in member(rates[0], [stack[0] for stack in stacks])]
    # One member at a time, so that a slab stays in the cache.
    return lax.map(lambda own: member(*own), (rates, stacks))


def native_slab(size: int) -> int:
    """The entries that are made for one native call."""
    return max(2**21, 32 * size)


def in_jax(
    plan: Plan,
    costs: Costs,
    rates: Array,
    stacks: Sequence[Array],
    slab: int | None,
    make: Callable[..., Array] = quick_entries,
) -> list[Array]:
    """The products of one member."""

    def multiply(rows: Array, part: Array) -> list[Array]:
        own = diagonal_of(part, rows)
        values = [make(part, rates[at], form, own) for at, form in enumerate(plan.forms)]
        return [
            # Shards end in rows of padding.
            _times(jnp.take(stack, rows, axis=1, mode="clip"), values[kernel], False)
            if transposed
            else _times(stack, values[kernel], True)
            for (kernel, transposed), stack in zip(plan.turns, stacks, strict=True)
        ]

    return _stream(plan, costs, stacks, multiply, slab)


def _times(stack: Array, matrix: Array, along_rows: bool) -> Array:
    times = partial(jnp.matmul, precision="highest")
    if 0 < len(stack) <= _FEW_VECTORS:
        return jnp.stack([times(matrix, v) if along_rows else times(v, matrix) for v in stack])
    return times(matrix, stack.T).T if along_rows else times(stack, matrix)


def _stream(
    plan: Plan,
    costs: Costs,
    stacks: Sequence[Array],
    multiply: Callable[[Array, Array], list[Array]],
    slab: int | None,
) -> list[Array]:
    """Add up the slabs' transposed products, and join their others."""

    def visit(totals: dict[int, Array], rows: Array, part: Array) -> tuple[Any, Any]:
        products = dict(enumerate(multiply(rows, part.astype(stacks[0].dtype))))
        totals = {turn: total + products.pop(turn) for turn, total in totals.items()}
        return totals, {turn: jnp.moveaxis(product, -1, 0) for turn, product in products.items()}

    zeros = {at: jnp.zeros_like(stacks[at]) for at, turn in enumerate(plan.turns) if turn[1]}
    totals, by_row = scan_rows(visit, zeros, costs, slab)
    products = totals | {turn: jnp.moveaxis(product, 0, -1) for turn, product in by_row.items()}
    return [products[turn] for turn in range(len(stacks))]


def _native_products(
    plan: Plan, rates: Array, stacks: Sequence[Array], rows: Any, part: Array
) -> list[Array]:
    kernel_of, transposed = np.array(plan.turns, np.int64).T.copy()
    results = [
        jax.ShapeDtypeStruct((*stack.shape[:2], part.shape[axis]), stack.dtype)
        for axis, stack in zip(transposed, stacks, strict=True)
    ]
    return native.call("sweep", results)(
        native.as_floats(part),
        rows[0].astype(np.int32),
        native.as_floats(rates),
        *stacks,
        power=np.array([form.power for form in plan.forms], np.int64),
        diagonal=np.array([form.diagonal for form in plan.forms], np.int64),
        cutoff=np.array([form.cutoff for form in plan.forms], np.float64),  # None becomes NaN
        kernel_of=kernel_of,
        transposed=transposed,
    )
