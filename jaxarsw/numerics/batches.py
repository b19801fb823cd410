"""Let the members of a batch take a branch together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


def any_member(flag: Array) -> Array:
    """The flag itself, or under `vmap` whether any member has it.

    A `cond` on a batched flag would run both branches, and copy the kernels for every member.
    """
    return _any_member.bind(jnp.asarray(flag))


def by_member(tree: Any, like: Array) -> Any:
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
