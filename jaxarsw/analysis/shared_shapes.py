"""Let the derivatives of cities of about one size share their compiled programs."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np

from ..city.data import Located
from ..city.padding import Padding
from ..city.results import CityResult
from ..numerics.kernels.costs import Lazy
from .scenario import Scenario

# An added block is empty, but these must be positive in it.
_POSITIVE = ("area", "wedge", "workplace_amenity", "observed_wages")


def padding_of(scenario: Scenario) -> Padding:
    """None is added to observed commuters, or where a variant may look at every block."""
    base, minutes = scenario.base, scenario.shock.travel_time
    leaves = jax.tree.leaves(scenario, is_leaf=lambda node: isinstance(node, Lazy))
    is_special = base.pair_factors is not None or base.variants is not None
    is_special |= any(isinstance(leaf, Lazy) for leaf in leaves)
    return Padding(base.size, base.size) if is_special else Padding.of(minutes)


def padded(tree: Any, padding: Padding, positive: tuple[str, ...] = _POSITIVE) -> Any:
    """With empty blocks added, and without ids or origins, which a program's key would hold."""

    def pad(path: Any, leaf: Any) -> Any:
        if np.ndim(leaf) == 2:
            return padding.minutes(leaf)
        if np.ndim(leaf) == 0:
            return leaf
        is_positive = jax.tree_util.keystr(path[-1:], simple=True) in positive
        added = (0, padding.padded - padding.size)
        return np.pad(np.asarray(leaf), added, constant_values=1 if is_positive else 0)

    tree = _without_ids(tree)
    return tree if padding.size == padding.padded else jax.tree.map_with_path(pad, tree)


def _without_ids(tree: Any) -> Any:
    def strip(node: Any) -> Any:
        if not isinstance(node, Located):
            return node
        bare = copy.copy(node)
        for field in dataclasses.fields(node):
            if isinstance(value := getattr(node, field.name), Located):
                object.__setattr__(bare, field.name, strip(value))
        object.__setattr__(bare, "ids", None)
        if isinstance(node, CityResult):
            object.__setattr__(bare, "origins", ())
        return bare

    return jax.tree.map(strip, tree, is_leaf=lambda node: isinstance(node, Located))
