"""`jaxarsw landuse estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ...defaults import LAND_USE_BOUNDS, LAST_YEAR
from ...errors import InputError, notice
from .. import options
from ..run import Run
from . import shared

if TYPE_CHECKING:
    import pandas as pd

    from ...io.landuse import LandUseData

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


def estimate(
    series: shared.Series,
    out: options.Out,
    cities: shared.Cities = None,
    until: shared.Until = LAST_YEAR,
    targets: Targets = None,
    free: Free = None,
    starts: Annotated[int, Option(metavar="N", help="The number of searches.")] = 4,
    seed: Annotated[
        int, Option(metavar="N", help="The seed that places the starts after the first.")
    ] = 0,
    fit: shared.Fitted = None,
    by_rent: shared.ByRent = None,
    growth: shared.Growth = 0.01,
    discounting: shared.Discounted = shared.Discounting.paper,
    mean_radius: shared.MeanRadius = None,
    base_year: shared.BaseYear = None,
    elasticities: shared.Elasticities = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Estimate the parameters. --params and --set give the first start, and the fixed ones."""
    from ... import landuse as model
    from ...inputs.limits import whole_number
    from ...io.landuse import read_land_use, read_targets
    from ...io.params import read_changes
    from ...io.results.encode import table_csv
    from ...landuse.estimation import MAX_STARTS

    whole_number("starts", starts, 1, MAX_STARTS)
    whole_number("seed", seed, 0)
    if fit is not shared.Fit.prices and (growth, discounting) != (0.01, shared.Discounting.paper):
        raise InputError("--growth and --discounting matter to an estimate only with --fit prices.")
    inputs = {"series": series, "cities": cities, "targets": targets, "params": params_file}
    run = Run("landuse estimate", out, shared.OUTPUTS, **inputs)
    with run.step("Reading the files"):
        data = read_land_use(series, cities, until=until, fit=fit.value if fit else None)
        economy = shared.economy_of(data, fit, by_rent, growth, discounting, mean_radius, base_year)
        start = read_changes(model.Params(), params_file, settings or ())
        moments = read_targets(targets) if targets else _default_targets(data)
    with run.step("Searching") as progress:
        search = _search_space(free)
        best = model.estimate(
            economy, moments, start, starts=starts, seed=seed, progress=progress, **search
        )
    solution = best.solution
    files = shared.files(
        run, solution, solution.to_frame(), solution.regions_frame(), data, elasticities
    )
    tables = {"moments.csv": table_csv(best.moments), "starts.csv": table_csv(best.starts)}
    run.finish(best, best.summary(), files | tables)


def _default_targets(data: "LandUseData") -> "pd.DataFrame":
    """Table B.4 within the years at hand, with the user's rural shares if there are any."""
    import pandas as pd

    from ...landuse.estimation import require_french
    from ...landuse.published import french_targets, rural_share_weight

    require_french(data.economy)
    name, years = "rural_employment_share", data.economy.years
    targets = french_targets()
    targets = targets[targets["year"].between(years[0], years[-1])]
    if name not in data.observed or (shares := data.observed[name].dropna()).empty:
        notice("The targets are those of France. Give others with --targets.")
        return targets
    notice(
        f"The targets are the file's {name}, which counts a hundred times as much before 1900, and "
        "France's housing shares and urban area, as in Table B.4. Give yours with --targets."
    )
    own = pd.DataFrame({"moment": name, "year": shares.index, "value": shares.to_numpy()})
    own["weight"] = own["year"].map(rural_share_weight)
    return pd.concat([targets[targets["moment"] != name], own])


def _search_space(free: list[str] | None) -> dict[str, Any]:
    parts = [text.partition("=") for text in free or LAND_USE_BOUNDS]
    try:
        bounds = {name: [*map(float, ends.split(":"))] for name, given, ends in parts if given}
    except ValueError:
        raise InputError("Write --free with two numbers, as in --free a=1.5:2.5.") from None
    return {"free": [name for name, _, _ in parts], "bounds": bounds}
