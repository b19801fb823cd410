"""Legs: a wait at one station, and a ride without a change to another.

Where several lines serve a leg, riders take the first vehicle of those that are worth taking
(Chriqui and Robillard 1975). Routes are chains of legs.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...numerics.memory import require_on_host
from ..network import Network, strips
from ..paths import TIE_MINUTES, Graph, sums

# A line with more stations than this is a whole system, whose legs are too many to list.
MOST_STATIONS = 300
SMALLER = "Leave out the lines far from the city, or merge blocks on a coarser grid."
_BYTES_PER_RIDE = 250  # its row in a table, and the copies that are made of it


class LinkLoads(NamedTuple):
    """Layers of loads on each of a network's links."""

    riding: np.ndarray
    boarding: np.ndarray
    waiting: np.ndarray  # the derivative by the logarithm of its headway


class Legs:
    """The riding part of a graph. Node 2s is about to board at station s, and 2s + 1 has alighted.

    A pattern is a set of links along which the same vehicles run. Legs are found in a graph of its
    own, `_aboard`, with a node for each call of each pattern. Its search number r starts at the
    r-th call of every pattern at once, since no path leads from one to another.
    """

    def __init__(self, network: Network, wait: float) -> None:
        self._count, self._links = len(network.links), _in_patterns(network.links)
        links = self._links
        self.stations = np.union1d(links.start[links.board], links.end[links.alight])
        self.size = 2 * len(self.stations)
        self._station = np.full(len(network.points), -1)
        self._station[self.stations] = np.arange(len(self.stations))
        large = links.board.groupby(links.pattern).transform("sum") > 2 * MOST_STATIONS
        self._listed, self._systems = links[~large], links[large]
        rides = (self._listed.groupby("pattern").size() ** 2).sum() // 2
        require_on_host(
            _BYTES_PER_RIDE * rides, f"Listing {rides:,} rides between stations", SMALLER
        )
        self._list_rides()
        self._choose_lines(network, wait)
        self._add_systems(wait)

    def _list_rides(self) -> None:
        """Every ride between two stations on one pattern."""
        links = self._listed
        leaving, arriving, calls = _calls(links)
        board = links.board.to_numpy()
        starts, at, which = np.unique(leaving[board], return_index=True, return_inverse=True)
        pattern = calls.pattern.to_numpy()
        earliest = np.searchsorted(pattern[starts], np.arange(pattern.max(initial=0) + 1))
        rank = np.arange(len(starts)) - earliest[pattern[starts]]
        self._ranks = len(calls) + np.arange(rank.max(initial=-1) + 1)
        self._aboard = Graph(
            np.append(leaving, len(calls) + rank[which]),
            np.append(arriving, arriving[board]),
            np.append(links.dwell + links.minutes, links.minutes[board]),
            len(calls) + len(self._ranks),
        )
        ends = np.unique(arriving[links.alight.to_numpy()])
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for part in strips(len(self._ranks), self._aboard.size):
            reached = self._aboard.minutes_from(self._ranks[part])[ends]
            end, search = np.nonzero(np.isfinite(reached))
            found.append((end, search + part.start, reached[end, search]))
        end, search, minutes = map(np.concatenate, zip(*found, strict=True))
        call = ends[end]
        first = np.flatnonzero(board)[at][earliest[pattern[call]] + search]
        rides = pd.DataFrame(
            {
                "pattern": pattern[call],
                "on": self._station[links.start.to_numpy()[first]],
                "off": self._station[calls.point.to_numpy()[call]],
                "minutes": minutes,
                "frequency": links.frequency.to_numpy()[first],
                "link": links.link.to_numpy()[first],
                "call": call,
                "search": search,
            }
        )
        if calls.visit.any():  # a vehicle that passes twice is still one vehicle
            rides = rides.sort_values("minutes", kind="stable")
            rides = rides.drop_duplicates(["pattern", "on", "off"])
        self._rides = rides[rides.on != rides.off]

    def _choose_lines(self, network: Network, wait: float) -> None:
        """Join the rides between the same stations into legs."""
        rides = self._rides.assign(tail=2 * self._rides.on, wait=wait, before=0.0)
        changes = network.changes
        if changes is not None:
            timed = changes[changes.timed]
            off, on = self._station[timed.start], self._station[timed.end]
            held = pd.DataFrame({"tail": 2 * off + 1, "on": on, "before": timed.minutes})[off >= 0]
            timetabled = self._rides[network.links.pattern.to_numpy()[self._rides.link] >= 0]
            rides = pd.concat([rides, held.merge(timetabled, on="on").assign(wait=0.0)])
        minutes, frequency = (rides.minutes + rides.before).to_numpy(), rides.frequency.to_numpy()
        tail, head = rides["tail"].to_numpy(), 2 * rides.off.to_numpy() + 1
        # A ride with no wait is a leg by itself.
        alone = np.isinf(frequency)
        leg = pd.factorize(np.where(alone, -1 - np.arange(len(tail)), tail * self.size + head))[0]
        waits = np.where(alone, 0, rides.wait)
        expected, share = common_lines(leg, minutes, np.where(alone, 1, frequency), waits)
        self.tails, self.heads = np.zeros((2, len(expected)), int)
        self.tails[leg], self.heads[leg], self.minutes = tail, head, expected
        taken = {"leg": leg, "share": share, "waited": expected[leg] - minutes}
        self._rides = rides[["link", "call", "search"]].assign(**taken)[share > 0]

    def _add_systems(self, wait: float) -> None:
        """Their calls are nodes of the graph itself."""
        links, self._first_system_edge = self._systems, len(self.tails)
        leaving, arriving, calls = _calls(links)
        leaving, arriving = leaving + self.size, arriving + self.size
        on = links[links.board]
        ends, at = np.unique(arriving[links.alight], return_index=True)
        off = self._station[links.end[links.alight].to_numpy()[at]]
        self._system_waits = (wait / on.frequency).to_numpy()
        edges = [
            (self.tails, self.heads, self.minutes),
            (leaving, arriving, links.dwell + links.minutes),
            (2 * self._station[on.start], arriving[links.board], on.minutes + self._system_waits),
            (ends, 2 * off + 1, np.zeros(len(ends))),
        ]
        self.tails, self.heads, self.minutes = map(np.concatenate, zip(*edges, strict=True))
        self.size += len(calls)

    def load(self, on_edges: np.ndarray) -> LinkLoads:
        """From layers of loads on the edges to those on the network's links."""
        rides, count = self._rides, self._count
        flows = on_edges[:, rides.leg] * rides.share.to_numpy()
        aboard = self._aboard.without_free_edges()
        listed = np.zeros((len(flows), len(aboard.tails)))
        call, search = rides.call.to_numpy(), rides.search.to_numpy()
        for part in strips(len(self._ranks), aboard.size):
            nodes, inside = self._ranks[part], (search >= part.start) & (search < part.stop)
            reached = aboard.minutes_from(nodes)
            cells = call[inside] * len(nodes) + search[inside] - part.start
            demand = sums(cells, flows[:, inside], reached.size).reshape(-1, *reached.shape)
            listed += aboard.load(reached, demand)
        loads = LinkLoads(*np.zeros((3, len(flows), count)))
        loads.waiting[:] = sums(rides.link.to_numpy(), flows * rides.waited.to_numpy(), count)
        systems = on_edges[:, self._first_system_edge :]
        for links, edges in ((self._listed, listed), (self._systems, systems)):
            link, on = links.link.to_numpy(), links.link[links.board].to_numpy()
            boarding = edges[:, len(link) : len(link) + len(on)]
            loads.boarding[:] += sums(on, boarding, count)
            loads.riding[:] += sums(link, edges[:, : len(link)], count) + sums(on, boarding, count)
            if links is self._systems:
                loads.waiting[:] += sums(on, boarding * self._system_waits, count)
        return loads


def common_lines(
    leg: np.ndarray, minutes: np.ndarray, frequency: np.ndarray, wait: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each leg's expected minutes, and each ride's share of the riders of its leg.

    They are (wait + Σ frequency × minutes) / Σ frequency over the lines that are worth taking:
    those whose ride is no longer than that.
    """
    waits = np.zeros(leg.max(initial=-1) + 1)
    waits[leg] = wait
    while True:
        total = np.bincount(leg, frequency)
        share = frequency / total[leg]
        expected = waits / total + np.bincount(leg, share * minutes)
        slow = (minutes > expected[leg] + TIE_MINUTES) & (frequency > 0)
        if not slow.any():
            return expected, share
        frequency = np.where(slow, 0, frequency)


def _in_patterns(links: pd.DataFrame) -> pd.DataFrame:
    """The links of each pattern, with their frequency and their row in the network, `link`.

    A timetable has its own patterns. On another line whose headway varies, some vehicles run
    along all of it, and further ones only where it is more frequent.
    """
    names = ["start", "end", "minutes", "dwell", "board", "alight", "start_visit", "end_visit"]
    links = links[[*names, "pattern"]].assign(
        link=np.arange(len(links)),
        service=pd.factorize(links.service)[0],
        frequency=(1 / links.headway).fillna(np.inf),
    )
    drawn = links[links.pattern < 0]
    levels = drawn[["service", "frequency"]].drop_duplicates().sort_values("frequency")
    levels = pd.DataFrame(
        {
            "service": levels.service,
            "level": levels.frequency,
            "further": levels.frequency - levels.groupby("service").frequency.shift(fill_value=0),
        }
    )
    drawn = drawn.merge(levels, on="service")
    drawn = drawn[drawn.frequency >= drawn.level]
    drawn = drawn.assign(frequency=drawn.further)
    links = pd.concat([links[links.pattern >= 0].assign(level=0.0), drawn], ignore_index=True)
    return links.assign(pattern=links.groupby(["service", "pattern", "level"]).ngroup())


def _calls(links: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The call that each link leaves and arrives at, and the calls in order of pattern."""
    pattern, point = np.tile(links.pattern, 2), np.append(links.start, links.end)
    visit = np.append(links.start_visit, links.end_visit)
    keys = (pattern * (point.max(initial=0) + 1) + point) * (visit.max(initial=0) + 1) + visit
    _, at, which = np.unique(keys, return_index=True, return_inverse=True)
    calls = pd.DataFrame({"pattern": pattern[at], "point": point[at], "visit": visit[at]})
    return which[: len(links)], which[len(links) :], calls
