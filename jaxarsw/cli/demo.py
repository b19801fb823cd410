"""`jaxarsw demo`."""

import math
from typing import Annotated

from typer import Option

import jaxarsw as arsw

from ..defaults import TOLERANCE
from ..errors import ConvergenceError
from . import options
from .job import inversion_summary
from .run import Run


def demo(
    out: options.Out,
    blocks: Annotated[
        int, Option(metavar="N", min=20, max=5000, help="The number of blocks.")
    ] = 1000,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Open a rail line in a made-up city. Needs no files."""
    import numpy as np

    from ..city.lines import along, with_lines
    from ..city.synthetic import RAIL_KM_PER_HOUR, rail_stations
    from ..io.params import read_params
    from .demo_line import open_line

    run = Run("demo", out, ["blocks.csv", "map.png"], params=params_file)
    with run.step(f"Inverting a made-up city of {blocks:,} blocks"):
        params = read_params(params_file, settings or ())
        city = arsw.synthetic_city(blocks)
        base = arsw.invert(city, params)
    with run.step("Opening the rail line, and differentiating welfare by its speed"):
        slope, new = open_line(base)
        elasticity = float(slope)
        if not math.isfinite(elasticity):
            raise ConvergenceError("The derivative of welfare did not converge.")
    gain = f"Welfare gain from the rail line: {float(new.ratio('utility')) - 1:+.3%}"
    with run.step("Drawing the map"):
        new = with_lines(new, along(np.transpose(rail_stations(city))))
        picture = new.plot()
    report = (
        f"{new}\n{gain}\nElasticity of welfare to the line's speed: {elasticity:.5f} "
        f"(1% above {RAIL_KM_PER_HOUR:g} km/h adds {elasticity:.5f}%)"
    )
    line = {"rail_km_per_hour": RAIL_KM_PER_HOUR, "utility_speed_elasticity": elasticity}
    files = {"blocks.csv": new.to_frame(), "map.png": picture}
    summary = new.summary() | line | {"tolerance": TOLERANCE} | inversion_summary(base)
    run.finish(report, summary, files)
