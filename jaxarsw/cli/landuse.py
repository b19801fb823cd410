"""`jaxarsw landuse`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ..errors import ConvergenceError, InputError, notice
from . import options, shown
from .run import Run
from .shown import LAST_YEAR, TOLERANCE

if TYPE_CHECKING:
    import pandas as pd

    from ..io.landuse import LandUseData
    from ..landuse.results import Solution

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Land use and urban expansion.")

_EXTENSIONS, _FREE = ", ".join(shown.EXTENSIONS), ", ".join(shown.FREE_LAND_USE)
_FILES = ("periods.csv", "regions.csv", "periods.png", "regions.png")
_EXTRA_FILES = ("cross_section.csv", "elasticities.csv", "moments.csv", "starts.csv")
_LEADING = (
    *("rural_employment_share", "relative_price", "rural_land_rent", "rent_per_worker"),
    *("rural_wage", "farmland", "fringe", "city_area", "average_density", "central_density"),
    *("fringe_density", "spending_rural", "spending_housing"),
)


class Discounting(StrEnum):
    paper = "paper"
    compound = "compound"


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
Extension = Annotated[
    str | None, Option(metavar="NAME", help=f"An extension of the model: {_EXTENSIONS}.")
]
Values = Annotated[bool, Option(help="Solve the future too, for prices of land and housing.")]
Growth = Annotated[
    float, Option(metavar="RATE", help="The growth of future productivity, per decade.")
]
Targets = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of moment, year, value and weight. By default, France's."),
]
Free = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=LOW:HIGH]",
        help=f"A parameter to estimate, by default {_FREE}. May be repeated.",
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
    from .. import landuse as model
    from ..io.params import read_changes

    run = Run("landuse illustration", out, (*_FILES, *_EXTRA_FILES), params=params_file)
    with run.step("Solving 19 periods"):
        economy, params = model.illustration(regions, variant)
        params = read_changes(params, params_file, settings or ())
        solution = model.solve(economy, params, **options.limits(tolerance, max_steps))
    periods = solution.to_frame()
    periods.insert(0, "theta", economy.theta_rural.mean(axis=1))
    files = _files(run, solution, periods, solution.regions_frame(), None, elasticities)
    run.finish(solution, solution.summary(), files)


@app.command()
def france(
    series: Series,
    out: options.Out,
    cities: Cities = None,
    until: Until = LAST_YEAR,
    extension: Extension = None,
    values: Values = True,
    growth: Growth = 0.01,
    discounting: Annotated[
        Discounting,
        Option(help="Discount rents as the paper does, or by compounding the interest rates."),
    ] = Discounting.paper,
    elasticities: Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Fit regional productivities to cities' sizes and farmland prices, in France or elsewhere."""
    from .. import landuse as model
    from ..io.landuse import read_land_use
    from ..io.params import read_changes

    inputs = {"series": series, "cities": cities, "params": params_file}
    run = Run("landuse france", out, (*_FILES, *_EXTRA_FILES), **inputs)
    with run.step("Reading the files"):
        data = read_land_use(series, cities, until=until)
        economy, params = data.economy, read_changes(model.Params(), params_file, settings or ())
    with run.step(f"Solving {len(economy.years):,} periods of {economy.size:,} regions"):
        if extension is not None:
            economy, changed = model.extension(extension, economy, params)
            # What the user set holds in the extension too.
            params = read_changes(changed, params_file, settings or ())
        solution = model.solve(economy, params, **options.limits(tolerance, max_steps))
    periods, regions = solution.to_frame(), solution.regions_frame()
    about: dict[str, Any] = {"extension": extension}
    if values:
        with run.step("Solving the future, for prices of land and housing"):
            future: dict[str, Any] = {"growth": growth, "discounting": discounting.value}
            try:
                worth = model.land_values(solution, data.future_population, **future)
            except ConvergenceError as error:
                notice(f"Prices of land and housing are left out. {error}")
            else:
                periods, regions = (
                    periods.join(worth.to_frame()),
                    regions.join(worth.regions_frame()),
                )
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
    elasticities: Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Estimate the parameters. --params and --set give the first start, and the fixed ones."""
    from .. import landuse as model
    from ..io.landuse import read_land_use, read_targets
    from ..io.params import read_changes
    from ..io.results.encode import table_csv
    from ..landuse.estimation import MAX_STARTS
    from ..numerics.limits import whole_number

    inputs = {"series": series, "cities": cities, "targets": targets, "params": params_file}
    run = Run("landuse estimate", out, (*_FILES, *_EXTRA_FILES), **inputs)
    whole_number("starts", starts, 1, MAX_STARTS)
    with run.step("Reading the files"):
        data = read_land_use(series, cities, until=until)
        start = read_changes(model.Params(), params_file, settings or ())
        moments = read_targets(targets) if targets else _default_targets(data)
    with run.step("Searching") as progress:
        search = _search_space(free)
        fit = model.estimate(
            data.economy, moments, start, starts=starts, seed=seed, progress=progress, **search
        )
    solution = fit.solution
    files = _files(run, solution, solution.to_frame(), solution.regions_frame(), data, elasticities)
    tables = {"moments.csv": table_csv(fit.moments), "starts.csv": table_csv(fit.starts)}
    run.finish(fit, fit.summary(), files | tables)


def _default_targets(data: "LandUseData") -> "pd.DataFrame":
    """Table B.4 within the years at hand, with the user's rural shares if there are any."""
    import pandas as pd

    from ..landuse.published import french_targets, rural_share_weight

    name, years = "rural_employment_share", data.economy.years
    targets = french_targets()
    targets = targets[targets["year"].between(years[0], years[-1])]
    if name not in data.observed or (shares := data.observed[name].dropna()).empty:
        notice("The targets are those of France. Give others with --targets.")
        return targets
    notice(f"The targets are the file's {name}, and France's others. Give yours with --targets.")
    own = pd.DataFrame({"moment": name, "year": shares.index, "value": shares.to_numpy()})
    own["weight"] = own["year"].map(rural_share_weight)
    return pd.concat([targets[targets["moment"] != name], own])


def _search_space(free: list[str] | None) -> dict[str, Any]:
    from ..landuse.published import BOUNDS

    parts = [text.partition("=") for text in free or BOUNDS]
    try:
        bounds = {name: [*map(float, ends.split(":"))] for name, given, ends in parts if given}
    except ValueError:
        raise InputError("Write --free with two numbers, as in --free a=1.5:2.5.") from None
    return {"free": [name for name, _, _ in parts], "bounds": bounds}


def _files(
    run: Run,
    solution: "Solution",
    periods: "pd.DataFrame",
    regions: "pd.DataFrame",
    data: "LandUseData | None",
    elasticities: bool,
) -> dict[str, bytes]:
    from .. import landuse as model
    from ..io.results.encode import table_csv
    from ..landuse.regressions import COUNTERPARTS
    from ..report.landuse import across_regions, through_time
    from ..report.maps import png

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
