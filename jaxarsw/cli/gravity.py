"""`jaxarsw gravity`."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from ..errors import notice
from . import options
from .reading import Reading, reads_flows
from .run import Run


class Method(StrEnum):
    OLS = "ols"
    PPML = "ppml"


_FLOWS = Argument(
    metavar="FLOWS",
    help="CSV of from_id, to_id, commuters; a LODES file; or a matrix with homes in rows.",
)
_METHOD = Option(
    "--method", help="Poisson pseudo-likelihood, or least squares on logs, which drops zeros."
)
_AS_LISTED = Option(
    "--as-listed", help="Accept a table without zeros: other pairs are out of reach or unknown."
)


@reads_flows
def gravity(
    flows: Annotated[Path, _FLOWS],
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    method: Annotated[Method, _METHOD] = Method.PPML,
    as_listed: Annotated[bool, _AS_LISTED] = False,
) -> None:
    """Estimate how commuting falls with travel time."""
    from ..estimation.gravity import regression as estimator
    from ..io.pairs.flows import load_flows

    run = Run("gravity", out, [], flows=flows, minutes=minutes, city=reading.city_file)
    with run.step("Reading the files"):
        if (times := reading.times).within_zone == "area":  # only a city file can say so
            notice(f"{reading.city_file}: within_zone is not used. Times are taken as written.")
            times = replace(times, within_zone="given")
        pairs = load_flows(flows, minutes, times, reading.sources.flow_options)
    with run.step(f"Fitting {len(pairs):,} pairs"):
        fit = estimator.gravity(
            pairs, method=cast(estimator.Method, method.value), as_listed=as_listed
        )
    run.finish(fit, fit.summary(), {})
