"""`jaxarsw landuse prepare`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .. import options
from ..run import Run
from . import shared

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


def prepare(
    series: Raw,
    out: options.Out,
    cities: shared.Cities = None,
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
    from ...io.landuse_raw import prepare_land_use
    from ...io.results.encode import table_csv
    from ...report.canvas import png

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
        data = prepare_land_use(series, cities, **settings)
        files = {"series.csv": table_csv(data.series), "prepared.png": png(data.plot())}
    words = [str(out / "series.csv"), "--until", str(data.until)]
    if data.cities is not None:
        files["cities.csv"] = table_csv(data.cities)
        words += ["--cities", str(out / "cities.csv")]
    report = f"{data!r}\nGive `france` or `estimate` these arguments: {shlex.join(words)}"
    if data.cities is not None:
        report += "\nAlso give `jaxarsw landuse france` your --mean-radius and, for prices, --fit."
    run.finish(report, {"until": data.until, "settings": settings}, files)
