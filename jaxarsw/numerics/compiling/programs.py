"""`jax.jit` for the programs that users wait for."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
from jax.extend.backend import register_backend_cache
from jax.extend.core import find_top_trace
from jaxtyping import Array, ArrayLike, PyTree, PyTreeDef

from .cache import kept, setting
from .options import options_for
from .ours import is_ours

# Up to so many entries in its largest array, a program would not repay the optimiser.
QUICK = 2048**2
_is_repeated = ContextVar("is_repeated", default=False)


def program(
    function: Callable[..., PyTree] | None = None,
    *,
    static_argnames: str | Sequence[str] = (),
    quick: float = QUICK,
) -> Any:
    """Like `jax.jit`, and just that under a trace. Static arguments must be passed by name.

    Outside a trace it compiles without the optimiser if no argument has over `quick` entries. After
    `setup`, it keeps what it compiled for later processes, unless that holds a user's code.
    """
    if function is None:
        return functools.partial(program, static_argnames=static_argnames, quick=quick)
    names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
    return functools.wraps(function)(_Program(function, names, quick))


@contextlib.contextmanager
def repeated() -> Iterator[None]:
    """Programs that are called here run so often that even small ones repay the optimiser."""
    token = _is_repeated.set(True)
    try:
        yield
    finally:
        _is_repeated.reset(token)


def is_outside_trace() -> bool:
    """Whether nothing is being traced. Under `jit`, a call on known values is traced too."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


class _Program:
    def __init__(
        self, function: Callable[..., PyTree], static: tuple[str, ...], quick: float
    ) -> None:
        self.function, self.static, self.quick = function, static, quick
        self.traced = jax.jit(function, static_argnames=static)

    def __call__(self, *args: PyTree, **named: PyTree) -> PyTree:
        if not is_outside_trace() or setting("jax_disable_jit"):
            return self.traced(*args, **named)
        static = tuple((name, named.pop(name)) for name in self.static if name in named)
        leaves, inputs = jax.tree.flatten((args, named))
        is_repeated = _is_repeated.get() and options_for(True) != options_for(False)
        kinds = tuple((jax.typeof(leaf), _place(leaf)) for leaf in leaves)
        key = (inputs, static, kinds, setting("jax_default_device"), is_repeated)
        run = _known(self).get(key)
        if run is None:
            run = _known(self)[key] = self._prepare(inputs, dict(static), leaves)
        return run(*leaves)

    def _prepare(
        self, inputs: PyTreeDef, static: dict[str, Hashable], leaves: list[ArrayLike]
    ) -> Callable[..., PyTree]:
        def flat(*leaves: Array) -> PyTree:
            args, named = inputs.unflatten(leaves)
            return self.traced(*args, **named, **static)

        flat.__name__ = self.function.__name__
        is_small = _largest(inputs.unflatten(leaves)) <= self.quick
        options = options_for(is_small and not _is_repeated.get())
        settings = static, inputs.unflatten([None] * len(leaves))
        if (is_ours(self) or is_ours(self.function)) and is_ours(settings):
            return kept(flat, leaves, compiler_options=options)
        return jax.jit(flat, compiler_options=options)


@functools.cache
def _known(program: _Program) -> dict[Hashable, Callable[..., PyTree]]:
    """What has been compiled for each kind of call, until `jax.clear_caches()`."""
    return {}


register_backend_cache(_known, "jaxarsw's programs")


def _place(leaf: Array) -> jax.sharding.Sharding | None:
    return leaf.sharding if getattr(leaf, "committed", False) else None


def _largest(tree: PyTree) -> int:
    """The entries in the largest array. A matrix that is computed as it is read counts in full."""
    arrays = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "take"))
    return max((math.prod(getattr(array, "shape", ())) for array in arrays), default=0)
