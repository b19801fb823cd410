"""What a solver moves, by name, and how each block's conditions answer to its own unknowns."""

import dataclasses
from collections.abc import Callable
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

# A context of JAX's own, so that a trace made within it is never reused outside it.
_others_fixed = jax.make_user_context(False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Unknowns in logs, or the gaps in their conditions. Types of worker are a leading axis."""

    by_block: dict[str, Array]  # blocks lie along the last axis
    totals: dict[str, Array]

    @classmethod
    def of(cls, values: dict[str, Array]) -> "Unknowns":
        """Single numbers are totals."""
        totals = {name: value for name, value in values.items() if not jnp.ndim(value)}
        return cls({name: values[name] for name in values if name not in totals}, totals)

    def by_name(self) -> dict[str, Array]:
        return self.by_block | self.totals

    def __getitem__(self, name: str) -> Array:
        return self.by_name()[name]

    def by_row(self) -> Array:
        """A row for each of a block's unknowns, in the order in which `ravel_pytree` has them."""
        return jnp.vstack(jax.tree.leaves(self.by_block))

    def each_by_block(self, change: Callable[[Array], Array]) -> "Unknowns":
        return Unknowns(jax.tree.map(change, self.by_block), self.totals)


def across_blocks(
    mix: Callable[[Array], Array], values: Array, own: Callable[[], Array] | None = None
) -> Array:
    """`mix(values)`, a sum over blocks in which each block's own value has the weight `own()`.

    Kernels and conditions mark such sums for `own_slopes`. An unmarked one only costs steps.
    """
    if not _others_fixed.value:
        return mix(values)
    fixed = lax.stop_gradient(values)
    return mix(fixed) if own is None else mix(fixed) + own() * (values - fixed)


def own_slopes(
    evaluate: Callable[[PyTree], tuple[PyTree, ...]], point: PyTree
) -> tuple[PyTree, ...]:
    """What `evaluate` returns, with each block's Jacobian by its own unknowns after the drift.

    Its axes are the condition, the unknown and the block. With other blocks held fixed, one push to
    all blocks gives a column of every Jacobian. A point that is no `Unknowns` has None.
    """
    if not isinstance(point, Unknowns):
        drift, *rest = evaluate(point)
        return drift, None, *rest
    leaves, layout = jax.tree.flatten(point.by_block)
    rows = [leaf.size // leaf.shape[-1] for leaf in leaves]

    def pushed(push: Array) -> tuple[list[Array], PyTree]:
        parts = zip(leaves, lax.split(push, rows), strict=True)
        moved = [leaf + each.reshape(*leaf.shape[:-1], 1) for leaf, each in parts]
        found = evaluate(Unknowns(jax.tree.unflatten(layout, moved), point.totals))
        return jax.tree.leaves(found[0].by_block), found

    def column(push: Array) -> tuple[list[Array], PyTree]:
        return jax.jvp(pushed, (jnp.zeros(sum(rows)),), (push,), has_aux=True)[1:]

    with _others_fixed(True):
        slopes, (drift, *rest) = jax.vmap(column, out_axes=(0, None))(jnp.eye(sum(rows)))
    # Written one by one: XLA's code for joining or transposing them takes several times as long.
    jacobians = jnp.zeros((sum(rows), sum(rows), leaves[0].shape[-1]))
    for first, each in zip(accumulate(rows, initial=0), slopes, strict=False):
        by_condition = each.reshape(len(each), -1, each.shape[-1]).swapaxes(0, 1)
        jacobians = lax.dynamic_update_slice_in_dim(jacobians, by_condition, first, 0)
    return drift, jacobians, *rest
