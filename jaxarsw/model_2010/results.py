"""What the 2010 model returns.

These print and tabulate as the main model's results do. They are not subclasses of them, so that
nothing written for the main model can take one and apply the wrong equations.
"""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..city.data import City, Located
from ..city.minutes import as_travel_time
from ..city.params import Params
from ..city.results import LEVELS, RATIOS, Counterfactual, Equilibrium
from ..city.tipping import Tipping
from ..numerics.arrays import Matrix, Vector

# No builders and no non-traded good here.
_ABSENT = ("density_of_development", "land_price", "traded_workers")
COLUMNS = (*(name for name in LEVELS if name not in _ABSENT), "effective_workers", "land_services")
# Their methods read only fields that both models have.
_main: Any = Equilibrium
_main_change: Any = Counterfactual


class Equilibrium2010(Located):
    """Every block's outcomes. If `converged` is false, which only a trace allows, all are NaN."""

    floor_price: Vector
    wage: Vector  # of an efficiency unit
    workers: Vector
    effective_workers: Vector  # efficiency units, net of the time lost in commuting
    residents: Vector
    productivity: Vector
    amenity: Vector
    production_fundamentals: Vector
    floor_space: Vector
    commercial_share: Vector
    expected_income: Vector
    wedge: Vector
    population: Array
    utility: Array
    params: Params
    converged: Array
    residual: Array
    steps: Array
    tipping: Tipping | None = eqx.field(default=None, kw_only=True)

    tipped = _main.tipped
    residential_floor_price = _main.residential_floor_price
    commuting_flows = _main.commuting_flows
    fundamentals = _main.fundamentals
    summary = _main.summary
    __repr__ = _main.__repr__
    _repr_html_ = _main._repr_html_
    _headlines = _main._headlines
    _minutes = _main._minutes

    @property
    def residential_fundamentals(self) -> Vector:
        return self.amenity

    @property
    def land_services(self) -> Vector:
        """phi in L = phi K (30)."""
        return self.floor_space / self.area

    def to_frame(self) -> pd.DataFrame:
        """One row for each block, indexed by id."""
        return self._frame((*COLUMNS, "area", "x", "y"))


class Inversion2010(Equilibrium2010):
    """An observed city, with the fundamentals that make it an equilibrium."""

    city: City

    __repr__ = _main.__repr__

    def _minutes(self, travel_time: Any) -> Matrix:
        if travel_time is None:
            return self.city.travel_time
        return as_travel_time(travel_time, self.ids, self.size)


class Counterfactual2010(Equilibrium2010):
    """The equilibrium after a shock, in the units of `baseline`."""

    baseline: Equilibrium2010
    closure: str = eqx.field(static=True)

    ratio = _main_change.ratio
    __repr__ = _main.__repr__
    _headlines = _main_change._headlines

    def to_frame(self) -> pd.DataFrame:
        ratios = {f"{name}_ratio": np.asarray(self.ratio(name)) for name in RATIOS}
        return super().to_frame().assign(**ratios)

    def summary(self) -> dict[str, Any]:
        ratios = {f"{name}_ratio": float(self.ratio(name)) for name in ("population", "utility")}
        return {"closure": self.closure} | ratios | super().summary()
