"""`jaxarsw invert`."""

from typing import Annotated

from typer import Option

from ..io.results import table_csv
from . import options
from .job import Job, solves

_METHOD = Option(metavar="NAME", help="sequential or simultaneous.")


@solves(change=False)
def invert(
    job: Job, method: Annotated[str, _METHOD] = "sequential", save: options.Save = None
) -> None:
    """Recover a city's wages and fundamentals."""
    run = job.start("invert", ["blocks.csv"])
    save_result = run.saver(save)
    base = job.invert(run, job.read(run), method=method)
    save_result(base)
    run.finish(base, base.summary() | job.summary(), {"blocks.csv": table_csv(base.to_frame())})
