"""Numbers by pair of home and workplace: listed one by one, or as a whole matrix."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Numeric, Vector, in_numpy, is_traced
from ..numerics.compiling.programs import is_outside_trace, program
from ..numerics.kernels.costs import Costs, Lazy, Sparse, scan_rows
from ..numerics.kernels.multipliers import Multiplier, SparseKernel, StoredKernel
from .minutes import whole_matrix

if TYPE_CHECKING:
    from scipy.sparse import coo_array

# Every slab of rows is searched for all the pairs, so slabs are large.
_SLAB = 2**23


class Pairs(Lazy):
    """A matrix with homes in rows. Pairs that are not listed are zero."""

    values: Array
    rows: Array | None = None  # None if `values` is the whole matrix
    columns: Array | None = None

    def with_values(self, values: Array) -> "Pairs":
        return dataclasses.replace(self, values=values)

    def at_homes(self, by_block: Vector) -> Array:
        return by_block[:, None] if self.rows is None else by_block[self.rows]

    def at_workplaces(self, by_block: Vector) -> Array:
        return by_block[None, :] if self.columns is None else by_block[self.columns]

    def minutes(self, travel_time: Costs) -> Array:
        """The travel time of each of `values`."""
        if self.rows is None or self.columns is None:
            return whole_matrix(travel_time)
        return costs_at(travel_time, self.rows, self.columns)

    def ends(self, where: Numeric) -> tuple[np.ndarray, np.ndarray]:
        """The homes and workplaces of the `values` that a mask picks."""
        if self.rows is None:
            homes, workplaces = np.nonzero(where)
            return homes, workplaces
        return np.asarray(self.rows)[where], np.asarray(self.columns)[where]

    def at(self, rows: Numeric, columns: Numeric) -> Array:
        if self.rows is None:
            return self.values[rows, columns]
        return _look_up(self, rows, columns, 0.0)

    def dot(self, vectors: Array) -> Array:
        return self._kernel().dot(vectors)

    def tdot(self, vectors: Array) -> Array:
        return self._kernel().tdot(vectors)

    def take(self, start: Array, count: int) -> Array:
        if self.rows is None:
            return jax.lax.dynamic_slice_in_dim(self.values, start, count)
        local = jnp.where(self.rows >= start, self.rows - start, count)
        return jnp.zeros((count, self.size)).at[local, self.columns].add(self.values, mode="drop")

    def of_homes(self, homes: Array) -> Array:
        """These rows of the matrix, none of them twice."""
        if self.rows is None:
            return self.values[homes]
        local = jnp.full(self.size, len(homes)).at[homes].set(jnp.arange(len(homes)))[self.rows]
        empty = jnp.zeros((len(homes), self.size))
        return empty.at[local, self.columns].add(self.values, mode="drop")

    def to_scipy(self) -> "coo_array":
        """The same matrix as a `scipy.sparse.coo_array`."""
        from scipy.sparse import coo_array

        values = np.asarray(self.values)
        return coo_array((values[values != 0], self.ends(values != 0)), self.shape)

    def _kernel(self) -> Multiplier:
        if self.rows is None or self.columns is None:
            return StoredKernel(self.values)
        return SparseKernel(self.rows, self.columns, self.values)


def costs_at(costs: Costs, rows: Numeric, columns: Numeric) -> Array:
    """`costs[rows, columns]`, however the costs are held."""
    if isinstance(costs, Lazy) or is_traced((costs, rows, columns)) or not is_outside_trace():
        return _costs_at(costs, rows, columns)
    return in_numpy(lambda costs, *at: costs[at], costs, rows, columns)


@program
def _costs_at(costs: Costs, rows: Array, columns: Array) -> Array:
    if isinstance(costs, Sparse):
        return _look_up(costs, rows, columns, jnp.inf)
    if not isinstance(costs, Lazy):
        return costs[rows, columns]

    def visit(found: Array, numbers: Array, part: Array) -> tuple[Array, None]:
        local = rows - numbers[0]
        here = (local >= 0) & (local < len(part))
        return found + jnp.where(here, part[jnp.where(here, local, 0), columns], 0), None

    return scan_rows(visit, jnp.zeros(len(rows)), costs, _SLAB)[0]


def _look_up(listed: Any, rows: Numeric, columns: Numeric, otherwise: float) -> Array:
    keys = listed.rows.astype(int) * listed.size + listed.columns
    wanted, order = rows.astype(int) * listed.size + columns, jnp.argsort(keys)
    found = order[jnp.minimum(jnp.searchsorted(keys[order], wanted), len(keys) - 1)]
    return jnp.where(keys[found] == wanted, listed.values[found], otherwise)
