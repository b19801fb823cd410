"""A user's function as it is at this moment.

`jit` knows a function by its identity. So a program would keep the globals, closures, defaults and
attributes with which it was first compiled, whatever has become of them.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, ArrayLike

from ..arrays import is_traced

_COMPARED = 2**20  # the most entries of arrays that are worth writing out as text
# Part of the key under which JAX remembers a trace, also that of a `jit` or a branch within it.
_moment = jax.make_user_context()


class Traced:
    """A function of arrays like these. Those that compute the same are equal, as `jit` needs."""

    def __init__(self, function: Callable[..., ArrayLike], *like: Array) -> None:
        with _moment(object()):
            closed = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given), float))(*like)
        self.steps, self.shape = _with_copies(closed), closed.out_avals[0].shape
        self.arrays = list(closed.consts)
        for params in _inner(closed.jaxpr):
            inner = params.get("jaxpr")
            if isinstance(inner, ClosedJaxpr) and inner.consts:
                params["jaxpr"] = _with_copies(inner)  # a `jit` keeps its own arrays
                self.arrays += inner.consts
        self.key = self._digest() or object()

    def _digest(self) -> bytes | None:
        """A program's text has every digit, but no callback, derivative rule or hoisted array."""
        if is_traced(self.arrays) or sum(map(np.size, self.arrays)) > _COMPARED:
            return None
        text = jax.jit(jaxpr_as_fun(self.steps)).lower(*self.steps.in_avals).as_text()
        if "callback" in text or "jax.const" in text or "custom_" in str(self.steps):
            return None
        return hashlib.sha256(text.encode()).digest()

    def __call__(self, *arguments: Array) -> Array:
        return jaxpr_as_fun(self.steps)(*arguments)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _with_copies(closed: ClosedJaxpr) -> ClosedJaxpr:
    """NumPy's arrays may be changed in place."""
    copies = [each if isinstance(each, jax.Array) else np.array(each) for each in closed.consts]
    return ClosedJaxpr(closed.jaxpr, copies)


def _inner(jaxpr: Jaxpr) -> Iterator[dict[str, Any]]:
    """The parameters of every step, at any depth."""
    for step in jaxpr.eqns:
        yield step.params
        for each in jaxprs_in_params(step.params):
            yield from _inner(each)
