"""`jaxarsw gravity`."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

from typer import Argument, Option

from ..errors import InputError, first_few, notice
from . import options
from .reading import Reading, reads_flows
from .run import Run

SAVED = "gravity.zip"
_OUTPUTS = ("gravity.csv", "gravity.png", SAVED)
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
    method: Annotated[Literal["ols", "ppml"], _METHOD] = "ppml",
    as_listed: Annotated[bool, _AS_LISTED] = False,
) -> None:
    """Estimate how commuting falls with travel time."""
    from ..estimation.gravity import regression
    from ..io.pairs.flows import load_flows

    if minutes == reading.city_file:
        raise InputError(
            f"gravity needs one file of travel times, but those of {minutes} come from its "
            f"{reading.sources.travel.what}. Give one after it, such as the minutes that jaxarsw "
            "assign writes."
        )
    run = Run("gravity", out, _OUTPUTS, flows=flows, minutes=minutes, city=reading.city_file)
    with run.step("Reading the files"):
        times, types = reading.times, reading.sources.types
        if types and reading.sources.flow_options.matrix is None:
            name, first = next(iter(types.items()))
            raise InputError(
                f"gravity fits one column of commuters, but {reading.city_file} names the types "
                f"{first_few(types)}. Choose one, as in --flow-matrix {first.flows or name}, or "
                "the column of their total. jaxarsw invert fits each type's nu."
            )
        if times.within_zone == "area":  # only a city file can say so
            notice(f"{reading.city_file}: within_zone is not used. Times are taken as written.")
            times = replace(times, within_zone="given")
        pairs = load_flows(flows, minutes, times, reading.sources.flow_options)
    with run.step(f"Fitting {len(pairs):,} pairs"):
        fit = regression.gravity(pairs, method=method, as_listed=as_listed)
    with run.step("Drawing the figure"), TemporaryDirectory() as folder:
        fit.save(Path(folder, SAVED))
        files = fit.to_frame(), fit.plot(), Path(folder, SAVED).read_bytes()
    run.finish(fit, fit.summary(), dict(zip(_OUTPUTS, files, strict=True)))
