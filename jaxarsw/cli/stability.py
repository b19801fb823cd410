"""`jaxarsw stability`."""

from typing import Annotated

from typer import Option

from .job import Job, solves
from .scenario import Closure, ClosureOption

_STARTS = Option(metavar="N", min=0, help="Look for other equilibria from so many random starts.")
_SEED = Option(metavar="N", min=0, help="The seed of the starts.")
_OUTPUTS = ("equilibria.csv", "equilibria_blocks.csv", "mode.csv")


@solves(change=True)
def stability(
    job: Job,
    closure: ClosureOption = Closure.closed,
    starts: Annotated[int, _STARTS] = 0,
    seed: Annotated[int, _SEED] = 0,
) -> None:
    """Check whether a city, observed or after a shock, is stable."""
    import pandas as pd

    from ..analysis import stability as analysis
    from ..io.results.encode import table_csv

    run = job.start("stability", _OUTPUTS)
    analysis.checked_starts(starts, seed)
    inputs = job.read(run)
    base = job.invert(run, inputs)
    how = inputs.how | {"starts": starts, "seed": seed}
    with run.step("Checking the equilibrium") as progress:
        report = analysis.stability(base, inputs.shock, closure.value, progress=progress, **how)
    cities = dict(enumerate(result.to_frame() for result in report.equilibria))
    tables = (
        report.to_frame(),
        pd.concat(cities, names=["equilibrium"]).reset_index(),
        report.mode.to_frame(),
    )
    summary = report.equilibria[0].summary() | report.summary() | {"seed": seed} | job.summary()
    run.finish(report, summary, dict(zip(_OUTPUTS, map(table_csv, tables), strict=True)))
