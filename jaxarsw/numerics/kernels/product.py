"""The product of exp(-rate * costs) with vectors, as a JAX primitive.

A derivative of this product is another such product. Saying so, instead of letting JAX
differentiate the loop, keeps every order of derivative free of N x N intermediates. The primitive
takes several rates, each with a stack of vectors, so that a batch shares one visit to the costs.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .costs import ACCELERATOR_SLAB, Costs, Lazy, cpu_slab_for, scan_rows
from .exponential import decay, quick_decay

_TINY = 512**2


@dataclass(frozen=True)
class Form:
    """Which matrix is meant: entries are cost**power * exp(-rate * cost)."""

    power: int = 0
    diagonal: bool = True
    cutoff: float | None = None  # pairs at this cost or more count for nothing
    transposed: bool = False


def entries(
    costs: Array, rate: Array, form: Form, on_diagonal: Array, exponential: Any = decay
) -> Array:
    values = exponential(costs, rate)
    if form.power:
        values = values * jnp.minimum(costs, 1e30) ** form.power
    if form.cutoff is not None:
        values = jnp.where(costs < form.cutoff, values, 0)
    return values if form.diagonal else jnp.where(on_diagonal, 0, values)


quick_entries = partial(entries, exponential=quick_decay)


def differentiable_entries(costs: Array, rate: Array, form: Form, on_diagonal: Array) -> Array:
    """The same, with zero derivatives at unreachable pairs."""
    reachable = costs != jnp.inf
    return jnp.where(reachable, entries(jnp.where(reachable, costs, 0), rate, form, on_diagonal), 0)


def diagonal_of(part: Array, rows: Array | None = None) -> Array:
    """Where the diagonal crosses these rows of the matrix, by default the first."""
    return (jnp.arange(len(part)) if rows is None else rows)[:, None] == jnp.arange(part.shape[1])


def decayed_product(costs: Costs, rate: Array, vectors: Array, form: Form) -> Array:
    """Multiply each vector along the last axis of `vectors`, in the precision of `vectors`."""
    stack = vectors.reshape(1, -1, vectors.shape[-1])
    # Costs of any kind have one array at most.
    leaves, kind = jax.tree.flatten(costs)
    (array,) = leaves or [jnp.zeros(())]
    rates = jnp.reshape(rate, 1)
    return _product.bind(array, rates, stack, form=form, kind=kind).reshape(vectors.shape)


def _stream(
    array: Array,
    rate: Array,
    vectors: Array,
    form: Form,
    kind: Any,
    slab: Any,
    make: Any = quick_entries,
) -> Array:
    def visit(total: Any, rows: Array, part: Array) -> tuple[Array | None, Array | None]:
        values = make(part.astype(vectors.dtype), rate, form, diagonal_of(part, rows))
        if form.transposed:
            own = jnp.take(vectors, rows, axis=1, mode="clip")  # shards end in rows of padding
            return total + jnp.matmul(own, values, precision="highest"), None
        return None, jnp.matmul(values, vectors.T, precision="highest")

    costs = kind.unflatten([array][: kind.num_leaves])
    total, outputs = scan_rows(
        visit, jnp.zeros_like(vectors) if form.transposed else None, costs, slab
    )
    return total if form.transposed else outputs.T


def _on_accelerator(array: Array, rates: Array, stacks: Array, *, form: Form, kind: Any) -> Array:
    member = partial(_stream, array, form=form, kind=kind, slab=ACCELERATOR_SLAB // len(rates))
    return jax.vmap(member)(rates, stacks)


def _on_cpu(array: Array, rates: Array, stacks: Array, *, form: Form, kind: Any) -> Array:
    # One rate at a time, so that a slab stays in the cache.
    if len(rates) == 1:
        return _one_on_cpu(array, rates[0], stacks[0], form, kind)[None]
    return lax.map(lambda own: _one_on_cpu(array, own[0], own[1], form, kind), (rates, stacks))


def _one_on_cpu(array: Array, rate: Array, vectors: Array, form: Form, kind: Any) -> Array:
    if not _is_lazy(kind) and array.size <= _TINY:  # compiling costs more than the product
        return _stream(array, rate, vectors, form, kind, array.size, entries)
    return _stream(array, rate, vectors, form, kind, cpu_slab_for(len(vectors)))


def _is_lazy(kind: Any) -> bool:
    return isinstance(kind.unflatten([None] * kind.num_leaves), Lazy)


def _costs_tangent(
    tangent: Array, array: Array, rates: Array, stacks: Array, form: Form, kind: Any
) -> Array:
    def product(array: Array, rate: Array, vectors: Array) -> Array:
        if _is_lazy(kind):
            return _stream(array, rate, vectors, form, kind, None, differentiable_entries)
        values = differentiable_entries(array, rate, form, diagonal_of(array))
        return vectors @ (values if form.transposed else values.T)

    def products(array: Array) -> Array:
        if len(rates) == 1:
            return product(array, rates[0], stacks[0])[None]
        return jax.vmap(product, (None, 0, 0))(array, rates, stacks)

    return jax.jvp(products, (array,), (tangent,))[1]


def _rate_tangent(tangent: Array, *operands: Array, form: Form, kind: Any) -> Array:
    return -tangent[:, None, None] * _product.bind(
        *operands, form=replace(form, power=form.power + 1), kind=kind
    )


def _vectors_tangent(tangent: Array, array: Array, rate: Array, _: Array, **how: Any) -> Array:
    return _product.bind(array, rate, tangent, **how)


def _transpose(cotangent: Any, array: Array, rate: Array, _: Any, form: Form, kind: Any) -> Any:
    other, cotangent = (
        replace(form, transposed=not form.transposed),
        ad.instantiate_zeros(cotangent),
    )
    return [None, None, _product.bind(array, rate, cotangent, form=other, kind=kind)]


def _batch(args: Any, axes: Any, **how: Any) -> tuple[Array, int]:
    array, rates, stacks = args = [
        arg if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    ]
    size = next(len(arg) for arg, axis in zip(args, axes, strict=True) if axis is not None)
    if axes[0] is None and axes[1] is None:
        by_rate = jnp.moveaxis(stacks, 0, 1)
        joined = by_rate.reshape(len(rates), -1, stacks.shape[-1])
        return _product.bind(array, rates, joined, **how).reshape(by_rate.shape), 1
    if axes[0] is None:
        stacks = jnp.broadcast_to(stacks, (size, *stacks.shape[-3:]))
        joined = stacks.reshape(-1, *stacks.shape[2:])
        return _product.bind(array, rates.ravel(), joined, **how).reshape(stacks.shape), 0

    def member(index: Array) -> Array:
        own = (arg if axis is None else arg[index] for arg, axis in zip(args, axes, strict=True))
        return _product.bind(*own, **how)

    return lax.map(member, jnp.arange(size)), 0


@jax.jit(static_argnames=("form", "kind"))
def _compiled(*operands: Array, form: Form, kind: Any) -> Array:
    return _product.bind(*operands, form=form, kind=kind)


def _eager(*operands: Array, form: Form, kind: Any) -> Array:
    with jax.disable_jit(False):
        return _compiled(*operands, form=form, kind=kind)


_product = Primitive("decayed_product")
_product.def_abstract_eval(lambda array, rate, vectors, form, kind: vectors)
_product.def_impl(_eager)
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
mlir.register_lowering(_product, mlir.lower_fun(_on_accelerator, multiple_results=False))
ad.defjvp(_product, _costs_tangent, _rate_tangent, _vectors_tangent)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
