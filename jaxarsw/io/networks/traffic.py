"""Roads with capacities, and the zones between which their trips run."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...advice import option, renamed
from ...errors import InputError, first_few, notice
from ...inputs.names import find_names
from ...numerics.arrays import is_number
from ...transport.gaps import Gaps
from ...transport.network import ENDS, Speeds, minutes_at
from ...transport.roads import Driving, Roads, check_reach
from ...transport.traffic.network import RoadNetwork
from ..blocks.coordinates import DEGREES, LONGITUDE, Plane, could_be_degrees
from ..blocks.places import Places
from ..pairs.commuters import flow_options_of, read_counts
from ..pairs.long import FLOW_COLUMNS, Long
from ..pairs.matrix import Matrix, require_room
from ..pairs.options import AS_WRITTEN
from ..pairs.sources import PairSource, Request, open_pairs, own_ids
from ..tables.frames import typed_table
from ..tables.ids import match_ids, read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.table import Table, name_key, quoted
from . import osmnx
from .capacities import Delays
from .link_file import LinkFile, first_of, read_words
from .links import node_column
from .roads import coordinate_system, roads_in

_TRIP_COLUMNS = ("trips", "volume", "demand", "vehicles", *FLOW_COLUMNS)
_PEOPLE = ("commuters", "s000")
_EARTH = 6_371_000.0  # metres, its radius
_SHORTEST_METRES = 20  # of a mean link
_SAME_PLACE = 1.0  # metres


class Zones(NamedTuple):
    ids: Sequence[str]
    nodes: Sequence[str]  # at which each one's trips start and end


@dataclass(frozen=True)
class RoadLinks:
    """A file's roads, before they have zones. `links` has a row for each of `roads.links`."""

    file: LinkFile
    roads: Roads
    links: pd.DataFrame
    crs: str | None

    @property
    def nodes(self) -> np.ndarray:
        """The id of each of `roads.points`."""
        ids = np.empty(len(self.roads.points), object)
        ids[self.roads.links.start], ids[self.roads.links.end] = (
            self.links.from_id,
            self.links.to_id,
        )
        return ids

    @property
    def no_through(self) -> list[str]:
        return self.nodes[self.roads.zones].tolist()

    def network(self, zones: Zones, connectors: pd.DataFrame | None = None) -> RoadNetwork:
        """A link that leaves or reaches a zone is a connector if it takes no time, too."""
        links, closed = self.links, self.no_through
        ends = links[["from_id", "to_id"]]
        is_free = ends.isin(zones.nodes).any(axis=1) & (links.free_minutes == 0)
        links = links.assign(connector=links.connector | is_free | ends.isin(closed).any(axis=1))
        if connectors is not None:
            links, closed = pd.concat([links, connectors]), [*closed, *zones.nodes]
        source = self.file.table.source
        return RoadNetwork.of(links, zones.ids, closed, source, self.crs, zones.nodes)

    def with_blocks(self, places: Places, walk: float, reach: float) -> RoadNetwork:
        """Each block is joined to the nearest junction on foot, unless it is that junction."""
        ids, nodes, roads = places.ids, self.nodes, self.roads
        own = np.array(find_names(ids, nodes))
        if own.min() >= 0 and np.abs(roads.points[own] - places.points).max() < _SAME_PLACE:
            return self.network(Zones(ids, nodes[own].tolist()))
        is_through = ~roads.links[["start", "end"]].isin(roads.zones).any(axis=1)
        if not is_through.any():
            raise InputError(
                f"{self.file.table.source} has no junction that trips may pass through."
            )
        open_roads = replace(roads, links=roads.links[is_through], zones=roads.zones[:0])
        driving = Driving(places.points, open_roads, walk)
        check_reach(driving, ids, reach)
        names = [f"zone {name}" for name in ids]
        taken = set(names).intersection(nodes)
        if taken:
            raise InputError(
                f"{self.file.table.source} has a junction called {min(taken)}, as a block's own "
                "node would be. Rename the junction."
            )
        out = pd.DataFrame({"from_id": names, "to_id": nodes[driving.junction]})
        out[ENDS] = np.column_stack([places.points, roads.points[driving.junction]])
        turned = ["to_id", "from_id", *ENDS[2:], *ENDS[:2]]
        both = pd.concat([out, out.set_axis(turned, axis=1)]).assign(
            capacity=np.inf, connector=True
        )
        both["free_minutes"] = np.tile(minutes_at(driving.metres, walk), 2)
        return self.network(
            Zones(ids, names), both.assign(link="") if "link" in self.links else both
        )

    def zones_named(self, ids: Sequence[str], source: str) -> Zones:
        """These ids, as the file's own zones if it has any, and else as its nodes."""
        own, nodes = declared_zones(self.file, ids), self.nodes.tolist()
        known, what = (own, "zones") if own else (Zones(nodes, nodes), "nodes")
        try:
            at = match_ids(ids, known.ids, source)
        except InputError as error:
            message = str(error).replace("blocks'", f"{what}'").replace("blocks", f"roads' {what}")
            fix = f"Correct them, or give their places as {option('blocks')} to join them to roads."
            raise InputError(f"{message} {fix}") from None
        return Zones(ids, [known.nodes[each] for each in at])


def declared_zones(file: LinkFile, named: Sequence[str] = ()) -> Zones | None:
    """TNTP's first nodes, or the centroids of GMNS, by their zone_id if they have one."""
    count, nodes = int(file.metadata.get("numberofzones", 0)), file.nodes
    if count > 0:
        require_room(count, file.table.source)
        numbers = [str(zone + 1) for zone in range(count)]
        return Zones(numbers, numbers)
    if file.format != "GMNS" or nodes is None or file.zones is None:
        return None
    ids, zones = pd.Series(read_unique_ids(nodes, node_column(file))), read_words(nodes, "zone_id")
    is_zone = file.zones if file.zones.any() else (zones != "").to_numpy()
    ids, zones = ids[is_zone], zones[is_zone].mask(zones == "", ids)
    if zones.duplicated().any():
        if named and set(named) <= set(zones):
            raise InputError(
                f"{nodes.source}: zone {zones[zones.duplicated()].iloc[0]} has several nodes. Give "
                f"one of them the node_type centroid, or give the zones' places as "
                f"{option('blocks')}."
            )
        return None
    return Zones(zones.tolist(), ids.tolist()) if len(ids) else None


def read_road_links(
    file: LinkFile,
    places: Places | None,
    speeds: Speeds,
    gaps: Gaps,
    units: Mapping[str, float],
    delays: Delays,
) -> RoadLinks:
    """With no `places`, coordinates are measured only if they must be, or their system is known."""
    table, given = file.table, file
    if places is None and (file.nodes is None or file.format == "TNTP"):
        file = _with_nodes(file)
    plane = places.plane if places else _own_plane(file, units)
    roads = roads_in(file, plane, places, speeds, gaps, units)
    roads = replace(roads, links=roads.links.sort_values("road", kind="stable", ignore_index=True))
    ways, pieces = roads.table, roads.links
    row = pd.Index(table.rows).get_indexer(ways.row)
    links = ways.drop(columns="minutes").join(
        delays.of_rows(file, np.bincount(row, minlength=len(table.rows)))
        .iloc[row]
        .set_axis(ways.index)
    )
    links = links.iloc[pieces.road].reset_index(drop=True).assign(free_minutes=pieces.minutes)
    if file.nodes is None:  # a drawn road is cut into links, which end at unnamed points
        for end, at in (("from_id", pieces.start), ("to_id", pieces.end)):
            links[end] = [f"junction {point + 1}" for point in at]
        links[ENDS] = np.column_stack([roads.points[pieces.start], roads.points[pieces.end]])
        links["fixed_minutes"] *= pieces.share
        links = links.drop(columns="shape")
    crs = None if plane is None or plane.metric is None else plane.metric.to_wkt()
    if plane is None:
        links, crs = _on_a_map(links.drop(columns=ENDS), given)
    return RoadLinks(file, roads, links if links.link.any() else links.drop(columns="link"), crs)


def _with_nodes(file: LinkFile) -> LinkFile:
    """The links' ends, as the table of nodes."""
    table = file.table
    if table.shapes is not None and file.nodes is None:
        if file.find("from") is None:
            raise InputError(
                f"{table.source} names no junctions, so trips cannot start at them. Give the "
                f"zones' places as {option('blocks')}."
            )
        return osmnx.with_drawn_nodes(file)
    ends = (read_ids(table, table.require(*file.spellings(end)))[0] for end in ("from", "to"))
    ids = list(dict.fromkeys(name for names in ends for name in names))
    zones = pd.to_numeric(ids, errors="coerce") < file.metadata.get("firstthrunode", -np.inf)
    return replace(file, nodes=typed_table(table.source, ["id"], [ids]), zones=zones)


def _own_plane(file: LinkFile, units: Mapping[str, float]) -> Plane | None:
    """None if the coordinates are absent, or in an unknown unit and not needed."""
    table, nodes = file.table, _located(file)
    plane = None if nodes is None else Plane.of(nodes, _system(file, nodes))
    if plane and plane.metric is not None:
        return plane
    minutes, lengths = (
        np.full(len(table.rows), np.nan) if at is None else read_numbers(table, [at])[0]
        for at in (file.find("minutes"), file.find("length"))
    )
    if not np.isnan(minutes).any():
        if file.format == "TNTP" and "minutes" not in {**file.units, **units}:
            notice(
                f"{table.source} does not state the unit of its times. They are taken as minutes. "
                f"If that is wrong, state the unit, as in {option('road_units', 'hours')}."
            )
        return None
    unknown, has_unit = np.isnan(minutes) & np.isnan(lengths), "length" in {**file.units, **units}
    if plane:
        return None if has_unit and not unknown.any() else plane
    if unknown.any():
        raise InputError(
            f"{table.source}, row {table.rows[unknown.argmax()]} has neither minutes nor a length. "
            f"Give one, or the id, x and y of the links' ends as {option('junctions')}."
        )
    if not has_unit and (file.format == "GMNS" or np.nanmean(lengths) < _SHORTEST_METRES):
        raise InputError(
            f"{table.source} does not state the unit of its lengths, whose mean is "
            f"{np.nanmean(lengths):.4g}. State it, as in {option('road_units', 'km')}."
        )
    return None


def _located(file: LinkFile) -> Table | None:
    """The nodes, with the usual names for their coordinates, or None if they have none."""
    nodes = file.nodes
    if nodes is None or nodes.shapes is not None:
        return nodes
    x, y = (nodes.find(*first_of(nodes, axis, f"{axis}_coord")) for axis in "xy")
    if x is not None and y is not None:
        return replace(nodes.select([x, y]), header=["x", "y"])
    return None if nodes.find(*LONGITUDE) is None else nodes


def _system(file: LinkFile, nodes: Table) -> str | None:
    """That of x and y, as `junction_places` takes it."""
    if file.crs is not None:
        return coordinate_system(file.crs, file.crs_source or file.table.source).to_wkt()
    if file.format and nodes.shapes is None and nodes.header == ["x", "y"]:
        return DEGREES if could_be_degrees(*read_numbers(nodes, [0, 1])) else None
    return None


def _on_a_map(links: pd.DataFrame, file: LinkFile) -> tuple[pd.DataFrame, str | None]:
    """With any coordinates of their ends, on which no time depends, and their system."""
    nodes, crs = _located(file), None
    if nodes is None or file.nodes is None:
        return links, None
    ids = read_unique_ids(file.nodes, node_column(file))
    ends = np.array([find_names(links[end], ids) for end in ("from_id", "to_id")])
    if ends.min() < 0:
        lost = pd.unique(links[["from_id", "to_id"]].to_numpy().T[ends < 0])
        notice(f"{nodes.source} lacks the node {first_few(lost)}, so the roads have no map.")
        return links, None
    if file.crs is None and nodes.shapes is None and nodes.header == ["x", "y"]:
        points = read_numbers(nodes, [0, 1]).T
        if file.format and could_be_degrees(*points.T) and np.ptp(points, axis=0).max() < 2:
            middle = round(float(np.nanmean(points[:, 1])), 2)  # a plane that needs no pyproj
            points = _EARTH * np.radians(points) * (np.cos(np.radians(middle)), 1)
            crs = f"+proj=eqc +lat_ts={middle} +R={_EARTH:.0f} +units=m"
    else:
        plane = Plane.of(nodes, file.crs)
        points, crs = plane.points(nodes), None if plane.metric is None else plane.metric.to_wkt()
    links[ENDS] = np.column_stack(points[ends])
    return links, crs


class Trips:
    """The user's trips, with the options that say how to read them."""

    def __init__(
        self, source: PairSource, options: Mapping[str, Any] | None, driving_share: float | None
    ) -> None:
        if driving_share is not None and not (is_number(driving_share) and 0 < driving_share <= 1):
            raise InputError(
                f"{option('driving_share')} is {driving_share!r}, but must be above 0 and at most "
                "1. Write 30% as 0.3."
            )
        self.source: PairSource | Matrix = source
        self.share = driving_share
        self.options, self.name = flow_options_of(options, AS_WRITTEN), "The trips"
        if self.options.stayers is not None:
            raise InputError(f"Stayers use no road. Leave out {option('flow_options.stayers')}.")
        self.ids: list[str] | None = None
        if isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
            self._look()

    def _look(self) -> None:
        request = Request(_TRIP_COLUMNS, None, self.options, is_dense=False)
        names = {name: f"flow_options.{name}" for name in ("ids", "matrix")}
        with renamed(**names), open_pairs(self.source, request) as found:
            self.name = found.source
            if not isinstance(found, Long):
                self.ids = found.rows or found.columns
                self.source = found if type(found.values) is np.ndarray else self.source
                return
            self.ids, header = own_ids(found), next(iter(found.pieces())).header[-1]
        if self.share is None and (found.is_lodes or name_key(header) in _PEOPLE):
            raise InputError(
                f"{self.name}: {quoted(header)} counts people, and not vehicles in one hour. State "
                f"the share of them that drives in that hour, as in {option('driving_share', 0.3)}."
            )

    def between(self, ids: Sequence[str]) -> np.ndarray:
        """Vehicles in the hour, from each of these zones to each."""
        require_room(len(ids), self.name)
        source = self.source
        if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series | Matrix):
            try:
                trips = np.array(source.toarray() if hasattr(source, "toarray") else source, float)
            except (TypeError, ValueError):
                raise InputError("The trips must be a matrix, a table or a file.") from None
            return (self.share or 1) * (trips.T if self.options.is_turned else trips)
        _, homes, works, values, _ = read_counts(source, ids, self.options, names=_TRIP_COLUMNS)
        trips = np.zeros((len(ids), len(ids)))
        np.add.at(trips, (homes, works), values)
        return (self.share or 1) * trips
