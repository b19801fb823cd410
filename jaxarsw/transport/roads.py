"""The quickest trip by car, and the loading of trips onto its roads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from ..advice import option
from ..errors import InputError, first_few, notice
from .network import Progress, is_new_tenth, minutes_at, silent, straight_minutes, strips
from .paths import CACHED_CELLS, Graph, sums

# Maps hold car parks and clipped one-way streets, which would trap the blocks next to them.
_SMALLEST_PART = 0.1
_FAR_METRES = 1000.0
ROAD_REACH = 2000.0  # metres, which take 24 minutes to walk


@dataclass(frozen=True)
class Roads:
    """Junctions, and links that each run one way between two of them.

    `table` has a row for each direction of each of the user's roads: its row in their file, link
    (its id), from_id, to_id, minutes, from_x, from_y, to_x, to_y and, if it has one, shape.
    `links` has start and end (rows of `points`), minutes, road (a row of `table`), and its share
    of that road, since a drawn road is cut where others join it.
    `zones` are the points at which trips may start and end, but which none may pass through.
    """

    points: np.ndarray
    links: pd.DataFrame
    table: pd.DataFrame
    zones: np.ndarray


class Driving:
    """Walk to the nearest junction, drive and walk on; or walk all the way, if that is no slower.

    A zone is two nodes of the graph: one that is only left, and one that is only reached.
    """

    def __init__(self, blocks: np.ndarray, roads: Roads, walk: float) -> None:
        self.blocks, self.roads, self.walk = blocks, roads, walk
        links, count = roads.links, len(roads.points)
        arrival, size = np.arange(count), count + len(roads.zones)
        arrival[roads.zones] = np.arange(count, size)
        start, end = links.start.to_numpy(), arrival[links.end]
        self._graph = Graph(start, end, links.minutes.to_numpy(float), size)
        self._for_loading, leaving = self._graph.without_free_edges(), self._graph.leaving

        linked = np.union1d(start, end)
        parts = connected_components(leaving, connection="strong")[1][linked]
        sizes = np.bincount(parts)
        large = sizes >= _SMALLEST_PART * sizes.max()
        usable, self.trapped = _usable(leaving, linked, linked[large[parts]], arrival)
        # With zones, each node of an access road is a part of its own.
        self.main_parts = int(np.count_nonzero(large & (sizes > bool(len(roads.zones)))))
        junctions = np.flatnonzero(usable)
        self.metres, nearest = KDTree(roads.points[junctions]).query(blocks)
        self.junction = junctions[nearest]
        zones = roads.zones[usable[roads.zones]]
        if len(zones):  # often drawn on a junction
            metres, nearest = KDTree(roads.points[zones]).query(blocks)
            self.junction = np.where(metres <= self.metres, zones[nearest], self.junction)
        self._reach, self._walks = arrival[self.junction], minutes_at(self.metres, walk)

    def minutes(self, progress: Progress = silent) -> np.ndarray:
        count = len(self.blocks)
        times = np.empty((count, count))
        for rows in strips(count, max(count, self._graph.size)):
            drives = self._graph.minutes_from(self.junction[rows]).T[:, self._reach]
            times[rows] = np.minimum(*self._by_car_and_on_foot(rows, drives))
            if rows.stop < count and is_new_tenth(rows.start, rows.stop, count):
                progress(f"Routed from {rows.stop:,} of {count:,} blocks")
        return times

    def load(self, rows: slice, weights: np.ndarray) -> np.ndarray:
        """The derivative of the weighted sum of minutes by the minutes of each road.

        `weights` is layers × the homes in `rows` × all workplaces. The result has a row for each
        layer, a column for each row of `roads.table`, and a last one for the trips on foot.
        Equally quick routes share equally where they join, and a tie with walking is walked.
        """
        links, graph = self.roads.links, self._for_loading
        first, last, _ = rows.indices(len(self.blocks))
        loads, on_foot = np.zeros((len(weights), len(links))), np.zeros(len(weights))
        step = max(1, CACHED_CELLS // max(graph.size, len(self.blocks)))
        for top in range(first, last, step):
            homes = slice(top, min(top + step, last))
            layers = weights[:, top - first : homes.stop - first]
            reached = graph.minutes_from(self.junction[homes])
            driven = np.less(*self._by_car_and_on_foot(homes, reached.T[:, self._reach]))
            on_foot += layers.sum(axis=(1, 2), where=~driven)
            arrivals = (self._reach * len(driven) + np.arange(len(driven))[:, None])[driven]
            demand = sums(arrivals, (layer[driven] for layer in layers), reached.size)
            loads += graph.load(reached, demand.reshape(-1, *reached.shape))
        road, share = links.road.to_numpy(), links.share.to_numpy()
        by_road = sums(road, loads * share, len(self.roads.table))
        return np.column_stack([by_road, on_foot])

    def _by_car_and_on_foot(self, rows: slice, drives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        on_foot = straight_minutes(self.blocks[rows], self.blocks, self.walk)
        return self._walks[rows, None] + drives + self._walks, on_foot


def driving_minutes(
    driving: Driving, ids: Sequence[str], reach: float, progress: Progress = silent
) -> np.ndarray:
    """The minutes by car."""
    check_reach(driving, ids, reach)
    return driving.minutes(progress)


def check_reach(driving: Driving, ids: Sequence[str], reach: float) -> None:
    """A block may be `reach` metres from the roads."""
    blocks, roads, metres = driving.blocks, driving.roads, driving.metres
    lost = np.argsort(-metres)[: np.count_nonzero(metres > reach)]
    if len(lost):
        named = first_few(f"{ids[at]} ({metres[at] / 1000:,.1f} km)" for at in lost)
        apart = " Pieces of road that do not meet the rest do not count." * bool(driving.trapped)
        raise InputError(
            f"The roads have no junction within {reach:,.0f} m of block {named}, and that distance "
            f"would be walked on every trip.{apart} Extend the roads, leave such blocks out, or "
            f"allow the walk with {option('road_reach', math.ceil(metres.max()))}."
        )
    if driving.trapped:
        notice(
            f"{driving.trapped:,} of {len(np.union1d(roads.links.start, roads.links.end)):,} "
            "junctions cannot be both reached from the main roads and left for them. No trip "
            "starts or ends there."
        )
    parts = driving.main_parts
    if parts > 1:
        notice(
            f"The roads form {parts:,} parts between which one cannot drive both ways, and "
            "walks instead. Roads meet only where they share a junction or a vertex."
        )
    far = np.count_nonzero(metres > _FAR_METRES)
    if far:
        notice(
            f"{far:,} of {len(blocks):,} blocks are over {_FAR_METRES:,.0f} m from a junction, up "
            f"to {metres.max():,.0f} m. That distance is walked."
        )


def _usable(
    graph: csr_array, linked: np.ndarray, main: np.ndarray, arrival: np.ndarray
) -> tuple[np.ndarray, int]:
    """The points at which trips may start and end, and how many others are traps."""
    count = len(arrival)
    usable, used = (np.isin(np.arange(count), at) | np.isin(arrival, at) for at in (main, linked))
    if graph.shape[0] == count or len(main) == len(linked):
        return usable, int(np.count_nonzero(used & ~usable))

    def joined_to(nodes: np.ndarray, graph: csr_array) -> np.ndarray:
        return np.isfinite(dijkstra(graph, indices=nodes, min_only=True))

    # A zone is in no part. It is served by access roads that lead to and from the main ones.
    usable |= (
        (arrival >= count) & joined_to(main, graph.T)[:count] & joined_to(main, graph)[arrival]
    )
    starts = np.flatnonzero(usable)
    passed = joined_to(starts, graph)[:count] & joined_to(arrival[starts], graph.T)[:count]
    return usable, int(np.count_nonzero(used & ~usable & ~passed))
