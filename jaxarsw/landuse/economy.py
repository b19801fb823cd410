"""What the land-use model takes as given, date by date."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, get_args

import equinox as eqx
import numpy as np
import pandas as pd

from ..display import counted
from ..errors import InputError
from ..inputs.labels import Numbers, as_names, in_named_order, names_of, positions, require
from ..inputs.records import Replaceable
from ..numerics.arrays import Scalar, as_numbers, is_number, is_traced

Discounting = Literal["paper", "compound"]

MAX_REGIONS, MAX_PERIODS = 500, 1_000
SERIES = ("theta_rural", "theta_urban", "population")
CITIES = ("city_population", "farmland_rent")


def _years(years: Iterable[int]) -> tuple[int, ...]:
    given = as_numbers(list(years))
    if given.ndim != 1 or not len(given) or np.any(given % 1 != 0) or np.any(np.diff(given) <= 0):
        raise InputError("years must be one or more whole numbers, in rising order.")
    return tuple(int(year) for year in given)


def _by_year(population: Mapping[int, float] | pd.Series | None) -> dict[int, Numbers] | None:
    if population is None:
        return None
    try:
        pairs = sorted(dict(population).items(), key=lambda pair: pair[0])
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError("The future population must map one or more later years to numbers.")
    years = _years(year for year, _ in pairs)
    return {year: as_numbers(pair[1]) for year, pair in zip(years, pairs, strict=True)}


def _cities(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


class PriceFit(eqx.Module):
    """Asks for a fit to farmland prices (B.25 to B.27), and says which future they discount.

    Attributes:
        population: A region's mean population in each later year, as in `land_values`.
        growth: The rate at which the growth of productivity settles, per decade.
        discounting: "paper" or "compound", as in `land_values`.
        by_rent: The regions whose rents are matched instead, relative to the geometric mean of the
            others. A large city's later growth can make its farmland too dear at any rent.

    Raises:
        InputError: If `population` is not by year, or `growth` or `discounting` cannot be used.
    """

    population: Mapping[int, float] | pd.Series | None = eqx.field(default=None, converter=_by_year)
    growth: Scalar = 0.01
    discounting: Discounting = eqx.field(static=True, default="paper")
    by_rent: Sequence[str] = eqx.field(static=True, default=(), converter=_cities)

    def __check_init__(self) -> None:
        if self.discounting not in get_args(Discounting):
            raise InputError(
                f"discounting is {self.discounting!r}, but must be 'paper' or 'compound'."
            )
        if not is_traced(self.growth) and not (is_number(self.growth) and self.growth > -1):
            raise InputError(f"growth is {self.growth}, but must be a number above -1, as 0.01 is.")
        for year, people in ({} if self.population is None else self.population).items():
            require(people, f"The population of {year}", (), "positive")


class Economy(Replaceable, eqx.Module):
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
        price_fit: With a `PriceFit`, `farmland_rent` holds prices, and the model's prices are
            fitted to them.
        mean_radius: The cities' radius in km in the last year, weighted by population. It only
            scales `density_decay`. France's cities have 21.447 by default. Any others have no such
            moment without it.
        base_year: The year from which `density_change` is counted. The default is the paper's 1870
            if the years span it, and otherwise the first.
        has_prices: Whether `farmland_rent` is known to hold prices. The economy is then solved only
            with a `price_fit`.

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
    price_fit: PriceFit | None = None
    mean_radius: Scalar | None = None
    base_year: int | None = eqx.field(static=True, default=None)
    has_prices: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        self.years, self.names = _years(self.years), as_names(self.names)
        for name in (*SERIES, *CITIES):
            value = getattr(self, name)
            is_by_year = name in SERIES and isinstance(value, pd.Series)
            axes = [self.years] if is_by_year else [self.years, self.names]
            setattr(self, name, in_named_order(value, name, axes))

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
        radius, base, years = self.mean_radius, self.base_year, self.years
        if radius is not None and not is_traced(radius) and not (is_number(radius) and radius > 0):
            raise InputError(f"The mean radius is {radius}, but must be a positive number of km.")
        if base is not None and not (is_number(base) and years[0] <= base <= years[-1]):
            raise InputError(f"The base year is {base}, but must be {years[0]} to {years[-1]}.")
        if self.price_fit is not None:
            self._check_price_fit(self.price_fit)

    def __repr__(self) -> str:
        years = f"{counted(len(self.years), 'year')} from {self.years[0]} to {self.years[-1]}"
        source = "fitted to its cities" if self.is_fitted else "given"
        if self.price_fit is not None:
            source += " and farmland prices"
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

    def _check_price_fit(self, fit: PriceFit) -> None:
        if not isinstance(fit, PriceFit):
            raise InputError(f"price_fit must be a landuse.PriceFit, not a {type(fit).__name__}.")
        if not self.is_fitted:
            raise InputError("A price_fit needs city_population, and the prices in farmland_rent.")
        positions(fit.by_rent, self.regions, "To match by rent, there is no city")
        if len(set(fit.by_rent)) == self.size:
            raise InputError("Every city is matched by rent, so no price is left. Fit to rents.")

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
        return self.replace(years=self.years[:count], **rows_of(self, slice(count)))


def rows_of(economy: Economy, rows: slice | np.ndarray) -> dict[str, Numbers]:
    """These rows of every field that has a value for each year."""
    dated = [*SERIES, *(name for name in CITIES if np.ndim(getattr(economy, name)) == 2)]
    return {name: getattr(economy, name)[rows] for name in dated}
