"""Round a small city's size up with empty blocks, so that nearby sizes share their programs.

The added blocks have no people, no fundamentals and no connection, so they change no answer.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..numerics.arrays import aligned_empty, is_traced
from ..numerics.compiling.programs import is_outside_trace
from ..numerics.kernels import multipliers
from ..numerics.kernels.costs import Lazy
from .pairs import Pairs
from .parts.variant import Variant

# These continue with the last block's value, and all else with zero. So do the data of variants.
_CONTINUED = ("area", "floor_supply_elasticity")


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
    def of(cls, minutes: Any, others: Any = None, has_variants: bool = False) -> "Padding":
        """No padding under a trace, or for a user's own variants, which may look at every block."""
        size = len(minutes)
        is_plain = not (has_variants or isinstance(minutes, Lazy) or is_traced((minutes, others)))
        is_plain &= is_outside_trace() and rounded_up(size) <= multipliers.SMALL
        return cls(size, rounded_up(size) if is_plain else size)

    def minutes(self, minutes: Any) -> Any:
        if self.size == self.padded:
            return minutes
        padded, old = aligned_empty((self.padded, self.padded)), self.size
        padded[:old, :old], padded[:old, old:], padded[old:] = minutes, np.inf, np.inf
        return jax.device_put(padded)

    def blocks(self, tree: Any, continued: bool = False) -> Any:
        """A tree of single numbers, vectors by block, and pairs."""
        if self.size == self.padded:
            return tree

        def pad(path: Any, node: Any) -> Any:
            if isinstance(node, Pairs):
                return self._pairs(node)
            if isinstance(node, Variant):
                return jax.tree.map(lambda leaf: self._padded(leaf, mode="edge"), node)
            name = jax.tree_util.keystr(path[-1:], simple=True)
            return self._padded(
                node, mode="edge" if continued or name in _CONTINUED else "constant"
            )

        return jax.tree.map_with_path(pad, tree, is_leaf=lambda x: isinstance(x, Pairs | Variant))

    def trimmed(self, tree: Any, pairs: Pairs | None = None) -> Any:
        """Without the added blocks, and without what was added to the list of `pairs`."""
        if self.size == self.padded:
            return tree
        lengths = {self.padded: self.size}
        if pairs is not None and pairs.rows is not None:
            lengths[_listed(len(pairs.rows))] = len(pairs.rows)

        def trim(node: Any) -> Any:
            if isinstance(node, Pairs):
                return dataclasses.replace(jax.tree.map(trim, node), size=self.size)
            if not np.ndim(node):
                return node
            kept = tuple(slice(lengths.get(length)) for length in node.shape)
            return jax.device_put(np.asarray(node)[kept])

        return jax.tree.map(trim, tree, is_leaf=lambda node: isinstance(node, Pairs))

    def _padded(self, array: Any, **how: Any) -> Any:
        if self.size == self.padded or not np.ndim(array):
            return array
        return jax.device_put(np.pad(np.asarray(array), (0, self.padded - self.size), **how))

    def _pairs(self, pairs: Pairs) -> Pairs:
        if pairs.rows is None or pairs.columns is None:
            return Pairs(self.padded, self._padded(pairs.values))
        added = (0, _listed(len(pairs.rows)) - len(pairs.rows))
        ends = (
            np.pad(end, added, constant_values=self.padded - 1)
            for end in (pairs.rows, pairs.columns)
        )
        return Pairs(self.padded, *jax.device_put((np.pad(pairs.values, added), *ends)))


def _listed(count: int) -> int:
    """Odd, so that a list of pairs cannot be taken for a vector by block."""
    return rounded_up(count) + 1
