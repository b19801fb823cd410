"""`jaxarsw montecarlo`."""

from typing import Annotated

from typer import Option

from ..errors import ConvergenceError
from . import options
from .run import Run

_OUTPUTS = ("replications.csv", "statistics.csv", "histograms.png")
_BATCH = Option(
    metavar="N", help="How many replications a device runs at once: by default up to 25."
)


def montecarlo(
    out: options.Out,
    replications: Annotated[int, Option(metavar="N", help="How many cities to simulate.")] = 50,
    seed: Annotated[int, Option(metavar="N", help="The seed of all draws.")] = 0,
    grid: Annotated[int, Option(metavar="N", help="Blocks along each side of the city.")] = 40,
    batch: Annotated[int | None, _BATCH] = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Test the estimator on simulated divisions. --params and --set change the truth."""
    from ..estimation.montecarlo.design import TRUTH, Design
    from ..io.params import read_params
    from ..io.results.encode import table_csv
    from ..io.results.resume import monte_carlo
    from ..report.maps import png
    from ..report.montecarlo import histograms

    run = Run("montecarlo", out, _OUTPUTS, params=params_file)
    with run.step("Simulating and estimating") as progress:
        design = Design.grid(grid, read_params(params_file, settings or [], TRUTH))
        result = monte_carlo(design, replications, seed, batch=batch, folder=out, progress=progress)
    if len(result.failed) == replications:
        raise ConvergenceError("Every replication failed, so there are no results to write.")
    tables = (table_csv(result.to_frame()), table_csv(result.statistics()))
    files = dict(zip(_OUTPUTS, (*tables, png(histograms(result))), strict=True))
    run.finish(result, {"blocks": grid**2} | result.summary(), files)
