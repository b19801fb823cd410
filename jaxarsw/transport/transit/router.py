"""Walk all the way, or walk, wait, ride and walk, with any changes on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from ...numerics.memory import require_on_host
from ..network import Network, Progress, silent, strips
from ..paths import Graph, from_each
from .legs import SMALLER, Legs
from .walks import OldTrips, Rows, Steps, Walks, nearest_steps, quickest, useful_steps

_FEWEST_HUBS = 400  # it affects only the speed
MOST_ROUTED = 100_000  # stations. The work grows with the square of their number.


@dataclass(frozen=True)
class Travel:
    """How people get to stations and away from them, and what a boarding costs.

    `from_home` and `walk` are km/h. Riders walk on from a station, unless they `go_on_alike`.
    `transfer` is the minutes of a change, and `wait` is a share of the headway.
    """

    from_home: float
    walk: float
    go_on_alike: bool
    transfer: float
    wait: float


class Kept(NamedTuple):
    """The places of a network's stations, and the walks to them that are of any use."""

    stations: np.ndarray
    access: Steps
    changes: Steps
    egress: Steps | None


class Router:
    """Searches run backwards: from the blocks or from the stations, whichever are fewer.

    `given` is a matrix that stands for the rest of the network. A router `for_loading` has no
    edge that takes no time. To save work, it takes what a router `kept` of this network, or an
    `earlier` one of the network without its new lines.
    """

    def __init__(
        self,
        blocks: np.ndarray,
        network: Network,
        travel: Travel,
        given: np.ndarray | None = None,
        progress: Progress = silent,
        for_loading: bool = False,
        kept: Kept | None = None,
        earlier: Kept | None = None,
    ) -> None:
        self.network, self.travel, self.progress = network, travel, progress
        count = network.links.start[network.links.board].nunique()
        if count > MOST_ROUTED:
            raise InputError(
                f"The lines have {count:,} stations, and the limit is {MOST_ROUTED:,}. Leave out "
                "those far from the city."
            )
        self.legs, self._for_loading = Legs(network, travel.wait), for_loading
        self.blocks, self.count = len(blocks), len(self.legs.stations)
        self.from_blocks = self.blocks < self.count
        require_on_host(
            8 * (self.blocks**2 + 3 * self.blocks * self.count)
            + 8 * self.legs.size * min(self.blocks, self.count),
            f"Routing {self.blocks:,} blocks through {self.count:,} stations",
            SMALLER,
        )
        stations = network.points[self.legs.stations]
        from_home = Walks(blocks, stations, travel.from_home)
        on_foot = Walks(blocks, stations, travel.walk)
        if given is not None:
            from_home = OldTrips(from_home, given, travel.transfer)
            on_foot = OldTrips(on_foot, given, np.inf)
        # To work or to the first station, and from every station at which a rider gets off.
        self.from_home, self.walks = from_home, from_home if travel.go_on_alike else on_foot
        self.boarding, self.alighted = 2 * np.arange(self.count), 2 * np.arange(self.count) + 1

        self._egress = kept and kept.egress
        if kept is not None:
            self.access, self.changes = kept.access, kept.changes
        elif earlier is None:
            # Trips from some hubs, with only short changes, show which walks are of no use.
            count = min(max(_FEWEST_HUBS, self.blocks // 3), self.count)
            hubs = np.arange(count) * self.count // count
            rough = self._graph(nearest_steps(self._changes, self.count))
            reached = rough.search(self.boarding[hubs], from_each(count), rough=True)
            useful = _pruning(rough, self.boarding, hubs, reached)
            self.access = useful(self.from_home.access, self.blocks)
            self.changes = useful(self._changes, self.count)
        else:
            self.access, self.changes = self._with_steps_to_new_lines(earlier)
        self.graph = self._graph(self.changes)
        self.backwards = self.graph.reversed()

    def kept(self) -> Kept:
        return Kept(self.walks.stations, self.access, self.changes, self._egress)

    def _with_steps_to_new_lines(self, earlier: Kept) -> tuple[Steps, Steps]:
        """A new line makes no other walk useful than those to its stations and from new ones."""
        _, now = KDTree(self.walks.stations).query(earlier.stations)
        touched = np.isin(self.legs.stations, touched_points(self.network))
        added = ~np.isin(np.arange(self.count), now)
        found = []
        for walks, count, old, places, others in (
            (self.from_home.access, self.blocks, earlier.access, np.arange(self.blocks), False),
            (self._changes, self.count, earlier.changes, now, added),
        ):
            kept = np.zeros((count, self.count), bool)
            kept[places[old.places], now[old.stations]] = True
            kept[:, touched] = kept[np.flatnonzero(others)] = True
            minutes = [walks(rows)[kept[rows]] for rows in strips(*kept.shape, 1 << 16)]
            place, station = np.nonzero(kept)
            found.append(Steps(place, station, np.concatenate(minutes)))
        return found[0], found[1]

    @cached_property
    def rules(self) -> Steps:
        """The changes between stations whose minutes are stated."""
        stations, stated = self.legs.stations, self.network.changes
        if stated is None:
            return Steps(np.empty(0, int), np.empty(0, int), np.empty(0))
        stated = stated[stated.start.isin(stations) & stated.end.isin(stations)]
        off, on = np.searchsorted(stations, [stated.start, stated.end])
        return Steps(off, on, stated.minutes.to_numpy())

    def _changes(self, rows: slice) -> np.ndarray:
        minutes, (off, on, stated) = self.walks.changes(rows) + self.travel.transfer, self.rules
        inside = (off >= rows.start) & (off < rows.stop)
        minutes[off[inside] - rows.start, on[inside]] = stated[inside]
        return minutes

    def _graph(self, changes: Steps) -> Graph:
        graph = Graph(
            np.append(self.legs.tails, self.alighted[changes.places]),
            np.append(self.legs.heads, self.boarding[changes.stations]),
            np.append(self.legs.minutes, changes.minutes),
            self.legs.size,
            shallow=self.legs.size == 2 * self.count,
        )
        return graph.without_free_edges() if self._for_loading else graph

    def ends(self, searches: slice) -> np.ndarray:
        """The minutes from alighting at each station to the end of each of these searches."""
        if self.from_blocks:
            return self.walks.egress(searches).T
        own = np.arange(self.count)[:, None] == np.arange(self.count)[searches]
        return np.where(own, 0, np.inf)

    @cached_property
    def remaining(self) -> np.ndarray:
        """The minutes from each node to the end of each search."""
        ends = self.ends(slice(0, min(self.blocks, self.count)))
        return self.backwards.search(self.alighted, ends, self.progress)

    @property
    def egress(self) -> Steps:
        """Only for searches from the stations."""
        if self._egress is None:
            useful = _pruning(self.backwards, self.alighted, np.arange(self.count), self.remaining)
            self._egress = useful(self.walks.egress, self.blocks)
        return self._egress

    def onward(self) -> np.ndarray:
        """The minutes from boarding at each station to each block."""
        rides = self.remaining[self.boarding]
        if self.from_blocks:
            return rides
        return _joined(self.egress, rides.T.copy(), np.empty((self.blocks, self.count))).T.copy()

    def minutes(self, out: np.ndarray) -> np.ndarray:
        onward = self.onward()
        self.progress("Joining blocks to stations")
        return self._or_direct(_joined(self.access, onward, out))

    def minutes_by_new_lines(self, out: np.ndarray) -> np.ndarray:
        """The same, for trips that board where a new line calls. It is quick for a few stations."""
        stations, rules = self.legs.stations, self.network.changes
        points = touched_points(self.network)
        nodes = self.boarding[np.isin(stations, points)]
        if rules is not None:  # a timed change leads straight from alighting to the next leg
            before = rules.start[rules.timed & rules.end.isin(points)]
            nodes = np.append(nodes, self.alighted[np.isin(stations, before)])
        to = self.backwards.search(nodes, from_each(len(nodes)))[self.boarding]
        on = self.graph.search(nodes, from_each(len(nodes)))[self.alighted].T.copy()
        onward = np.empty((len(nodes), self.blocks))
        for rows in strips(self.blocks, self.count, 1 << 15):
            egress = self.walks.egress(rows)
            for rest, rides in zip(onward, on, strict=True):
                rest[rows] = (egress + rides).min(axis=1)
        first, every = _joined(self.access, to, np.empty(onward.shape[::-1])), np.arange(len(nodes))
        for row, minutes in zip(out, first, strict=True):
            row[:] = quickest(minutes, onward, every)
        return self._or_direct(out)

    def _or_direct(self, minutes: np.ndarray) -> np.ndarray:
        for rows in strips(*minutes.shape):
            direct = self.from_home.direct(rows)
            np.minimum(minutes[rows], direct, out=minutes[rows])
            np.fill_diagonal(minutes[rows, rows], direct[:, rows].diagonal())
        return minutes


def touched_points(network: Network) -> np.ndarray:
    """Where the lines that are new, or have new links, can be boarded."""
    links = network.links
    return np.unique(links.start[links.board & links.service.isin(links.service[links.new])])


def _pruning(
    graph: Graph, stations: np.ndarray, hubs: np.ndarray, reached: np.ndarray
) -> Callable[[Rows, int], Steps]:
    """`useful_steps` to the nodes `stations`, given searches of the graph from those in `hubs`."""
    legs = graph.leaving[stations]
    nodes = np.append(stations, np.setdiff1d(legs.indices, stations))
    return partial(useful_steps, legs=legs[:, nodes], hubs=hubs, onward=reached[nodes].T)


def _joined(steps: Steps, then: np.ndarray, out: np.ndarray) -> np.ndarray:
    """For each place, the least of a step to a station and that station's row of `then`."""
    for row, own in zip(out, steps.of(slice(0, len(out))), strict=True):
        row[:] = quickest(steps.minutes[own], then, steps.stations[own])
    return out
