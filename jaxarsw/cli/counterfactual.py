"""`jaxarsw counterfactual`."""

from ..city import equilibrium
from ..io.results import table_csv
from . import options
from .job import Job, solves
from .scenario import Closure, ClosureOption


@solves(change=True)
def counterfactual(
    job: Job, closure: ClosureOption = Closure.closed, save: options.Save = None
) -> None:
    """Predict a city after a shock or new travel times."""
    run = job.start("counterfactual", ["blocks.csv"])
    save_result = run.saver(save)
    inputs = job.read(run, if_unchanged="the result is the observed city")
    base = job.invert(run, inputs)
    with run.step("Solving for the new equilibrium"):
        new = equilibrium.counterfactual(base, inputs.shock, closure.value, **inputs.how)
    summary = new.summary() | job.summary()
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    save_result(new)
    run.finish(new, summary, {"blocks.csv": table_csv(new.to_frame())})
