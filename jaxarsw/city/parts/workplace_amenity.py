"""Observed wages: an amenity takes up the part of a workplace's pull that they leave."""

import jax.numpy as jnp

from ...numerics.arrays import Vector
from .households import Households
from .variant import Variant


class WorkplaceAmenity(Variant):
    """Working in a block multiplies utility by its `amenity`."""

    amenity: Vector

    def log_workplace_pull(self, usual: Households, log_wage: Vector) -> Vector:
        return usual.log_workplace_pull(log_wage) + usual.params.epsilon * jnp.log(self.amenity)
