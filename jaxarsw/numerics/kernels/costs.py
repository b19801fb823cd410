"""The ways to hold an N x N matrix of costs, and one way to visit its rows.

A plain array is the usual one. The others never hold the whole matrix on one device.
"""

import abc
import mmap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

# Entries in one slab of rows: a core's cache on a CPU, and enough to fill an accelerator.
CPU_SLAB = 200_000
ACCELERATOR_SLAB = 2**24
# A call back to the host has a fixed price, so it fetches many slabs at once.
_HOST_FETCH = 2**22

Visit: TypeAlias = Callable[[PyTree, Array, PyTree], tuple[PyTree, PyTree]]


class Lazy(eqx.Module):
    """A matrix of costs that is read a few rows at a time.

    Args:
        size: The number of rows, and of columns.
    """

    size: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the whole matrix."""
        return self.size, self.size

    def __len__(self) -> int:
        return self.size

    @abc.abstractmethod
    def take(self, start: Array, count: int) -> Array:
        """So many rows from `start` on."""

    def scan(
        self, visit: Visit, carry: PyTree, slab: int, combine: Callable[..., PyTree]
    ) -> tuple[PyTree, PyTree]:
        return _scan(visit, carry, self.take, self.size, slab // self.size)


Costs: TypeAlias = Array | Lazy


def scan_rows(
    visit: Visit,
    carry: PyTree,
    costs: Costs,
    slab: int | None = None,
    combine: Callable[..., PyTree] = lax.psum,
) -> tuple[PyTree, PyTree]:
    """Run `carry, output = visit(carry, rows, costs[rows])` over slabs, and join the outputs.

    By default a slab has the entries that suit the device. Where devices share the rows, each
    starts from `carry`, and `combine` merges what they end with.
    """
    if slab is None:
        return by_device(lambda slab: scan_rows(visit, carry, costs, slab, combine), len(costs))
    if isinstance(costs, Lazy):
        return costs.scan(visit, carry, slab, combine)
    return _scan_block(visit, carry, costs, slab, 0)


def scan_pair(visit: Visit, carry: PyTree, first: Costs, second: Costs) -> tuple[PyTree, PyTree]:
    """Like `scan_rows`, with the same rows of two matrices that may be held in different ways."""

    def take(start: Array, count: int) -> tuple[Array, ...]:
        return tuple(slab_of(costs, start, count).astype(float) for costs in (first, second))

    size = len(first)
    return by_device(lambda slab: _scan(visit, carry, take, size, slab // size), size)


def by_device(run: Callable[[int], PyTree], size: int, cpu_slab: int = CPU_SLAB) -> PyTree:
    """`run(slab)` on a square matrix of this size, with the slab of the device that compiles it."""
    if size**2 <= cpu_slab:
        return run(cpu_slab)
    return lax.platform_dependent(
        cpu=partial(run, cpu_slab), default=partial(run, ACCELERATOR_SLAB)
    )


def take_row(costs: Costs, row: Array) -> Array:
    return slab_of(costs, row, 1)[0]


def take_rows(costs: Costs, rows: Array) -> Array:
    if isinstance(costs, Lazy):
        return lax.map(partial(take_row, costs), rows)
    return costs[rows]


def take_column(costs: Costs, column: Array) -> Array:
    if isinstance(costs, Lazy):
        _, entries = scan_rows(lambda _, __, part: (None, jnp.take(part, column, 1)), None, costs)
        return entries
    return costs[:, column]


def slab_of(costs: Costs, start: Array, count: int) -> Array:
    if isinstance(costs, Lazy):
        return costs.take(start, count)
    return lax.dynamic_slice_in_dim(costs, start, count)


def _scan_block(
    visit: Visit, carry: PyTree, block: Array, slab: int, first: Array | int
) -> tuple[PyTree, PyTree]:
    return _scan(
        lambda carry, rows, part: visit(carry, first + rows, part),
        carry,
        partial(slab_of, block),
        len(block),
        slab // block.shape[1],
    )


def _scan(
    visit: Visit, carry: PyTree, take: Callable[[Array, int], PyTree], count: int, size: int
) -> tuple[PyTree, PyTree]:
    size = max(8, size)
    if size >= count:
        return visit(carry, jnp.arange(count), take(jnp.asarray(0), count))
    # A last, shorter slab has to be compiled apart, so a size that leaves none is better. And the
    # native sweep takes rows by eights.
    even = [rows for rows in range(size, 3 * size // 4, -1) if count % rows == 0]
    size = min(even, key=lambda rows: -rows % 8, default=size - size % 8)

    # Reverse derivatives make each slab again instead of keeping them all.
    @partial(jax.checkpoint, static_argnums=2, prevent_cse=False)
    def step(carry: PyTree, start: Array, size: int) -> tuple[PyTree, PyTree]:
        return visit(carry, start + jnp.arange(size), take(start, size))

    carry, outputs = lax.scan(lambda *at: step(*at, size), carry, size * jnp.arange(count // size))
    outputs = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), outputs)
    rest = count % size
    if rest:
        carry, last = step(carry, jnp.asarray(count - rest), rest)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, last)
    return carry, outputs


class Computed(Lazy):
    """Costs that a function makes from the rows of a table of points, as they are needed."""

    points: Array
    function: Callable[[Array, Array], Array] = eqx.field(static=True)

    def take(self, start: Array, count: int) -> Array:
        # Mapped over columns of the table, each attribute lies in one run of memory.
        from_one = jax.vmap(self.function, (None, 1))
        origins = lax.dynamic_slice_in_dim(self.points, start, count)
        costs = jax.vmap(from_one, (0, None))(origins, self.points.T).astype(float)
        # Nothing has seen these costs before. NaN makes sure that a negative one fails the solve.
        return jnp.where(costs >= 0, costs, jnp.nan)


class MadeOnce(Lazy):
    """Slabs in this precision for several kernels. A CPU's compiler would make one for each."""

    costs: Costs
    dtype: np.dtype = eqx.field(static=True)

    def take(self, start: Array, count: int) -> Array:
        def make() -> Array:
            return slab_of(self.costs, start, count).astype(self.dtype)

        # Fusion stops at a branch, though not at `optimization_barrier`.
        return lax.cond(start >= 0, make, lambda: jnp.zeros((count, self.size), self.dtype))


class HostMatrix:
    """A NumPy array, perhaps mapped from a file. It is compared by identity, as `jit` needs."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def read(self, start: Array | int, count: int) -> np.ndarray:
        source = getattr(self.array, "_mmap", None)
        rows = np.array(self.array[int(start) : int(start) + count], copy=True if source else None)
        if source and getattr(self.array, "mode", "c") != "c" and hasattr(mmap, "MADV_DONTNEED"):
            # The pages stay in the system's cache, but no longer count against this process.
            source.madvise(mmap.MADV_DONTNEED)
        return rows


class OnHost(Lazy):
    """Costs that stay in the host's memory or on its disk. NaN counts as unreachable."""

    matrix: HostMatrix = eqx.field(static=True)

    def take(self, start: Array, count: int) -> Array:
        dtype = np.result_type(self.matrix.array.dtype.newbyteorder("="), np.float32)

        # Bytes, because a callback's own thread may not have 64-bit floats turned on.
        def read(start: Array | int) -> np.ndarray:
            rows = np.ascontiguousarray(self.matrix.read(start, count), dtype)
            return rows.view(np.uint32).reshape(count, self.size, -1)

        shape = jax.ShapeDtypeStruct((count, self.size, dtype.itemsize // 4), np.uint32)
        words = jax.pure_callback(read, shape, start.astype(np.int32), vmap_method="sequential")
        rows = lax.bitcast_convert_type(words, dtype).reshape(count, self.size)
        return jnp.where(jnp.isnan(rows), jnp.inf, rows)

    def scan(
        self, visit: Visit, carry: PyTree, slab: int, combine: Callable[..., PyTree]
    ) -> tuple[PyTree, PyTree]:
        def fetched(carry: PyTree, rows: Array, block: Array) -> tuple[PyTree, PyTree]:
            return _scan_block(visit, carry, block, slab, rows[0])

        return _scan(fetched, carry, self.take, self.size, max(slab, _HOST_FETCH) // self.size)


class Sharded(Lazy):
    """Costs whose rows are shared out over devices, padded with unreachable rows to fit."""

    matrix: Array
    mesh: Mesh = eqx.field(static=True)

    @classmethod
    def of(
        cls, read: Callable[[slice], np.ndarray], size: int, devices: Sequence[jax.Device]
    ) -> "Sharded":
        """Each process reads only the rows of its own devices."""
        mesh, share = Mesh(np.array(devices), "rows"), -(-size // len(devices))

        def rows(index: Any) -> np.ndarray:
            block = read(index[0])
            return np.pad(block, ((0, share - len(block)), (0, 0)), constant_values=np.inf)

        layout = NamedSharding(mesh, PartitionSpec("rows"))
        return cls(
            size, jax.make_array_from_callback((share * len(devices), size), layout, rows), mesh
        )

    def take(self, start: Array, count: int) -> Array:
        def own(block: Array, start: Array) -> Array:
            local = start + jnp.arange(count) - lax.axis_index("rows") * len(block)
            mine = (local >= 0) & (local < len(block))
            return lax.psum(jnp.where(mine[:, None], block[local], 0), "rows")

        return self._on_each_device(own, start)

    def scan(
        self, visit: Visit, carry: PyTree, slab: int, combine: Callable[..., PyTree]
    ) -> tuple[PyTree, PyTree]:
        def own(block: Array, carry: PyTree) -> tuple[PyTree, PyTree]:
            first = lax.axis_index("rows") * len(block)
            carry, outputs = _scan_block(visit, carry, block, slab, first)
            joined = lax.all_gather(outputs, "rows", tiled=True)
            return combine(carry, "rows"), jax.tree.map(lambda leaf: leaf[: self.size], joined)

        return self._on_each_device(own, carry)

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def _on_each_device(
        self, function: Callable[[Array, PyTree], PyTree], shared: PyTree
    ) -> PyTree:
        split, whole = PartitionSpec("rows"), PartitionSpec()
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
        )(self.matrix, shared)


class Sparse(Lazy):
    """The costs of listed pairs. All other pairs are unreachable."""

    rows: Array
    columns: Array
    values: Array

    def take(self, start: Array, count: int) -> Array:
        local = jnp.where(self.rows >= start, self.rows - start, count)
        empty = jnp.full((count, self.size), jnp.inf)
        return empty.at[local, self.columns].set(self.values, mode="drop")
