"""Check travel times, and choose how to hold them."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError, notice
from ..numerics import memory
from ..numerics.arrays import has_x64, is_traced, require_x64
from ..numerics.compiling.traced import Traced
from ..numerics.kernels.costs import Computed, Costs, HostMatrix, Lazy, OnHost, Sharded, Sparse
from .checks import Ids, as_array, check_shape, own_copy, pair_name

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_CHECKED_AT_ONCE = 2**22


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy, which is slow to import."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tocoo(self) -> "coo_array": ...


# Minutes from home (rows) to work: a matrix, its listed pairs, or times that are not stored.
TravelTimes = ArrayLike | SparseMatrix | Lazy


def computed_times(function: Callable[[Array, Array], Array], points: ArrayLike) -> Lazy:
    """Travel times that are never stored: `function(points[i], points[j])` is from i to j.

    Args:
        function: Minutes between two points, written with `jax.numpy`. Infinity is out of reach.
            The constants and arrays that it refers to count as they are at this call.
        points: A row for each block, such as its x and y.

    Returns:
        Travel times for a `City` or a `Shock`.

    Raises:
        InputError: If the points are not a finite table, or the function gives no one valid time.
    """
    require_x64()
    rows = as_array(points, "points")
    if rows.ndim != 2 or not rows.size:
        raise InputError(f"points has shape {rows.shape}, but needs one row for each block.")
    traced = Traced(function, rows[0], rows[0])
    if traced.shape:
        raise InputError(
            f"The function must give one number for two points, not shape {traced.shape}."
        )
    if is_traced(traced.arrays):
        raise InputError(
            "The function refers to a value that jit, vmap or grad is tracing. Put that value in "
            "a column of points."
        )
    times = Computed(len(rows), rows, traced)
    sample = times.take(jnp.asarray(0), 1)
    if not is_traced(sample) and (np.isnan(sample).any() or not np.isfinite(rows).all()):
        raise InputError(
            "The points must be finite, and the function's times zero or more. Use inf for a "
            "pair that cannot be reached."
        )
    return times


def sharded_times(travel_time: ArrayLike, devices: Sequence[jax.Device] | None = None) -> Lazy:
    """A matrix with its rows shared out over several devices.

    Args:
        travel_time: Minutes from home (rows) to work. It may be a memory-mapped file.
        devices: By default, all those of all hosts.

    Returns:
        Travel times for a `City` or a `Shock`.

    Raises:
        InputError: If the matrix is not square, has a negative time, or does not fit in memory.
    """
    require_x64()
    source = HostMatrix(_numbers(travel_time, "travel_time"))
    _check_square(source.array, "travel_time", None)
    size, devices = len(source.array), jax.devices() if devices is None else devices
    job = f"A matrix of {size:,} blocks on {len(devices)} devices"
    memory.require(
        12 * size**2 / len(devices), job, "Add devices, or pass it unsharded to stream it."
    )
    _check_rows(source, None, "travel_time")

    def read(rows: slice) -> np.ndarray:
        block = np.asarray(source.array[rows], dtype=float)
        return np.where(np.isnan(block), np.inf, block)

    return Sharded.of(read, size, devices)


def as_travel_time(value: Any, ids: Ids, size: int | None, name: str = "travel_time") -> Any:
    """Minutes, in which infinity marks the pairs that cannot be reached."""
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(value):
        _check_square(value, name, size)
        value = _listed_pairs(value, ids, name)
    if not isinstance(value, Lazy | jax.Array):
        value = as_array(value, name) if is_traced(value) else _numbers(value, name)
    _check_square(value, name, size)
    count = value.shape[-1]
    memory.require(
        memory.BYTES_PER_ROW * count, f"A city of {count:,} blocks", "Merge some blocks."
    )
    if isinstance(value, Lazy):
        return value
    if is_traced(value):
        return as_array(value, name)
    is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
    is_streamed = is_matrix and not memory.can_hold(8 * value.size)
    if is_streamed:
        _require_cpu_device(name, count)
    source = HostMatrix(np.asanyarray(value).reshape(-1, count))
    has_gaps = _check_rows(source, ids, name)
    if is_streamed:
        return OnHost(count, source)
    if not has_gaps:
        return as_array(value, name)
    minutes = own_copy(value, name)
    return handed_over(np.fmin(minutes, np.inf, out=minutes))  # infinity in place of NaN


def handed_over(minutes: Any) -> Any:
    """A matrix that nobody will change, in a form that a `City` or a `Shock` need not copy."""
    is_held = type(minutes) is np.ndarray and has_x64() and memory.can_hold(minutes.nbytes)
    return jax.device_put(minutes) if is_held else minutes


def whole_matrix(costs: Costs) -> Array:
    return (
        costs.take(jnp.asarray(0), costs.size).astype(float) if isinstance(costs, Lazy) else costs
    )


def _require_cpu_device(name: str, count: int) -> None:
    """JAX hands the rows of a streamed matrix to the GPU by way of a CPU device."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError(
            f"{name} for {count:,} blocks is too large for the device, so it must be streamed from "
            "the host. For that JAX needs the CPU as well, which JAX_PLATFORMS leaves out. Unset "
            "it or add the CPU, as in JAX_PLATFORMS=cuda,cpu. Times from `computed_times` or "
            "`sharded_times` need no CPU."
        ) from None


def _numbers(value: object, name: str) -> np.ndarray:
    """A NumPy array of numbers, without copying one that may be large."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return value if isinstance(value, np.memmap) else np.asarray(value)
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}") from None


def _check_square(value: np.ndarray | Costs | SparseMatrix, name: str, size: int | None) -> None:
    if size is not None:
        check_shape(value, name, (size, size))
    elif len(value.shape) < 2 or value.shape[-1] != value.shape[-2] or 0 in value.shape:
        raise InputError(f"{name} has shape {value.shape}, but must be a square matrix.")


def _check_rows(source: HostMatrix, ids: Ids, name: str) -> bool:
    """Refuse negative times, and say whether any are missing, holding a few rows at a time."""
    length, width = source.array.shape
    missing, own, step = 0, 0, max(1, _CHECKED_AT_ONCE // width)
    for start in range(0, length, step):
        rows = source.read(start, step)
        if rows.min() >= 0:
            continue
        missing += int(np.isnan(rows).sum())
        at = np.arange(len(rows))
        own += int(np.isnan(rows[at, (start + at) % width]).sum())
        negative = np.argwhere(rows < 0)
        if len(negative):
            home, work = negative[0]
            raise _negative(name, rows[home, work], ids, (start + home) % width, work)
    if own > length / 2 > (missing - own) / width:
        raise InputError(
            f"{name}: {own:,} blocks have no time to themselves, so nobody could work in the block "
            "where they live. Fill the diagonal with the time within each block, which is about 0 "
            "for small ones, or with inf if you mean that."
        )
    if missing:
        notice(f"{name}: {missing:,} pairs have no time, and are taken as unreachable.")
    return missing > 0


def _listed_pairs(matrix: SparseMatrix, ids: Ids, name: str) -> Sparse:
    require_x64()
    pairs, size = matrix.tocoo(), matrix.shape[0]
    keys = pairs.row.astype(np.int64) * size + pairs.col
    order = np.argsort(keys)
    rows, columns, values = pairs.row[order], pairs.col[order], pairs.data[order].astype(float)
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(twice):
        pair = pair_name(ids, rows[twice[0]], columns[twice[0]])
        raise InputError(f"{name} lists the pair {pair} twice.")
    negative = np.flatnonzero(values < 0)
    if len(negative):
        raise _negative(name, values[negative[0]], ids, rows[negative[0]], columns[negative[0]])
    # SciPy drops zeros on most conversions, and a block's time to itself is often zero.
    own = np.setdiff1d(np.arange(size), rows[rows == columns])
    if len(own):
        notice(f"{name}: {len(own):,} blocks have no time to themselves. It is taken as 0.")
    rows, columns = (jnp.asarray(np.append(end, own), jnp.int32) for end in (rows, columns))
    values = np.append(np.where(np.isnan(values), np.inf, values), np.zeros(len(own)))
    return Sparse(size, rows, columns, jnp.asarray(values))


def _negative(name: str, value: float, ids: Ids, home: int, work: int) -> InputError:
    return InputError(
        f"{name} is negative ({value:g}) {pair_name(ids, home, work)}. "
        "Use inf for a pair that cannot be reached."
    )
