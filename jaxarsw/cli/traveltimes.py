"""`jaxarsw traveltimes`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from ..errors import InputError
from . import options
from .networks import Networks, reads_networks
from .reading import Reading, reads_city
from .run import Run

_DISTRICTS, _NEW_LINKS = "districts.csv", "new_links.csv"
_PARTS = ("parts.csv", "parts.png")


@reads_city
@reads_networks
def traveltimes(
    blocks: Annotated[
        Path, Argument(metavar="BLOCKS", help="A table or layer of id and x, y or lon, lat.")
    ],
    out: options.Out,
    reading: Reading,
    networks: Networks,
) -> None:
    """Find the minutes between blocks from lines and roads, and after a change to the lines."""
    from ..io.networks.write import matrix_suffix, write_matrix
    from ..io.pairs.options import AS_WRITTEN
    from ..io.results.encode import table_csv

    stated = reading.sources.keys.get("minutes")
    if stated and not _is_to_be_made(stated, out, networks):
        networks = networks.with_stated(reading)
    files = networks.inputs
    # A matrix that is used as it stands needs no copy.
    is_blended = any(networks.keywords[name] for name in ("logit", "car_shares"))
    has_baseline = (
        files["minutes"] and files["new_lines"] and reading.times == AS_WRITTEN and not is_blended
    )
    wanted = ["minutes"] * (not has_baseline) + ["new_minutes"] * networks.has_scenario
    names = [name + suffix for name in wanted for suffix in (".csv", ".parquet")]
    names += [_DISTRICTS] * bool(files["car_shares"]) + [_NEW_LINKS] * networks.has_scenario
    names += _PARTS * any(files[name] for name in ("lines", "new_lines", "roads"))
    if reading.sources.keys.get("blanks_as_zero") and not reading.city_file:
        raise InputError("--blanks-as-zero is for counts, which this does not read. Leave it out.")
    run = Run("traveltimes", out, names, blocks=blocks, **files)
    run.add_inputs(reading.inputs)
    with run.step("Finding travel times") as progress:
        times = networks.times(reading, blocks, progress)
    suffix = matrix_suffix(len(times.ids))
    written: dict[str, Any] = {
        name + suffix: partial(write_matrix, getattr(times, name), times.ids) for name in wanted
    }
    if times.mode_split and times.mode_split.districts is not None:
        written[_DISTRICTS] = table_csv(times.mode_split.districts)
    if times.routes and networks.has_scenario:
        links = times.routes.new_links().drop(columns="shape", errors="ignore")
        written[_NEW_LINKS] = table_csv(links.set_index("line"))
    if times.parts:
        from ..report.canvas import png
        from ..report.network_parts import plot
        from ..transport.parts import all_parts

        written |= zip(
            _PARTS, (table_csv(all_parts(times.parts)), png(plot(times.parts))), strict=True
        )
    summary = times.summary() | networks.summary()
    run.finish(times, summary, written, [f"new_minutes{suffix}"])


def _is_to_be_made(stated: Path, out: Path, networks: Networks) -> bool:
    """Whether the matrix that a city file names is this run's output, and not its input."""
    from ..io.results.owned import is_own

    if stated.parent.resolve() != out.resolve():
        return False
    # A scenario alone says nothing of today's travel, which would become walking.
    says_how = not networks.has_scenario or "car" in networks.keywords["speeds"]
    return not stated.exists() or (says_how and is_own(stated))
