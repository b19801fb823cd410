"""`jaxarsw counterfactual`."""

from . import options
from .job import Job, beside_fit, solves
from .reading import reads_compared
from .scenario import Closure, ClosureOption


@solves(change=True, reads=reads_compared)
def counterfactual(
    job: Job, closure: ClosureOption = Closure.closed, save: options.Save = None
) -> None:
    """Predict a city after a shock or new travel times."""
    from ..city import equilibrium
    from ..city.lines import with_lines
    from ..io.networks.drawn import lines_beside
    from ..io.results.encode import table_csv
    from ..io.results.fit import FIT_FILES, fit_files

    run = job.start("counterfactual", ["blocks.csv", *FIT_FILES])
    save_result = run.saver(save)
    inputs = job.read(run, if_unchanged="the result is the observed city")
    base = job.invert(run, inputs)
    fit = job.fit(run, inputs, base)
    with run.step("Solving for the new equilibrium"):
        new = equilibrium.counterfactual(base, inputs.shock, closure.value, **inputs.how)
        new = with_lines(new, lines_beside(job.change.new_minutes if job.change else None, base))
    summary = new.summary() | job.summary() | {"fit": fit.summary()}
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    save_result(new)
    files = {"blocks.csv": table_csv(new.to_frame())} | fit_files(fit)
    run.finish(beside_fit(new, fit), summary, files)
