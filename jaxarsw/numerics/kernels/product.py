"""Products of kernels exp(-rate * costs) with vectors, in one visit to the costs, as a primitive.

A derivative of such a product is another one. Saying so, instead of letting JAX differentiate the
loop, keeps every order of derivative free of N x N intermediates. The primitive takes several
members, each with its own rates and stacks of vectors, so that a batch shares the visit too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from ..batches import Axes, batch_size
from .costs import Costs, Lazy
from .exponential import Form, differentiable_entries
from .primitives import by_platform, leading, one_by_one
from .streaming import Plan, in_jax, on_accelerator, on_cpu

Item = TypeVar("Item")


def decayed_product(costs: Costs, rate: Array, vectors: Array, form: Form) -> Array:
    """Multiply each vector along the last axis of `vectors`, in the precision of `vectors`."""
    return decayed_products(Plan((form,), ((0, form.transposed),)), costs, [rate], [vectors])[0]


def decayed_products(
    plan: Plan, costs: Costs, rates: Sequence[Array], vectors: Sequence[Array]
) -> list[Array]:
    """The same with a rate for each of the plan's kernels, and vectors for each of its turns."""
    leaves, kind = jax.tree.flatten(costs)
    dtype = jnp.float32 if all(each.dtype == jnp.float32 for each in vectors) else float
    shapes = [each.shape for each in vectors]
    if any(costs.shape != (shape[-1],) * 2 for shape in shapes):  # native code would not notice
        raise ValueError(
            f"Costs of shape {costs.shape} cannot multiply vectors of shapes {shapes}."
        )
    stacks = [each.reshape(1, -1, len(costs)).astype(dtype) for each in vectors]
    found = _products.bind(jnp.array([rates], float), *stacks, *leaves, plan=plan, kind=kind)
    return [product.reshape(each.shape) for product, each in zip(found, vectors, strict=True)]


def _parts(operands: Sequence[Item], plan: Plan) -> tuple[Item, list[Item], list[Item]]:
    """The rates, the stacks and the arrays of the costs."""
    end = 1 + len(plan.turns)
    return operands[0], list(operands[1:end]), list(operands[end:])


def _for_some(
    stacks: dict[int, Array], rates: Array, leaves: list[Array], plan: Plan, kind: PyTreeDef
) -> dict[int, Array]:
    """The products of these turns alone."""
    plan = plan._replace(turns=tuple(plan.turns[turn] for turn in stacks))
    found = _products.bind(rates, *stacks.values(), *leaves, plan=plan, kind=kind) if stacks else []
    return dict(zip(stacks, found, strict=True))


def _nonzero(tangents: Sequence[Array | ad.Zero]) -> dict[int, Array]:
    return {at: each for at, each in enumerate(tangents) if not isinstance(each, ad.Zero)}


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array], plan: Plan, kind: PyTreeDef
) -> tuple[list[Array], list[Array]]:
    rates, stacks, leaves = _parts(operands, plan)
    of_rates, of_stacks, of_leaves = _parts(tangents, plan)
    terms = [_for_some(_nonzero(of_stacks), rates, leaves, plan, kind)]
    if not isinstance(of_rates, ad.Zero):
        higher = plan._replace(forms=tuple(replace(f, power=f.power + 1) for f in plan.forms))
        slopes = _products.bind(*operands, plan=higher, kind=kind)
        moves = (-of_rates[:, k, None, None].astype(stacks[0].dtype) for k, _ in plan.turns)
        terms.append(dict(enumerate(map(jnp.multiply, moves, slopes))))
    moved = _nonzero(of_leaves)
    if moved:

        def products(some: dict[int, Array]) -> list[Array]:
            costs = kind.unflatten([some.get(at, leaf) for at, leaf in enumerate(leaves)])
            slab = None if isinstance(costs, Lazy) else costs.size
            member = partial(in_jax, plan, costs, slab=slab, make=differentiable_entries)
            if len(rates) == 1:
                return [each[None] for each in member(rates[0], [stack[0] for stack in stacks])]
            return jax.vmap(member)(rates, stacks)

        terms.append(
            dict(enumerate(jax.jvp(products, [{i: leaves[i] for i in moved}], [moved])[1]))
        )
    found = ([term[turn] for term in terms if turn in term] for turn in range(len(stacks)))
    sums = [
        sum(own[1:], own[0]) if own else zero for own, zero in zip(found, of_stacks, strict=True)
    ]
    return _products.bind(*operands, plan=plan, kind=kind), sums


def _transpose(
    cotangents: Sequence[Array], *operands: Array, plan: Plan, kind: PyTreeDef
) -> list[Array | None]:
    rates, stacks, leaves = _parts(operands, plan)
    other = plan._replace(turns=tuple((kernel, not down) for kernel, down in plan.turns))
    asked = {at: c for at, c in _nonzero(cotangents).items() if ad.is_undefined_primal(stacks[at])}
    found = _for_some(asked, rates, leaves, other, kind)
    return [found.get(at - 1) for at in range(len(operands))]


def _batch(
    operands: Sequence[Array], axes: Axes, plan: Plan, kind: PyTreeDef
) -> tuple[list[Array], Axes]:
    bind = partial(_products.bind, plan=plan, kind=kind)
    pairs = list(zip(operands, axes, strict=True))
    size = batch_size(operands, axes)
    rates, stacks, _ = _parts(pairs, plan)
    leaves = _parts(operands, plan)[2]

    if any(axis is not None for axis in _parts(axes, plan)[2]):
        return one_by_one(bind, operands, axes), [0] * len(stacks)
    if rates[1] is None:  # members with the same kernels only lengthen the stacks
        whole = [each if axis is None else jnp.moveaxis(each, axis, 1) for each, axis in stacks]
        found = bind(rates[0], *(lax.collapse(each, 1, each.ndim - 1) for each in whole), *leaves)
        batched = [None if axis is None else 1 for _, axis in stacks]
    else:
        own = leading(rates[0], rates[1], size)
        whole = [leading(each, axis, size) for each, axis in stacks]
        found = bind(*(lax.collapse(each, 0, 2) for each in [own, *whole]), *leaves)
        batched = [0] * len(stacks)
    return [each.reshape(like.shape) for each, like in zip(found, whole, strict=True)], batched


def _run(
    stream: Callable[..., list[Array]], *operands: Array, plan: Plan, kind: PyTreeDef
) -> list[Array]:
    rates, stacks, leaves = _parts(operands, plan)
    return stream(plan, kind.unflatten(leaves), rates, stacks)


_products = by_platform("decayed_products", partial(_run, on_cpu), partial(_run, on_accelerator))
_products.def_abstract_eval(lambda *operands, plan, kind: _parts(operands, plan)[1])
ad.primitive_jvps[_products] = _jvp
ad.primitive_transposes[_products] = _transpose
batching.primitive_batchers[_products] = _batch
