"""Round a small city's size up with empty blocks, so that nearby sizes share their programs.

The added blocks have no people, no fundamentals and no connection, so they change no answer.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array

from ..numerics.arrays import Matrix, aligned_empty, is_traced
from ..numerics.compiling.ours import is_ours
from ..numerics.compiling.programs import is_outside_trace
from ..numerics.kernels import multipliers
from ..numerics.kernels.costs import Costs, Lazy
from .pairs import Pairs
from .parts.built_in import FIELDS
from .parts.variant import Variant

Tree = TypeVar("Tree")
_MINUTES = ("minutes", "travel_time")
# These continue with the last block's value, as the data of variants do. All else gets zeros.
_CONTINUED = ("area", "elasticity", "supply_elasticity", "observed_wages", *FIELDS)


def rounded_up(count: int) -> int:
    """To one of eight sizes between two powers of two, and at least to a multiple of 64."""
    step = max(64, 1 << max((count - 1).bit_length() - 4, 0))
    return -(-count // step) * step


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Padding:
    size: int
    padded: int

    @classmethod
    def of(cls, minutes: Costs, others: object = None) -> "Padding":
        """None under a trace, for lazy times, or for a user's variants, which see all blocks."""
        size = len(minutes)
        nodes = jax.tree.leaves((minutes, others), lambda node: isinstance(node, Lazy | Variant))
        is_plain = is_outside_trace() and not is_traced(nodes) and all(map(_can_grow, nodes))
        is_small = rounded_up(size) <= multipliers.SMALL
        return cls(size, rounded_up(size) if is_plain and is_small else size)

    def minutes(self, minutes: Matrix) -> Matrix:
        if self.size == self.padded:
            return minutes
        padded, old = aligned_empty((self.padded, self.padded)), self.size
        padded[:old, :old], padded[:old, old:], padded[old:] = minutes, np.inf, np.inf
        return jax.device_put(padded)

    def blocks(self, tree: Tree) -> Tree:
        """A tree of single numbers, vectors by block, pairs and travel times."""
        if self.size == self.padded:
            return tree

        def pad(path: KeyPath, node: Pairs | Variant | Array) -> Pairs | Variant | Array:
            name = jax.tree_util.keystr(path[-1:], simple=True)
            if isinstance(node, Pairs):
                return self._pairs(node)
            if isinstance(node, Variant):
                return jax.tree.map(lambda leaf: self._padded(leaf, continued=True), node)
            if name in _MINUTES:
                return self.minutes(node)
            return self._padded(node, continued=name in _CONTINUED)

        return jax.tree.map_with_path(pad, tree, is_leaf=lambda x: isinstance(x, Pairs | Variant))

    def trimmed(self, tree: Tree, pairs: Pairs | None = None) -> Tree:
        """Without the added blocks, and without what was added to the list of `pairs`."""
        if self.size == self.padded:
            return tree
        lengths = {self.padded: self.size}
        if pairs is not None and pairs.rows is not None:
            lengths[_listed(len(pairs.rows))] = len(pairs.rows)

        def trim(node: Pairs | Array) -> Pairs | Array:
            if isinstance(node, Pairs):
                return dataclasses.replace(jax.tree.map(trim, node), size=self.size)
            if not np.ndim(node):
                return node
            kept = tuple(slice(lengths.get(length)) for length in node.shape)
            return jax.device_put(np.asarray(node)[kept])

        return jax.tree.map(trim, tree, is_leaf=lambda node: isinstance(node, Pairs))

    def _padded(self, array: Array, continued: bool = False) -> Array:
        if not np.ndim(array):
            return array
        added, given = (0, self.padded - self.size), np.asarray(array)
        return jax.device_put(np.pad(given, added, "edge") if continued else np.pad(given, added))

    def _pairs(self, pairs: Pairs) -> Pairs:
        if pairs.rows is None or pairs.columns is None:
            return Pairs(self.padded, self._padded(pairs.values))
        added = (0, _listed(len(pairs.rows)) - len(pairs.rows))
        ends = (
            np.pad(end, added, constant_values=self.padded - 1)
            for end in (pairs.rows, pairs.columns)
        )
        return Pairs(self.padded, *jax.device_put((np.pad(pairs.values, added), *ends)))


def _can_grow(node: object) -> bool:
    if isinstance(node, Variant):
        return is_ours(type(node))
    return isinstance(node, Pairs) or not isinstance(node, Lazy)


def _listed(count: int) -> int:
    """Odd, so that a list of pairs cannot be taken for a vector by block."""
    return rounded_up(count) + 1
