"""Elastic floor supply: builders add floor space where its price rises."""

from ...numerics.arrays import Vector
from .floor_space import FloorSpace
from .variant import Variant


class ElasticSupply(Variant):
    """Floor space is L (Q / Q_base) to the power `elasticity`."""

    elasticity: Vector

    def log_supply(self, usual: FloorSpace, log_stock: Vector, log_price_change: Vector) -> Vector:
        return usual.log_supply(log_stock, log_price_change) + self.elasticity * log_price_change
