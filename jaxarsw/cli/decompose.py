"""`jaxarsw decompose`."""

from typing import Annotated

from typer import Option

from ..errors import InputError
from .job import Job, solves
from .scenario import CHANGES, Closure


@solves(change=True)
def decompose(
    job: Job,
    closure: Annotated[
        Closure | None, Option(help="Solve only this kind of city, and not both.")
    ] = None,
) -> None:
    """Split a change's effects into time saved, relocation and spillovers."""
    from ..analysis import decomposition
    from ..city.provenance import parameter_lines, parameters_of
    from ..io.results.encode import table_csv

    run = job.start("decompose", ["decomposition.csv"])
    if job.change is None or job.change.is_empty:
        raise InputError(f"There is nothing to decompose. Give {CHANGES}.")
    inputs = job.read(run)
    base = job.invert(run, inputs)
    closures = [each.value for each in ([closure] if closure else Closure)]
    with run.step(f"Solving {2 * len(closures)} equilibria"):
        parts = decomposition.decompose(base, inputs.shock, closures, **inputs.how)
    summary = {"converged": True} | parameters_of(base) | job.summary()
    report = "\n".join([str(parts), *map(": ".join, parameter_lines(summary))])
    run.finish(report, summary, {"decomposition.csv": table_csv(parts.to_frame().reset_index())})
