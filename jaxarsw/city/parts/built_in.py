"""The variants that come with the package, and which of them a city's data call for."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array

from ...numerics.arrays import Mask, Scalar, Vector, masked_mean, safe_log, times
from .. import equations
from .core import Behaviour, Columns, Labour
from .variant import Variant, changed_by

if TYPE_CHECKING:
    from ..data import Located
    from ..shock import Shock


class Wedge(Variant):
    """Land-use regulation (A.2.5): where there are firms, residents pay the price over `wedge`."""

    wedge: Vector | float = 1.0

    def log_rent(self, usual: Behaviour, log_price: Vector) -> Vector:
        return usual.log_rent(log_price) - jnp.log(self._binding(usual))

    def residential_spending(self, usual: Behaviour, labour: Labour) -> Vector:
        return usual.residential_spending(labour) * self._binding(usual)

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        return {"wedge": self.wedge * jnp.ones_like(blocks["residents"])}

    def is_valid(self) -> Array:
        return jnp.all(self.wedge > 0)

    def _binding(self, usual: Behaviour) -> Vector:
        return jnp.where(usual.has_firms, self.wedge, 1.0)


class WorkplaceAmenity(Variant):
    """Working in a block multiplies utility by `amenity`, which observed wages reveal."""

    amenity: Vector

    def log_workplace_pull(self, usual: Behaviour, log_wage: Vector) -> Vector:
        return usual.log_workplace_pull(log_wage) + usual.params.epsilon * jnp.log(self.amenity)

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        return {"workplace_amenity": self.amenity}

    @classmethod
    def inverse(
        cls, usual: Behaviour, log_omega: Vector, log_wage: Vector
    ) -> tuple["WorkplaceAmenity", Array]:
        """The pull that wages leave, and the log of the factor that puts omega in their unit."""
        rest = log_omega - usual.log_workplace_pull(log_wage)
        mean = masked_mean(rest, usual.has_firms)
        log_amenity = jnp.where(usual.has_firms, rest - mean, 0.0) / usual.params.epsilon
        return cls(jnp.exp(log_amenity)), -mean


class NonTradedAtWork(Variant):
    """Workers spend a share of their wage on a good that their colleagues make (A.8)."""

    def log_workplace_pull(self, usual: Behaviour, log_wage: Vector) -> Vector:
        return usual.log_workplace_pull(equations.share_taken_home(usual.params) * log_wage)

    def traded_pay(self, usual: Behaviour, labour: Labour) -> Vector:
        return equations.share_taken_home(usual.params) * usual.traded_pay(labour)


class NonTradedAtHome(Variant):
    """Residents spend a share of their income on a good that is made in their block (A.8)."""

    share: Scalar

    def has_jobs(self, usual: Behaviour) -> Mask:
        return usual.has_jobs() | (usual.has_homes & (self.share > 0))

    def log_home_prices(self, usual: Behaviour, log_rent: Vector, log_wage: Vector) -> Vector:
        return usual.log_home_prices(log_rent, log_wage) + self.share * log_wage

    def traded_pay(self, usual: Behaviour, labour: Labour) -> Vector:
        _, local = equations.wage_bills(*labour, usual.params)
        return jnp.maximum(usual.traded_pay(labour) - local, 0)

    def wage_gap(
        self, usual: Behaviour, guessed: Vector, implied: Vector, labour: Labour
    ) -> Vector:
        """Where residents would hire every worker, they bid the wage up and traded firms leave."""
        params, gap = usual.params, usual.wage_gap(guessed, implied, labour)
        pay, local = equations.wage_bills(*labour, params)
        bid = params.alpha / (1 + params.epsilon) * (safe_log(local) - safe_log(pay))
        return jnp.where((local > 0) & ((bid > gap) | ~usual.has_firms), bid, gap)

    def log_spillover_enjoyed(self, usual: Behaviour, guessed: Vector, implied: Vector) -> Vector:
        return implied


# Optional columns of a city. Each is a positive factor, 1 where it is not given, and a shock
# multiplies it. Cities, shocks and results have a field of that name, and readers follow this list.
FACTOR_COLUMNS = {"wedge": Wedge}
# The variants whose data are a field of results, under these names.
FIELDS = {**FACTOR_COLUMNS, "workplace_amenity": WorkplaceAmenity}


def built_in_variants(blocks: "Located", shock: "Shock | None" = None) -> tuple[Variant, ...]:
    """Those that the data of a city, its fundamentals or a result call for."""
    data = {name: getattr(blocks, name, None) for name in FIELDS}
    if shock is not None:
        data |= {name: times(data[name], getattr(shock, name)) for name in FACTOR_COLUMNS}
    return tuple(FIELDS[name](column) for name, column in data.items() if column is not None)


def with_variants(model: Behaviour, variants: Iterable[Variant] = ()) -> Behaviour:
    """The equations with these variants, after those that the parameters call for."""
    nontraded: list[Variant] = []
    if model.params.nontraded_work is not None:
        nontraded.append(NonTradedAtWork())
    if model.params.nontraded_home is not None:
        nontraded.append(NonTradedAtHome(model.params.nontraded_home))
    return changed_by(model, (*nontraded, *variants))
