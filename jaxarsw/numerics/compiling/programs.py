"""`jax.jit` for the programs that users wait for."""

import contextlib
import functools
import json
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from .. import memory
from . import cache
from .options import options_for
from .shapes import ForeignError, describe, structure_of

# Up to so many entries in its largest array, a program would not repay the optimiser.
QUICK = 2048**2
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_default_matmul_precision",
    "jax_threefry_partitionable",
)
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
_is_repeated = ContextVar("is_repeated", default=False)


def program(
    function: Callable[..., Any] | None = None,
    *,
    static_argnames: str | Sequence[str] = (),
    quick: float = QUICK,
) -> Any:
    """Like `jax.jit`, and just that under a trace. Static arguments must be passed by name.

    Outside a trace it compiles without the optimiser if no argument has over `quick` entries. After
    `setup`, it keeps what it compiled, so that a later process need not even trace the function.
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


class _Loaded(NamedTuple):
    executable: Any
    outputs: jax.tree_util.PyTreeDef
    constants: list[Any]

    def run(self, leaves: list[Any]) -> Any:
        arrays = [leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf) for leaf in leaves]
        results = self.executable.execute_sharded([*self.constants, *arrays])
        results = results.disassemble_into_single_device_arrays()
        return self.outputs.unflatten([shards[0] for shards in results])


class _Program:
    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], quick: float) -> None:
        self.function, self.static, self.quick = function, static, quick
        self.traced = jax.jit(function, static_argnames=static)
        self.known: dict[Any, Callable[[list[Any]], Any]] = {}

    def __call__(self, *args: Any, **named: Any) -> Any:
        if not is_outside_trace() or _is_set(_DEBUGGING):
            return self.traced(*args, **named)
        static = tuple((name, named.pop(name)) for name in self.static if name in named)
        leaves, inputs = jax.tree.flatten((args, named))
        types = [jax.typeof(leaf) for leaf in leaves]
        # A Python number takes the precision of what it meets, and an array of its type does not.
        kinds = tuple((kind.shape, kind.dtype.name, kind.weak_type) for kind in types)
        call = (inputs, static, kinds, tuple(getattr(jax.config, name) for name in _SETTINGS))
        is_plain = jax.device_count() == 1 and all(map(_is_on_first_device, leaves))
        is_plain = is_plain and not _has_keys(types)
        key = (call, is_plain, _is_repeated.get() and options_for(True) != options_for(False))
        if (run := self.known.get(key)) is None:
            run = self.known[key] = self._prepare(call, leaves, is_plain)
        return run(leaves)

    def _prepare(self, call: Any, leaves: list[Any], is_plain: bool) -> Callable[[list[Any]], Any]:
        inputs, static, kinds, settings = call

        def flat(*leaves: Any) -> Any:
            args, named = inputs.unflatten(leaves)
            return self.traced(*args, **named, **dict(static))

        flat.__name__ = self.function.__name__
        is_small = _largest(inputs.unflatten(leaves)) <= self.quick
        options = options_for(is_small and not _is_repeated.get())
        jitted = jax.jit(flat, keep_unused=True, compiler_options=options)
        if is_plain and (store := cache.current()) is not None and cache.is_unchanged():
            try:
                # Its name must lead back to it, which that of a closure or a lambda does not.
                about = describe(inputs), describe(jax.tree.structure(_Static((self, *static))))
            except ForeignError:
                return lambda leaves: jitted(*leaves)
            surroundings = (cache.fingerprint(), memory.capacity(), settings, options)
            key = repr((about, kinds, surroundings))
            if (loaded := _load(store.get(key))) is not None:
                return loaded.run
            lowered = jitted.lower(*leaves)
            with cache.afresh():
                compiled = lowered.compile()
            if (content := _saved(lowered.as_text(), compiled, len(leaves))) is None:
                return lambda leaves: compiled(*leaves)
            if cache.is_unchanged():
                store.put(key, content)
            constants = jax.device_put(_constants(compiled))
            return _Loaded(compiled.runtime_executable(), compiled.out_tree, constants).run
        return lambda leaves: jitted(*leaves)


@jax.tree_util.register_static
class _Static(tuple[Any, ...]):
    """The values of static arguments, as a tree with no leaves."""


def _is_set(names: Sequence[str]) -> bool:
    return any(getattr(jax.config, name) for name in names)


def _has_keys(arrays: Sequence[Any]) -> bool:
    """A bare executable takes and gives random keys as plain integers."""
    return any(jax.dtypes.issubdtype(each.dtype, jax.dtypes.extended) for each in arrays)


def _is_on_first_device(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or leaf.devices() == {jax.devices()[0]}


def _largest(tree: Any) -> int:
    """The entries in the largest array. A matrix that is computed as it is read counts in full."""
    arrays = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "take"))
    return max((math.prod(getattr(array, "shape", ())) for array in arrays), default=0)


def _constants(compiled: Any) -> list[np.ndarray]:
    """From JAX 0.12, a program takes its constant arrays as its first arguments."""
    return [np.asarray(each) for each in operator.attrgetter("_params.const_args")(compiled)]


def _saved(text: str, compiled: Any, arguments: int) -> bytes | None:
    """A line of JSON and then the executable, or None if it cannot live without this process."""
    if "callback" in text or _has_keys(jax.tree.leaves(compiled.out_info)):
        return None
    try:
        outputs = describe(compiled.out_tree)
        if structure_of(outputs) != compiled.out_tree:
            return None
        executable, constants = compiled.runtime_executable(), _constants(compiled)
        if len(executable.get_parameter_layouts()) != len(constants) + arguments:
            return None
        header = {
            "outputs": outputs,
            "lapack": "@lapack_" in text or "@blas_" in text,
            "constants": [(each.dtype.str, each.shape, each.tobytes().hex()) for each in constants],
        }
        return json.dumps(header).encode() + b"\n" + executable.serialize()
    except (ForeignError, AttributeError, TypeError, jax.errors.JaxRuntimeError):
        return None


def _load(content: bytes | None) -> _Loaded | None:
    if content is None:
        return None
    line, _, code = content.partition(b"\n")
    header, device = json.loads(line), jax.devices()[0]
    if header["lapack"]:  # JAX finds these routines when it first lowers a call to one
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
    try:
        executable = device.client.deserialize_executable(code, [device], None)
        constants = [
            np.frombuffer(bytes.fromhex(digits), kind).reshape(shape)
            for kind, shape, digits in header["constants"]
        ]
        return _Loaded(executable, structure_of(header["outputs"]), jax.device_put(constants))
    except (ForeignError, AttributeError, TypeError, jax.errors.JaxRuntimeError):
        return None
