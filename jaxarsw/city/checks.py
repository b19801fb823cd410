"""Turn what users pass into checked arrays, with errors that name the block."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, first_few
from ..inputs.labels import counts_rows
from ..inputs.names import plain_names, repeated_names
from ..numerics.arrays import aligned_empty, has_x64, is_traced

Ids = tuple[str, ...] | None


class StoredIds(tuple[str, ...]):
    """Ids that look the same, but were saved by the first release as those of different blocks."""


def as_ids(ids: Iterable[object] | None) -> Ids:
    if ids is None or isinstance(ids, StoredIds):
        return ids
    names = tuple(map(str, ids))
    repeated = repeated_names(names)
    if repeated:
        raise InputError(f"Duplicate block ids: {repeated}. Give each block its own.")
    return names


def as_names(names: Iterable[object] | None, ids: Ids, count: int) -> tuple[str, ...] | None:
    """A missing name is empty. If all are, there are none."""
    if names is None:
        return None
    if isinstance(names, str | Mapping) or not isinstance(names, Iterable):
        raise InputError("names must be a list with a name for each block, in the blocks' order.")
    check_order(labels_of(names), "names", ids)
    texts = pd.Series(list(names), dtype=object).fillna("").map(str)
    if len(texts) != count:
        raise InputError(f"There are {len(texts):,} names for {count:,} blocks.")
    return tuple(texts) if any(texts) else None


def as_array(value: object, name: str) -> Any:
    """A 64-bit array. Until JAX allows those it stays in NumPy, so that no digit is lost."""
    if is_traced(value) or (isinstance(value, jax.Array) and has_x64()):
        return jnp.asarray(value, dtype=float)
    array = own_copy(value, name)
    return jax.device_put(array) if has_x64() else array


def own_copy(value: object, name: str) -> np.ndarray:
    """JAX may share an array's memory, and the caller may go on to change theirs, or its file."""
    try:
        given = np.asarray(value, None if isinstance(value, np.ndarray) else np.float64)
        array = aligned_empty(given.shape)
        array[...] = given
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}") from None
    return array


def block_names(ids: Ids, where: ArrayLike) -> str:
    """The first few of the blocks that a mask or a list of positions picks."""
    positions = np.flatnonzero(where) if np.asarray(where).dtype == bool else np.asarray(where)
    return first_few(ids[position] if ids else position for position in positions)


def pair_name(ids: Ids, home: int, work: int) -> str:
    return f"from block {block_names(ids, [home])} to block {block_names(ids, [work])}"


def check_shape(value: Any, name: str, *shapes: Sequence[int]) -> None:
    if value.shape not in shapes:
        expected = " or ".join(str(shape) if shape else "one number" for shape in shapes)
        raise InputError(f"{name} has shape {value.shape}, but these blocks need {expected}.")


def labels_of(value: object) -> list[pd.Index]:
    """The axes of a pandas object that may hold ids."""
    axes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    return [axis for axis in axes if not counts_rows(axis)]


def check_order(labels: Sequence[pd.Index], name: str, ids: Sequence[str] | None) -> None:
    """Values are taken by position, so labels that are the ids must be in the same order."""
    for axis in labels if ids else ():
        given, wanted = plain_names(axis), plain_names(ids or ())
        if given != wanted and sorted(given) == sorted(wanted):
            at = next(at for at, label in enumerate(given) if label != wanted[at])
            raise InputError(
                f"{name} has the blocks in another order than their ids: {given[at]} stands where "
                f"{wanted[at]} belongs. Put it in their order with .loc, or pass .to_numpy() to "
                "match by position."
            )


def check_sign(value: ArrayLike, name: str, ids: Ids, zero_allowed: ArrayLike = True) -> None:
    """Refuse known values that are negative, missing, infinite or a forbidden zero."""
    if is_traced((value, zero_allowed)):
        return
    value = np.asarray(value)
    for bad, cause in (
        (~np.isfinite(value), "missing or infinite"),
        (value < 0, "negative"),
        ((value == 0) & ~np.asarray(zero_allowed), "zero"),
    ):
        if bad.any():
            where = f" in block {block_names(ids, bad)}" if bad.ndim == 1 else ""
            fix = "zero or more" if zero_allowed is True else "positive"
            raise InputError(f"{name} is {cause}{where}. It must be a finite number, {fix}.")
