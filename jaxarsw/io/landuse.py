"""The land-use model's inputs: national series, cities and targets."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..defaults import LAST_YEAR
from ..errors import InputError, first_few, notice
from ..landuse.economy import SERIES, Economy, PriceFit
from ..landuse.estimation import COUNTERPARTS
from ..landuse.preparation import largest, relative
from ..landuse.prices import HORIZON
from ..landuse.published import french_cities
from .tables.read import Source
from .tables.tidy import Tidy, read_tidy

COMPARISONS = (
    *("rural_employment_share", "relative_price", "commuting_speed", "paris_commuting_speed"),
    *("spending_rural", "spending_urban", "spending_housing"),
    *("farmland_value_to_income", "housing_land_value_to_income"),
)
FITTED = ("population", "farmland_price")
_SHORTEST_FUTURE = 120  # years, after which the default discounting leaves under 1%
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
    series: Source,
    cities: Source | None = None,
    *,
    until: int = LAST_YEAR,
    fit: Literal["rents", "prices"] | None = None,
) -> LandUseData:
    """Read the land-use model's national series and cities.

    Args:
        series: A file or data frame of year, theta_rural, theta_urban and population, which the
            default parameters expect to begin at 1. It may have series to compare with too.
        cities: A file or data frame of city, population, farmland_price and perhaps year, in any
            units. The default is twenty French cities in 2000.
        until: The last year to fit. Of later years, only the population is used.
        fit: Whether to match the cities' farmland_price with the model's "prices" or its "rents".
            Your own cities cannot be solved without this choice. France's are matched by rent, as
            in the paper's code.

    Returns:
        The economy, the future population and what was observed.

    Raises:
        InputError: If a table cannot be used, with the file, the place and the cause.
    """
    if fit not in (None, "rents", "prices"):
        raise InputError(f"fit is {fit!r}, but must be 'rents' or 'prices'.")
    national = read_series(series)
    national.require_positive("population")
    frame = national.frame
    is_past = frame["year"] <= until
    if not is_past.any():
        raise InputError(
            f"{national.source} has no year until {until}. Give a later {option('until')}."
        )
    for name in SERIES[:2]:
        bad = is_past & ~(np.isfinite(frame[name]) & (frame[name] > 0))
        national.refuse(name, bad, "must be a positive number")
    frame = frame.astype({"year": int}).set_index("year").sort_index()
    past, future = frame.loc[:until], frame.loc[until + 1 :, "population"]
    if len(future):
        notice(f"{national.source}: after {option('until', until)}, only the population is used.")
        future = _long_enough(future, past.index[-1], national.source)
    if cities is None:
        notice("The cities are twenty French ones, with their sizes and prices of the year 2000.")
    towns = read_cities(french_cities() if cities is None else cities)
    names = list(towns.frame["city"].unique())
    wide = {name: by_date(towns, name)[names] for name in FITTED}
    sizes, prices = (_by_year(towns.source, wide, name, past.index) for name in FITTED)
    rural, urban, population = (past[name] for name in SERIES)
    later = future if len(future) else None
    economy = Economy(
        *(past.index, rural, urban, population, sizes, prices, names),
        price_fit=PriceFit(later) if fit == "prices" else None,
        has_prices=fit is None and cities is not None,
    )
    return LandUseData(economy, later, past.drop(columns=list(SERIES)), towns.frame)


def _long_enough(future: pd.Series, last: int, source: str) -> pd.Series:
    """Land is worth its rents until the future ends, so a short one would make it too cheap."""
    before, end = [last, *future.index][-2:]
    if end - last >= _SHORTEST_FUTURE:
        return future
    step = max(end - before, 10)
    more = range(end + step, last + HORIZON + step, step)
    notice(f"{source}: the population is held at that of {end} until {more[-1]}, to value land.")
    return future.reindex(pd.Index([*future.index, *more], name="year"), method="ffill")


def read_series(source: Source) -> Tidy:
    national = read_tidy(source, (), ("year", *SERIES, *COMPARISONS), COMPARISONS)
    national.require_years()
    national.require_unique("year")
    national.require_positive(*COMPARISONS, gaps=True, zero=True)
    return national


def read_cities(source: Source) -> Tidy:
    aliases = {"city": ("name", "region", "id")}
    numbers = ("year", *FITTED, *_OBSERVED)
    cities = read_tidy(source, ["city"], numbers, ("year", *_OBSERVED), aliases)
    cities.require_years()
    cities.require_unique("city", "year")
    cities.require_positive(*FITTED, *COUNTERPARTS, gaps="year" in cities.frame)
    cities.require_positive("wheat_share", gaps=True, zero=True)
    people = cities.frame.groupby(cities.frame.get("year", lambda _: 0))["population"]
    is_total = np.isclose(2 * cities.frame["population"], people.transform("sum"), 1e-4)
    problem = "has the population of all the other cities together. If it is their total, remove it"
    cities.refuse("city", is_total & (people.transform("count") > 4), problem)
    return cities


def by_date(cities: Tidy, column: str) -> pd.DataFrame:
    """Cities in columns, and in rows the dates at which any has a value. No date counts as 0."""
    frame = cities.frame.assign(year=cities.frame.get("year", 0)).astype({"year": int})
    return frame.pivot(index="year", columns="city", values=column).dropna(how="all")


def _by_year(
    source: str, tables: dict[str, pd.DataFrame], column: str, years: pd.Index
) -> np.ndarray:
    """Relative to the largest city that has every date, whatever the order of the rows."""
    wide = tables[column]
    absent = wide.columns[wide.isna().all()]
    if len(absent):
        raise InputError(f"{source} has no {column} for {absent[0]}. Give at least one.")
    is_whole = wide.notna().all()
    if not is_whole.any():
        name = largest(tables["population"])
        raise InputError(
            f"{source} has no {column} for {name} in {wide[name].isna().idxmax()}. Cities are "
            "measured against the largest that has every date, and none has. Fill in that one."
        )
    if not is_whole.all():
        partial = first_few(wide.columns[~is_whole])
        notice(f"{source}: {column} is filled in at some dates for {partial}.")
    return relative(wide, largest(tables["population"].loc[:, is_whole]), years).to_numpy()


def read_targets(source: Source) -> pd.DataFrame:
    optional = ["year", "weight", "standard_error"]
    targets = read_tidy(source, ["moment"], ["year", "value", *optional[1:]], optional)
    targets.require_years(gaps=True)
    targets.require_unique("moment", "year")
    targets.require_positive("weight", "standard_error", zero=True)
    targets.refuse("value", ~np.isfinite(targets.frame["value"]), "must be a number")
    return targets.frame
