"""The options, inputs and files that the land-use commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ...errors import InputError, gathered, notice, refuse_all, separately
from ..run import Run

if TYPE_CHECKING:
    import pandas as pd

    from ...io.landuse import LandUseData
    from ...landuse.economy import Economy
    from ...landuse.results import Solution

OUTPUTS = (
    *("periods.csv", "regions.csv", "periods.png", "regions.png"),
    *("cross_section.csv", "elasticities.csv", "moments.csv", "starts.csv"),
)
_LEADING = (
    *("rural_employment_share", "relative_price", "rural_land_rent", "rent_per_worker"),
    *("rural_wage", "farmland", "fringe", "city_area", "average_density", "central_density"),
    *("fringe_density", "spending_rural", "spending_housing"),
)


class Discounting(StrEnum):
    paper = "paper"
    compound = "compound"


class Fit(StrEnum):
    rents = "rents"
    prices = "prices"


Series = Annotated[
    Path, Argument(metavar="INPUTS", help="A table of year, theta_rural, theta_urban, population.")
]
Cities = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of city, population, farmland_price and perhaps year."),
]
Until = Annotated[int, Option(metavar="YEAR", help="The last year to fit.")]
Elasticities = Annotated[
    bool,
    Option("--elasticities", help="Also write the elasticity of every moment to every parameter."),
]
Growth = Annotated[
    float, Option(metavar="RATE", help="The growth of future productivity, per decade.")
]
Discounted = Annotated[
    Discounting,
    Option(help="Discount rents as the paper does, or by compounding the interest rates."),
]
Fitted = Annotated[
    Fit | None,
    Option(help="Match farmland_price with the model's rents, or with their present value."),
]
ByRent = Annotated[
    list[str] | None,
    Option(metavar="CITY", help="With --fit prices, a city to match by rent. May be repeated."),
]
MeanRadius = Annotated[
    float | None,
    Option(metavar="KM", help="The cities' mean radius, for density_decay. France's is known."),
]
BaseYear = Annotated[
    int | None,
    Option(metavar="YEAR", help="The start of density_change. By default 1870, or the first year."),
]


def economy_of(
    data: "LandUseData",
    fit: Fit | None,
    by_rent: list[str] | None,
    growth: float,
    discounting: Discounting,
    mean_radius: float | None,
    base_year: int | None,
) -> "Economy":
    from ...landuse.economy import PriceFit
    from ...landuse.equilibrium import require_chosen_fit
    from ...landuse.results import note_base_year, require_radius

    if by_rent and fit is not Fit.prices:
        raise InputError("--by-rent needs --fit prices. Without it, every city is matched by rent.")
    future = PriceFit(data.future_population, growth, discounting.value, by_rent or ())
    prices = future if fit is Fit.prices else None
    economy = data.economy.replace(price_fit=prices, mean_radius=mean_radius, base_year=base_year)
    with gathered() as problems:
        for require in (require_chosen_fit, require_radius):
            with separately():
                require(economy)
    refuse_all(problems)
    note_base_year(economy)
    return economy


def files(
    run: Run,
    solution: "Solution",
    periods: "pd.DataFrame",
    regions: "pd.DataFrame",
    data: "LandUseData | None",
    elasticities: bool,
) -> dict[str, bytes]:
    from ... import landuse as model
    from ...io.results.encode import table_csv
    from ...landuse.regressions import COUNTERPARTS
    from ...report.canvas import png
    from ...report.landuse import across_regions, through_time

    tables, cities = {}, None
    if elasticities:
        with run.step("Differentiating"):
            tables["elasticities.csv"] = model.elasticities(solution.economy, solution.params)
    with run.step("Drawing"):
        if data is not None and set(COUNTERPARTS) & set(data.cities):
            years = solution.economy.years
            cities = data.cities.assign(year=data.cities.get("year", years[-1]))
            cities = cities[cities["year"].between(years[0], years[-1])]
            try:
                tables["cross_section.csv"] = model.cross_section(solution, cities)
            except InputError as error:
                cities = None
                notice(f"The cross-section is left out: {error}")
        leading = [name for name in ("theta", *_LEADING) if name in periods]
        tables["periods.csv"] = periods[[*leading, *sorted(periods.columns.difference(leading))]]
        tables["regions.csv"] = regions.reset_index()
        figures = {
            "periods.png": through_time(periods, None if data is None else data.observed),
            "regions.png": across_regions(solution, cities),
        }
        pictures = {name: png(figure) for name, figure in figures.items()}
    return {name: table_csv(table) for name, table in tables.items()} | pictures
