"""Give known values a derivative rule that every transformation of JAX keeps.

`jax.custom_jvp` will not do. The reverse pass of `scan` replaces such a function by its body, so
a second derivative would take a known root for a constant. A primitive has no body to fall back on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Rule = Callable[[Any, Any, Any, Any], Any]


def with_rule(rule: Rule, known: Any, inputs: Any, helpers: Any = None) -> Any:
    """The arrays `known`, whose tangents are `rule(known, inputs, tangents, helpers)`.

    `tangents` is like `inputs`, with None for what does not move. The rule's `known` has this rule
    again, which makes higher derivatives right. Nothing is differentiated by `helpers`. The rule
    may not close over a traced value.
    """
    values, shape = jax.tree.flatten(known)
    arrays, others = eqx.partition((inputs, helpers), eqx.is_array)
    operands, layout = jax.tree.flatten(arrays)

    def flat_rule(values: Sequence[Array], operands: Sequence[Array], moves: Sequence[Any]) -> Any:
        inputs, helpers = eqx.combine(jax.tree.unflatten(layout, operands), others)
        tangents, _ = jax.tree.unflatten(layout, moves)
        return jax.tree.leaves(rule(jax.tree.unflatten(shape, values), inputs, tangents, helpers))

    counts = (len(values), len(jax.tree.leaves(arrays[0])))
    return jax.tree.unflatten(shape, _known.bind(*values, *operands, rule=flat_rule, counts=counts))


def _values(*operands: Any, rule: Any, counts: tuple[int, int]) -> Sequence[Any]:
    return operands[: counts[0]]


def _jvp(primals: Any, tangents: Any, *, rule: Any, counts: tuple[int, int]) -> Any:
    values = _known.bind(*primals, rule=rule, counts=counts)
    moves = [
        None if index >= counts[1] or _is_zero(tangent) else tangent
        for index, tangent in enumerate(tangents[counts[0] :])
    ]
    if all(move is None for move in moves):
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, rule(values, primals[counts[0] :], moves)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


def _batch(args: Any, axes: Any, *, rule: Any, counts: tuple[int, int]) -> Any:
    count = counts[0]
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    values = jax.vmap(lambda *same: same, tuple(axes[:count]), axis_size=size)(*args[:count])

    def batched(values: Sequence[Array], operands: Sequence[Array], moves: Sequence[Any]) -> Any:
        own = list(axes[count:])
        return jax.vmap(rule, (0, own, own))(values, list(operands), list(moves))

    return _known.bind(*values, *args[count:], rule=batched, counts=counts), [0] * count


_known = Primitive("known")
_known.multiple_results = True
_known.def_impl(_values)
_known.def_abstract_eval(_values)
mlir.register_lowering(_known, lambda _, *operands, **how: _values(*operands, **how))
ad.primitive_jvps[_known] = _jvp
batching.primitive_batchers[_known] = _batch
