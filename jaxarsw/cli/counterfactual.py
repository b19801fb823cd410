"""`jaxarsw counterfactual`."""

from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from . import options
from .job import Job, beside_fit, solves
from .reading import reads_compared
from .scenario import Closure, ClosureOption


@solves(change=True, reads=reads_compared)
def counterfactual(
    job: Job, closure: ClosureOption = Closure.closed, save: options.Save = None
) -> None:
    """Predict a city after a shock or new travel times."""
    from ..analysis.fit import model_fit
    from ..city import equilibrium
    from ..city.lines import with_lines
    from ..io.networks.drawn import lines_beside
    from ..io.pairs.in_place import files_in_place
    from ..io.results.encode import table_csv
    from ..io.results.fit import FIT_FILES, fit_files

    run = job.start("counterfactual", ["blocks.csv", *FIT_FILES])
    save_result = run.saver(save)
    with files_in_place(save is None):
        inputs = job.read(run, if_unchanged="the result is the observed city")
        base = job.invert(run, inputs)
        with run.step("Solving for the new equilibrium"), ThreadPoolExecutor(1) as pool:
            # The fit needs one core, and so does tracing the solve.
            fitting = pool.submit(copy_context().run, model_fit, base, inputs.observed.floor_space)
            new = equilibrium.counterfactual(base, inputs.shock, closure.value, **inputs.how)
            lines = lines_beside(job.change.new_minutes if job.change else None, base)
            new, fit = with_lines(new, lines), fitting.result()
        table = new.to_frame()
    summary = new.summary() | job.summary() | {"fit": fit.summary()}
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    save_result(new)
    files = {"blocks.csv": table_csv(table)} | fit_files(fit)
    run.finish(beside_fit(new, fit), summary, files)
