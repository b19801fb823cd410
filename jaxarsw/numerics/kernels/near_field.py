"""A weighted sum over each row's neighbours, as a JAX primitive.

It is a primitive for the sake of `vmap`. A batch is laid along the last axis, so that one look-up
fetches every member's value. JAX's own rule looks each one up apart, and takes seven times as long.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# The neighbours that one fused loop adds up.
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
        return _near_sum.bind(self.columns, self.values, vector[:, None])[:, 0]


def _at(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds")


def _at_once(columns: Array, values: Array, table: Array) -> Array:
    return jnp.sum(values[..., None] * _at(table, columns), axis=(0, 2))


def _by_group(columns: Array, values: Array, table: Array) -> Array:
    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        terms = (group[1][:, k, None] * _at(table, group[0][:, k]) for k in range(_GROUP))
        return sum(terms, total), None

    return lax.scan(add, jnp.zeros_like(table), (columns, values))[0]


def _transpose(cotangent: Any, columns: Array, values: Array, _: Any) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    terms = values[..., None] * cotangent[:, None]
    return None, None, jnp.zeros_like(cotangent).at[columns].add(terms, mode="promise_in_bounds")


def _batch(args: Any, axes: Any) -> tuple[Array, int]:
    if axes[0] is not None or axes[1] is not None:
        return jax.vmap(_by_group, tuple(axes))(*args), 0
    tables = jnp.moveaxis(args[2], axes[2], 2)
    return _near_sum.bind(*args[:2], tables.reshape(len(tables), -1)).reshape(tables.shape), 2


_near_sum = Primitive("near_sum")
_near_sum.def_abstract_eval(lambda columns, values, table: table)
_near_sum.def_impl(_at_once)
mlir.register_lowering(_near_sum, mlir.lower_fun(_by_group, multiple_results=False), platform="cpu")
mlir.register_lowering(_near_sum, mlir.lower_fun(_at_once, multiple_results=False))
ad.defjvp(
    _near_sum,
    None,
    lambda tangent, columns, _, table: _at_once(columns, tangent, table),
    lambda tangent, columns, values, _: _near_sum.bind(columns, values, tangent),
)
ad.primitive_transposes[_near_sum] = _transpose
batching.primitive_batchers[_near_sum] = _batch
