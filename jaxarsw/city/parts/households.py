"""Households choose a home and a workplace, and rent floor space (supplement A.2.1)."""

from ...numerics.arrays import Vector
from .. import equations
from .part import Labour, Part


class Households(Part):
    """What draws people to a workplace and to a home, and what they spend on floor space."""

    def log_workplace_pull(self, log_wage: Vector) -> Vector:
        """Log omega, the wage to the power epsilon (14)."""
        return self.params.epsilon * log_wage

    def log_rent(self, log_price: Vector) -> Vector:
        """What residents pay for a unit of floor space (26)."""
        return log_price

    def log_home_prices(self, log_rent: Vector, log_wage: Vector) -> Vector:
        """The part of the cost of living that depends on the home (5)."""
        return equations.log_cost_of_living(log_rent, self.params.beta)

    def log_home_appeal(self, log_amenity: Vector, log_prices: Vector) -> Vector:
        """Log s, a block's pull on residents before its access to jobs is counted (14)."""
        return equations.log_home_appeal(log_amenity, log_prices, self.params.epsilon)

    def residential_spending(self, labour: Labour) -> Vector:
        """Residents' floor space times the floor price (29)."""
        return equations.residential_spending(labour.income * labour.residents, self.params.beta)
