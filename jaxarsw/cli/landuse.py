"""`jaxarsw landuse`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option, Typer

import jaxarsw as arsw

from ..defaults import LAND_USE_BOUNDS, LAST_YEAR, TOLERANCE
from ..errors import ConvergenceError, InputError, gathered, notice, refuse_all, separately
from . import options
from .run import Output, Run

if TYPE_CHECKING:
    import pandas as pd

    from ..landuse.economy import Economy
    from ..landuse.results import Solution
    from ..workflows.landuse import LandUseData

app = Typer(no_args_is_help=True, rich_markup_mode=None, help="Land use and urban expansion.")

_OUTPUTS = (
    *("periods.csv", "regions.csv", "periods.png", "regions.png"),
    *("cross_section.csv", "elasticities.csv", "moments.csv", "starts.csv"),
)
_LEADING = (
    *("rural_employment_share", "relative_price", "rural_land_rent", "rent_per_worker"),
    *("rural_wage", "farmland", "fringe", "city_area", "average_density", "central_density"),
    *("fringe_density", "spending_rural", "spending_housing"),
)


Discounting = Literal["paper", "compound"]
Fit = Literal["rents", "prices"]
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


Extension = Annotated[
    str | None,
    Option(metavar="NAME", help="An extension, such as congestion. A wrong name lists them all."),
]
AreaYear = Annotated[
    int | None,
    Option(
        metavar="YEAR", help="When an extension keeps urban area. By default 2010, or the last."
    ),
]
Values = Annotated[bool, Option(help="Solve the future too, for prices of land and housing.")]
Raw = Annotated[
    Path,
    Argument(
        metavar="RAW",
        help="A table of year, theta_rural, theta_urban, population, in any units and with gaps.",
    ),
]
Start = Annotated[
    int | None, Option(metavar="YEAR", help="The first date. By default, the first with data.")
]
Step = Annotated[int, Option(metavar="YEARS", help="The time between the model's dates.")]
Window = Annotated[
    int, Option(metavar="YEARS", help="The Hann window that smooths productivity. 1 is none.")
]
TrendFrom = Annotated[
    int | None,
    Option(metavar="YEAR", help="Extrapolate productivity from here. By default, from its end."),
]
ProductivityGrowth = Annotated[
    float, Option(metavar="RATE", help="The annual growth of extrapolated productivity.")
]
PopulationGrowth = Annotated[
    float | None,
    Option(metavar="RATE", help="The annual growth of future population. By default, its mean."),
]
PriceWindow = Annotated[
    int, Option(metavar="DATES", help="The Hann window that smooths farmland prices. 1 is none.")
]
Targets = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of moment, year, value and weight. France's are known."),
]
Free = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=LOW:HIGH]",
        help=f"A parameter to estimate, by default {', '.join(LAND_USE_BOUNDS)}. May be repeated.",
    ),
]


@app.command()
def illustration(
    out: options.Out,
    regions: Annotated[int, Option(metavar="1|4", help="The number of regions.")] = 4,
    variant: Annotated[
        bool, Option("--variant", help="Let demand for urban goods drive the change (Figure B.3).")
    ] = False,
    elasticities: Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Solve the paper's artificial economy."""
    from ..io.params import read_changes

    run = Run("landuse illustration", out, _OUTPUTS, params=params_file)
    with run.step("Solving 19 periods"):
        economy, params = arsw.landuse.illustration(regions, variant)
        params = read_changes(params, params_file, settings or ())
        solution = arsw.landuse.solve(economy, params, **options.limits(tolerance, max_steps))
    periods = solution.to_frame()
    periods.insert(0, "theta", economy.theta_rural.mean(axis=1))
    files = _files(run, solution, periods, solution.regions_frame(), None, elasticities)
    run.finish(solution, solution.summary(), files)


@app.command()
def prepare(
    series: Raw,
    out: options.Out,
    cities: Cities = None,
    start: Start = None,
    step: Step = 10,
    window: Window = 15,
    trend_from: TrendFrom = None,
    productivity_growth: ProductivityGrowth = 0.01,
    population_growth: PopulationGrowth = None,
    price_window: PriceWindow = 5,
    regions: Annotated[int, Option(metavar="K", help="The number of cities to select.")] = 20,
    seed: Annotated[int, Option(metavar="N", help="The seed of that draw.")] = 0,
    as_listed: Annotated[
        bool, Option("--as-listed", help="Accept a series that jumps as if its unit changed.")
    ] = False,
) -> None:
    """Smooth and extend raw annual series, and select cities, for the other commands."""

    outputs = ("series.csv", "cities.csv", "prepared.png")
    run = Run("landuse prepare", out, outputs, series=series, cities=cities)
    settings: dict[str, Any] = {
        "start": start,
        "step": step,
        "window": window,
        "trend_from": trend_from,
        "productivity_growth": productivity_growth,
        "population_growth": population_growth,
        "price_window": price_window,
        "regions": regions,
        "seed": seed,
        "as_listed": as_listed,
    }
    with run.step("Preparing"):
        data = arsw.prepare_land_use(series, cities, **settings)
        files = {"series.csv": data.series, "prepared.png": data.plot()}
    words = [str(out / "series.csv"), "--until", str(data.until)]
    if data.cities is not None:
        files["cities.csv"] = data.cities
        words += ["--cities", str(out / "cities.csv")]
    report = f"{data!r}\nGive `france` or `estimate` these arguments: {shlex.join(words)}"
    if data.cities is not None:
        report += "\nAlso give `jaxarsw landuse france` your --mean-radius and, for prices, --fit."
    run.finish(report, {"until": data.until, "settings": settings}, files)


@app.command()
def france(
    series: Series,
    out: options.Out,
    cities: Cities = None,
    until: Until = LAST_YEAR,
    extension: Extension = None,
    area_year: AreaYear = None,
    values: Values = True,
    fit: Fitted = None,
    by_rent: ByRent = None,
    growth: Growth = 0.01,
    discounting: Discounted = "paper",
    mean_radius: MeanRadius = None,
    base_year: BaseYear = None,
    elasticities: Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Fit regional productivities to cities' sizes and farmland prices, in France or elsewhere."""
    from ..io.params import read_changes
    from ..landuse.equilibrium import require_unit_start
    from ..landuse.extensions import extension_with_own_values
    from ..landuse.published import are_french

    if area_year is not None and extension is None:
        raise InputError("--area-year needs --extension.")
    inputs = {"series": series, "cities": cities, "params": params_file}
    run = Run("landuse france", out, _OUTPUTS, **inputs)
    with run.step("Reading the files"):
        data = arsw.read_land_use(series, cities, until=until, fit=fit)
        economy = _economy_of(data, fit, by_rent, growth, discounting, mean_radius, base_year)
        params = read_changes(arsw.landuse.Params(), params_file, settings or ())
        if not (params_file or settings):
            require_unit_start(economy)
        if not (params_file or settings or are_french(economy.regions)):
            notice(
                "The parameters are the authors' estimates for France, which take the first year "
                "to be as poor as 1840 was there. Find yours with `jaxarsw landuse estimate`."
            )
    with run.step(f"Solving {len(economy.years):,} periods of {economy.size:,} regions"):
        if extension is not None:
            economy, params = extension_with_own_values(extension, economy, params, area_year)
        solution = arsw.landuse.solve(economy, params, **options.limits(tolerance, max_steps))
    periods, regions = solution.to_frame(), solution.regions_frame()
    about: dict[str, object] = {"extension": extension}
    if values:
        with run.step("Solving the future, for prices of land and housing"):
            try:
                worth = arsw.landuse.land_values(
                    solution, data.future_population, growth=growth, discounting=discounting
                )
            except ConvergenceError as error:
                notice(f"Prices of land and housing are left out. {error}")
            else:
                periods = periods.join(worth.to_frame())
                regions = regions.join(worth.regions_frame())
                future = {"growth": growth, "discounting": discounting}
                about["values"] = future | {"horizon": worth.future.years[-1]}
    files = _files(run, solution, periods, regions, data, elasticities)
    run.finish(solution, solution.summary() | about, files)


@app.command()
def estimate(
    series: Series,
    out: options.Out,
    cities: Cities = None,
    until: Until = LAST_YEAR,
    targets: Targets = None,
    free: Free = None,
    starts: Annotated[int, Option(metavar="N", help="The number of searches.")] = 4,
    seed: Annotated[
        int, Option(metavar="N", help="The seed that places the starts after the first.")
    ] = 0,
    fit: Fitted = None,
    by_rent: ByRent = None,
    growth: Growth = 0.01,
    discounting: Discounted = "paper",
    mean_radius: MeanRadius = None,
    base_year: BaseYear = None,
    elasticities: Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Estimate the parameters. --params and --set give the first start, and the fixed ones."""
    from ..inputs.limits import whole_number
    from ..io.landuse import read_targets
    from ..io.params import read_changes
    from ..landuse.estimation import MAX_STARTS
    from ..workflows.landuse import default_targets

    whole_number("starts", starts, 1, MAX_STARTS)
    whole_number("seed", seed, 0)
    if fit != "prices" and (growth, discounting) != (0.01, "paper"):
        raise InputError("--growth and --discounting matter to an estimate only with --fit prices.")
    inputs = {"series": series, "cities": cities, "targets": targets, "params": params_file}
    run = Run("landuse estimate", out, _OUTPUTS, **inputs)
    with run.step("Reading the files"):
        data = arsw.read_land_use(series, cities, until=until, fit=fit)
        economy = _economy_of(data, fit, by_rent, growth, discounting, mean_radius, base_year)
        start = read_changes(arsw.landuse.Params(), params_file, settings or ())
        moments = read_targets(targets) if targets else default_targets(data)
    with run.step("Searching") as progress:
        names, bounds = _search_space(free)
        best = arsw.landuse.estimate(
            economy,
            moments,
            start,
            free=names,
            bounds=bounds,
            starts=starts,
            seed=seed,
            progress=progress,
        )
    solution = best.solution
    files = _files(run, solution, solution.to_frame(), solution.regions_frame(), data, elasticities)
    tables = {"moments.csv": best.moments, "starts.csv": best.starts}
    run.finish(best, best.summary(), files | tables)


def _economy_of(
    data: "LandUseData",
    fit: Fit | None,
    by_rent: list[str] | None,
    growth: float,
    discounting: Discounting,
    mean_radius: float | None,
    base_year: int | None,
) -> "Economy":
    from ..landuse.economy import PriceFit
    from ..landuse.equilibrium import require_chosen_fit
    from ..landuse.results import note_base_year, require_radius

    if by_rent and fit != "prices":
        raise InputError("--by-rent needs --fit prices. Without it, every city is matched by rent.")
    future = PriceFit(data.future_population, growth, discounting, by_rent or ())
    prices = future if fit == "prices" else None
    economy = data.economy.replace(price_fit=prices, mean_radius=mean_radius, base_year=base_year)
    with gathered() as problems:
        for require in (require_chosen_fit, require_radius):
            with separately():
                require(economy)
    refuse_all(problems)
    note_base_year(economy)
    return economy


def _files(
    run: Run,
    solution: "Solution",
    periods: "pd.DataFrame",
    regions: "pd.DataFrame",
    data: "LandUseData | None",
    elasticities: bool,
) -> dict[str, Output]:
    from ..landuse.estimation import COUNTERPARTS
    from ..report.landuse import across_regions, through_time

    files: dict[str, Output] = {}
    cities = None
    if elasticities:
        with run.step("Differentiating"):
            files["elasticities.csv"] = arsw.landuse.elasticities(solution.economy, solution.params)
    with run.step("Drawing"):
        if data is not None and set(COUNTERPARTS) & set(data.cities):
            years = solution.economy.years
            cities = data.cities.assign(year=data.cities.get("year", years[-1]))
            cities = cities[cities["year"].between(years[0], years[-1])]
            try:
                files["cross_section.csv"] = arsw.landuse.cross_section(solution, cities)
            except InputError as error:
                cities = None
                notice(f"The cross-section is left out: {error}")
        leading = [name for name in ("theta", *_LEADING) if name in periods]
        files["periods.csv"] = periods[[*leading, *sorted(periods.columns.difference(leading))]]
        files["regions.csv"] = regions.reset_index()
        files["periods.png"] = through_time(periods, None if data is None else data.observed)
        files["regions.png"] = across_regions(solution, cities)
    return files


def _search_space(free: list[str] | None) -> tuple[list[str], dict[str, list[float]]]:
    parts = [text.partition("=") for text in free or LAND_USE_BOUNDS]
    try:
        bounds = {name: [*map(float, ends.split(":"))] for name, given, ends in parts if given}
    except ValueError:
        raise InputError("Write --free with two numbers, as in --free a=1.5:2.5.") from None
    return [name for name, _, _ in parts], bounds
