"""Say why a derivative is NaN, where its value is known.

Tangents pass a gate before a solver and another after it, and cotangents pass them in reverse.
A gate looks at what passes only when JAX runs it eagerly. In compiled code it is nothing at all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ...errors import notice
from ..arrays import is_traced
from ..batches import Tree
from .linear import TOLERANCE

_LARGE = 2**16  # smaller arrays are checked in NumPy, which compiles nothing


@dataclass(eq=False)
class _Watch:
    """What the gates of one call share."""

    is_solved: bool = False
    entered_finite: bool = True
    is_leaving: bool = False
    has_told: bool = False


def watched(solver: Callable[..., Tree], *args: PyTree) -> Tree:
    """`solver(*args)`, with a notice if its derivative fails outside a trace.

    The result must hold a flag under the name `converged`. A failed solve is the caller's to tell.
    """
    if not is_traced(args):
        return solver(*args)
    watch = _Watch()
    found = solver(*_through_gate(args, watch, first=True))
    flags = [
        leaf
        for path, leaf in jax.tree.leaves_with_path(found)
        if jax.tree_util.keystr(path[-1:], simple=True) == "converged"
    ]
    watch.is_solved = not is_traced(flags) and all(np.all(np.asarray(flag)) for flag in flags)
    return _through_gate(found, watch, first=False) if watch.is_solved else found


def _through_gate(tree: Tree, watch: _Watch, first: bool) -> Tree:
    # Each array has a gate of its own, so that JAX can still drop the outputs that nobody uses.
    def through(leaf: Array) -> Array:
        return (
            _gate.bind(leaf, watch=watch, first=first, is_slope=False) if is_traced(leaf) else leaf
        )

    return jax.tree.map(through, tree)


def _look(array: Array, *, watch: _Watch, first: bool, is_slope: bool) -> Array:
    if not is_slope:
        return array
    finite = bool((jnp if np.size(array) > _LARGE else np).isfinite(array).all())
    if first:
        if watch.is_leaving:  # a linearised function is being used again
            watch.entered_finite, watch.has_told = True, False
        watch.entered_finite &= finite
    elif watch.is_solved and not finite and not watch.has_told:
        watch.has_told = True
        notice(_UNSOLVED if watch.entered_finite else _NOT_FINITE)
    watch.is_leaving = not first
    return array


_UNSOLVED = (
    "The derivative is NaN: the equilibrium was found, but the linear solve for its derivative did "
    f"not converge to {TOLERANCE:g}. The equilibrium is then close to tipping, or is not locally "
    "unique. Move the parameters or the shock a little, or compare two solves instead."
)
_NOT_FINITE = (
    "The derivative is NaN, because your own function has no finite derivative where it meets the "
    "solver. Look for a log, a root or a quotient of zero, as in an empty block, or for a product "
    "with an infinite cost, and mask the argument with jnp.where before you take it."
)


def _transpose(
    cotangent: Array | ad.Zero, _: object, *, first: bool, **how: object
) -> list[Array | ad.Zero]:
    is_zero = isinstance(cotangent, ad.Zero)
    return [cotangent if is_zero else _gate.bind(cotangent, first=not first, **how)]


_gate = Primitive("gate")
_gate.def_impl(_look)
_gate.def_abstract_eval(lambda array, **_: array)
mlir.register_lowering(_gate, lambda _, array, **how: [array])
ad.defjvp(_gate, lambda tangent, _, **how: _gate.bind(tangent, **how | {"is_slope": True}))
ad.primitive_transposes[_gate] = _transpose
batching.primitive_batchers[_gate] = lambda args, axes, **how: (_gate.bind(*args, **how), axes[0])
