"""`jaxarsw stability`."""

from typing import Annotated, Any

import pandas as pd
from typer import Option

from ..analysis import stability as analysis
from ..city.inversion import invert
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options, scenario
from .reading import Reading, reads_city
from .run import Run

_STARTS = Option(metavar="N", min=0, help="Look for other equilibria from so many random starts.")
_SEED = Option(metavar="N", min=0, help="The seed of the starts.")
_OUTPUTS = ("equilibria.csv", "equilibria_blocks.csv", "mode.csv")


@reads_city
def stability(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    shock: scenario.ShockFile = None,
    new_minutes: scenario.NewMinutes = None,
    closure: scenario.ClosureOption = scenario.Closure.closed,
    floor_supply_elasticity: scenario.SupplyElasticity = "0",
    starts: Annotated[int, _STARTS] = 0,
    seed: Annotated[int, _SEED] = 0,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Check whether a city, observed or after a shock, is stable."""
    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    run = Run("stability", out, _OUTPUTS, **inputs, params=params_file)
    limits = options.limits(tolerance, max_steps)
    run.add_inputs(reading.inputs)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
        change = scenario.read_shock(city, shock, new_minutes, reading)
        supply, said = scenario.read_supply(run, city, floor_supply_elasticity, reading)
    with run.step(f"Inverting {city.size:,} blocks"):
        base = invert(city, params, **limits)
    how: dict[str, Any] = supply | {"seed": seed}
    with run.step("Checking the equilibrium") as progress:
        report = analysis.stability(
            base, change, closure.value, starts=starts, progress=progress, **how, **limits
        )
    cities = dict(enumerate(result.to_frame() for result in report.equilibria))
    tables = (
        report.to_frame(),
        pd.concat(cities, names=["equilibrium"]).reset_index(),
        report.mode.to_frame(),
    )
    summary = (
        report.equilibria[0].summary() | report.summary() | how | said | {"tolerance": tolerance}
    )
    run.finish(report, summary, dict(zip(_OUTPUTS, map(table_csv, tables), strict=True)))
