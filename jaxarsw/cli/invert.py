"""`jaxarsw invert`."""

from typing import Annotated

from typer import Option

from ..city import inversion
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options
from .reading import Reading, reads_city
from .run import Run


@reads_city
def invert(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    method: Annotated[
        str, Option(metavar="NAME", help="sequential or simultaneous.")
    ] = "sequential",
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
    save: options.Save = None,
) -> None:
    """Recover a city's wages and fundamentals."""
    run = Run("invert", out, ["blocks.csv"], blocks=blocks, minutes=minutes, params=params_file)
    run.add_inputs(reading.inputs)
    save_result = run.saver(save)
    with run.step("Reading the files") as progress:
        params = read_params(params_file, settings or ())
        city = reading.city(blocks, minutes, progress)
    with run.step(f"Inverting {city.size:,} blocks"):
        base = inversion.invert(city, params, method=method, **options.limits(tolerance, max_steps))
    summary = base.summary() | {"tolerance": tolerance}
    save_result(base)
    run.finish(base, summary, {"blocks.csv": table_csv(base.to_frame())})
