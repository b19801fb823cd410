"""Say why a derivative is NaN, where its value is known.

Tangents pass a gate before a solver and another after it, and cotangents pass them in reverse.
A gate looks at what passes only when JAX runs it eagerly. In compiled code it is nothing at all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..errors import notice
from .arrays import is_traced
from .linear import TOLERANCE

_LARGE = 2**16  # smaller arrays are checked in NumPy, which compiles nothing


@dataclass(eq=False)
class _Watch:
    """What the two gates of one call share."""

    is_solved: bool = False
    entered_finite: bool = True


def watched(solver: Callable[..., Any], *args: Any) -> Any:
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
    return _through_gate(found, watch, first=False)


def _through_gate(tree: Any, watch: _Watch, first: bool) -> Any:
    leaves, shape = jax.tree.flatten(tree)
    passed = _pass(leaves, is_traced, watch=watch, first=first, is_slope=False)
    return jax.tree.unflatten(shape, passed)


def _pass(leaves: Sequence[Any], is_chosen: Callable[[Any], bool], **how: Any) -> list[Any]:
    """Send the chosen leaves through one gate, and the others around it."""
    chosen = [leaf for leaf in leaves if is_chosen(leaf)]
    passed = iter(_gate.bind(*chosen, **how) if chosen else ())
    return [next(passed) if is_chosen(leaf) else leaf for leaf in leaves]


def _look(*arrays: Any, watch: _Watch, first: bool, is_slope: bool) -> Sequence[Any]:
    if not is_slope:
        return arrays
    finite = all((jnp if np.size(x) > _LARGE else np).isfinite(x).all() for x in arrays)
    if first:
        watch.entered_finite = finite
    elif watch.is_solved and not finite:
        notice(_UNSOLVED if watch.entered_finite else _NOT_FINITE)
    return arrays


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


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0


def _jvp(primals: Any, tangents: Any, **how: Any) -> Any:
    return _gate.bind(*primals, **how), _pass(tangents, _moves, **how | {"is_slope": True})


def _transpose(cotangents: Any, *primals: Any, first: bool, **how: Any) -> Any:
    passed = _pass(cotangents, _moves, first=not first, **how)
    return [c if ad.is_undefined_primal(p) else None for c, p in zip(passed, primals, strict=True)]


_gate = Primitive("gate")
_gate.multiple_results = True
_gate.def_impl(_look)
_gate.def_abstract_eval(lambda *arrays, **_: arrays)
mlir.register_lowering(_gate, lambda _, *arrays, **how: arrays)
ad.primitive_jvps[_gate] = _jvp
ad.primitive_transposes[_gate] = _transpose
batching.primitive_batchers[_gate] = lambda arrays, axes, **how: (_gate.bind(*arrays, **how), axes)
