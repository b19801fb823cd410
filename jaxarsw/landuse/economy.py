"""What the land-use model takes as given, date by date."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..display import counted
from ..errors import InputError
from ..numerics.arrays import as_numbers
from ..numerics.labels import Numbers, as_names, names_of, require
from .params import Params

MAX_REGIONS, MAX_PERIODS = 500, 1_000
SERIES = ("theta_rural", "theta_urban", "population")
CITIES = ("city_population", "farmland_rent")


def _years(years: Iterable[int]) -> tuple[int, ...]:
    given = as_numbers(list(years))
    if given.ndim != 1 or not len(given) or np.any(given % 1 != 0) or np.any(np.diff(given) <= 0):
        raise InputError("years must be one or more whole numbers, in rising order.")
    return tuple(int(year) for year in given)


class Economy(eqx.Module):
    """What the land-use model takes as given: regions of area 1, each with one city.

    Productivities have a row for each year and a column for each region. With `city_population` and
    `farmland_rent` they are national series instead, and each region's are fitted. The default
    parameters suit series that begin at 1.

    Attributes:
        years: The dates, as whole numbers in rising order.
        theta_rural: Productivity in farming.
        theta_urban: Productivity in cities.
        population: The mean population of a region, by year.
        city_population: The population of each region's city, or a row of them for each year. The
            unit is free, since only the ratios between regions matter.
        farmland_rent: The rent of farmland in each region, in the same form and in any unit.
        names: The names of the regions. By default they are numbered from 1.
        net_of_agglomeration: Whether `theta_urban` leaves out the gain from growth in all cities
            together (B.43).

    Raises:
        InputError: If a value is not positive, a shape does not fit, or there are more than 500
            regions or 1,000 years.

    Examples:
        >>> from jaxarsw import landuse
        >>> landuse.Economy([1900, 1950], [1.0, 2.0], [1.0, 3.0], [1.0, 1.2])
        Economy of 1 region in 2 years from 1900 to 1950, with productivities given
    """

    years: Sequence[int] = eqx.field(static=True, converter=_years)
    theta_rural: Numbers = eqx.field(converter=as_numbers)
    theta_urban: Numbers = eqx.field(converter=as_numbers)
    population: Numbers = eqx.field(converter=as_numbers)
    city_population: Numbers | None = eqx.field(default=None, converter=as_numbers)
    farmland_rent: Numbers | None = eqx.field(default=None, converter=as_numbers)
    names: Sequence[str] | None = eqx.field(static=True, default=None, converter=as_names)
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
        """Whether regional productivities are fitted to cities' sizes and farmland rents."""
        return self.city_population is not None

    @property
    def size(self) -> int:
        """The number of regions."""
        if self.city_population is not None:
            return (1, *np.shape(self.city_population))[-1]
        wide = [np.shape(x)[-1] for x in (self.theta_rural, self.theta_urban) if np.ndim(x) > 1]
        return wide[0] if wide else len(self.names or "1")

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the regions, or their numbers if they have none."""
        return names_of(self.names or None, self.size, "regions")

    def replace(self, **changes: Any) -> "Economy":
        """A checked copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The new economy.

        Raises:
            InputError: If a new value cannot be used.
        """
        return dataclasses.replace(self, **changes)

    def until(self, year: int) -> "Economy":
        """The same economy without the later years.

        Args:
            year: The last year to keep.

        Returns:
            The shorter economy.

        Raises:
            InputError: If the economy begins after that year.
        """
        count = sum(each <= year for each in self.years)
        if not count:
            raise InputError(f"The economy begins in {self.years[0]}, which is after {year}.")
        dated = [*SERIES, *(name for name in CITIES if np.ndim(getattr(self, name)) == 2)]
        return self.replace(**{name: getattr(self, name)[:count] for name in ("years", *dated)})


def illustration(regions: int = 4, variant: bool = False) -> tuple[Economy, Params]:
    """The appendix's artificial economy (B.2.1), by decade from 1840 to 2020.

    Args:
        regions: 1, or 4 for regions with poor farms, rich farms, a poor city and a rich city.
        variant: Whether demand for the urban good drives structural change, as in Figure B.3.

    Returns:
        The economy and its parameters, which are the arguments of `solve`.

    Raises:
        InputError: If `regions` is neither 1 nor 4.
    """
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
    economy = Economy(range(1840, 2021, 10), rural, urban, np.ones(19), names=[*shifters])
    needs = {"c": 0.6, "s": 0.9} if variant else {"c": 0.7, "s": 0.0}
    common = Params(sigma=1, nu=0.025, gamma=0.3, a=3, xi_w=0.8, xi_l=0.8, eps_0=4, eps_r=4)
    return economy, common.replace(**needs)
