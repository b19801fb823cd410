"""The land-use model's tables: national series, cities and targets."""

import numpy as np
import pandas as pd

from ..landuse.economy import SERIES
from ..landuse.estimation import COUNTERPARTS
from .tables.read import Source
from .tables.tidy import Tidy, read_tidy

COMPARISONS = (
    *("rural_employment_share", "relative_price", "commuting_speed", "paris_commuting_speed"),
    *("spending_rural", "spending_urban", "spending_housing"),
    *("farmland_value_to_income", "housing_land_value_to_income"),
)
FITTED = ("population", "farmland_price")
_OBSERVED = (*COUNTERPARTS, "wheat_share")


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


def read_targets(source: Source) -> pd.DataFrame:
    optional = ["year", "weight", "standard_error"]
    targets = read_tidy(source, ["moment"], ["year", "value", *optional[1:]], optional)
    targets.require_years(gaps=True)
    targets.require_unique("moment", "year")
    targets.require_positive("weight", "standard_error", zero=True)
    targets.refuse("value", ~np.isfinite(targets.frame["value"]), "must be a number")
    return targets.frame
