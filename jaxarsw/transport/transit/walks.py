"""The ways to, from and between stations."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..network import minutes_at, straight_minutes, strips
from ..paths import TIE_MINUTES, sums

# How many near stations are tried to rule out walks to the others. It affects only the speed.
_NEAR = 8
_SLACK_MINUTES = 1e-5  # so that rounding rules out no walk that ties
_ROUNDED_UP = 1 + 1e-6  # more than the error of a sum in 32 bits

Rows: TypeAlias = Callable[[slice], np.ndarray]


class Steps(NamedTuple):
    """The walks that are kept between places and stations, in the order of the places."""

    places: np.ndarray
    stations: np.ndarray
    minutes: np.ndarray

    def of(self, rows: slice) -> Iterator[slice]:
        """The steps of each of these places."""
        cuts = np.searchsorted(self.places, np.arange(rows.start, rows.stop + 1)).tolist()
        return map(slice, cuts, cuts[1:])


class Walks:
    """Straight lines at one speed. Each method gives the minutes of some rows of a matrix."""

    def __init__(self, blocks: np.ndarray, stations: np.ndarray, speed: float) -> None:
        self.blocks, self.stations, self.speed = blocks, stations, speed

    def direct(self, rows: slice) -> np.ndarray:
        return straight_minutes(self.blocks[rows], self.blocks, self.speed)

    def access(self, rows: slice) -> np.ndarray:
        return straight_minutes(self.blocks[rows], self.stations, self.speed)

    def egress(self, rows: slice) -> np.ndarray:
        """Blocks are in rows here too."""
        return self.access(rows)

    def changes(self, rows: slice) -> np.ndarray:
        return straight_minutes(self.stations[rows], self.stations, self.speed)

    def by_position(self, places: np.ndarray, steps: Steps, loads: np.ndarray) -> np.ndarray:
        """The derivative of these steps' loaded minutes by each station's x and y."""
        slopes = minutes_at(self._directions(places[steps.places], steps), self.speed)
        count = len(self.stations)
        return np.stack([sums(steps.stations, loads * slope, count) for slope in slopes.T], -1)

    def _directions(self, others: np.ndarray, steps: Steps) -> np.ndarray:
        return unit(self.stations[steps.stations] - others)


class OldTrips(Walks):
    """All that is known of the old network is its matrix.

    A station is reached on foot, or by an old trip to its nearest block and a change. No walk is
    quicker than the old matrix allows, since a straight line may cross what that goes around.
    With an infinite `transfer`, nobody takes an old trip.
    """

    def __init__(self, walks: Walks, matrix: np.ndarray, transfer: float) -> None:
        super().__init__(walks.blocks, walks.stations, walks.speed)
        self.matrix, self.transfer = matrix, transfer
        metres, self.nearest = KDTree(self.blocks).query(self.stations)
        self.offset = minutes_at(metres, self.speed)

    def direct(self, rows: slice) -> np.ndarray:
        return self.matrix[rows]

    def access(self, rows: slice) -> np.ndarray:
        blocks = np.arange(len(self.blocks))[rows]
        return self._bounded(super().access(rows), self.matrix, blocks, self.offset)

    def egress(self, rows: slice) -> np.ndarray:
        blocks = np.arange(len(self.blocks))[rows]
        return self._bounded(super().access(rows), self.matrix.T, blocks, self.offset)

    def changes(self, rows: slice) -> np.ndarray:
        offset = self.offset[rows, None] + self.offset
        return self._bounded(super().changes(rows), self.matrix, self.nearest[rows], offset)

    def _bounded(
        self, walks: np.ndarray, matrix: np.ndarray, blocks: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        old = np.where(blocks[:, None] != self.nearest, matrix[np.ix_(blocks, self.nearest)], 0)
        return np.clip(walks, old - offset, old + offset + self.transfer)

    def _directions(self, others: np.ndarray, steps: Steps) -> np.ndarray:
        """At either bound, only the walk to the station's nearest block counts."""
        apart = self.stations[steps.stations] - others
        saved = (minutes_at(np.hypot(*apart.T), self.speed) - steps.minutes)[:, None]
        outward = unit(self.stations - self.blocks[self.nearest])[steps.stations]
        return np.where(np.abs(saved) > TIE_MINUTES, np.sign(saved) * outward, unit(apart))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    return vectors / np.hypot(*vectors.T).clip(min=1e-300)[:, None]


def nearest_steps(walks: Rows, count: int) -> Steps:
    """From each station to a few near ones."""
    return _steps(walks, count, count, _smallest)


def useful_steps(
    walks: Rows, count: int, legs: csr_array, hubs: np.ndarray, onward: np.ndarray
) -> Steps:
    """For each place, the stations from which some leg is the quickest known way to its end.

    `legs` go from stations to nodes, and `onward` has the minutes from each hub to each node, of
    which the stations come first.
    Most walks are dropped, which changes no time and saves nearly all the work.
    """
    first, sizes = legs.indptr[:-1].astype(np.intp), np.diff(legs.indptr).astype(np.intp)
    onward = np.ascontiguousarray(onward, np.float32)  # half as much to read
    ends, stations = legs.indices.astype(np.intp), legs.shape[0]

    def useful(row: np.ndarray) -> np.ndarray:
        near = _smallest(row[hubs])
        known = quickest(row[hubs[near]], onward, near).astype(float) * _ROUNDED_UP
        kept = np.flatnonzero((row <= known[:stations] + _SLACK_MINUTES) & (sizes > 0))
        if not len(kept):
            return kept
        counts = sizes[kept]
        cuts = np.cumsum(counts) - counts
        edges = np.arange(counts.sum()) + np.repeat(first[kept] - cuts, counts)
        nodes, offers = ends.take(edges), legs.data.take(edges) + np.repeat(row[kept], counts)
        np.minimum.at(known, nodes, offers)
        return kept[np.logical_or.reduceat(offers - _SLACK_MINUTES <= known.take(nodes), cuts)]

    return _steps(walks, count, stations, useful)


def _steps(walks: Rows, count: int, width: int, pick: Callable[[np.ndarray], np.ndarray]) -> Steps:
    stations, minutes = [], []
    for rows in strips(count, width, 1 << 16):
        for row in walks(rows):
            kept = pick(row)
            stations.append(kept)
            minutes.append(row[kept])
    places = np.repeat(np.arange(count), [len(kept) for kept in stations])
    every = np.concatenate(minutes)
    possible = np.isfinite(every)
    return Steps(places[possible], np.concatenate(stations)[possible], every[possible])


def _smallest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(values, min(_NEAR, len(values) - 1))[:_NEAR].copy()


def quickest(first: np.ndarray, then: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The least of first[k] + then[rows[k]]. Many rows go one by one, to stay in the cache."""
    if len(rows) * then.shape[1] < 1 << 16:
        offers = then[rows]
        offers += first[:, None].astype(then.dtype)
        return offers.min(axis=0, initial=np.inf)
    best = np.full(then.shape[1], np.inf, then.dtype)
    for minutes, row in zip(first.tolist(), rows.tolist(), strict=True):
        np.minimum(best, then[row] + minutes, out=best)
    return best
