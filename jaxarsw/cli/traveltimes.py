"""`jaxarsw traveltimes`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from . import options
from .reading import Reading, reads_city
from .run import Run, show
from .shown import SPEEDS, TRANSFER_MINUTES

_USUAL = ", ".join(f"{mode} {speed:g}" for mode, speed in SPEEDS.items())
_DISTRICTS = "districts.csv"


@reads_city
def traveltimes(
    blocks: Annotated[
        Path, Argument(metavar="BLOCKS", help="A table or layer of id and x, y or lon, lat.")
    ],
    out: options.Out,
    reading: Reading,
    lines: Annotated[
        Path | None,
        options.file("Transit lines: stops in order, links between stations, or a GIS layer."),
    ] = None,
    stations: Annotated[
        Path | None, options.file("The stations of the links or the layer.")
    ] = None,
    gtfs: Annotated[
        list[Path] | None, options.file("A GTFS feed, as a zip or a folder. May be repeated.")
    ] = None,
    minutes: Annotated[
        Path | None, options.file("Today's travel times, in place of today's lines.")
    ] = None,
    roads: Annotated[Path | None, options.file("Roads: a table of links, or a GIS layer.")] = None,
    junctions: Annotated[
        Path | None, options.file("The id, x and y of the ends of the road links.")
    ] = None,
    car_minutes: Annotated[
        Path | None, options.file("Travel times by car, in place of --roads.")
    ] = None,
    new_lines: Annotated[Path | None, options.file("Lines to add, which give new_minutes.")] = None,
    new_stations: Annotated[Path | None, options.file("The stations of the new lines.")] = None,
    car_shares: Annotated[
        Path | None,
        options.file("A table of district and car_share, to fit the logit of mode choice."),
    ] = None,
    district: Annotated[
        str, Option(metavar="NAME", help="The blocks' column of districts.")
    ] = "district",
    logit: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="INTERCEPT SLOPE", help="The logit of mode choice, in place of --car-shares."
        ),
    ] = None,
    speed: Annotated[
        list[str] | None,
        Option(metavar="MODE=KMH", help=f"A mode's speed, by default {_USUAL}. May be repeated."),
    ] = None,
    transfer: Annotated[
        float, Option(metavar="MINUTES", help="The time lost in each change of line.")
    ] = TRANSFER_MINUTES,
    crs: options.Crs = None,
) -> None:
    """Find the minutes between blocks from lines and roads, and after adding a line."""
    from ..io.networks.travel_times import travel_times
    from ..io.networks.write import matrix_suffix, write_matrix
    from ..io.pairs.options import AS_WRITTEN
    from ..io.results.encode import table_csv

    stated = reading.sources.keys.get("minutes")
    is_network = lines or gtfs or roads or car_minutes
    if stated and not (minutes or is_network) and stated.parent.resolve() != out.resolve():
        minutes = stated  # a city file's, unless this run is to make them
    files: dict[str, Any] = {
        "lines": lines,
        "stations": stations,
        "minutes": minutes,
        "roads": roads,
        "junctions": junctions,
        "car_minutes": car_minutes,
        "new_lines": new_lines,
        "new_stations": new_stations,
        "car_shares": car_shares,
    }
    speeds = dict(map(_speed, speed or ()))
    # A matrix that is used as it stands needs no copy.
    has_baseline = (
        minutes and new_lines and reading.times == AS_WRITTEN and not (roads or car_minutes)
    )
    wanted = ["minutes"] * (not has_baseline) + ["new_minutes"] * bool(new_lines)
    names = [name + suffix for name in wanted for suffix in (".csv", ".parquet")]
    run = Run("traveltimes", out, names + [_DISTRICTS] * bool(car_shares), blocks=blocks, **files)
    run.add_inputs(reading.inputs | {f"gtfs_{at}": feed for at, feed in enumerate(gtfs or (), 1)})
    with run.step("Finding travel times") as progress:
        times = travel_times(
            reading.files(blocks),
            **files,
            gtfs=gtfs or (),
            district=district,
            logit=logit,
            speeds=speeds,
            transfer=transfer,
            crs=crs,
            progress=progress,
            **asdict(reading.times),
        )
    suffix = matrix_suffix(len(times.ids))
    written: dict[str, Any] = {
        name + suffix: partial(write_matrix, getattr(times, name), times.ids) for name in wanted
    }
    if times.mode_split and times.mode_split.districts is not None:
        written[_DISTRICTS] = table_csv(times.mode_split.districts)
    summary = times.summary() | {"speeds": SPEEDS | speeds, "transfer": transfer}
    summary["wrote"] = list(written)
    run.finish(times, summary, written)
    if not new_lines and (stale := out / f"new_minutes{suffix}").exists():
        show(f"Note: {stale} is from an earlier run.", style="yellow", stderr=True)


def _speed(setting: str) -> tuple[str, float]:
    mode, _, number = setting.partition("=")
    try:
        return mode.strip().casefold(), float(number)
    except ValueError:
        raise InputError(f"--speed {setting}: write a mode and km/h, as in bus=14.3.") from None
