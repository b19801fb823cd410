"""What users give the model: an observed city, its fundamentals, or a shock."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .. import display
from ..errors import InputError
from ..numerics.arrays import Matrix, Vector, is_traced
from .assumed import as_assumed, meaningless
from .checks import Ids, as_array, as_ids, check_shape, check_sign
from .commuting import PairFactors
from .minutes import as_travel_time


class Located(eqx.Module):
    """Blocks with a land area and, if known, names and coordinates in metres."""

    area: Vector
    ids: Ids = eqx.field(static=True)
    x: Vector | None
    y: Vector | None
    # Which of floor_price and area were not given, so that ones stand in for them.
    assumed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def size(self) -> int:
        """The number of blocks."""
        return self.area.shape[-1]

    @property
    def index(self) -> pd.Index:
        """The blocks' ids, or their positions if they have none."""
        return pd.Index(self.ids or range(self.size), name="id")

    def _frame(self, names: tuple[str, ...]) -> pd.DataFrame:
        if self.area.ndim > 1 or getattr(self, names[0]).ndim > 1:
            raise InputError("This is a batch. Take one member: jax.tree.map(lambda x: x[0], ...).")
        shown = (name for name in names if name not in meaningless(self.assumed))
        known = (name for name in shown if getattr(self, name, None) is not None)
        return pd.DataFrame({name: np.asarray(getattr(self, name)) for name in known}, self.index)


def location_of(blocks: Located) -> dict[str, Any]:
    """The fields that a result takes over from its city."""
    return {name: getattr(blocks, name) for name in Located.__dataclass_fields__}


def _checked_blocks(travel_time: Any, ids: Any, wedge: Any, **columns: Any) -> dict[str, Any]:
    """Arrays of one length. Every column but the coordinates is a quantity."""
    ids = as_ids(ids)
    arrays = {name: as_array(v, name) for name, v in columns.items() if v is not None}
    if arrays["area"].ndim != 1:
        raise InputError(f"area has shape {arrays['area'].shape}, but needs one number a block.")
    count = len(arrays["area"])
    if ids is not None and len(ids) != count:
        raise InputError(f"There are {len(ids):,} ids for {count:,} blocks.")
    wedge = as_array(1.0 if wedge is None else wedge, "wedge")
    check_shape(wedge, "wedge", (), (count,))
    check_sign(wedge, "wedge", ids, zero_allowed=False)
    # Under `jit`, arithmetic on a JAX array is traced even if the array is known.
    arrays["wedge"] = as_array(
        (wedge if is_traced(wedge) else np.asarray(wedge)) * np.ones(count), "wedge"
    )
    for name, array in arrays.items():
        check_shape(array, name, (count,))
    check_sign(arrays["area"], "area", ids, zero_allowed=False)
    if ("x" in arrays) != ("y" in arrays):
        raise InputError("Give both coordinates x and y, or neither.")
    return columns | arrays | {"ids": ids, "travel_time": as_travel_time(travel_time, ids, count)}


def _check_some(value: Any, name: str, ids: Ids) -> None:
    check_sign(value, name, ids)
    if not is_traced(value) and not np.asarray(value).any():
        raise InputError(f"{name} is zero in every block. At least one must be positive.")


def _replaced(blocks: Any, changes: dict[str, Any]) -> Any:
    assumed = tuple(name for name in blocks.assumed if name not in changes)
    return dataclasses.replace(blocks, **{"assumed": assumed} | changes)


class City(Located):
    """An observed city. `travel_time[i, j]` is minutes from home i to workplace j, one way.

    Where there are jobs, `floor_price` is what firms pay, which is `wedge` times what residents do.

    `floor_price` may be None, since no ratio of new to old depends on it, and so may `area` if
    there are no spillovers. Ones stand in, `assumed` names them, and tables leave out the levels
    that then mean nothing.
    """

    floor_price: Vector
    workers: Vector
    residents: Vector
    travel_time: Matrix
    wedge: Vector

    def __init__(
        self,
        floor_price: Any,
        workers: Any,
        residents: Any,
        area: Any,
        travel_time: Any,
        ids: Any = None,
        x: Any = None,
        y: Any = None,
        wedge: Any = None,
        *,
        assumed: Any = (),
    ) -> None:
        counts = {"workers": workers, "residents": residents}
        for name, value in (counts | {"travel_time": travel_time}).items():
            if value is None:
                raise InputError(f"A city needs {name}. Only floor_price and area can be None.")
        optional = {"floor_price": floor_price, "area": area}
        absent = [name for name, value in optional.items() if value is None]
        if absent:
            if len(shape := as_array(workers, "workers").shape) != 1:
                raise InputError(f"workers has shape {shape}, but needs one number a block.")
            optional |= dict.fromkeys(absent, np.ones(shape))
        fields = _checked_blocks(travel_time, ids, wedge, x=x, y=y, **optional, **counts)
        fields["assumed"] = as_assumed((*assumed, *absent))
        for name in counts:
            _check_some(fields[name], name, fields["ids"])
        if not is_traced([fields[name] for name in ("floor_price", *counts)]):
            # An empty block has no floor space, so it needs no price.
            empty = np.asarray(fields["workers"]) + np.asarray(fields["residents"]) == 0
            price = np.where(empty & np.isnan(fields["floor_price"]), 0, fields["floor_price"])
            check_sign(price, "floor_price", fields["ids"], zero_allowed=empty)
            fields["floor_price"] = as_array(price, "floor_price")
        for name, value in fields.items():
            setattr(self, name, value)

    def replace(self, **changes: Any) -> "City":
        """A checked copy with some fields changed. One that is given is no longer assumed."""
        return _replaced(self, changes)

    def to_frame(self) -> pd.DataFrame:
        wedge = ("wedge",) if np.any(np.asarray(self.wedge) != 1) else ()
        return self._frame(("floor_price", "workers", "residents", "area", "x", "y", *wedge))

    def _repr_html_(self) -> str | None:
        if is_traced(self) or any(np.ndim(v) != 1 for v in (self.area, self.floor_price)):
            return None
        return display.html(f"City of {self.size:,} blocks", display.table(self.to_frame(), False))


class Fundamentals(Located):
    """All that the model takes as given: a, b and L in each block, land and travel times.

    Those of a baseline with observed wages or commuters have `workplace_amenity` or `pair_factors`.
    """

    production_fundamentals: Vector
    residential_fundamentals: Vector
    floor_space: Vector
    travel_time: Matrix
    wedge: Vector
    workplace_amenity: Vector | None
    pair_factors: PairFactors | None

    def __init__(
        self,
        production_fundamentals: Any,
        residential_fundamentals: Any,
        floor_space: Any,
        area: Any,
        travel_time: Any,
        ids: Any = None,
        x: Any = None,
        y: Any = None,
        wedge: Any = None,
        *,
        workplace_amenity: Any = None,
        pair_factors: PairFactors | None = None,
        assumed: tuple[str, ...] = (),
    ) -> None:
        given = {
            "production_fundamentals": production_fundamentals,
            "residential_fundamentals": residential_fundamentals,
            "floor_space": floor_space,
        }
        others = {"area": area, "x": x, "y": y, "workplace_amenity": workplace_amenity}
        fields = _checked_blocks(travel_time, ids, wedge, **others, **given)
        fields |= {"pair_factors": pair_factors, "assumed": as_assumed(assumed)}
        if workplace_amenity is not None:
            check_sign(fields["workplace_amenity"], "workplace_amenity", fields["ids"], False)
        if pair_factors is not None:
            check_shape(pair_factors.ratios, "pair_factors", fields["travel_time"].shape)
        for name in given:
            _check_some(fields[name], name, fields["ids"])
        for name, value in fields.items():
            setattr(self, name, value)

    def replace(self, **changes: Any) -> "Fundamentals":
        """A checked copy with some fields changed."""
        return _replaced(self, changes)


FACTORS = ("productivity", "amenity", "floor_space", "wedge")


class Shock(eqx.Module):
    """Factors on a, b, L and the wedge, each one number or one per block, and new travel times."""

    productivity: Any
    amenity: Any
    floor_space: Any
    travel_time: Matrix | None
    wedge: Any

    def __init__(
        self,
        productivity: Any = 1.0,
        amenity: Any = 1.0,
        floor_space: Any = 1.0,
        travel_time: Any = None,
        wedge: Any = 1.0,
    ) -> None:
        for name, factor in zip(FACTORS, (productivity, amenity, floor_space, wedge), strict=True):
            factor = as_array(factor, f"The shock's {name}")
            check_sign(factor, f"The shock's {name}", None, zero_allowed=name != "wedge")
            setattr(self, name, factor)
        if travel_time is not None:
            travel_time = as_travel_time(travel_time, None, None, "The shock's travel_time")
        self.travel_time = travel_time

    def check_size(self, count: int) -> None:
        for name in FACTORS:
            check_shape(jnp.asarray(getattr(self, name)), f"The shock's {name}", (), (count,))
        if self.travel_time is not None:
            check_shape(self.travel_time, "The shock's travel_time", (count, count))
