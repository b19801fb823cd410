"""Arrays whose axes have names: shapes, checks that name the place, and pandas by label."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError, first_few, notice
from ..numerics.arrays import as_numbers, is_traced
from .names import find_names, near_miss, plain_names, repeated_names, spelt_as

Names = tuple[str, ...]
Numbers: TypeAlias = Array | np.ndarray

_ROUNDING = 0.015
_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "positive": lambda x: (x > 0) & (x < np.inf),
    "zero or positive": lambda x: (x >= 0) & (x < np.inf),
    "positive or infinite": lambda x: x > 0,
    "above 0 and at most 1": lambda x: (x > 0) & (x <= 1),
    "from 0 to 1": lambda x: (x >= 0) & (x <= 1),
    "strictly between 0 and 1": lambda x: (x > 0) & (x < 1),
    "finite": lambda x: abs(x) < np.inf,
}


def as_names(given: Iterable[object] | None) -> Names | None:
    return None if given is None else tuple(map(str, given))


def names_of(given: Iterable[object] | None, count: int, kind: str) -> Names:
    names = tuple(map(str, range(1, count + 1) if given is None else given))
    if len(names) != count:
        raise InputError(f"There are {len(names):,} names for {count:,} {kind}.")
    repeated = repeated_names(names)
    if repeated:
        raise InputError(f"Several {kind} are called {repeated}. Rename them.")
    return names


def positions(
    wanted: Iterable[object], names: Iterable[object], what: str, more: str = ""
) -> np.ndarray:
    """Where each of `wanted` stands among `names`. The message is `what`, those, `more`."""
    labels = pd.Index(wanted if hasattr(wanted, "dtype") else list(wanted), tupleize_cols=False)
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    found = np.array(find_names(distinct, names), int)
    unknown = distinct[found < 0]
    if len(unknown):
        raise InputError(f"{what} {first_few(unknown)}.{more}{near_miss(unknown, names)}")
    return found[codes]


def may_be_row_numbers(index: pd.Index) -> bool:
    """Whether it holds integers and has no name, as is left by sorting or filtering a frame."""
    return index.name is None and index.dtype.kind in "iu"


def counts_rows(index: pd.Index) -> bool:
    """Whether it is the 0, 1, 2, ... that pandas gives to rows that have no labels."""
    return may_be_row_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def holds_ids(index: pd.Index, ids: Sequence[object] | pd.Index, name: str) -> bool:
    """Whether the values along `index` are matched to `ids` by label, and not by position.

    Text holds ids, and so does an index with a name. The default 0, 1, 2, ... only counts rows.
    Other integers are ids too, unless they could be the row numbers of a sorted or filtered
    frame. Then they are refused, if it makes a difference.
    """
    if not may_be_row_numbers(index):
        return True
    found, rows = find_names(index, ids), list(range(len(ids)))
    if found == rows:
        return True
    # Where each id is its own row number, a filter leaves every row with its id.
    if find_names(rows, ids) == rows and index.is_monotonic_increasing:
        return True
    if counts_rows(index) and -1 in found:
        return False
    # Many a table numbers its ids from 1, so that each is its row number and one more.
    if index.max() < 2 * max(len(ids), len(index)) or -1 not in find_names(index + 1, ids):
        raise InputError(
            f"{name} is labelled {first_few(index, 3)}, which could be ids, or the row numbers of "
            "a sorted or filtered frame. Index it by id, as with .set_index('id'), or "
            ".rename_axis('id') if these are ids. Or pass .to_numpy() to match by position."
        )
    return True


def plain_index(labels: Iterable[object]) -> pd.Index:
    """Labels as the text by which they are matched."""
    return pd.Index(plain_names(labels), dtype=str, name=getattr(labels, "name", None))


def one_spelling(labels: pd.Series) -> pd.Series:
    """Categories that look the same, each spelt as it first appears."""
    if labels.dtype.kind != "O":
        return labels
    names = [name for name in labels.unique() if isinstance(name, str)]
    other = {name: new for name, new in zip(names, spelt_as(names), strict=True) if name != new}
    return labels.astype(object).map(lambda name: other.get(name, name)) if other else labels


def spread(
    value: ArrayLike, name: str, axes: Sequence[Names], rule: str, first: bool = False
) -> Numbers:
    """A checked array along `axes`, from one that may lack the first axes or, if `first`, the last.

    A pandas object is matched by its labels, unless it or the axis has none.
    """
    shape = tuple(map(len, axes))
    given = slice(None, np.ndim(value)) if first else slice(len(axes) - np.ndim(value), None)
    if isinstance(value, pd.Series | pd.DataFrame) and np.ndim(value) <= len(axes):
        value = _in_order(value, name, axes[given])
    numbers = as_numbers(value)
    if numbers is None or numbers.ndim > len(axes) or numbers.shape != shape[given]:
        raise InputError(f"{name} has the shape {np.shape(numbers)}, but must fit {shape}.")
    require(numbers, name, axes[given], rule)
    if first:
        numbers = numbers.reshape(numbers.shape + (1,) * (len(axes) - numbers.ndim))
    return (jnp if is_traced(numbers) else np).broadcast_to(numbers, shape)


def _in_order(table: pd.DataFrame | pd.Series, name: str, axes: Sequence[Names]) -> ArrayLike:
    for axis, (labels, wanted) in enumerate(zip(table.axes, axes, strict=True)):
        # An axis that was given no names is numbered from 1, and no name can be matched to it.
        is_numbered = wanted == names_of(None, len(wanted), "")
        has_names = not may_be_row_numbers(labels) and set(find_names(labels, wanted)) == {-1}
        if holds_ids(labels, wanted, name) and not (is_numbered and has_names):
            own = names_of(labels, len(labels), f"labels of {name}")
            table = table.take(positions(wanted, own, f"{name} has no value for"), axis=axis)
    return table


def in_named_order(value: ArrayLike, name: str, axes: Sequence[Collection | None]) -> ArrayLike:
    """For what is otherwise taken by position: labels that are an axis's names go in their order.

    `value` may lack the first axes.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    table: pd.DataFrame | pd.Series = value
    for axis, names in zip(reversed(range(table.ndim)), reversed(axes), strict=False):
        labels = table.axes[axis]
        if names is None or counts_rows(labels):
            continue
        wanted = plain_names(names)
        if sorted(plain_names(labels)) == sorted(wanted) and holds_ids(labels, wanted, name):
            table = table.take(find_names(wanted, labels), axis=axis)
    return table


def require(values: ArrayLike, name: str, axes: Sequence[Names], rule: str) -> None:
    if is_traced(values):
        return
    bad = ~_RULES[rule](np.asarray(values))
    if bad.any():
        value = np.asarray(values)[bad].flat[0]
        place = f" for {places(bad, axes)}" if bad.ndim else ""
        raise InputError(f"{name} is {value:g}{place}, but must be {rule}.")


def require_array(values: ArrayLike, name: str, axes: Sequence[Names], rule: str) -> None:
    """As `require`, for an array that must have exactly these axes."""
    shape = tuple(map(len, axes))
    if np.shape(values) != shape:
        raise InputError(f"{name} has the shape {np.shape(values)}, but must have {shape}.")
    require(values, name, axes, rule)


def places(mask: Numbers, axes: Sequence[Names]) -> str:
    """The labels of the marked cells, without any axis that has only one."""
    shown = [at for at, names in enumerate(axes) if len(names) > 1] or [len(axes) - 1]
    return first_few(" / ".join(axes[at][cell[at]] for at in shown) for cell in np.argwhere(mask))


def adding_up(
    shares: Numbers, name: str, axes: Sequence[Names], needed: Numbers | bool = True
) -> Numbers:
    """Shares along the first axis. Rounded ones are rescaled, and any others refused."""
    totals = shares.sum(axis=0)
    if not is_traced((totals, needed)):
        error = np.where(needed, np.abs(totals - 1), 0)
        bad = error > _ROUNDING
        if bad.any():
            place = f" for {places(bad, axes)}" if axes else ""
            raise InputError(f"{name} add up to {totals[bad][0]:g}{place}, and not to 1.")
        if error.max() > 1e-9:
            notice(f"{name} miss 1 by up to {error.max():.2g}, and are rescaled to add up.")
    return shares / (totals + (totals == 0))


def long_table(axes: Mapping[str, Sequence[object]], **columns: ArrayLike) -> pd.DataFrame:
    """One row for each cell of arrays along these axes, which make its index."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    shape = tuple(map(len, axes.values()))
    return pd.DataFrame({n: np.broadcast_to(x, shape).ravel() for n, x in columns.items()}, index)
