"""Non-traded goods, made from labour alone at the workplace or at home (supplement A.8).

Their shares of spending are parameters, so these variants have no data of their own.
"""

import jax.numpy as jnp

from ...numerics.arrays import Mask, Scalar, Vector, safe_log
from .. import equations
from .firms import Firms
from .households import Households
from .part import Labour, Part
from .variant import Variant


class NonTradedAtWork(Variant):
    """Workers spend a share of their wage on a good that their colleagues make."""

    def log_workplace_pull(self, usual: Households, log_wage: Vector) -> Vector:
        return usual.log_workplace_pull(equations.share_taken_home(usual.params) * log_wage)

    def traded_pay(self, usual: Firms, labour: Labour) -> Vector:
        return equations.share_taken_home(usual.params) * usual.traded_pay(labour)


class NonTradedAtHome(Variant):
    """Residents spend a share of their income on a good that is made in their block."""

    def has_jobs(self, usual: Firms) -> Mask:
        return usual.has_jobs() | (usual.has_homes & (self._share(usual) > 0))

    def log_home_prices(self, usual: Households, log_rent: Vector, log_wage: Vector) -> Vector:
        return usual.log_home_prices(log_rent, log_wage) + self._share(usual) * log_wage

    def traded_pay(self, usual: Firms, labour: Labour) -> Vector:
        return jnp.maximum(usual.traded_pay(labour) - self._local_pay(usual, labour), 0)

    def wage_gap(self, usual: Firms, guessed: Vector, implied: Vector, labour: Labour) -> Vector:
        """Where residents would hire every worker, they bid the wage up and traded firms leave."""
        params, gap = usual.params, usual.wage_gap(guessed, implied, labour)
        pay, local = equations.wage_bills(*labour, params)
        bid = params.alpha / (1 + params.epsilon) * (safe_log(local) - safe_log(pay))
        return jnp.where((local > 0) & ((bid > gap) | ~usual.has_firms), bid, gap)

    def log_spillover_enjoyed(self, usual: Firms, guessed: Vector, implied: Vector) -> Vector:
        return implied

    def _local_pay(self, usual: Part, labour: Labour) -> Vector:
        return equations.wage_bills(*labour, usual.params)[1]

    def _share(self, usual: Part) -> Scalar:
        return 0.0 if usual.params.nontraded_home is None else usual.params.nontraded_home
