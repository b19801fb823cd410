"""What the land-use model takes as given, date by date."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

from ..display import counted
from ..errors import InputError
from ..numerics.arrays import as_numbers
from ..numerics.labels import as_names, names_of, require
from .params import Params

MAX_REGIONS, MAX_PERIODS = 500, 1_000
SERIES = ("theta_rural", "theta_urban", "population")
CITIES = ("city_population", "farmland_rent")


def _years(years: Iterable[Any]) -> tuple[int, ...]:
    given = as_numbers(list(years))
    if given.ndim != 1 or not len(given) or np.any(given % 1 != 0) or np.any(np.diff(given) <= 0):
        raise InputError("years must be one or more whole numbers, in rising order.")
    return tuple(int(year) for year in given)


class Economy(eqx.Module):
    """Regions of area 1, each with one city. `population` is the mean over regions.

    Productivities have a row for each year and a column for each region. With `city_population`
    and `farmland_rent` they are national series instead, and each region's are fitted. Those two
    have one value for each region, or a row for each year, and matter only between regions.
    """

    years: Any = eqx.field(static=True, converter=_years)
    theta_rural: Any = eqx.field(converter=as_numbers)
    theta_urban: Any = eqx.field(converter=as_numbers)
    population: Any = eqx.field(converter=as_numbers)
    city_population: Any = eqx.field(default=None, converter=as_numbers)
    farmland_rent: Any = eqx.field(default=None, converter=as_numbers)
    names: Any = eqx.field(static=True, default=None, converter=as_names)
    # Whether theta_urban leaves out the gain from growth in all cities together (B.43).
    net_of_agglomeration: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if (self.city_population is None) != (self.farmland_rent is None):
            raise InputError("Give both city_population and farmland_rent, or neither.")
        periods, size = len(self.years), self.size
        if not 1 <= size <= MAX_REGIONS or periods > MAX_PERIODS:
            raise InputError(
                f"There are {size:,} regions and {periods:,} years, but the model takes 1 to "
                f"{MAX_REGIONS} regions and up to {MAX_PERIODS:,} years. Use a sample."
            )
        names_of(self.names or None, size, "regions")
        for name in (*SERIES, *(CITIES if self.is_fitted else ())):
            shapes: list[tuple[int, ...]] = [(size,) if name in CITIES else (periods,)]
            if name in CITIES or (name != "population" and not self.is_fitted):
                shapes.append((periods, size))
            self._check(name, shapes)

    def __repr__(self) -> str:
        years = f"{counted(len(self.years), 'year')} from {self.years[0]} to {self.years[-1]}"
        source = "fitted to its cities" if self.is_fitted else "given"
        return f"Economy of {counted(self.size, 'region')} in {years}, with productivities {source}"

    def _check(self, name: str, shapes: list[tuple[int, ...]]) -> None:
        values = getattr(self, name)
        if np.shape(values) not in shapes:
            raise InputError(
                f"{name} has the shape {np.shape(values)}, but with {len(self.years):,} years and "
                f"{self.size:,} regions it must have {' or '.join(map(str, shapes))}."
            )
        axes = (tuple(map(str, self.years)), self.regions)[name in CITIES and values.ndim == 1 :]
        require(values, name, axes[: values.ndim], "positive")

    @property
    def is_fitted(self) -> bool:
        return self.city_population is not None

    @property
    def size(self) -> int:
        """The number of regions."""
        if self.is_fitted:
            return (1, *np.shape(self.city_population))[-1]
        wide = [np.shape(x)[-1] for x in (self.theta_rural, self.theta_urban) if np.ndim(x) > 1]
        return wide[0] if wide else len(self.names or "1")

    @property
    def regions(self) -> tuple[str, ...]:
        return self.names or names_of(None, self.size, "regions")

    def replace(self, **changes: Any) -> "Economy":
        return dataclasses.replace(self, **changes)

    def until(self, year: int) -> "Economy":
        """The same economy without the later years."""
        count = sum(each <= year for each in self.years)
        if not count:
            raise InputError(f"The economy begins in {self.years[0]}, which is after {year}.")
        dated = [*SERIES, *(name for name in CITIES if np.ndim(getattr(self, name)) == 2)]
        return self.replace(**{name: getattr(self, name)[:count] for name in ("years", *dated)})


def illustration(regions: int = 4, variant: bool = False) -> tuple[Economy, Params]:
    """The appendix's artificial economy (B.2.1). In the variant, urban demand drives the change."""
    if regions not in (1, 4):
        raise InputError(f"The illustration has 1 or 4 regions, not {regions}.")
    shifters = {
        "Poor farms": (0.95, 1.0),
        "Rich farms": (1.05, 1.0),
        "Poor city": (1.0, 0.95),
        "Rich city": (1.0, 1.05),
    }
    shifters = shifters if regions == 4 else {"Region": (1.0, 1.0)}
    # The text says 1.2% a year, but the figures use a factor of 1.2 a decade.
    rural, urban = (np.outer(1.2 ** np.arange(19), x) for x in zip(*shifters.values(), strict=True))
    economy = Economy(range(1840, 2021, 10), rural, urban, np.ones(19), names=shifters)
    needs = {"c": 0.6, "s": 0.9} if variant else {"c": 0.7, "s": 0.0}
    common = Params(sigma=1, nu=0.025, gamma=0.3, a=3, xi_w=0.8, xi_l=0.8, eps_0=4, eps_r=4)
    return economy, common.replace(**needs)
