"""What the primitives of kernels have in common."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from ..batches import Axes, batch_size


def by_platform(
    name: str, on_cpu: Callable[..., list[Array]], elsewhere: Callable[..., list[Array]]
) -> Primitive:
    """A primitive with a list of results. Only the function of the platform in use is traced."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    compiled = jax.jit(lambda how, *given: primitive.bind(*given, **dict(how)), static_argnums=0)

    @primitive.def_impl
    def _(*operands: Array, **how: Hashable) -> list[Array]:
        with jax.disable_jit(False):
            return compiled(tuple(how.items()), *operands)

    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere))
    return primitive


def leading(operand: Array, axis: int | None, size: int) -> Array:
    """With a batch of this size along its first axis."""
    if axis is None:
        return jnp.broadcast_to(operand, (size, *operand.shape))
    return jnp.moveaxis(operand, axis, 0)


def one_by_one(function: Callable[..., PyTree], operands: Sequence[Array], axes: Axes) -> PyTree:
    """The results for each member of a batch in turn, as when they have costs of their own."""
    pairs = list(zip(operands, axes, strict=True))

    def member(at: Array) -> PyTree:
        own = lax.dynamic_index_in_dim
        return function(*(x if axis is None else own(x, at, axis, False) for x, axis in pairs))

    return lax.map(member, jnp.arange(batch_size(operands, axes)))
