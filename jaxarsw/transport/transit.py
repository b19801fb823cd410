"""The quickest trip on foot and by public transport.

Shortest paths are found between stations only, and blocks are joined to them afterwards. Most
walks to a station are slower than riding there. Dropping those changes no time, and saves nearly
all the work.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..numerics.memory import require_on_host
from .network import (
    Network,
    Progress,
    graph_of,
    minutes_at,
    shortest_paths,
    silent,
    straight_minutes,
)

# How many near stations are tried to rule out walks to the others. It affects only the speed.
_NEAR = 8


def transit_minutes(
    blocks: np.ndarray, network: Network, walk: float, transfer: float, progress: Progress = silent
) -> np.ndarray:
    """Walk all the way, or walk, ride and walk, losing `transfer` minutes at each change."""
    stations = _stations(network, len(blocks))
    places = network.points[stations]
    changes = straight_minutes(places, places, walk)
    rides = _rides(network, stations, changes, transfer, progress)
    walks = straight_minutes(blocks, places, walk)
    minutes = straight_minutes(blocks, blocks, walk)
    _improve(minutes, walks, rides, walks, transfer, progress)
    return minutes


def with_new_lines(
    before: np.ndarray,
    blocks: np.ndarray,
    network: Network,
    walk: float,
    transfer: float,
    progress: Progress = silent,
) -> np.ndarray:
    """Times once these lines open, if all that is known of the old network is its matrix.

    A station is reached on foot, or by an old trip to its nearest block and a change. No walk is
    quicker than the old matrix allows, since a straight line may cross what that goes around.
    Only trips that ride a new line can change.
    """
    stations = _stations(network, len(blocks))
    places = network.points[stations]
    metres, nearest = KDTree(blocks).query(places)
    offset = minutes_at(metres, walk)
    elsewhere = np.arange(len(blocks))[:, None] != nearest
    there, back = (np.where(elsewhere, old[:, nearest], 0) for old in (before, before.T))

    def reached(walks: np.ndarray, old: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.clip(walks, old - offset, old + offset + transfer)

    walks = straight_minutes(blocks, places, walk)
    access, egress = reached(walks, there, offset), reached(walks, back, offset)
    between = straight_minutes(places, places, walk)
    changes = reached(between, there[nearest], offset[:, None] + offset)
    rides = _rides(network, stations, changes, transfer, progress)
    minutes = np.array(before, dtype=float)
    _improve(minutes, access, rides, egress, transfer, progress)
    np.fill_diagonal(minutes, before.diagonal())
    return minutes


def _stations(network: Network, blocks: int) -> np.ndarray:
    """The points at which anyone gets on or off."""
    links = network.links
    stations = np.union1d(links.start[links.board], links.end[links.alight])
    count = len(stations)
    require_on_host(
        8 * (blocks**2 + 3 * blocks * count + 3 * count**2),
        f"Routing {blocks:,} blocks through {count:,} stations",
        "Leave out the lines far from the city, or merge blocks with jaxarsw grid.",
    )
    return stations


def _rides(
    network: Network, stations: np.ndarray, changes: np.ndarray, transfer: float, progress: Progress
) -> np.ndarray:
    """Minutes from boarding at one station to alighting at another, with any changes between.

    The nodes are: about to board at each station, just alighted at each, and on each line at each
    of its points. Boarding leads straight to the next point, so every path holds a real ride.
    """
    links, count = network.links, len(stations)
    line = pd.factorize(links.line)[0]
    start, end, minutes = (links[name].to_numpy() for name in ("start", "end", "minutes"))
    board, alight = links.board.to_numpy(), links.alight.to_numpy()
    keys = np.stack([start, end]) + line.astype(np.int64) * len(network.points)
    on_board, which = np.unique(keys, return_inverse=True)
    leaving, arriving = 2 * count + which.reshape(2, -1)
    riding = [
        (leaving, arriving, minutes),
        (np.searchsorted(stations, start[board]), arriving[board], minutes[board]),
        (arriving[alight], count + np.searchsorted(stations, end[alight]), 0 * minutes[alight]),
    ]

    def route(allowed: np.ndarray) -> np.ndarray:
        off, on = np.nonzero(allowed)
        edges = zip(*riding, (count + off, on, changes[off, on] + transfer), strict=True)
        tails, heads, weights = map(np.concatenate, edges)
        graph = graph_of(tails, heads, weights, 2 * count + len(on_board))
        return shortest_paths(
            graph, np.arange(count), count + np.arange(count), "stations", progress
        )

    near = np.eye(count, dtype=bool)
    for station, row in enumerate(changes):
        near[station, _smallest(row)] = True
    return route(near | (changes < route(near) + transfer))


def _improve(
    minutes: np.ndarray,
    access: np.ndarray,
    rides: np.ndarray,
    egress: np.ndarray,
    transfer: float,
    progress: Progress,
) -> None:
    """Lower `minutes`, in place, wherever access, ride and egress together are quicker."""
    progress("Joining blocks to stations")
    backwards = np.ascontiguousarray(rides.T)
    onward = np.empty(egress.shape[::-1])  # from boarding at each station to each block
    for block, (stations, walks) in enumerate(_useful(egress, backwards, transfer)):
        onward[:, block] = _quickest(walks, backwards, stations)
    for row, (stations, walks) in zip(minutes, _useful(access, rides, transfer), strict=True):
        np.minimum(row, _quickest(walks, onward, stations), out=row)


def _useful(
    access: np.ndarray, rides: np.ndarray, transfer: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block, the stations that a ride from a near one does not reach sooner."""
    for walks in access:
        near = _smallest(walks)
        stations = np.flatnonzero(walks <= _quickest(walks[near], rides, near) + transfer)
        yield stations, walks[stations]


def _smallest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(values, min(_NEAR, len(values) - 1))[:_NEAR]


def _quickest(first: np.ndarray, then: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The least of first[k] + then[rows[k]], row by row so that it stays in the cache."""
    best = np.full(then.shape[1], np.inf)
    for minutes, row in zip(first.tolist(), rows.tolist(), strict=True):
        np.minimum(best, then[row] + minutes, out=best)
    return best
