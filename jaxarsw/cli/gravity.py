"""`jaxarsw gravity`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from ..estimation import gravity as estimator
from ..io.flows import load_flows
from . import options
from .reading import Reading, reads_times
from .run import Run


class Method(StrEnum):
    OLS = "ols"
    PPML = "ppml"


_FLOWS = Argument(
    metavar="FLOWS",
    help="CSV of from_id, to_id, commuters; a LODES file; or a matrix with homes in rows.",
)
_METHOD = Option(
    "--method", help="Least squares on log flows, or Poisson pseudo-likelihood, which keeps zeros."
)


@reads_times
def gravity(
    flows: Annotated[Path, _FLOWS],
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    method: Annotated[Method, _METHOD] = Method.OLS,
) -> None:
    """Estimate how commuting falls with travel time."""
    run = Run("gravity", out, [], flows=flows, minutes=minutes)
    with run.step("Reading the files"):
        pairs = load_flows(flows, minutes, reading.times)
    with run.step(f"Fitting {len(pairs):,} pairs"):
        fit = estimator.gravity(pairs, method=cast(estimator.Method, method.value))
    run.finish(fit, fit.summary(), {})
