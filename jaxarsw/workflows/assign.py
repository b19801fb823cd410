"""Traffic from a user's files."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ..advice import option
from ..city.data import City
from ..defaults import GAP, MAX_ROUNDS
from ..errors import InputError, first_few, notice
from ..inputs.limits import MOST_ROUNDS, whole_number
from ..io.blocks.files import COLUMNS, BlockFiles
from ..io.blocks.places import Places, read_places
from ..io.networks import capacities
from ..io.networks.capacities import Background, Delays, read_background
from ..io.networks.link_file import LinkColumns, LinkFile, read_units
from ..io.networks.roads import road_file
from ..io.networks.traffic import RoadLinks, Trips, Zones, declared_zones, read_road_links
from ..io.pairs.sources import PairSource
from ..io.tables.ids import read_unique_ids
from ..io.tables.read import Source
from ..numerics.arrays import is_number
from ..progress import announce, listening, waiting
from ..transport.gaps import Gaps
from ..transport.network import Progress, Speeds, silent
from ..transport.roads import ROAD_REACH
from ..transport.traffic.network import RoadNetwork
from ..transport.traffic.results import Traffic, traffic_of
from .network_options import check_snap, check_speeds


def assign(
    roads: Source,
    trips: PairSource,
    gap: float = GAP,
    *,
    blocks: City | Source | Sequence[Source] | BlockFiles | None = None,
    junctions: Source | None = None,
    driving_share: float | None = None,
    background: Background | None = None,
    toll_minutes: float | None = None,
    distance_minutes: float | None = None,
    lane_capacities: Mapping[str, float] | None = None,
    speeds: Mapping[str, float] | None = None,
    link_columns: Mapping[str, str] | None = None,
    road_units: str | None = None,
    road_crs: str | None = None,
    road_reach: float | None = None,
    snap: float | None = None,
    crs: str | None = None,
    flow_options: Mapping[str, Any] | None = None,
    max_rounds: int = MAX_ROUNDS,
    progress: Progress = silent,
) -> Traffic:
    """Put trips on roads that fill up, so that no driver can gain by another route (Wardrop).

    A link takes its free minutes times 1 + b (flow / capacity)^power, where b is 0.15 and power is
    4 unless the file has those columns. It needs the extra `traffic`. Whatever is assumed is
    reported as a `DataNotice` warning.

    Args:
        roads: Links or a GIS layer, or a network of TNTP, GMNS or OSMnx, as for `travel_times`. A
            link's capacity is vehicles an hour in one direction, and in GMNS in one lane. With no
            capacity, it follows from the link's lanes and class.
        trips: A matrix with origins in rows, a table of from_id, to_id and trips, a TNTP file, or
            any file of flows. A matrix with no ids is in the order of the blocks or the zones.
        gap: The relative gap to reach: the share of all cost that quickest routes would save.
        blocks: The zones, as a `City` or tables. Each is joined to the nearest junction by a walk,
            unless it has no place, or is one of the network's own zones. By default, the zones
            are nodes of the network, which then needs no coordinates, and nobody walks.
        junctions: The id, x and y of the ends of the links.
        driving_share: The share of `trips` that drives in the hour. Commuters need one.
        background: Other vehicles an hour, which keep their routes: a number for each link or for
            all, or a table of from_id, to_id and flow. By default, the roads' column of that name.
        toll_minutes: The minutes that a unit of the column toll costs. By default, TNTP's factor.
        distance_minutes: The same for a unit of the column length, or else 0.
        lane_capacities: Vehicles an hour in a lane, by class of road, in place of the usual ones.
        speeds: Kilometres an hour, by class of road or for "car" and "walk".
        link_columns: Your names for the roads' columns, as in {"capacity": "cap_am"}.
        road_units: The roads' units of time, length or speed, as in "hours" or "ft,mph".
        road_crs: The coordinate system of the junctions' x and y.
        road_reach: The metres that a block may be from a junction, by default 2,000.
        snap: The metres within which the pieces of GIS roads are joined, by default 1.
        crs: The coordinate system of the blocks' x and y, as in "EPSG:3068".
        flow_options: How to read the trips, as for `read_flows`.
        max_rounds: The most rounds to take.
        progress: Called with a line of text at each stage of the work.

    Returns:
        Each link's flow and minutes, in the order of the file, and the minutes between zones.

    Raises:
        InputError: If a file cannot be used, a capacity is zero or less, or no road joins two
            zones that have trips.
        ConvergenceError: If the gap is not reached.

    Examples:
        >>> import jaxarsw as arsw
        >>> import pandas as pd
        >>> roads = pd.DataFrame({"from_id": "a", "to_id": "b", "minutes": [10, 20], "b": 1})
        >>> roads = roads.assign(capacity=1000, power=1, oneway="yes")
        >>> trips = pd.DataFrame({"from_id": ["a"], "to_id": ["b"], "trips": [2500]})
        >>> arsw.assign(roads, trips).links[["flow", "minutes"]].round(3)
             flow  minutes
        0  2000.0     30.0
        1   500.0     30.0
    """
    if not isinstance(link_columns, Mapping | None):
        raise InputError(f"Give your names as in {option('link_columns', {'capacity': 'cap'})}.")
    if road_reach is not None and not (is_number(road_reach) and road_reach >= 0):
        raise InputError(f"{option('road_reach')} is {road_reach!r}, but must be metres.")
    max_rounds = whole_number("max_rounds", max_rounds, 1, MOST_ROUNDS)
    chosen = dict(link_columns or {})
    own = {name: chosen.pop(name) for name in capacities.COLUMNS if name in chosen}
    delays = Delays(own, lane_capacities or {}, toll_minutes, distance_minutes)
    named, speed, gaps = LinkColumns(chosen), Speeds(speeds or {}), Gaps(snap)
    with waiting("Assigning traffic") if progress is silent else listening(progress):
        announce("Reading the roads and the trips")
        file = road_file(roads, junctions, road_crs, named, needs_nodes=False)
        named.check_used()
        demand = Trips(trips, flow_options, driving_share)
        ids, places = (None, None) if blocks is None else _read_blocks(blocks, file, crs)
        for name, value in (("road_reach", road_reach), ("crs", crs)):
            if value is not None and blocks is None:
                raise InputError(f"{option(name)} applies to blocks, and there are none.")
        read = read_road_links(file, places, speed, gaps, read_units(road_units), delays)
        check_snap(snap, gaps.used)
        check_speeds(speed, walks=places is not None, feeds=False, lines=False, roads=True)
        if places is not None:
            reach = ROAD_REACH if road_reach is None else road_reach
            network = read.with_blocks(places, speed.known["walk"], reach)
        elif ids is not None:
            network = read.network(read.zones_named(ids, "The table of blocks"))
        else:
            network = read.network(_zones_of(read, demand))
        if background is not None:
            network = _with_background(network, background, len(read.links))
        return traffic_of(network, demand.between(network.zones), gap, max_rounds, announce)


def _read_blocks(
    blocks: City | Source | Sequence[Source] | BlockFiles, file: LinkFile, crs: str | None
) -> tuple[Sequence[str], Places | None]:
    """Their ids and, unless they are nodes of the roads, their places."""
    if isinstance(blocks, City):
        ids, is_placed = (
            blocks.to_frame().reset_index()["id"].astype(str).tolist(),
            blocks.x is not None,
        )
    else:
        blocks = blocks if isinstance(blocks, BlockFiles) else BlockFiles.of(blocks)
        tables = [blocks.table(at, COLUMNS) for at in range(len(blocks.sources))]
        ids = read_unique_ids(tables[0], blocks.require(tables[0], "id"))
        is_placed = any(table.shapes is not None for table in tables)
        is_placed |= any(blocks.has(tables, name) for name in ("x", "longitude"))
    own = declared_zones(file)
    has_map = file.nodes is not None or file.table.shapes is not None
    if not is_placed or not has_map or (own and set(ids) <= set(own.ids)):
        return ids, None
    return ids, read_places(blocks, crs)


def _zones_of(read: RoadLinks, demand: Trips) -> Zones:
    """The network's own, or else those that the trips name, or else every node."""
    own = declared_zones(read.file, demand.ids or ())
    if own and demand.options.drop_outside:
        return own
    if demand.ids is not None:
        named = read.zones_named(demand.ids, demand.name)
        return own or named
    if own:
        return own
    nodes = read.nodes.tolist()
    nodes = sorted(nodes, key=int) if "".join(nodes).isdecimal() else sorted(nodes)
    notice(f"The trips have no ids. Their zones are taken as the nodes, from {first_few(nodes)}.")
    return Zones(nodes, nodes)


def _with_background(network: RoadNetwork, background: Background, count: int) -> RoadNetwork:
    if network.curves.background.any():
        raise InputError(
            f"{network.source} has a column of background traffic. Leave out "
            f"{option('background')}, or that column with "
            f"{option('link_columns', {'background': ''})}."
        )
    links = network.links.assign(background=read_background(background, network, count))
    network = dataclasses.replace(network, links=links)
    network.check(network.curves)
    return network
