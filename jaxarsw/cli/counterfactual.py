"""`jaxarsw counterfactual`."""

from ..city import equilibrium, inversion
from ..errors import notice
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options, scenario
from .reading import Reading, reads_city
from .run import Run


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
    save: options.Save = None,
) -> None:
    """Predict a city after a shock or new travel times."""
    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    run = Run("counterfactual", out, ["blocks.csv"], **inputs, params=params_file)
    limits = options.limits(tolerance, max_steps)
    run.add_inputs(reading.inputs)
    save_result = run.saver(save)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
        change = scenario.read_shock(city, shock, new_minutes, reading)
        supply, said = scenario.read_supply(run, city, floor_supply_elasticity, reading)
        if not (shock or new_minutes):
            notice("There is no --shock and no --new-minutes, so the result is the observed city.")
    with run.step(f"Inverting {city.size:,} blocks"):
        base = inversion.invert(city, params, **limits)
    with run.step("Solving for the new equilibrium"):
        new = equilibrium.counterfactual(base, change, closure.value, **supply, **limits)
    summary = new.summary() | said | {"tolerance": tolerance}
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    save_result(new)
    run.finish(new, summary, {"blocks.csv": table_csv(new.to_frame())})
