"""`jaxarsw invert`."""

from ..city import inversion
from ..city.options import TOLERANCE
from ..io.city import read_city
from ..io.params import read_params
from ..io.results import table_csv
from . import options
from .run import Run


def invert(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Recover a city's wages and fundamentals."""
    run = Run("invert", out, ["blocks.csv"], blocks=blocks, minutes=minutes, params=params_file)
    with run.step("Reading the files"):
        params = read_params(params_file, settings or ())
        city = read_city(blocks, minutes)
    with run.step(f"Inverting {city.size:,} blocks"):
        base = inversion.invert(city, params, **options.limits(tolerance, max_steps))
    summary = base.summary() | {"tolerance": tolerance}
    run.finish(base, summary, {"blocks.csv": table_csv(base.to_frame())})
