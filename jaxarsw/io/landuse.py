"""The land-use model's inputs: national series, cities and targets."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..errors import InputError, first_few, notice
from ..landuse.economy import SERIES, Economy
from ..landuse.published import french_cities
from ..landuse.regressions import COUNTERPARTS
from .tables.read import Source
from .tables.tidy import Tidy, read_tidy

LAST_YEAR = 2020
COMPARISONS = (
    *("rural_employment_share", "relative_price", "paris_commuting_speed"),
    *("spending_rural", "spending_urban", "spending_housing"),
    *("farmland_value_to_income", "housing_land_value_to_income"),
)
_FITTED = ("population", "farmland_price")
_OBSERVED = (*COUNTERPARTS, "wheat_share")


class LandUseData(NamedTuple):
    """The result of `read_land_use`.

    Attributes:
        economy: The input of `landuse.solve`.
        future_population: The population after the last fitted year, for `landuse.land_values`, or
            None if the table ends there.
        observed: The national series to compare with the model, by year.
        cities: The table of cities as it was read, for `landuse.cross_section`.
    """

    economy: Economy
    future_population: pd.Series | None
    observed: pd.DataFrame
    cities: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.economy!r}\nObserved series: {first_few(self.observed) or 'none'}"


def read_land_use(
    series: Source, cities: Source | None = None, *, until: int = LAST_YEAR
) -> LandUseData:
    """Read the land-use model's national series and cities.

    Args:
        series: A file or data frame of year, theta_rural, theta_urban and population, which the
            default parameters expect to begin at 1. It may have series to compare with too.
        cities: A file or data frame of city, population, farmland_price and perhaps year, in any
            units. The default is twenty French cities in 2000.
        until: The last year to fit. Of later years, only the population is used.

    Returns:
        The economy, the future population and what was observed.

    Raises:
        InputError: If a table cannot be used, with the file, the place and the cause.
    """
    national = read_tidy(series, (), ("year", *SERIES, *COMPARISONS), COMPARISONS)
    national.require_years()
    national.require_unique("year")
    national.require_positive("population")
    national.require_positive(*COMPARISONS, gaps=True, zero=True)
    frame = national.frame
    if not (is_past := frame["year"] <= until).any():
        raise InputError(
            f"{national.source} has no year until {until}. Give a later {option('until')}."
        )
    for name in SERIES[:2]:
        bad = is_past & ~(np.isfinite(frame[name]) & (frame[name] > 0))
        national.refuse(name, bad, "must be a positive number")
    frame = frame.astype({"year": int}).set_index("year").sort_index()
    past, future = frame.loc[:until], frame.loc[until + 1 :, "population"]
    for name in SERIES:
        if not 0.2 <= (first := past[name].iloc[0]) <= 5:
            notice(
                f"{national.source}: {name} begins at {first:g}. The default parameters suit "
                "series that begin at 1, so divide it by its first value unless this is meant."
            )
    if len(future):
        notice(f"{national.source}: only the population is used after {until}.")
    if cities is None:
        notice("The cities are twenty French ones, with their sizes and prices of the year 2000.")
    towns = _read_cities(french_cities() if cities is None else cities)
    names = list(towns.frame["city"].unique())
    sizes, prices = (_by_year(towns, name, names, past.index) for name in _FITTED)
    rural, urban, population = (past[name] for name in SERIES)
    economy = Economy(past.index, rural, urban, population, sizes, prices, names)
    observed = past.drop(columns=list(SERIES))
    return LandUseData(economy, future if len(future) else None, observed, towns.frame)


def _read_cities(source: Source) -> Tidy:
    aliases = {"city": ("name", "region", "id"), "farmland_price": ("farmland_rent",)}
    numbers = ("year", *_FITTED, *_OBSERVED)
    cities = read_tidy(source, ["city"], numbers, ("year", *_OBSERVED), aliases)
    cities.require_years()
    cities.require_unique("city", "year")
    cities.require_positive(*_FITTED, *COUNTERPARTS, gaps="year" in cities.frame)
    cities.require_positive("wheat_share", gaps=True, zero=True)
    return cities


def _by_year(cities: Tidy, column: str, names: list[str], years: pd.Index) -> np.ndarray:
    """Relative to the first city: linear between dates, and constant beyond them (B.2.2.2)."""
    frame = cities.frame.assign(year=cities.frame.get("year", 0))
    wide = frame.pivot(index="year", columns="city", values=column)[names].dropna(how="all")
    if len(absent := wide.columns[wide.isna().all()]):
        raise InputError(f"{cities.source} has no {column} for {absent[0]}. Give at least one.")
    if len(gaps := wide.index[wide[names[0]].isna()]):
        raise InputError(
            f"{cities.source} has no {column} for {names[0]} in {gaps[0]:.0f}. The others are "
            "measured against the first city, so put one first that has every date."
        )
    if len(partial := wide.columns[wide.isna().any()]):
        notice(f"{cities.source}: {column} is filled in at some dates for {first_few(partial)}.")
    known = ((wide[name] / wide[names[0]]).dropna() for name in names)
    return np.column_stack([np.interp(years, ratio.index, ratio) for ratio in known])


def read_targets(source: Source) -> pd.DataFrame:
    optional = ["year", "weight", "standard_error"]
    targets = read_tidy(source, ["moment"], ["year", "value", *optional[1:]], optional)
    targets.require_years(gaps=True)
    targets.require_unique("moment", "year")
    targets.require_positive("weight", "standard_error", zero=True)
    targets.refuse("value", ~np.isfinite(targets.frame["value"]), "must be a number")
    return targets.frame
