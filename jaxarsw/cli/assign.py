"""`jaxarsw assign`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxarsw as arsw

from ..defaults import GAP, MAX_ROUNDS
from . import options
from .options import Command, Given, Options, option, with_options
from .reading import FLOWS
from .run import Output, Run
from .traveltimes import ROUTING

_FILES = ("blocks", "junctions", "background")
_UNUSED = ("flow_stayers", "flow_workplaces_in_rows")
_TURNED = Option("--flow-workplaces-in-rows", help="A matrix of trips has destinations in rows.")
_OPTIONS: Options = {
    "blocks": option(
        Path, "FILE", "Zones to join to the nearest junctions. By default, the zones are nodes."
    ),
    "junctions": option(Path, "FILE", "The id, x and y of the ends of the links."),
    "driving_share": option(float, "SHARE", "The share of TRIPS that drives in the hour."),
    "background": option(Path, "FILE", "Other vehicles an hour, as from_id, to_id and flow."),
    "toll_minutes": option(float, "MINUTES", "What a unit of the column toll costs a driver."),
    "distance_minutes": option(float, "MINUTES", "What a unit of the column length costs."),
    "lane_capacity": option(
        list[str], "CLASS=VEHICLES", "An hour's capacity of a lane of a class. May be repeated."
    ),
    "speed": option(
        list[str], "CLASS=KMH", "The speed of a class of road, of car or of walk. May be repeated."
    ),
    **{name: ROUTING[name] for name in ("link_columns", "road_units", "road_crs", "road_reach")},
    **{name: ROUTING[name] for name in ("snap", "crs")},
    **{name: kind for name, kind in FLOWS.items() if name not in _UNUSED},
    "flow_workplaces_in_rows": (Annotated[bool, _TURNED], False),
    "gap": option(float, "NUMBER", "The relative gap to reach.", GAP),
    "max_rounds": option(int, "N", "The most rounds to take.", MAX_ROUNDS),
}


def _keywords(given: Given) -> Given:
    own = {name: given[name] for name in _OPTIONS}
    flows = {name.removeprefix("flow_"): own.pop(name) for name in FLOWS if name in own}
    own["flow_options"] = {name: x for name, x in flows.items() if x is not None and x is not False}
    own["speeds"] = options.numbers("speed", own.pop("speed"), "a class and km/h, as in car=40")
    own["lane_capacities"] = options.numbers(
        "lane-capacity", own.pop("lane_capacity"), "a class and vehicles, as in primary=1800"
    )
    return own | {"link_columns": options.link_columns(own["link_columns"])}


def _reads_roads(command: Command) -> Command:
    return with_options(command, "keywords", _OPTIONS, _keywords)


@_reads_roads
def assign(
    roads: Annotated[
        Path, Argument(metavar="ROADS", help="Links, a GIS layer, or TNTP, GMNS or OSMnx files.")
    ],
    trips: Annotated[
        Path,
        Argument(metavar="TRIPS", help="A table of from_id, to_id and trips, a matrix, or TNTP."),
    ],
    out: options.Out,
    keywords: Given,
    save: options.Save = None,
) -> None:
    """Put trips on roads that fill up, until no driver can gain by another route."""
    import numpy as np

    from ..io.networks.output import matrix_suffix, write_matrix

    files = {name: keywords.pop(name) for name in _FILES}
    names = ["links.csv", "minutes.csv", "minutes.parquet", "traffic.png"]
    run = Run("assign", out, names, roads=roads, trips=trips, **files)
    save_result = run.saver(save)
    with run.step("Assigning traffic") as progress:
        traffic = arsw.assign(roads, trips, **files, **keywords, progress=progress)
    save_result(traffic)
    ids = list(traffic.ids)
    written: dict[str, Output] = {
        "links.csv": traffic.links,
        f"minutes{matrix_suffix(len(ids))}": partial(
            write_matrix, np.asarray(traffic.minutes), ids
        ),
    }
    if "from_x" in traffic.network.links:
        with run.step("Drawing the map"):
            written["traffic.png"] = traffic.plot()
    asked = {name: value for name, value in keywords.items() if value not in (None, {})}
    run.finish(traffic, traffic.summary() | {"options": asked}, written)
