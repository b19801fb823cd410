"""`jaxarsw invert`."""

from typing import Annotated

from typer import Option

from . import options
from .job import Job, beside_fit, solves
from .reading import reads_compared

_METHOD = Option(metavar="NAME", help="How to invert: sequential or simultaneous.")


@solves(change=False, reads=reads_compared)
def invert(
    job: Job, method: Annotated[str, _METHOD] = "sequential", save: options.Save = None
) -> None:
    """Recover a city's wages and fundamentals."""
    from ..analysis.fit import model_fit
    from ..io.pairs.in_place import files_in_place
    from ..io.results.encode import table_csv
    from ..io.results.fit import FIT_FILES, fit_files

    run = job.start("invert", ["blocks.csv", *FIT_FILES])
    save_result = run.saver(save)
    with files_in_place(save is None):
        inputs = job.read(run)
        base = job.invert(run, inputs, method=method)
        with run.step("Measuring the fit"):
            fit = model_fit(base, inputs.observed.floor_space)
        table = base.to_frame()
    save_result(base)
    summary = base.summary() | job.summary() | {"fit": fit.summary()}
    files = {"blocks.csv": table_csv(table)} | fit_files(fit)
    run.finish(beside_fit(base, fit), summary, files)
