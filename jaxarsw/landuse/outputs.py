"""What is reported of a sequence of equilibria (B.2.3.3, B.2.5.1 and B.2.5.2).

Every array here has years along its first axis, and regions along its second if it has one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Scalar, Vector, nan_unless
from ..numerics.derivatives.implicit import implicit
from ..numerics.newton import newton
from .city import RoundCity, over_ring
from .equations import State
from .params import Params

CENTRE = 0.15  # of a city's first radius
_RINGS = 20

_AS_THEY_ARE = (
    *("theta_rural", "theta_urban", "urban_workers", "rural_workers", "urban_wage", "rural_wage"),
    *("rural_land_rent", "farmland", "rural_housing_land"),
)
_BY_CITY_SIZE = (
    *("fringe", "average_density", "central_density", "fringe_density", "commuting_speed"),
    *("urban_wage", "theta_urban"),
)


class Scales(NamedTuple):
    base_weights: Vector | np.ndarray  # which pick the year from which density's change is counted
    mean_radius: Scalar  # km


def by_region(s: State, params: Params) -> dict[str, Array]:
    city, centre = s.city, CENTRE * s.city.fringe[:1]
    area = jnp.pi * city.fringe**2

    def speed(at: Array) -> Array:
        """B.7 at the authors' values: time is half the cost of a trip, and worth half the wage."""
        return 2 * s.urban_wage * city.commute(at) / city.commuting_cost(at)

    speeds = over_ring(lambda at: speed(at) * city.density(at), 0.0, city.fringe)
    central = over_ring(city.density, 0.0, jnp.minimum(centre, city.fringe))
    return {name: getattr(s, name) for name in _AS_THEY_ARE} | {
        "fringe": city.fringe,
        "city_area": area,
        "average_density": s.urban_workers / area,
        "central_density": central / (jnp.pi * centre**2),
        "fringe_density": city.density(city.fringe),
        "commuting_speed": speeds / s.urban_workers,
        "productivity_gap": params.alpha * s.urban_wage / s.rural_wage,
    }


def by_period(s: State, regions: dict[str, Array]) -> dict[str, Array]:
    def mean(name: str, weights: Array) -> Array:
        return jnp.average(regions[name], axis=1, weights=weights)

    people, area = s.rural_workers + s.urban_workers, regions["city_area"].sum(axis=1)
    kinds = ("spending_rural", "spending_housing", "spending_urban")
    spending = {name: getattr(s, name).sum(axis=1) for name in kinds}
    rents = s.rent_per_worker * people.sum(axis=1)
    supply = s.relative_price * s.rural_output.sum(axis=1)
    return {
        "rural_employment_share": s.rural_workers.sum(axis=1) / people.sum(axis=1),
        "relative_price": s.relative_price,
        "rural_land_rent": mean("rural_land_rent", s.farmland),
        "rent_per_worker": s.rent_per_worker,
        "rural_wage": mean("rural_wage", s.rural_workers),
        "theta_rural": mean("theta_rural", s.rural_workers),
        "farmland": s.farmland.sum(axis=1),
        "city_area": area,
        "relative_city_area": area / (s.farmland + s.rural_housing_land).sum(axis=1),
        "urban_workers": s.urban_workers.sum(axis=1),
        **{name: mean(name, s.urban_workers) for name in _BY_CITY_SIZE},
        **{name: amount / sum(spending.values()) for name, amount in spending.items()},
        "productivity_gap": mean("productivity_gap", people),
        "urban_share_of_rents": s.urban_land_rents.sum(axis=1) / rents,
        "rural_market_gap": spending["spending_rural"] / supply - 1,
    }


def untargeted(s: State, periods: dict[str, Array], scales: Scales) -> dict[str, Array]:
    """Table B.5."""
    density, speed = periods["average_density"], periods["commuting_speed"]
    sizes = s.urban_workers[-1] / s.urban_workers[-1].sum()
    decay, squared_error = _density_decay(s.city.select(-1))
    km = s.city.fringe[-1] * scales.mean_radius / periods["fringe"][-1]
    return {
        "density_change": density[-1] / (scales.base_weights @ density) - 1,
        "speed_increase": jnp.max(speed) / speed[0],
        "density_decay": sizes @ (decay / km),
        "density_decay_mse": 1000 * sizes @ squared_error / (_RINGS - 2),
    }


def _density_decay(city: RoundCity) -> tuple[Vector, Vector]:
    """Least squares in levels of A exp(-B distance / fringe) on rings' relative density (B.34)."""
    edges = np.linspace(0, 1, _RINGS + 1)[:, None]
    inner, outer, middle = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2
    density = over_ring(city.density, inner * city.fringe, outer * city.fringe) / middle
    density = density / density[0]

    def squared_error(decay: Array, density: Array) -> Vector:
        curve = jnp.exp(-decay * middle)
        level = jnp.sum(density * curve, axis=0) / jnp.sum(curve**2, axis=0)
        return jnp.sum((density - level * curve) ** 2, axis=0)

    slope = jax.grad(lambda *at: squared_error(*at).sum())
    grid, fixed = jnp.sinh(jnp.linspace(-3, 5.5, 171)), jax.lax.stop_gradient(density)
    start = grid[jnp.argmin(jax.vmap(squared_error, (0, None))(grid, fixed), axis=0)]
    found = newton(lambda at: slope(at, fixed), start, 1e-13, 50)
    decay = implicit(slope, found.point, density)
    return nan_unless(found.converged, (decay, squared_error(decay, density)))
