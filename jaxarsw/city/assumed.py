"""What follows when a city has no floor prices or no areas, and ones stand in for them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..numerics.arrays import Vector, is_traced
from .params import Params

if TYPE_CHECKING:
    from .data import Located

# The levels that depend on each. No ratio of new to old does.
_LEVELS = {
    "floor_price": (
        "floor_price",
        "productivity",
        "amenity",
        "production_fundamentals",
        "residential_fundamentals",
        "floor_space",
        "density_of_development",
        "land_price",
        "land_services",
        "residential_floor_price",
        "utility",
    ),
    "area": (
        "area",
        "density_of_development",
        "land_services",
        "production_spillover_sum",
        "residential_spillover_sum",
    ),
}
# Ratios do depend on areas through these.
NEED_AREAS = ("lambda_", "eta")
NO_AREAS = (
    "The city has no areas, and spillovers depend on density. Give each block's area (any one "
    "number will do for the cells of a regular grid), or set lambda_ and eta to 0."
)


@jax.tree_util.register_static
class Assumed(tuple[str, ...]):
    """The names of the data that were not given. Unlike a plain tuple of text, it passes `jit`."""


def as_assumed(names: Iterable[str]) -> Assumed:
    names = tuple(names)
    unknown = set(names) - set(_LEVELS)
    if unknown:
        raise InputError(f"Only floor_price and area can be assumed, not {min(unknown)!r}.")
    return Assumed(name for name in _LEVELS if name in names)


def meaningless(assumed: Iterable[str]) -> set[str]:
    """The levels that tables and summaries leave out."""
    return {level for name in assumed for level in _LEVELS[name]}


def usable_area(blocks: "Located", params: Params) -> Vector:
    """The blocks' areas. Spillovers on assumed ones are refused, or under a trace fail to solve."""
    if "area" not in blocks.assumed:
        return blocks.area
    strengths = [getattr(params, name) for name in NEED_AREAS]
    if any(not is_traced(value) and np.asarray(value).any() for value in strengths):
        raise InputError(NO_AREAS)
    if not is_traced(strengths):
        return blocks.area
    return blocks.area * jnp.where(jnp.any(jnp.array(strengths) != 0), jnp.nan, 1.0)
