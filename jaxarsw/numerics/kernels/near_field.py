"""A weighted sum over each row's neighbours, as a JAX primitive.

It is a primitive for the sake of `vmap`. A batch is laid along the last axis, so that one look-up
fetches every member's value. JAX's own rule looks each one up apart, and takes seven times as long.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from . import native
from .primitives import leading, one_by_one

# The neighbours that one fused loop adds up, here and in `cpp/near_field.h`.
_GROUP = 8


class NearField(eqx.Module):
    """A matrix with a few entries in every row, in groups of shape (rows, `_GROUP`)."""

    columns: Array
    values: Array

    @classmethod
    def of(cls, columns: Array, values: Array) -> "NearField":
        """From arrays of shape (rows, neighbours)."""

        def grouped(array: Array) -> Array:
            whole = jnp.pad(array, ((0, 0), (0, -array.shape[1] % _GROUP)))
            return whole.reshape(len(array), -1, _GROUP).swapaxes(0, 1)

        return cls(grouped(columns), grouped(values))

    def dot(self, vector: Array) -> Array:
        values, table = self.values.astype(vector.dtype)[None], vector[None, :, None]
        return _near_sum.bind(self.columns, values, table, transposed=False).reshape(vector.shape)


def _at(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds")


def _at_once(columns: Array, values: Array, table: Array) -> Array:
    return jnp.sum(values[..., None] * _at(table, columns), axis=(0, 2))


def _by_group(columns: Array, values: Array, table: Array) -> Array:
    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        terms = (group[1][:, k, None] * _at(table, group[0][:, k]) for k in range(_GROUP))
        return sum(terms, total), None

    return lax.scan(add, jnp.zeros_like(table), (columns, values))[0]


def _scattered(columns: Array, values: Array, table: Array) -> Array:
    terms = values[..., None] * table[:, None]
    return jnp.zeros_like(table).at[columns].add(terms, mode="promise_in_bounds")


def _in_jax(
    columns: Array,
    values: Array,
    tables: Array,
    transposed: bool,
    gathered: Callable[[Array, Array, Array], Array] = _at_once,
) -> Array:
    """Each member has its own values, and a table of shape (rows, batch)."""
    member = partial(_scattered if transposed else gathered, columns)
    if len(tables) == 1:
        return member(values[0], tables[0])[None]
    return jax.vmap(member)(values, tables)


def _on_cpu(columns: Array, values: Array, tables: Array, transposed: bool) -> Array:
    if not native.library().name or tables.dtype not in (jnp.float32, jnp.float64):
        return _in_jax(columns, values, tables, transposed, _by_group)
    call = native.call("near_sum", jax.ShapeDtypeStruct(tables.shape, tables.dtype))
    return call(columns.astype(jnp.int32), values, tables, transposed=transposed)


def _transpose(
    cotangent: Array, columns: Array, values: Array, _: object, transposed: bool
) -> tuple[None, None, Array]:
    cotangent = ad.instantiate_zeros(cotangent)
    return None, None, _near_sum.bind(columns, values, cotangent, transposed=not transposed)


def _batch(args: Sequence[Array], axes: Any, **how: bool) -> tuple[Array, int]:
    bind = partial(_near_sum.bind, **how)
    if axes[0] is not None:
        return one_by_one(bind, args, axes), 0
    if axes[1] is None:
        tables = jnp.moveaxis(args[2], axes[2], 3)
        return bind(*args[:2], lax.collapse(tables, 2)).reshape(tables.shape), 3
    values = jnp.moveaxis(args[1], axes[1], 0)
    tables = leading(args[2], axes[2], len(values))
    found = bind(args[0], lax.collapse(values, 0, 2), lax.collapse(tables, 0, 2))
    return found.reshape(tables.shape), 0


_near_sum = Primitive("near_sum")
_near_sum.def_abstract_eval(lambda columns, values, tables, transposed: tables)
_near_sum.def_impl(_in_jax)
mlir.register_lowering(_near_sum, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
mlir.register_lowering(_near_sum, mlir.lower_fun(_in_jax, multiple_results=False))
ad.defjvp(
    _near_sum,
    None,
    lambda tangent, columns, _, tables, **how: _in_jax(columns, tangent, tables, **how),
    lambda tangent, columns, values, _, **how: _near_sum.bind(columns, values, tangent, **how),
)
ad.primitive_transposes[_near_sum] = _transpose
batching.primitive_batchers[_near_sum] = _batch
