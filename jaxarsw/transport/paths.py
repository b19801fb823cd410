"""Many searches for the quickest paths through one graph, and the loads on those paths."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, tril, triu, vstack
from scipy.sparse.csgraph import dijkstra

from .network import Progress, silent, strips

TIE_MINUTES = 1e-9  # routes that differ by less are equally quick
LEAST_MINUTES = 1e-7  # of a link, so that nobody goes round a circle that takes no time

# These affect only the speed.
CACHED_CELLS = 1 << 16
_SWEEP_FROM = (50, 2e7)  # searches, and searches times edges
_SWEEP_SEARCHES = 1500
_FEW_CHANGED = 0.1
_ROUGH_SWEEPS = 3


@dataclass(frozen=True)
class Graph:
    """Edges from tails to heads. In a `shallow` graph, quickest paths have only a few of them."""

    tails: np.ndarray
    heads: np.ndarray
    minutes: np.ndarray
    size: int
    shallow: bool = False

    def reversed(self) -> "Graph":
        return replace(self, tails=self.heads, heads=self.tails)

    def without_free_edges(self) -> "Graph":
        """For loading, in which nobody may go round a circle that takes no time."""
        if self.minutes.min(initial=np.inf) >= LEAST_MINUTES:
            return self
        return replace(self, minutes=np.maximum(self.minutes, LEAST_MINUTES))

    @cached_property
    def leaving(self) -> csr_array:
        """SciPy would add up parallel edges, so only the quickest is kept. Zeros stay edges."""

        def matrix(kept: np.ndarray | slice) -> csr_array:
            ends = self.tails[kept].astype(np.int32), self.heads[kept].astype(np.int32)
            return csr_array((self.minutes[kept].astype(float), ends), shape=(self.size,) * 2)

        every = matrix(slice(None))
        if every.nnz == len(self.minutes):
            return every
        order = np.argsort(self.minutes, kind="stable")
        pairs = self.tails.astype(np.int64) * self.size + self.heads
        return matrix(order[np.unique(pairs[order], return_index=True)[1]])

    def minutes_from(self, origins: np.ndarray) -> np.ndarray:
        """Minutes to each node (in rows) from each of these (in columns)."""
        return dijkstra(self.leaving, indices=origins).T

    def search(
        self, nodes: np.ndarray, first: np.ndarray, say: Progress = silent, rough: bool = False
    ) -> np.ndarray:
        """Minutes to each node (in rows) in searches (in columns) that start at several nodes.

        `first` is of the same form, and has the minutes at which each search starts at `nodes`.
        A `rough` search may settle for slower paths.
        """
        count = first.shape[1]
        sweeps = self.shallow and np.greater((count, count * len(self.tails)), _SWEEP_FROM).all()
        method = partial(self._swept, rough=rough) if sweeps else self._one_by_one
        reached = np.empty((self.size, count))
        for part in strips(count, self.size, _SWEEP_SEARCHES * self.size if sweeps else None):
            if part.start:
                say(f"Routed from {part.start:,} of {count:,} places")
            reached[:, part] = method(nodes, first[:, part])
        return reached

    def _one_by_one(self, nodes: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Dijkstra's algorithm, from a node of its own for each search."""
        search, at = np.nonzero(np.isfinite(first.T))
        count = first.shape[1]
        ends = search.astype(np.int32), nodes[at].astype(np.int32)
        starts = csr_array((first[at, search], ends), shape=(count, self.size))
        graph = vstack([self.leaving, starts], format="csr")
        graph.resize((self.size + count,) * 2)
        return dijkstra(graph, indices=self.size + np.arange(count))[:, : self.size].T

    def _swept(self, nodes: np.ndarray, first: np.ndarray, rough: bool) -> np.ndarray:
        """Bellman and Ford's algorithm for all searches at once.

        An edge costs a tenth of what it does in Dijkstra's, and is visited a few times. Sweeps go
        up the nodes and down again until few minutes change. Those are then passed on alone.
        """
        reached = np.full((self.size, first.shape[1]), np.inf)
        reached[nodes] = first
        changed, order = np.zeros(reached.shape, bool), list(range(self.size))
        arriving = self.leaving.T
        halves = _by_row(tril(arriving, format="csr")), _by_row(triu(arriving, format="csr"))
        for sweep in itertools.count():
            changed[:] = False
            for node in order:
                tails, minutes = halves[sweep % 2][node]
                if len(tails):
                    offers = reached.take(tails, axis=0)
                    offers += minutes
                    best, own = np.minimum.reduce(offers), reached[node]
                    np.less(best, own, out=changed[node])
                    np.minimum(best, own, out=own)
            order.reverse()
            if rough and sweep + 1 == _ROUGH_SWEEPS:
                return reached
            if sweep and np.count_nonzero(changed) < _FEW_CHANGED * changed.size:
                break
        leaving = _by_row(self.leaving)
        while changed.any():
            for node in np.flatnonzero(changed.any(axis=1)).tolist():
                searches, (heads, minutes) = changed[node].nonzero()[0], leaving[node]
                changed[node] = False
                cells = heads[:, None] * reached.shape[1] + searches
                offers = reached[node].take(searches) + minutes
                better = offers < reached.take(cells)
                cells = cells[better]
                reached.put(cells, offers[better])
                changed.put(cells, True)
        return reached

    def load(
        self, reached: np.ndarray, demand: np.ndarray, starts: np.ndarray | None = None
    ) -> np.ndarray:
        """Put trips onto their quickest paths, and return the load on each edge, in layers.

        This is the derivative of the trips' total minutes by each edge's own. Where equally quick
        paths join, they share equally. No edge may be free.

        Args:
            reached: The result of `minutes_from` or `search`: nodes × searches.
            demand: The trips that end at each node: layers × nodes × searches, and contiguous.
                It is overwritten with the load on each of the ways into that node.
            starts: Marks the cells of `reached` where starting is as quick as any way there, and
                so takes a share. Searches from a single node need none.
        """
        edge, tail, head = self._on_quickest_paths(np.ascontiguousarray(reached))
        ways = np.bincount(head, minlength=reached.size)
        if starts is not None:
            ways += starts.ravel()
        passing = demand.reshape(len(demand), -1)
        if ways.max(initial=0) > 1:
            _pass_back_with_ties(passing, tail, head, ways)
        else:
            _pass_back_along_trees(passing, tail, head)
        return sums(edge, passing.take(head, axis=1), len(self.tails))

    def _on_quickest_paths(self, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge that a search takes, with the flat cells of `reached` at its tail and head."""
        count = reached.shape[1]
        latest = np.where(reached < np.inf, reached + TIE_MINUTES, np.nan)
        found = [np.empty(0, int)]
        for part in strips(len(self.tails), count, CACHED_CELLS):
            offers = reached.take(self.tails[part], axis=0)
            offers += self.minutes[part, None]
            is_taken = offers <= latest.take(self.heads[part], axis=0)
            found.append(np.flatnonzero(is_taken) + part.start * count)
        taken = np.concatenate(found)
        edge = taken // count
        search = taken - edge * count
        return edge, self.tails[edge] * count + search, self.heads[edge] * count + search


def _pass_back_along_trees(passing: np.ndarray, tail: np.ndarray, head: np.ndarray) -> None:
    """Add to each node's load those of all beyond it. Each round goes twice as far as the last."""
    size = passing.shape[1]
    before = np.full(size + 1, size)
    before[head] = tail
    while before.min() < size:
        for layer in passing:
            layer += np.bincount(before[:-1], layer, size + 1)[:-1]
        before = before[before]


def _pass_back_with_ties(
    passing: np.ndarray, tail: np.ndarray, head: np.ndarray, ways: np.ndarray
) -> None:
    """The same, split among the `ways` into a node once all its onward edges have passed back."""
    # The edges into each node, as a chain from its `last` one through each `earlier` to −1.
    last, earlier, left = np.full(len(ways), -1), np.full(len(head), -1), np.arange(len(head))
    heads = head
    while len(left):
        earlier[left] = last.take(heads)
        last[heads] = left
        left = left[last.take(heads) != left]
        heads = head.take(left)

    onward, share = np.bincount(tail, minlength=len(ways)), 1 / ways.clip(min=1)
    edges = last[(onward == 0) & (last >= 0)]
    while len(edges):
        tails, heads = tail.take(edges), head.take(edges)
        shares = share.take(heads)
        for layer in passing:
            np.add.at(layer, tails, layer.take(heads) * shares)
        np.subtract.at(onward, tails, 1)
        ready = pd.unique(tails[onward.take(tails) == 0])
        edges = np.concatenate([last.take(ready), earlier.take(edges)])
        edges = edges[edges >= 0]
    passing *= share


def from_each(count: int) -> np.ndarray:
    """The `first` of one search from each of so many nodes."""
    return np.where(np.eye(count, dtype=bool), 0, np.inf)


def sums(index: np.ndarray, values: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Each layer of `values`, added up by `index`."""
    return np.array([np.bincount(index, layer, size) for layer in values], float)


def _by_row(matrix: csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    cuts = matrix.indptr[1:-1]
    others, minutes = matrix.indices.astype(np.intp), matrix.data[:, None]
    return list(zip(np.split(others, cuts), np.split(minutes, cuts), strict=True))
