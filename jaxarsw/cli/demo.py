"""`jaxarsw demo`."""

import math
from typing import Annotated

from typer import Option

from ..defaults import TOLERANCE
from ..errors import ConvergenceError
from . import options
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

    from ..city.inversion import invert
    from ..city.lines import along, with_lines
    from ..city.synthetic import RAIL_KM_PER_HOUR, rail_stations, synthetic_city
    from ..io.params import read_params
    from ..io.results.encode import table_csv
    from ..report.canvas import png
    from ..report.maps import change_maps
    from .demo_line import open_line

    run = Run("demo", out, ["blocks.csv", "map.png"], params=params_file)
    with run.step(f"Inverting a made-up city of {blocks:,} blocks"):
        params = read_params(params_file, settings or ())
        city = synthetic_city(blocks)
        base = invert(city, params)
    with run.step("Opening the rail line, and differentiating welfare by its speed"):
        slope, new = open_line(base)
        if not math.isfinite(elasticity := float(slope)):
            raise ConvergenceError("The derivative of welfare did not converge.")
    gain = f"Welfare gain from the rail line: {float(new.ratio('utility')) - 1:+.3%}"
    with run.step("Drawing the map"):
        new = with_lines(new, along(np.transpose(rail_stations(city))))
        picture = png(change_maps(new, gain))
    report = (
        f"{new}\n{gain}\nElasticity of welfare to the line's speed: {elasticity:.5f} "
        f"(1% above {RAIL_KM_PER_HOUR:g} km/h adds {elasticity:.5f}%)"
    )
    line = {"rail_km_per_hour": RAIL_KM_PER_HOUR, "utility_speed_elasticity": elasticity}
    files = {"blocks.csv": table_csv(new.to_frame()), "map.png": picture}
    summary = new.summary() | line | {"tolerance": TOLERANCE}
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    run.finish(report, summary, files)
