"""The land-use model's inputs, from tables at its dates or from raw annual series."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..defaults import LAST_YEAR
from ..display import counted
from ..errors import InputError, first_few, notice
from ..inputs.limits import whole_number
from ..io.landuse import FITTED, by_date, read_cities, read_series
from ..io.tables.read import Source
from ..io.tables.tidy import Tidy
from ..landuse import preparation
from ..landuse.economy import MAX_PERIODS, MAX_REGIONS, SERIES, Economy, PriceFit
from ..landuse.estimation import require_french
from ..landuse.prices import HORIZON
from ..landuse.published import french_cities, french_targets, rural_share_weight
from ..numerics.arrays import is_number
from ..result import Figure, on_demand

_MAX_RATE = 0.1  # a year. More is a percentage, or overflows in three centuries.
_JUMP = 3  # from one year to the next, as when a unit or an index's base changes
_SHORTEST_FUTURE = 120  # years, after which the default discounting leaves under 1%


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
        name = preparation.largest(tables["population"])
        raise InputError(
            f"{source} has no {column} for {name} in {wide[name].isna().idxmax()}. Cities are "
            "measured against the largest that has every date, and none has. Fill in that one."
        )
    if not is_whole.all():
        partial = first_few(wide.columns[~is_whole])
        notice(f"{source}: {column} is filled in at some dates for {partial}.")
    reference = preparation.largest(tables["population"].loc[:, is_whole])
    return preparation.relative(wide, reference, years).to_numpy()


def default_targets(data: LandUseData) -> pd.DataFrame:
    """Table B.4 within the years at hand, with the user's rural shares if there are any."""
    require_french(data.economy)
    name, years = "rural_employment_share", data.economy.years
    targets = french_targets()
    targets = targets[targets["year"].between(years[0], years[-1])]
    shares = data.observed.reindex(columns=[name])[name].dropna()
    if shares.empty:
        notice("The targets are those of France. Give others with --targets.")
        return targets
    notice(
        f"The targets are the file's {name}, which counts a hundred times as much before 1900, and "
        "France's housing shares and urban area, as in Table B.4. Give yours with --targets."
    )
    own = pd.DataFrame({"moment": name, "year": shares.index, "value": shares.to_numpy()})
    own["weight"] = own["year"].map(rural_share_weight)
    return pd.concat([targets[targets["moment"] != name], own])


class Prepared(NamedTuple):
    """The result of `prepare_land_use`. Its first three fields are arguments of `read_land_use`.

    Attributes:
        series: The national series at the model's dates, with 330 years of future.
        cities: The selected cities, the largest first, or None if none were given.
        until: The last year to fit, which is the date nearest to the end of the productivities.
        raw_series: The national series as they were read.
        raw_cities: All the cities as they were read, or None.
    """

    series: pd.DataFrame
    cities: pd.DataFrame | None
    until: int
    raw_series: pd.DataFrame
    raw_cities: pd.DataFrame | None

    def plot(self) -> Figure:
        """A matplotlib figure of the raw against the prepared series."""
        return on_demand("report.landuse", "prepared")(self)

    def __repr__(self) -> str:
        years = self.series["year"]
        text = f"{counted((years <= self.until).sum(), 'date')} from {years[0]} to {self.until}"
        text += f", and a future until {years.iloc[-1]}"
        if self.cities is None or self.raw_cities is None:
            return text
        names, total = self.cities["city"].unique(), self.raw_cities["city"].nunique()
        return f"{text}\n{len(names):,} of {counted(total, 'city', 'cities')}: {first_few(names)}"


def prepare_land_use(
    series: Source,
    cities: Source | None = None,
    *,
    start: int | None = None,
    step: int = 10,
    window: int = 15,
    trend_from: int | None = None,
    productivity_growth: float = 0.01,
    population_growth: float | None = None,
    price_window: int = 5,
    regions: int = 20,
    seed: int = 0,
    as_listed: bool = False,
) -> Prepared:
    """Interpolate, smooth and extend raw series (B.2.2), and draw a sample of cities (B.2.3.2).

    Args:
        series: A file or data frame of year, theta_rural, theta_urban and population, in any units
            and with gaps. The population may include forecasts.
        cities: A file or data frame of city, population, farmland_price and perhaps year.
        start: The first date, by default the first year by which all three series have begun.
        step: The years between the model's dates.
        window: The odd number of years in the Hann window that smooths productivity. 1 is none.
        trend_from: The year after which both productivities grow at `productivity_growth`. By
            default it is the last that both reach.
        productivity_growth: The annual growth of productivity from then on.
        population_growth: The annual growth of population after its last value. The default is its
            mean since `start`.
        price_window: The odd number of dates in the Hann window that smooths farmland prices.
        regions: The number of cities to select.
        seed: The seed of that draw.
        as_listed: Accept a series that triples, or falls as far, from one year to the next.

    Returns:
        The prepared tables, and the raw ones.

    Raises:
        InputError: If a table or an argument cannot be used, with the place and the cause.

    Examples:
        >>> import jaxarsw as arsw
        >>> import numpy as np
        >>> import pandas as pd
        >>> t = np.arange(71)
        >>> raw = pd.DataFrame(
        ...     {"year": 1951 + t, "theta_rural": 200 * 1.03**t, "theta_urban": 900 * 1.02**t}
        ... )
        >>> raw["population"] = np.where(t % 10 == 0, 8e6 * 1.01**t, np.nan)
        >>> ranks = np.arange(1, 41)
        >>> cities = pd.DataFrame(
        ...     {"city": ranks, "population": 1e6 / ranks, "farmland_price": 50 + ranks % 7}
        ... )
        >>> ready = arsw.prepare_land_use(raw, cities, step=5, regions=10, population_growth=0.0)
        >>> data = arsw.read_land_use(ready.series, ready.cities, until=ready.until, fit="rents")
        >>> economy = data.economy.replace(mean_radius=8.0)
    """
    step, seed = whole_number("step", step, 1, 100), whole_number("seed", seed, 0)
    regions = whole_number("regions", regions, 1, MAX_REGIONS)
    window, price_window = _odd("window", window), _odd("price_window", price_window)
    rates = {"productivity_growth": productivity_growth, "population_growth": population_growth}
    for name, rate in rates.items():
        if rate is not None and not (is_number(rate) and abs(rate) <= _MAX_RATE):
            raise InputError(f"{option(name)} is {rate}, but must be from -0.1 to 0.1: 1% is 0.01.")

    source, raw = _read_raw(read_series(series))
    first = max(raw[name].first_valid_index() for name in SERIES)
    last = min(raw[name].last_valid_index() for name in SERIES[:2])
    overlap = min(last, raw["population"].last_valid_index())
    if first >= overlap:
        raise InputError(f"{source}: {', '.join(SERIES)} must overlap in two years or more.")
    start = first if start is None else _year("start", start, first, overlap - 1)
    trend_from = last if trend_from is None else _year("trend_from", trend_from, start, last)
    if window > last - start + 1:
        raise InputError(
            f"{source} has productivities from {start} to {last}, which is less than the window of "
            f"{window} years. Give a shorter {option('window')}."
        )
    until = start + step * int((last - start) / step + 0.5)
    years = np.arange(start, until + HORIZON + step, step)
    if until > trend_from:
        notice(
            f"From {trend_from} to {until}, productivity grows by {productivity_growth:.2%} a year "
            f"and does not follow your data. See {option('productivity_growth')}."
        )
    table = pd.DataFrame({"year": years})
    for name in SERIES[:2]:
        arguments = (years, last, window, trend_from, productivity_growth)
        table[name] = preparation.productivity(raw[name], *arguments)
    table["population"] = _population(raw["population"], years, population_growth)
    for name in raw.columns.drop(list(SERIES)):
        table[name] = pd.Series(preparation.comparison(raw[name], years[years <= until], step / 2))
    _note_gaps(source, raw.loc[start:last], as_listed)
    if cities is None:
        return Prepared(table, None, until, raw.reset_index(), None)
    towns, dates = read_cities(cities), years[years <= until]
    sample = _sample(towns, dates, regions, seed, price_window)
    return Prepared(table, sample, until, raw.reset_index(), towns.frame)


def _odd(name: str, window: int) -> int:
    window = whole_number(name, window, 1, MAX_PERIODS - 1)
    if window % 2 == 0:
        raise InputError(f"{option(name)} is {window}, but must be odd, to have a middle.")
    return window


def _year(name: str, year: int, first: int, last: int) -> int:
    if not is_number(year) or year % 1 or not first <= year <= last:
        raise InputError(f"{option(name)} is {year}, but must be a year from {first} to {last}.")
    return int(year)


def _read_raw(national: Tidy) -> tuple[str, pd.DataFrame]:
    national.require_positive(*SERIES, gaps=True)
    raw = national.frame.astype({"year": int}).set_index("year").sort_index()
    for name in SERIES:
        if raw[name].count() < 2:
            raise InputError(f"{national.source} needs {name} for two years or more.")
    return national.source, raw


def _note_gaps(source: str, raw: pd.DataFrame, as_listed: bool) -> None:
    for name in SERIES:
        known = raw[name].dropna()
        years, spans = known.index, np.diff(known.index)
        missing = int(np.sum(spans - 1))
        if missing and name != "population":
            at = spans.argmax()
            notice(
                f"{source}: {name} is interpolated in {counted(missing, 'year')}. Its longest gap "
                f"is between {years[at]} and {years[at + 1]}."
            )
        jumps = np.abs(np.diff(np.log(known))) > np.log(_JUMP) + 0.05 * spans
        if jumps.any() and not as_listed:
            at = jumps.argmax()
            raise InputError(
                f"{source}: {name} jumps from {known.iloc[at]:g} in {years[at]} to "
                f"{known.iloc[at + 1]:g} in {years[at + 1]}, as if its unit changed. Use one unit, "
                f"or give {option('as_listed', True)} if the jump is real."
            )


def _population(raw: pd.Series, years: np.ndarray, rate: float | None) -> np.ndarray:
    """Relative to the first year."""
    last = raw.last_valid_index()
    first, final = preparation.interpolated(raw, [years[0], last])
    if rate is None:
        rate = (final / first) ** (1 / (last - years[0])) - 1
        notice(
            f"After {last}, the population grows at its past mean of {rate:.2%} a year, and so is "
            f"{(1 + rate) ** (years[-1] - last):.3g} times as large by {years[-1]}. Give another "
            f"rate with {option('population_growth')}."
        )
    return preparation.grown(raw, years, last, rate) / first


def _sample(towns: Tidy, dates: np.ndarray, count: int, seed: int, window: int) -> pd.DataFrame:
    sizes, prices = _complete(towns)
    if len(sizes.columns) < count:
        notice(f"{towns.source} has {len(sizes.columns):,} usable cities, so all of them are kept.")
    names = preparation.select_cities(sizes, count, seed)
    rows = towns.frame.set_index("city").loc[names].reset_index()
    if "year" not in rows:
        return rows
    people = preparation.relative(sizes[names], names[0], dates)
    people = people.mul(preparation.interpolated(sizes[names[0]], dates), axis=0)
    ratios = preparation.relative(prices[names], names[0], dates)
    ratios = preparation.smoothed_prices(ratios, prices.index[0], window)
    table = pd.DataFrame({"population": people.unstack(), "farmland_price": ratios.unstack()})
    # What is only compared with the model stays at the dates at which it was observed.
    others = rows.astype({"year": int}).set_index(["city", "year"]).drop(columns=list(FITTED))
    table = table.rename_axis(["city", "year"]).join(others.dropna(how="all"), how="outer")
    return table.sort_index().loc[names].reset_index()


def _complete(towns: Tidy) -> list[pd.DataFrame]:
    """Populations and prices at the dates that most cities have, for the cities that have all."""
    tables = []
    for name in FITTED:
        wide = by_date(towns, name)
        is_common = wide.count(axis=1) >= wide.notna().any().sum() / 2
        if not is_common.any():
            raise InputError(f"{towns.source} has no year with the {name} of half of the cities.")
        if not is_common.all():
            rare = first_few(wide.index[~is_common])
            notice(f"{towns.source}: few cities have a {name} in {rare}, so that is not used.")
        tables.append(wide[is_common])
    is_whole = pd.concat(tables).notna().all()
    if not is_whole.any():
        raise InputError(
            f"{towns.source} has no city with a population and a farmland_price at every date. "
            "Fill in the gaps, or remove the dates that have them."
        )
    if not is_whole.all():
        lacking = tables[0].loc[:, ~is_whole].max().sort_values(ascending=False).index
        notice(
            f"{towns.source}: a city that lacks a population or a farmland_price at some date is "
            f"left out: {first_few(lacking)}."
        )
    return [table.loc[:, is_whole] for table in tables]
