"""`jaxarsw traveltimes`, and the options of a network for every command that routes."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxarsw as arsw

from ..advice import option as flag_for
from ..defaults import SPEEDS, TRANSFER_MINUTES
from ..errors import InputError
from ..inputs.names import loose_name
from . import options
from .options import Command, Given, Options, option, with_options
from .reading import Reading, reads_city
from .run import Output, Run

_USUAL = ", ".join(f"{mode} {speed:g}" for mode, speed in SPEEDS.items())

_file = partial(option, Path, "FILE")
_DISTRICTS, _NEW_LINKS = "districts.csv", "new_links.csv"
_FOR_TRAFFIC = (
    "roads",
    "junctions",
    "speeds",
    "link_columns",
    "road_units",
    "road_crs",
    "road_reach",
    "snap",
)
_PARTS = ("parts.csv", "parts.png")


_FREE_FLOW = Option("--free-flow", help="Keep the roads' own times, although they have capacities.")
_FILES: Options = {
    "lines": _file("Transit lines: stops in order, links between stations, or a GIS layer."),
    "stations": _file("The stations of the links or the layer."),
    "minutes": _file("Today's travel times, in place of today's lines."),
    "roads": _file("Roads: links, a GIS layer, or a network of OSMnx, GMNS or TNTP."),
    "junctions": _file("The id, x and y of the ends of the road links."),
    "car_minutes": _file("Travel times by car, in place of --roads."),
    "new_lines": _file("Lines to add, which give new_minutes."),
    "new_stations": _file("The stations of the new lines."),
    "car_shares": _file("A table of district and car_share, to fit the logit of mode choice."),
}
ROUTING: Options = {
    "gtfs": option(list[Path], "FILE", "A GTFS feed, as a zip or a folder. May be repeated."),
    "day": option(
        str, "DAY", "The feeds' date, or a day such as saturday. By default, a typical weekday."
    ),
    "hours": option(str, "FROM-TO", "The feeds' hours of departure, by default 07:00-09:00."),
    "rule": option(
        str,
        "timetable|paper",
        "Use timetables and headways, or the paper's fixed speeds with no wait.",
        "timetable",
    ),
    "wait": option(float, "SHARE", "The share of the headway that riders wait, by default 0.5."),
    "headway": option(
        list[str], "LINE=MINUTES", "A line's headway in the scenario. May be repeated."
    ),
    "close": option(list[str], "LINE", "A line that the scenario closes. May be repeated."),
    "district": option(str, "NAME", "The blocks' column of districts.", "district"),
    "logit": option(
        tuple[float, float],
        "INTERCEPT SLOPE",
        "The logit of mode choice, in place of --car-shares.",
    ),
    "speed": option(
        list[str],
        "MODE=KMH",
        f"A mode's speed, by default {_USUAL}. With no roads, car=60 drives in straight lines. "
        "May be repeated.",
    ),
    "egress": option(
        str,
        "walk|same",
        "How riders leave their last station: on foot, or by the same means as they reach the "
        "first. By default on foot, unless today's minutes could be by transit.",
    ),
    "transfer": option(float, "MINUTES", "The time lost in each change of line.", TRANSFER_MINUTES),
    "snap": option(float, "METRES", "Join pieces of GIS lines this near, by default 1 metre."),
    "road_reach": option(
        float, "METRES", "How far a block may be from a junction of the roads, by default 2000."
    ),
    "walked_share": option(
        float, "SHARE", "The share of trips that may be long walks, by default 0.5."
    ),
    "least_minutes": option(
        float, "MINUTES", "What a trip keeps, if by the logsum it would save all its time."
    ),
    "link_columns": option(
        list[str],
        "NAME=YOURS",
        "Your name for a column of lines or roads, as in speed=v_mean, or speed= if one only looks "
        "like it. May be repeated.",
    ),
    "free_flow": (Annotated[bool, _FREE_FLOW], False),
    "road_units": option(str, "UNITS", "The roads' units if unstated, as in hours or ft,mph."),
    "road_crs": option(str, "CRS", "The system of the junctions' x and y, if not the blocks'."),
    "crs": (options.Crs, None),
}


@dataclass(frozen=True)
class Networks:
    """The options, as keywords of `travel_times`."""

    keywords: Given

    @property
    def minutes(self) -> Path | None:
        return self.keywords["minutes"]

    @property
    def has_scenario(self) -> bool:
        return any(self.keywords[name] for name in ("new_lines", "headways", "close"))

    @property
    def inputs(self) -> dict[str, Path | None]:
        feeds = {f"gtfs_{at}": feed for at, feed in enumerate(self.keywords["gtfs"], 1)}
        return {name: self.keywords[name] for name in _FILES} | feeds

    def in_traffic(self, reading: Reading) -> Reading:
        """A city with traffic, whose keys give way to any options for its roads."""
        if "traffic" not in reading.sources.keys:
            return reading
        given = {n: self.keywords[n] for n in _FOR_TRAFFIC if self.keywords[n] not in (None, {})}
        return replace(reading, sources=reading.sources.changed({"traffic": given}))

    def refuse_beside(self, what: str, has_roads: bool) -> None:
        """For a city whose traffic or modes give its times."""
        usual = _networks({name: x for name, (_, x) in (_FILES | ROUTING).items()}).keywords
        allowed = ("crs", *(_FOR_TRAFFIC if has_roads else ()))
        for name, value in self.keywords.items():
            if name not in allowed and value != usual[name]:
                raise InputError(
                    f"{flag_for(name)} does not apply, since this city's times come from its "
                    f"{what}. For a change to transit, make a mode's new times with jaxarsw "
                    "traveltimes, and give them with --mode-minutes."
                )

    def with_stated(self, reading: Reading) -> "Networks":
        """With a city file's minutes, if nothing else describes today's travel."""
        drives = "car" in self.keywords["speeds"] and not any(
            self.keywords[name] for name in ("new_lines", "logit", "car_shares")
        )
        if drives or any(
            self.keywords[name] for name in ("minutes", "lines", "gtfs", "roads", "car_minutes")
        ):
            return self
        return replace(
            self, keywords=self.keywords | {"minutes": reading.sources.keys.get("minutes")}
        )

    def times(
        self, reading: Reading, blocks: Path, progress: Callable[[str], None]
    ) -> "arsw.TravelTimes":
        from ..io.city_file import read_city_file

        keywords = self.keywords | asdict(reading.times)
        if reading.city_file and not (self.minutes or keywords["car_minutes"]):
            # What a city file says about its own matrix is no option of this run.
            stated = read_city_file(reading.city_file)
            for name in asdict(reading.times).keys() - {"within_zone"}:
                if name in stated and stated[name] == keywords[name]:
                    del keywords[name]
        return arsw.travel_times(reading.of(blocks).files, progress=progress, **keywords)

    def summary(self) -> dict[str, object]:
        return {"speeds": SPEEDS | self.keywords["speeds"], "transfer": self.keywords["transfer"]}


def _networks(given: Given) -> Networks:
    keywords = {name: given[name] for name in _FILES | ROUTING}
    speeds = options.numbers("speed", keywords.pop("speed"), "a mode and km/h, as in bus=14.3")
    keywords["speeds"] = {loose_name(mode): speed for mode, speed in speeds.items()}
    advice = "a line and minutes, as in U1=5"
    keywords["headways"] = options.numbers("headway", keywords.pop("headway"), advice)
    keywords["link_columns"] = options.link_columns(keywords["link_columns"])
    return Networks(keywords | {name: keywords[name] or () for name in ("gtfs", "close")})


def reads_networks(command: Command) -> Command:
    """It goes under `reads_city`, which may supply the crs."""
    return with_options(command, "networks", _FILES | ROUTING, _networks)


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
    from ..io.networks.output import matrix_suffix, write_matrix
    from ..io.pairs.options import AS_WRITTEN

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
    written: dict[str, Output] = {
        name + suffix: partial(write_matrix, getattr(times, name), times.ids) for name in wanted
    }
    if times.mode_split and times.mode_split.districts is not None:
        written[_DISTRICTS] = times.mode_split.districts
    if times.routes and networks.has_scenario:
        links = times.routes.new_links().drop(columns="shape", errors="ignore")
        written[_NEW_LINKS] = links.set_index("line")
    if times.parts:
        from ..report.travel_times import plot_parts
        from ..transport.gaps import all_parts

        written |= zip(_PARTS, (all_parts(times.parts), plot_parts(times.parts)), strict=True)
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
