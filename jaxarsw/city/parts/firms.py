"""Firms make a traded good from labour and floor space, and break even (supplement A.2.4)."""

from ...numerics.arrays import Mask, Vector
from .. import equations
from .part import Labour, Part


class Firms(Part):
    """What firms pay for labour and for floor space."""

    def has_jobs(self) -> Mask:
        """Where anyone can work."""
        return self.has_firms

    def log_wage(self, log_productivity: Vector, log_price: Vector) -> Vector:
        """The wage at which firms break even (24)."""
        return equations.log_zero_profit_wage(log_productivity, log_price, self.params.alpha)

    def traded_pay(self, labour: Labour) -> Vector:
        """The wage bill of the firms that use floor space."""
        return labour.wage * labour.workers

    def commercial_spending(self, traded_pay: Vector) -> Vector:
        """Firms' floor space times the floor price (30)."""
        return equations.commercial_spending(traded_pay, self.params.alpha)

    def wage_gap(self, guessed: Vector, implied: Vector, labour: Labour) -> Vector:
        """How far the log spillover behind the wage must move, given the one that jobs imply."""
        return implied - guessed

    def log_spillover_enjoyed(self, guessed: Vector, implied: Vector) -> Vector:
        """The spillover in reported productivity. The two are equal wherever firms break even."""
        return guessed
