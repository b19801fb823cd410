"""The product of exp(-rate * costs) with vectors, as a JAX primitive.

A derivative of this product is another such product. Saying so, instead of letting JAX
differentiate the loop, keeps every order of derivative free of N x N intermediates.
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

from .streaming import ACCELERATOR_SLAB, CPU_SLAB, scan_rows


@dataclass(frozen=True)
class Form:
    """Which matrix is meant: entries are cost**power * exp(-rate * cost)."""

    power: int = 0
    diagonal: bool = True
    cutoff: float | None = None  # pairs at this cost or more count for nothing
    transposed: bool = False


def decay(costs: Array, rate: Array) -> Array:
    # A rate of exactly zero would turn an unreachable pair into 0 * inf.
    return jnp.exp(-jnp.maximum(rate, 1e-30).astype(costs.dtype) * costs)


def entries(costs: Array, rate: Array, form: Form, rows: Array) -> Array:
    """The given rows of the matrix, from the same rows of costs."""
    values = decay(costs, rate)
    if form.power:
        values = values * jnp.minimum(costs, 1e30) ** form.power
    if form.cutoff is not None:
        values = jnp.where(costs < form.cutoff, values, 0)
    if not form.diagonal:
        values = jnp.where(rows[:, None] == jnp.arange(costs.shape[1]), 0, values)
    return values


def differentiable_entries(costs: Array, rate: Array, form: Form) -> Array:
    """The whole matrix, with zero derivatives at unreachable pairs."""
    reachable = costs != jnp.inf
    values = entries(jnp.where(reachable, costs, 0), rate, form, jnp.arange(costs.shape[0]))
    return jnp.where(reachable, values, 0)


def decayed_product(costs: Array, rate: Array, vectors: Array, form: Form) -> Array:
    """Multiply each vector along the last axis of `vectors`, in the precision of `vectors`."""
    stack = vectors.reshape(-1, vectors.shape[-1])
    return _product.bind(costs, jnp.asarray(rate), stack, form=form).reshape(vectors.shape)


def _stream(costs: Array, rate: Array, vectors: Array, *, form: Form, slab: int) -> Array:
    def visit(total: Array, rows: Array, part: Array) -> tuple[Array, Array | None]:
        values = entries(part.astype(vectors.dtype), rate, form, rows)
        if form.transposed:
            return total + jnp.matmul(vectors[:, rows], values, precision="highest"), None
        return total, jnp.matmul(values, vectors.T, precision="highest")

    total, outputs = scan_rows(visit, jnp.zeros_like(vectors), costs, slab)
    return total if form.transposed else outputs.T


def _on_cpu(costs: Array, rate: Array, vectors: Array, *, form: Form) -> Array:
    if len(vectors) > 1 or form != Form(power=form.power):
        return _stream(costs, rate, vectors, form=form, slab=CPU_SLAB)

    def row_sums() -> Array:
        values = entries(costs.astype(vectors.dtype), rate, form, jnp.arange(len(costs)))
        return jnp.sum(values * vectors[0], axis=1)[None]

    # XLA fuses a lone row sum, a third faster than the stream. Outside a branch it would share the
    # exponential with other products, or lift it out of a loop, and so store the whole matrix.
    return lax.cond(jnp.isnan(costs[0, 0] + vectors[0, 0]), lambda: vectors * jnp.nan, row_sums)


def _costs_tangent(tangent: Array, costs: Array, rate: Array, vectors: Array, form: Form) -> Array:
    def whole(costs: Array) -> Array:
        values = differentiable_entries(costs, rate, form)
        return vectors @ (values if form.transposed else values.T)

    return jax.jvp(whole, (costs,), (tangent,))[1]


def _rate_tangent(tangent: Array, costs: Array, rate: Array, vectors: Array, form: Form) -> Array:
    return -tangent * _product.bind(costs, rate, vectors, form=replace(form, power=form.power + 1))


def _vectors_tangent(tangent: Array, costs: Array, rate: Array, _: Array, form: Form) -> Array:
    return _product.bind(costs, rate, tangent, form=form)


def _transpose(cotangent: Any, costs: Array, rate: Array, _: Any, form: Form) -> list[Any]:
    other = replace(form, transposed=not form.transposed)
    return [None, None, _product.bind(costs, rate, ad.instantiate_zeros(cotangent), form=other)]


def _batch(args: Any, axes: Any, form: Form) -> tuple[Array, int]:
    args = [
        arg if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    ]
    if axes[0] is None and axes[1] is None:
        return decayed_product(args[0], args[1], args[2], form), 0

    def member(index: Array) -> Array:
        own = (arg if axis is None else arg[index] for arg, axis in zip(args, axes, strict=True))
        return _product.bind(*own, form=form)

    size = next(len(arg) for arg, axis in zip(args, axes, strict=True) if axis is not None)
    return lax.map(member, jnp.arange(size)), 0


@partial(jax.jit, static_argnames="form")
def _compiled(costs: Array, rate: Array, vectors: Array, form: Form) -> Array:
    return _product.bind(costs, rate, vectors, form=form)


def _eager(costs: Array, rate: Array, vectors: Array, form: Form) -> Array:
    with jax.disable_jit(False):
        return _compiled(costs, rate, vectors, form)


_product = Primitive("decayed_product")
_product.def_abstract_eval(lambda costs, rate, vectors, form: vectors)
_product.def_impl(_eager)
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
mlir.register_lowering(
    _product, mlir.lower_fun(partial(_stream, slab=ACCELERATOR_SLAB), multiple_results=False)
)
ad.defjvp(_product, _costs_tangent, _rate_tangent, _vectors_tangent)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
