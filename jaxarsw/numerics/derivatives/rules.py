"""Give known values a derivative rule that every transformation of JAX keeps.

`jax.custom_jvp` will not do. The reverse pass of `scan` replaces such a function by its body, so
a second derivative would take a known root for a constant. A primitive has no body to fall back on.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..batches import Axes, Tree, batch_size

Rule = Callable[[PyTree, PyTree, PyTree, PyTree], PyTree]
Moves = Sequence[Array | None]
_FlatRule = Callable[[Sequence[Array], Sequence[Array], Moves], list[Array]]


def with_rule(rule: Rule, known: Tree, inputs: PyTree, helpers: PyTree = None) -> Tree:
    """The arrays `known`, whose tangents are `rule(known, inputs, tangents, helpers)`.

    `tangents` is like `inputs`, with None for what does not move. The rule's `known` has this rule
    again, which makes higher derivatives right. Nothing is differentiated by `helpers`. The rule
    may not close over a traced value.
    """
    values, shape = jax.tree.flatten(known)
    arrays, others = eqx.partition((inputs, helpers), eqx.is_array)
    operands, layout = jax.tree.flatten(arrays)

    def flat_rule(values: Sequence[Array], operands: Sequence[Array], moves: Moves) -> list[Array]:
        inputs, helpers = eqx.combine(jax.tree.unflatten(layout, operands), others)
        tangents, _ = jax.tree.unflatten(layout, moves)
        return jax.tree.leaves(rule(jax.tree.unflatten(shape, values), inputs, tangents, helpers))

    counts = (len(values), len(jax.tree.leaves(arrays[0])))
    return jax.tree.unflatten(shape, _known.bind(*values, *operands, rule=flat_rule, counts=counts))


def _values(*operands: Tree, rule: _FlatRule, counts: tuple[int, int]) -> Sequence[Tree]:
    return operands[: counts[0]]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, rule: _FlatRule, counts: tuple[int, int]
) -> tuple[list[Array], Sequence[Array | ad.Zero]]:
    values = _known.bind(*primals, rule=rule, counts=counts)
    moves = [
        None if index >= counts[1] or _is_zero(tangent) else tangent
        for index, tangent in enumerate(tangents[counts[0] :])
    ]
    if all(move is None for move in moves):
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, rule(values, primals[counts[0] :], moves)


def _is_zero(tangent: Array | ad.Zero) -> bool:
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


def _batch(
    args: Sequence[Array], axes: Axes, *, rule: _FlatRule, counts: tuple[int, int]
) -> tuple[list[Array], Axes]:
    count = counts[0]
    size = batch_size(args, axes)
    values = jax.vmap(lambda *same: same, tuple(axes[:count]), axis_size=size)(*args[:count])

    def batched(values: Sequence[Array], operands: Sequence[Array], moves: Moves) -> list[Array]:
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
