"""`jaxarsw landuse illustration` and `jaxarsw landuse france`."""

from typing import Annotated, Any

from typer import Option

from ...defaults import LAST_YEAR, TOLERANCE
from ...errors import ConvergenceError, InputError, notice
from .. import options
from ..run import Run
from . import shared

Extension = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="An extension, such as congestion. A wrong name lists them all.",
    ),
]
AreaYear = Annotated[
    int | None,
    Option(
        metavar="YEAR", help="When an extension keeps urban area. By default 2010, or the last."
    ),
]
Values = Annotated[bool, Option(help="Solve the future too, for prices of land and housing.")]


def illustration(
    out: options.Out,
    regions: Annotated[int, Option(metavar="1|4", help="The number of regions.")] = 4,
    variant: Annotated[
        bool, Option("--variant", help="Let demand for urban goods drive the change (Figure B.3).")
    ] = False,
    elasticities: shared.Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Solve the paper's artificial economy."""
    from ... import landuse as model
    from ...io.params import read_changes

    run = Run("landuse illustration", out, shared.OUTPUTS, params=params_file)
    with run.step("Solving 19 periods"):
        economy, params = model.illustration(regions, variant)
        params = read_changes(params, params_file, settings or ())
        solution = model.solve(economy, params, **options.limits(tolerance, max_steps))
    periods = solution.to_frame()
    periods.insert(0, "theta", economy.theta_rural.mean(axis=1))
    files = shared.files(run, solution, periods, solution.regions_frame(), None, elasticities)
    run.finish(solution, solution.summary(), files)


def france(
    series: shared.Series,
    out: options.Out,
    cities: shared.Cities = None,
    until: shared.Until = LAST_YEAR,
    extension: Extension = None,
    area_year: AreaYear = None,
    values: Values = True,
    fit: shared.Fitted = None,
    by_rent: shared.ByRent = None,
    growth: shared.Growth = 0.01,
    discounting: shared.Discounted = shared.Discounting.paper,
    mean_radius: shared.MeanRadius = None,
    base_year: shared.BaseYear = None,
    elasticities: shared.Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Fit regional productivities to cities' sizes and farmland prices, in France or elsewhere."""
    from ... import landuse as model
    from ...io.landuse import read_land_use
    from ...io.params import read_changes
    from ...landuse.equilibrium import require_unit_start
    from ...landuse.published import are_french
    from ...landuse.sensitivity import extension_with_own_values

    if area_year is not None and extension is None:
        raise InputError("--area-year needs --extension.")
    inputs = {"series": series, "cities": cities, "params": params_file}
    run = Run("landuse france", out, shared.OUTPUTS, **inputs)
    with run.step("Reading the files"):
        data = read_land_use(series, cities, until=until, fit=fit.value if fit else None)
        economy = shared.economy_of(data, fit, by_rent, growth, discounting, mean_radius, base_year)
        params = read_changes(model.Params(), params_file, settings or ())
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
    files = shared.files(run, solution, periods, regions, data, elasticities)
    run.finish(solution, solution.summary() | about, files)
