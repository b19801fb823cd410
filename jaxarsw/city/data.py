"""What users give the model: an observed city, its fundamentals, or a shock."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import display
from ..errors import InputError
from ..numerics.arrays import Matrix, Vector, is_traced
from . import plausible
from .assumed import as_assumed, meaningless
from .checks import Ids, as_array, as_ids, as_names, check_order, check_shape, check_sign, labels_of
from .commuting import PairFactors
from .minutes import TravelTimes, as_travel_time
from .parts.built_in import FACTOR_COLUMNS
from .parts.types import Workers
from .parts.variant import Variant, checked_variants

_OBSERVED = ("floor_price", "workers", "residents", "area")
Module = TypeVar("Module", bound=eqx.Module)
Blocks = TypeVar("Blocks", bound="Located")


class Located(eqx.Module):
    """Blocks with a land area and, if known, names and coordinates.

    Attributes:
        area: K, each block's land, in any one unit.
        ids: What identifies each block, as text, or None.
        x: Metres to the east, or None.
        y: Metres to the north, or None.
        assumed: Which of floor_price and area were not given, so that ones stand in for them.
        names: What tables and maps call each block beside its id, or None.
    """

    area: Vector
    ids: Ids = eqx.field(static=True)
    x: Vector | None
    y: Vector | None
    assumed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def size(self) -> int:
        """The number of blocks."""
        return self.area.shape[-1]

    @property
    def index(self) -> pd.Index:
        """The blocks' ids, or their positions if they have none."""
        return pd.Index(self.ids or range(self.size), name="id")


def frame_of(blocks: Located, names: Sequence[str]) -> pd.DataFrame:
    """Those of these columns that the blocks have, and that rest on no assumed data."""
    if blocks.area.ndim > 1 or getattr(blocks, names[0]).ndim > 1:
        raise InputError("This is a batch. Take one member: jax.tree.map(lambda x: x[0], ...).")
    shown = (name for name in names if name not in meaningless(blocks.assumed))
    known = (name for name in shown if getattr(blocks, name, None) is not None)
    columns = {name: np.asarray(getattr(blocks, name)) for name in known}
    return with_names(pd.DataFrame(columns, blocks.index), blocks)


def with_names(table: pd.DataFrame, blocks: Located) -> pd.DataFrame:
    """A table whose index has the blocks' ids, with their names first if they have any."""
    if blocks.names is None:
        return table
    names = pd.Series(blocks.names, blocks.index)
    named = table.copy()
    named.insert(0, "name", names.reindex(table.index.get_level_values("id"), fill_value="").array)
    return named


def location_of(blocks: Located) -> dict[str, Any]:
    """The fields that a result takes over from its city."""
    return {name: getattr(blocks, name) for name in Located.__dataclass_fields__}


class Additions(NamedTuple):
    """What observed wages, observed commuters, added variants and types bring to a city."""

    workplace_amenity: Vector | None
    pair_factors: PairFactors | None
    variants: tuple[Variant, ...] | None
    worker_types: tuple[Workers, ...] | None


def additions_of(blocks: Located) -> Additions:
    return Additions(*(getattr(blocks, name, None) for name in Additions._fields))


def has_additions(blocks: Located) -> bool:
    return any(each is not None for each in additions_of(blocks))


def altered(module: Module, **fields: object) -> Module:
    """A copy that skips the constructor, whose checks would read a whole matrix again."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def without_ids(module: Module) -> Module:
    """Without ids, names or origins, which are static, so that cities of a size share programs."""
    inner = {name: without_ids(v) for name, v in vars(module).items() if isinstance(v, Located)}
    blank = {"ids": None, "names": None, "origins": ()}
    static = {name: none for name, none in blank.items() if name in vars(module)}
    return altered(module, **inner, **static)


def _checked_blocks(travel_time: Any, ids: Any, names: Any, **columns: Any) -> dict[str, Any]:
    """Arrays of one length. Every column but the coordinates is a quantity."""
    ids = as_ids(ids)
    for name, value in (columns | {"travel_time": travel_time}).items():
        check_order(labels_of(value), name, ids)
    arrays = {name: as_array(v, name) for name, v in columns.items() if v is not None}
    if arrays["area"].ndim != 1:
        raise InputError(f"area has shape {arrays['area'].shape}, but needs one number a block.")
    count = len(arrays["area"])
    if ids is not None and len(ids) != count:
        raise InputError(f"There are {len(ids):,} ids for {count:,} blocks.")
    for name in FACTOR_COLUMNS:
        factor = arrays.get(name, np.ones(()))
        check_shape(factor, name, (), (count,))
        check_sign(factor, name, ids, zero_allowed=False)
        # Under `jit`, arithmetic on a JAX array is traced even if the array is known.
        factor = factor if is_traced(factor) else np.asarray(factor)
        arrays[name] = as_array(factor * np.ones(count), name)
    for name, array in arrays.items():
        check_shape(array, name, (count,))
    check_sign(arrays["area"], "area", ids, zero_allowed=False)
    if ("x" in arrays) != ("y" in arrays):
        raise InputError("Give both coordinates x and y, or neither.")
    texts = {"ids": ids, "names": as_names(names, ids, count)}
    return columns | arrays | texts | {"travel_time": as_travel_time(travel_time, ids, count)}


def _check_some(value: Vector, name: str, ids: Ids) -> None:
    check_sign(value, name, ids)
    if not is_traced(value) and not np.asarray(value).any():
        raise InputError(f"{name} is zero in every block. At least one must be positive.")


def _replaced(blocks: Blocks, changes: dict[str, Any]) -> Blocks:
    assumed = tuple(name for name in blocks.assumed if name not in changes)
    changes = {"assumed": assumed, **changes}
    if blocks.names and changes.get("ids") is not None:
        ids = changes["ids"] = as_ids(changes["ids"]) or ()
        known = dict(zip(blocks.index.astype(str), blocks.names, strict=True))
        # Names follow their ids to a part of the city, and stay in place if all ids are respelt.
        if len(ids) != blocks.size or known.keys() == set(ids):
            changes.setdefault("names", [known.get(block) for block in ids])
    return dataclasses.replace(blocks, **changes)


def brief(title: str, source: eqx.Module, names: Iterable[str]) -> str:
    """A title over the range of each column, in a few lines at any size."""
    lines = [title]
    for name in names:
        value = getattr(source, name)
        if is_traced(value):
            text = "traced"
        elif name in getattr(source, "assumed", ()):
            text = "not given"
        elif np.asarray(value).dtype.kind != "f" or not np.size(value):
            text = "no numbers"
        else:
            low, high = np.asarray(value).min(), np.asarray(value).max()
            text = f"{low:,.6g}" if low == high else f"from {low:,.6g} to {high:,.6g}"
        lines.append(f"  {name:<26}{text}")
    return "\n".join(lines)


def factors_in_use(blocks: Located) -> list[str]:
    """The optional columns that are not known to be 1 in every block."""
    factors = {name: getattr(blocks, name) for name in FACTOR_COLUMNS}
    return [n for n, value in factors.items() if is_traced(value) or np.any(np.asarray(value) != 1)]


class City(Located):
    """An observed city, with one number for each block. Its arguments become its attributes.

    Ones stand in for a floor price or an area that is None. `assumed` then names them, and tables
    leave out the levels that mean nothing.

    Args:
        floor_price: The price of a unit of floor space, in any unit. Where there are jobs, it is
            what firms pay. It may be None, since no ratio of new to old depends on it.
        workers: The people who work in each block.
        residents: The people who live in each block.
        area: Each block's land, in any unit. It may be None if there are no spillovers.
        travel_time: `[i, j]` is minutes from home i to workplace j, one way. Infinity, or a pair
            that a sparse matrix leaves out, is out of reach.
        ids: What identifies each block. Ids are kept as text.
        x: Metres to the east, for maps and distances.
        y: Metres to the north.
        wedge: What firms pay for floor space over what residents do, where there are jobs. One
            number, or one for each block. By default 1.
        names: What tables and maps call each block beside its id. Names may repeat, or be missing.
        assumed: Which of "floor_price" and "area" are only stand-ins.
        check_times: Whether an inversion at Berlin's nu refuses times that are plainly seconds or
            hours, or that have 0 for a pair out of reach.

    Raises:
        InputError: If a column is negative, missing or of the wrong length. It names the blocks.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.City([12, 8], [70, 30], [40, 60], [1, 2], [[2, 15], [15, 3]], ["A", "B"])
        >>> city.size
        2
    """

    floor_price: Vector
    workers: Vector
    residents: Vector
    travel_time: Matrix
    wedge: Vector

    def __init__(
        self,
        floor_price: ArrayLike | None,
        workers: ArrayLike,
        residents: ArrayLike,
        area: ArrayLike | None,
        travel_time: TravelTimes,
        ids: Iterable[Hashable] | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        wedge: ArrayLike | None = None,
        *,
        names: Iterable[object] | None = None,
        assumed: Iterable[str] = (),
        check_times: bool = True,
    ) -> None:
        counts = {"workers": workers, "residents": residents}
        for name, value in (counts | {"travel_time": travel_time}).items():
            if value is None:
                raise InputError(f"A city needs {name}. Only floor_price and area can be None.")
        optional = {"floor_price": floor_price, "area": area}
        absent = [name for name, value in optional.items() if value is None]
        if absent:
            shape = as_array(workers, "workers").shape
            if len(shape) != 1:
                raise InputError(f"workers has shape {shape}, but needs one number a block.")
            optional |= dict.fromkeys(absent, np.ones(shape))
        fields = _checked_blocks(
            travel_time, ids, names, wedge=wedge, x=x, y=y, **optional, **counts
        )
        fields["assumed"] = as_assumed((*assumed, *absent))
        for name in counts:
            _check_some(fields[name], name, fields["ids"])
        if not is_traced([fields[name] for name in ("floor_price", *counts)]):
            # An empty block has no floor space, so it needs no price.
            empty = np.asarray(fields["workers"]) + np.asarray(fields["residents"]) == 0
            price = np.where(empty & np.isnan(fields["floor_price"]), 0, fields["floor_price"])
            check_sign(price, "floor_price", fields["ids"], zero_allowed=empty)
            fields["floor_price"] = as_array(price, "floor_price")
        if check_times:  # not a field, so that all cities are trees of one structure
            places = fields["ids"], (fields["x"], fields["y"])
            object.__setattr__(self, "_doubt", plausible.doubt_of(fields["travel_time"], *places))
        for name, value in fields.items():
            setattr(self, name, value)

    def replace(self, **changes: object) -> "City":
        """A checked copy with some fields changed. One that is given is no longer assumed.

        Args:
            **changes: New values, under the names of the constructor's arguments.

        Returns:
            The copy.

        Raises:
            InputError: If a new value would be refused by the constructor.
        """
        is_open_to_doubt = "travel_time" in changes or bool(getattr(self, "_doubt", ""))
        return _replaced(self, {"check_times": is_open_to_doubt} | changes)

    def to_frame(self) -> pd.DataFrame:
        """The city as a table.

        Returns:
            One row for each block, indexed by id, without the columns that were not given.
        """
        return frame_of(self, (*_OBSERVED, "x", "y", *factors_in_use(self)))

    def __repr__(self) -> str:
        title = f"City of {np.shape(self.area)[-1]:,} blocks"
        return brief(title, self, (*_OBSERVED, *factors_in_use(self)))

    def _repr_html_(self) -> str | None:
        if is_traced(self) or any(np.ndim(v) != 1 for v in (self.area, self.floor_price)):
            return None
        return display.html(f"City of {self.size:,} blocks", display.table(self.to_frame(), False))


class Fundamentals(Located):
    """All that the model takes as given. Its arguments become its attributes.

    Args:
        production_fundamentals: a, productivity without spillovers. No firm comes where it is 0.
        residential_fundamentals: b, amenities without spillovers. Nobody lives where it is 0.
        floor_space: L, in any unit.
        area: Each block's land, in any unit.
        travel_time: `[i, j]` is minutes from home i to workplace j, one way. Infinity, or a pair
            that a sparse matrix leaves out, is out of reach.
        ids: What identifies each block. Ids are kept as text.
        x: Metres to the east, for maps and distances.
        y: Metres to the north.
        wedge: What firms pay for floor space over what residents do, where there are jobs. One
            number, or one for each block. By default 1.
        workplace_amenity: What draws workers beyond the wage, as observed wages imply it.
        pair_factors: What makes a baseline match observed commuters.
        variants: Changes to the model's equations, as the manual's page on variants describes.
        names: What tables and maps call each block beside its id.
        assumed: Which of "floor_price" and "area" were only stand-ins in the observed city.

    Raises:
        InputError: If a column is negative, missing or of the wrong length. It names the blocks.
    """

    production_fundamentals: Vector
    residential_fundamentals: Vector
    floor_space: Vector
    travel_time: Matrix
    wedge: Vector
    workplace_amenity: Vector | None
    pair_factors: PairFactors | None
    variants: tuple[Variant, ...] | None

    def __init__(
        self,
        production_fundamentals: ArrayLike,
        residential_fundamentals: ArrayLike,
        floor_space: ArrayLike,
        area: ArrayLike,
        travel_time: TravelTimes,
        ids: Iterable[Hashable] | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        wedge: ArrayLike | None = None,
        *,
        workplace_amenity: ArrayLike | None = None,
        pair_factors: PairFactors | None = None,
        variants: Sequence[Variant] | None = None,
        names: Iterable[object] | None = None,
        assumed: tuple[str, ...] = (),
    ) -> None:
        given = {
            "production_fundamentals": production_fundamentals,
            "residential_fundamentals": residential_fundamentals,
            "floor_space": floor_space,
        }
        others = {"area": area, "x": x, "y": y, "workplace_amenity": workplace_amenity}
        fields = _checked_blocks(travel_time, ids, names, wedge=wedge, **others, **given)
        fields |= {"pair_factors": pair_factors, "assumed": as_assumed(assumed)}
        fields["variants"] = checked_variants(variants or (), len(fields["area"])) or None
        if workplace_amenity is not None:
            check_sign(fields["workplace_amenity"], "workplace_amenity", fields["ids"], False)
        if pair_factors is not None:
            check_shape(pair_factors.ratios, "pair_factors", fields["travel_time"].shape)
        for name in given:
            _check_some(fields[name], name, fields["ids"])
        for name, value in fields.items():
            setattr(self, name, value)

    def replace(self, **changes: object) -> "Fundamentals":
        """A checked copy with some fields changed.

        Args:
            **changes: New values, under the names of the constructor's arguments.

        Returns:
            The copy.

        Raises:
            InputError: If a new value would be refused by the constructor.
        """
        return _replaced(self, changes)

    def __repr__(self) -> str:
        names = ("production_fundamentals", "residential_fundamentals", "floor_space", "area")
        title = f"Fundamentals of {np.shape(self.area)[-1]:,} blocks"
        return brief(title, self, (*names, *factors_in_use(self)))
