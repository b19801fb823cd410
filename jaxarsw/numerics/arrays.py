"""Array types, and the few operations that must survive zeros and tracing."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..errors import InputError
from .batches import Tree
from .derivatives.rules import with_rule
from .kernels.costs import Lazy

Scalar: TypeAlias = Float[Array, ""] | float
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Mask: TypeAlias = Bool[Array, " n"]
Numeric: TypeAlias = np.ndarray | Array  # for code that runs in NumPy or in JAX


def has_x64() -> bool:
    return bool(jax.config.read("jax_enable_x64"))


def require_x64() -> None:
    if not has_x64():
        raise RuntimeError(
            "jaxarsw needs 64-bit floats. Put this line at the top of your program: "
            'jaxarsw.setup(), or else: import jax; jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: PyTree) -> bool:
    """Whether any value in the tree is unknown, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: PyTree) -> PyTree:
    """A known tree in NumPy. Under `jit`, any operator on a captured JAX array is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def as_float64(tree: PyTree) -> PyTree:
    """Give every leaf one strong type, so that Python floats and arrays share a compilation."""

    def convert(leaf: ArrayLike | Lazy) -> Array | Lazy:
        if isinstance(leaf, Lazy):
            return leaf
        # A conversion in JAX would compile a program.
        is_known = not is_traced(leaf) and (not isinstance(leaf, jax.Array) or leaf.ndim == 0)
        return jnp.asarray(np.asarray(leaf, np.float64) if is_known else leaf, dtype=jnp.float64)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Lazy))


def times(left: Any, right: Any) -> Any:
    """The product, in NumPy if both are known, where it compiles nothing."""
    left, right = on_host((left, right))
    return left * right


def library_for(*values: object) -> ModuleType:
    """NumPy for its own arrays and for plain numbers, and otherwise JAX."""
    return np if all(isinstance(v, np.ndarray | np.generic | int | float) for v in values) else jnp


def in_numpy(formula: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A light formula's result as JAX arrays. Known arguments go through NumPy, not a compiler."""
    with np.errstate(all="ignore"):
        result = formula(*on_host(arguments))
    return result if is_traced(result) else jax.device_put(result)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """On a CPU, JAX shares an array that starts at a multiple of 64 bytes, and copies any other."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)


def as_numbers(values: npt.ArrayLike | None) -> Any:
    """A user's numbers as a 64-bit NumPy array of their own, unless they are traced or None."""
    if values is None:
        return None
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        return np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected a regular array of numbers: {error}.") from None


def holds_numbers(values: object) -> bool:
    """Whether known values are real numbers, and not text, objects, or true and false."""
    return np.asarray(values).dtype.kind in "fiu"


def is_number(value: Any) -> bool:
    """Whether a known value is one finite number, from Python, NumPy or JAX."""
    return holds_numbers(value) and np.ndim(value) == 0 and bool(np.isfinite(value))


def is_pair(values: Any) -> bool:
    """Whether known values are two finite numbers."""
    return np.shape(values) == (2,) and all(map(is_number, values))


def safe_log(value: ArrayLike) -> Array:
    """The log of positive values and 0 for zeros, with finite derivatives at both."""
    xp = library_for(value)
    return xp.log(xp.where(value == 0, 1.0, value))


def safe_divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """The quotient, or 0 where the divisor is zero, with finite derivatives at both."""
    xp = library_for(top, bottom)
    return xp.where(bottom == 0, 0.0, top / xp.where(bottom == 0, 1.0, bottom))


def total(terms: Iterable[Array]) -> Array:
    """Of at least one term, without the zero that `sum` would add."""
    return functools.reduce(operator.add, terms)


def masked_exp(log_value: ArrayLike, mask: ArrayLike) -> Array:
    return jnp.where(mask, jnp.exp(jnp.where(mask, log_value, 0.0)), 0.0)


def masked_mean(value: Array, mask: Array) -> Array:
    return jnp.sum(jnp.where(mask, value, 0.0)) / jnp.sum(mask)


def scaled_exp(log_value: Vector, mask: Mask) -> tuple[Vector, Array]:
    """Exponentials over their largest, which cannot overflow, and the log of that largest."""
    top = jax.lax.stop_gradient(jnp.max(jnp.where(mask, log_value, -jnp.inf)))
    return masked_exp(log_value - top, mask), top


def max_norm(value: Array) -> Array:
    """The largest magnitude, and NaN if there is one: XLA's vectorised maximum may drop it."""
    return jnp.where(jnp.any(jnp.isnan(value)), jnp.nan, jnp.max(jnp.abs(value)))


def nan_unless(ok: Array, tree: PyTree) -> PyTree:
    """Turn values and their derivatives into NaN, so that a failure cannot pass as a number."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def checked(outputs: Tree, ok: Array, inputs: PyTree) -> Tree:
    """Like `nan_unless`, but a failure reaches the derivative in every input, even a masked one."""
    return with_rule(_spoiled_slopes, nan_unless(ok, outputs), (outputs, inputs), ok)


def _spoiled_slopes(outputs: Tree, given: PyTree, tangents: PyTree, ok: Array) -> Tree:
    moved = sum(jnp.sum(tangent) for tangent in jax.tree.leaves(tangents[1]))
    # The factor is checked in turn, so that higher derivatives are NaN as well.
    spoiled = jnp.where(ok, 0.0, checked(jnp.zeros(()), ok, given[1]) * moved)
    return jax.tree.map(
        lambda leaf, slope: spoiled + (jnp.zeros_like(leaf) if slope is None else slope),
        outputs,
        tangents[0],
    )
