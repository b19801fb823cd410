"""A round city: incomes, rents and density by distance from its centre (B.1.3 to B.1.6)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Costs rise like a root of distance, so Gauss-Legendre nodes are squared to crowd at the start.
_ROOTS, _HALF_WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 2, _HALF_WEIGHTS * (_ROOTS + 1) / 2


class RoundCity(NamedTuple):
    """Fields broadcast against distances. Incomes are what is left above subsistence."""

    fringe: Array
    central_income: Array  # before commuting
    unit_cost: Array  # of a commute of length 1
    rural_income: Array
    log_rural_rent: Array  # of housing
    gamma: Array
    xi_l: Array
    eps_0: Array
    eps_r: Array
    d_0: Array
    d_1: Array

    def commute(self, distance: Array) -> Array:
        """B.44. It is the distance itself if all jobs are at the centre."""
        return self.d_0 * self.fringe + distance / (1 + self.d_1 * self.fringe)

    def commuting_cost(self, distance: Array) -> Array:
        return self.unit_cost * jnp.exp(self.xi_l * jnp.log(self.commute(distance)))

    def income(self, distance: Array) -> Array:
        return self.central_income - self.commuting_cost(distance)

    def log_housing_rent(self, distance: Array) -> Array:
        """The rent that leaves residents as well off as in the countryside."""
        return self.log_rural_rent + jnp.log(self.income(distance) / self.rural_income) / self.gamma

    def housing_rent(self, distance: Array) -> Array:
        return jnp.exp(self.log_housing_rent(distance))

    def supply_elasticity(self, distance: Array) -> Array:
        return self.eps_0 + (self.eps_r - self.eps_0) * distance / self.fringe

    def housing(self, distance: Array) -> Array:
        """On each unit of land."""
        return jnp.exp(self.supply_elasticity(distance) * self.log_housing_rent(distance))

    def land_rent(self, distance: Array) -> Array:
        revenue = self.housing_rent(distance) * self.housing(distance)
        return revenue / (1 + self.supply_elasticity(distance))

    def density(self, distance: Array) -> Array:
        revenue = self.housing_rent(distance) * self.housing(distance)
        return revenue / (self.gamma * self.income(distance))

    def anywhere(self, profile: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Beyond the fringe, rents and housing on built land are as they are at the fringe."""
        return lambda distance: profile(jnp.minimum(distance, self.fringe))

    def select(self, index: Any) -> "RoundCity":
        return jax.tree.map(lambda field: field[index], self)


def over_ring(profile: Callable[[Array], Array], inner: Any, outer: Any) -> Array:
    """The integral of a smooth profile over the land between two distances from the centre."""
    shape = (-1,) + (1,) * jnp.ndim(outer - inner)
    distance = inner + (outer - inner) * _NODES.reshape(shape)
    terms = _WEIGHTS.reshape(shape) * distance * profile(distance)
    return 2 * jnp.pi * (outer - inner) * terms.sum(axis=0)
