"""Floor space is fixed, and its price clears the market in each block (supplement A.2.5)."""

from ...numerics.arrays import Vector
from .part import Part


class FloorSpace(Part):
    """How much floor space there is."""

    def log_supply(self, log_stock: Vector, log_price_change: Vector) -> Vector:
        """Floor space, from the stock at the baseline's price and the change in that price."""
        return log_stock
