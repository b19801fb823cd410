"""`jaxarsw model-2010`."""

from pathlib import Path
from typing import Annotated

import typer

from .. import model_2010 as model
from ..errors import notice
from ..estimation.least_change import NAMES
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options, scenario
from .reading import Reading, reads_city
from .run import Run

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="The 2010 draft's model.")

LaterBlocks = Annotated[Path, typer.Argument(metavar="BLOCKS_AFTER", help="The blocks, later.")]
LaterMinutes = Annotated[Path, typer.Argument(metavar="MINUTES_AFTER", help="The times, later.")]
Free = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help=f"One of {', '.join(NAMES)}; by default all. May be repeated."
    ),
]


@app.command()
@reads_city
def invert(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Recover a city's wages and fundamentals."""
    inputs = {"blocks": blocks, "minutes": minutes, "params": params_file}
    run = Run("model-2010 invert", out, ["blocks.csv"], **inputs, **reading.inputs)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
    with run.step(f"Inverting {city.size:,} blocks"):
        base = model.invert(city, params, **options.limits(tolerance, max_steps))
    summary = base.summary() | {"tolerance": tolerance}
    run.finish(base, summary, {"blocks.csv": table_csv(base.to_frame())})


@app.command()
@reads_city
def counterfactual(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    shock: scenario.ShockFile = None,
    new_minutes: scenario.NewMinutes = None,
    closure: scenario.ClosureOption = scenario.Closure.closed,
    floor_supply_elasticity: scenario.SupplyElasticity = "0",
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Predict a city after a shock or new travel times."""
    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    run = Run("model-2010 counterfactual", out, ["blocks.csv"], **inputs, params=params_file)
    run.add_inputs(reading.inputs)
    limits = options.limits(tolerance, max_steps)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
        change = scenario.read_shock(city, shock, new_minutes, reading)
        supply, said = scenario.read_supply(run, city, floor_supply_elasticity, reading)
        if not (shock or new_minutes):
            notice("There is no --shock and no --new-minutes, so the result is the observed city.")
    with run.step(f"Inverting {city.size:,} blocks"):
        base = model.invert(city, params, **limits)
    with run.step("Solving for the new equilibrium"):
        new = model.counterfactual(base, change, closure.value, **supply, **limits)
    summary = new.summary() | said | {"tolerance": tolerance}
    run.finish(new, summary, {"blocks.csv": table_csv(new.to_frame())})


@app.command()
@reads_city
def estimate(
    blocks: options.Blocks,
    minutes: options.Minutes,
    blocks_after: LaterBlocks,
    minutes_after: LaterMinutes,
    out: options.Out,
    reading: Reading,
    free: Free = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Find the parameters at which fundamentals change least between two dates."""
    inputs = {"blocks": blocks, "minutes": minutes, "params": params_file}
    run = Run("model-2010 estimate", out, ["changes.csv"], **inputs, **reading.inputs)
    run.add_inputs({"blocks_after": blocks_after, "minutes_after": minutes_after})
    with run.step("Reading the files") as progress:
        start = read_params(params_file, settings or ())
        before = reading.city(blocks, minutes, progress)
        after = reading.city(blocks_after, minutes_after, progress)
    with run.step("Searching"):
        fit = model.estimate(before, after, start, free=free or NAMES)
    run.finish(fit, fit.summary(), {"changes.csv": table_csv(fit.to_frame())})
