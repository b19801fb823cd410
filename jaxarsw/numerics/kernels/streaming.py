"""How a sweep is carried out: by the native library, or by JAX, a slab of rows at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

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
# With more than so many, XLA's matrix product is quicker than the native sweep.
_MANY_VECTORS = 48
# Up to so many rows, compiling costs more than running.
_TINY = 512


class Plan(NamedTuple):
    """What a sweep does. Rates are (members, kernels), and stacks (members, vectors, rows)."""

    forms: tuple[Form, ...]  # of each kernel
    turns: tuple[tuple[int, bool], ...]  # each stack's kernel, and whether it is transposed


def on_accelerator(plan: Plan, costs: Costs, rates: Array, stacks: Sequence[Array]) -> list[Array]:
    member = partial(in_jax, plan, costs, slab=ACCELERATOR_SLAB // len(rates))
    return jax.vmap(member)(rates, stacks)


def on_cpu(plan: Plan, costs: Costs, rates: Array, stacks: Sequence[Array]) -> list[Array]:
    dtype, longest = stacks[0].dtype, max(stack.shape[1] for stack in stacks)
    is_tiny = not isinstance(costs, Lazy) and len(costs) <= _TINY
    if native.library().name and (is_tiny or longest <= _MANY_VECTORS):
        return _natively(plan, costs, rates, stacks)
    # A matrix product repacks its vectors for every slab, so it wants few and tall ones.
    slab = len(costs) ** 2 if is_tiny else CPU_SLAB * (1 if longest <= _FEW_VECTORS else 16)
    is_made = isinstance(costs, Computed) or getattr(costs, "dtype", dtype) != dtype
    if is_made and len(stacks) > 1 and not is_tiny:
        costs = MadeOnce(len(costs), costs, dtype)
    member = partial(in_jax, plan, costs, slab=slab, make=entries if is_tiny else quick_entries)
    if len(rates) == 1:
        return [product[None] for product in member(rates[0], [stack[0] for stack in stacks])]
    # One member at a time, so that a slab stays in the cache.
    return lax.map(lambda own: member(*own), (rates, stacks))


def _natively(plan: Plan, costs: Costs, rates: Array, stacks: Sequence[Array]) -> list[Array]:
    kernel_of, transposed = np.array(plan.turns, np.int64).T.copy()
    dtype = stacks[0].dtype

    def multiply(rows: Array | np.ndarray, part: Array) -> list[Array]:
        results = [
            jax.ShapeDtypeStruct((*stack.shape[:2], part.shape[axis]), dtype)
            for axis, stack in zip(transposed, stacks, strict=True)
        ]
        return native.call("sweep", results)(
            part.astype(dtype) if isinstance(costs, Computed) else native.as_floats(part),
            rows[0].astype(np.int32),
            rates,
            *stacks,
            power=np.array([form.power for form in plan.forms], np.int64),
            diagonal=np.array([form.diagonal for form in plan.forms], np.int64),
            cutoff=np.array([form.cutoff for form in plan.forms], np.float64),  # None becomes NaN
            kernel_of=kernel_of,
            transposed=transposed,
        )

    if isinstance(costs, Lazy):
        return _stream(plan, costs, stacks, multiply, native.slab_for(costs))
    return multiply(np.zeros(1, int), costs)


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
        part, own = part.astype(stacks[0].dtype), diagonal_of(part, rows)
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

    def visit(
        totals: dict[int, Array], rows: Array, part: Array
    ) -> tuple[dict[int, Array], dict[int, Array]]:
        products = dict(enumerate(multiply(rows, part)))
        totals = {turn: total + products.pop(turn) for turn, total in totals.items()}
        return totals, {turn: jnp.moveaxis(product, -1, 0) for turn, product in products.items()}

    zeros = {at: jnp.zeros_like(stacks[at]) for at, turn in enumerate(plan.turns) if turn[1]}
    totals, by_row = scan_rows(visit, zeros, costs, slab)
    products = totals | {turn: jnp.moveaxis(product, 0, -1) for turn, product in by_row.items()}
    return [products[turn] for turn in range(len(stacks))]
