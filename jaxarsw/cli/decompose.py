"""`jaxarsw decompose`."""

from typing import Annotated

from typer import Option

from ..analysis import decomposition
from ..city.inversion import invert
from ..errors import InputError
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options, scenario
from .reading import Reading, reads_city
from .run import Run


@reads_city
def decompose(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    shock: scenario.ShockFile = None,
    new_minutes: scenario.NewMinutes = None,
    closure: Annotated[scenario.Closure | None, Option(help="Only this one, not both.")] = None,
    floor_supply_elasticity: scenario.SupplyElasticity = "0",
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Split a change's effects into time saved, relocation and spillovers."""
    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    run = Run("decompose", out, ["decomposition.csv"], **inputs, params=params_file)
    run.add_inputs(reading.inputs)
    if not (shock or new_minutes):
        raise InputError("There is nothing to decompose. Give --shock, --new-minutes or both.")
    limits = options.limits(tolerance, max_steps)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
        change = scenario.read_shock(city, shock, new_minutes, reading)
        supply, said = scenario.read_supply(run, city, floor_supply_elasticity, reading)
    with run.step(f"Inverting {city.size:,} blocks"):
        base = invert(city, params, **limits)
    closures = [each.value for each in ([closure] if closure else scenario.Closure)]
    with run.step(f"Solving {2 * len(closures)} equilibria"):
        parts = decomposition.decompose(base, change, closures, **supply, **limits)
    summary = {"converged": True, "parameters": params.to_dict(), "tolerance": tolerance} | said
    run.finish(parts, summary, {"decomposition.csv": table_csv(parts.to_frame().reset_index())})
