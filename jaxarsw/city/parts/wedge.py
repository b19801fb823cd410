"""Land-use regulation: a wedge between the commercial and residential floor prices (A.2.5)."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from ...numerics.arrays import Vector
from .households import Households
from .part import Labour
from .variant import Variant


class Wedge(Variant):
    """Where there are firms, they pay the floor price, and residents that price over `wedge`."""

    wedge: Vector | float = 1.0

    def log_rent(self, usual: Households, log_price: Vector) -> Vector:
        return usual.log_rent(log_price) - jnp.log(self._binding(usual))

    def residential_spending(self, usual: Households, labour: Labour) -> Vector:
        return usual.residential_spending(labour) * self._binding(usual)

    def columns(self, blocks: Mapping[str, Array]) -> dict[str, Vector]:
        return {"wedge": self.wedge * jnp.ones_like(blocks["residents"])}

    def is_valid(self) -> Array:
        return jnp.all(self.wedge > 0)

    def _binding(self, usual: Households) -> Vector:
        return jnp.where(usual.has_firms, self.wedge, 1.0)
