"""Let the members of a batch take a branch together."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

Tree = TypeVar("Tree")
Axes = Sequence[int | None]  # where each operand of a primitive has the batch, if it has


def any_member(flag: Array) -> Array:
    """The flag itself, or under `vmap` whether any member has it.

    A `cond` on a batched flag would run both branches, and copy the kernels for every member.
    """
    return _any_member.bind(jnp.asarray(flag))


def batch_size(operands: Sequence[Array], axes: Axes) -> int:
    """The number of members that a primitive's batching rule is given."""
    pairs = zip(operands, axes, strict=True)
    return next(operand.shape[axis] for operand, axis in pairs if axis is not None)


def by_member(tree: Tree, like: Array) -> Tree:
    """The tree itself, which under `vmap` has a copy for each member if `like` has.

    A loop's carry that starts so spares `vmap` a second pass over the body, and over all within it.
    """
    either = jnp.ravel(like)[0] > 0
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)


_any_member = Primitive("any_member")
_any_member.def_impl(lambda flag: flag)
_any_member.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_any_member, lambda _, flag: [flag])
batching.primitive_batchers[_any_member] = lambda args, _: (any_member(jnp.any(args[0])), None)
