"""What the 2010 model returns."""

from ..city.results import LEVELS, Changed, CityResult, Inverted
from ..numerics.arrays import Vector

# No builders and no non-traded good here.
_ABSENT = ("density_of_development", "land_price", "traded_workers")
COLUMNS = (*(name for name in LEVELS if name not in _ABSENT), "effective_workers", "land_services")


class Equilibrium2010(CityResult):
    """Every block's outcomes in the 2010 model. `CityResult` describes those of both city models.

    Attributes:
        wage: The wage of an efficiency unit of labour.
        effective_workers: Efficiency units of labour, net of the time lost in commuting.
    """

    effective_workers: Vector

    def _columns(self) -> tuple[str, ...]:
        return COLUMNS

    @property
    def residential_fundamentals(self) -> Vector:
        """The same as `amenity`, since this model has no residential spillovers."""
        return self.amenity

    @property
    def land_services(self) -> Vector:
        """phi in L = phi K (30): floor space for each unit of land."""
        return self.floor_space / self.area


class Inversion2010(Inverted, Equilibrium2010):
    """An observed city, with the fundamentals that make it an equilibrium.

    Attributes:
        city: The observed city.
    """


class Counterfactual2010(Changed, Equilibrium2010):
    """The equilibrium after a shock, in the units of `baseline`.

    Attributes:
        baseline: The equilibrium before the shock.
        closure: "closed" if the population was held, and "open" if utility was.
    """

    baseline: Equilibrium2010
