"""The slopes of welfare by all that a shock does to a city with traffic, from one reverse pass."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city.congestion import routes_of
from ..city.data import altered, without_ids
from ..city.on_roads import OnRoads, at_root
from ..city.results import Counterfactual, Equilibrium, fields_of
from ..numerics.arrays import Scalar, as_float64
from ..numerics.compiling.programs import program
from ..transport.traffic.routes import Routes


def moving_part(roads: OnRoads) -> OnRoads:
    """The numbers that a shock can change, with None for all else."""
    held = dict.fromkeys(("base", "old_minutes", "old_trips", "params", "supply_elasticity"))
    modes = roads.modes and altered(roads.modes, choice=None)
    return eqx.filter(as_float64(altered(roads, **held, modes=modes)), eqx.is_inexact_array)


def road_slopes(roads: OnRoads, new: Counterfactual, weights: Mapping[str, float]) -> OnRoads:
    """Of a weighted sum of levels in `new`, which solves `roads`, by the `moving_part`."""
    assert new.traffic is not None
    known = without_ids(Equilibrium(**fields_of(new)))
    shared = altered(roads, base=without_ids(roads.base))
    given = as_float64((shared, known, dict(weights)))
    return _reverse(*given, routes_of(roads, new.traffic))


@program(quick=256**2)  # with more zones, the optimiser repays its time in the first solve
def _reverse(
    roads: OnRoads, known: Equilibrium, weights: dict[str, Array], routes: Routes
) -> OnRoads:
    def welfare(moving: OnRoads) -> Array:
        moved = jax.tree.map(
            lambda new, old: old if new is None else new, moving, roads, is_leaf=lambda x: x is None
        )
        return weighted(at_root(moved, routes, known).fields, weights)

    return jax.grad(welfare)(moving_part(roads))


def weighted(city: Mapping[str, Array], weights: Mapping[str, Scalar]) -> Array:
    levels = {**city, **(city.get("variant_columns") or {})}  # type: ignore[dict-item]
    return jnp.stack([weight * levels[name] for name, weight in weights.items()]).sum()
