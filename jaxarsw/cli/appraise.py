"""`jaxarsw appraise`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import InputError
from . import options
from .job import Closure, ClosureOption, Job, ShockOptions, SupplyOption, solves
from .networks import Networks, reads_networks
from .routed import OUTPUTS, files_of, route
from .sensitivity import read_parameters

_ESTIMATE = Option(
    metavar="FILE", help="An estimate's summary.json, for parameters and an interval."
)
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the interval.")


@solves(change=False, has_minutes=False)
@reads_networks
def appraise(
    job: Job,
    networks: Networks,
    closure: ClosureOption = Closure.closed,
    floor_supply_elasticity: SupplyOption = "0",
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    level: Annotated[float, _LEVEL] = 0.95,
    save: options.Save = None,
) -> None:
    """Value every link, station and line of a network, and any new line."""
    from ..analysis.appraisal.appraise import appraise as appraise_network
    from ..analysis.sensitivity import check_interval_options

    run = job.start("appraise", OUTPUTS, estimate=estimate)
    save_result = run.saver(save)
    check_interval_options(level, 0, 0)
    if level != 0.95 and not (estimate and networks.has_scenario):
        raise InputError("--level is that of an interval, which needs --estimate and a change.")
    with run.step("Reading the parameters"):
        params, covariance = read_parameters(estimate, job)
    supply = ShockOptions(floor_supply_elasticity=floor_supply_elasticity)
    base, times, how, summary = route(job, run, networks, supply, params)
    if networks.has_scenario:
        how |= {"estimate": covariance, "level": level}
    with run.step("Appraising the network") as progress:
        result = appraise_network(base, times, closure.value, **how, progress=progress)
    save_result(result)
    with run.step("Drawing the network"):
        files = files_of(result, run)
    run.finish(f"{times}\n\n{result}", result.summary() | summary, files)
