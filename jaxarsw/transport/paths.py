"""Many searches for the quickest paths through one graph, and the loads on those paths."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csc_array, csr_array, tril, triu, vstack
from scipy.sparse.csgraph import dijkstra

from .network import Progress, silent, strips

TIE_MINUTES = 1e-9  # routes that differ by less are equally quick
LEAST_MINUTES = 1e-7  # of a link, so that nobody goes round a circle that takes no time

# These affect only the speed.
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
        return replace(self, minutes=np.maximum(self.minutes, LEAST_MINUTES))

    @cached_property
    def leaving(self) -> csr_array:
        return graph_of(self.tails, self.heads, self.minutes, self.size)

    def search(
        self, nodes: np.ndarray, first: np.ndarray, say: Progress = silent, rough: bool = False
    ) -> np.ndarray:
        """Minutes to each node (in rows) in each search (in columns).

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
                reached.put(cells := cells[better], offers[better])
                changed.put(cells, True)
        return reached

    def load(
        self, nodes: np.ndarray, first: np.ndarray, reached: np.ndarray, demand: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `search`: the loads on the edges, and on each start in `first`.

        `demand` has layers of weights on `reached`, and is used up. Where equally quick paths
        join, they share equally. No edge may be free.
        """
        count, layers = reached.shape[1], len(demand)
        latest = np.where(np.isfinite(reached), reached + TIE_MINUTES, np.nan)
        found = [np.empty(0, int)]
        for part in strips(len(self.tails), count, 1 << 16):
            offers = reached[self.tails[part]]
            offers += self.minutes[part, None]
            found.append(np.flatnonzero(offers <= latest[self.heads[part]]) + part.start * count)
        edge, search = np.divmod(np.concatenate(found), count)
        tail, head = (end[edge] * count + search for end in (self.tails, self.heads))
        begins = first <= latest[nodes]
        ways = np.bincount(head, minlength=reached.size)
        ways.reshape(reached.shape)[nodes] += begins
        onward = np.bincount(tail, minlength=reached.size)
        through, on_edges = demand.reshape(layers, -1), np.zeros((layers, len(self.tails)))
        # A node passes its load back once all the edges that leave it have passed back theirs.
        while (ready := onward[head] == 0).any():
            edges, tails, heads = edge[ready], tail[ready], head[ready]
            share = 1 / ways[heads]
            for at_nodes, total in zip(through, on_edges, strict=True):
                flow = at_nodes[heads] * share
                np.add.at(at_nodes, tails, flow)
                np.add.at(total, edges, flow)
            np.subtract.at(onward, tails, 1)
            edge, tail, head = edge[~ready], tail[~ready], head[~ready]
        shares = begins / ways.reshape(reached.shape)[nodes].clip(min=1)
        return on_edges, through.reshape(demand.shape)[:, nodes] * shares


def from_each(count: int) -> np.ndarray:
    """The `first` of one search from each of so many nodes."""
    return np.where(np.eye(count, dtype=bool), 0, np.inf)


def sums(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Each layer of `values`, added up by `index`."""
    return np.array([np.bincount(index, layer, size) for layer in values], float)


def _by_row(matrix: csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    cuts = matrix.indptr[1:-1]
    others, minutes = matrix.indices.astype(np.intp), matrix.data[:, None]
    return list(zip(np.split(others, cuts), np.split(minutes, cuts), strict=True))


def graph_of(start: np.ndarray, end: np.ndarray, minutes: np.ndarray, size: int) -> "csr_array":
    """SciPy would add up parallel edges, so only the quickest is kept. Zeros stay edges."""
    from scipy.sparse import csr_array

    ends = (start.astype(np.int32), end.astype(np.int32))
    if (graph := csr_array((minutes.astype(float), ends), shape=(size, size))).nnz == len(minutes):
        return graph
    order = np.argsort(minutes, kind="stable")
    kept = order[np.unique((start.astype(np.int64) * size + end)[order], return_index=True)[1]]
    ends = (start[kept].astype(np.int32), end[kept].astype(np.int32))
    return csr_array((minutes[kept].astype(float), ends), shape=(size, size))


def shortest_paths(
    graph: "csr_array", sources: np.ndarray, targets: np.ndarray, what: str, progress: Progress
) -> np.ndarray:
    """Minutes between these nodes, without ever holding those to all the others."""
    from scipy.sparse.csgraph import dijkstra

    minutes, told = np.empty((len(sources), len(targets))), 0
    for rows in strips(len(sources), graph.shape[0]):
        if (tenths := 10 * rows.start // len(sources)) > told:
            progress(f"Routed from {rows.start:,} of {len(sources):,} {what}")
            told = tenths
        minutes[rows] = dijkstra(graph, indices=sources[rows])[:, targets]
    return minutes


def link_loads(
    start: np.ndarray, end: np.ndarray, minutes: np.ndarray, reached: np.ndarray, ending: np.ndarray
) -> np.ndarray:
    """The load on each link, in layers. Where equally quick paths join, they share equally.

    `reached` has the minutes of each search (in rows) to each node, and `ending` has a layer of
    weights for each of its cells.
    """
    latest = np.where(reached < np.inf, reached + TIE_MINUTES, np.nan)
    taken = reached.take(start, axis=1) + minutes <= latest.take(end, axis=1)
    search, link = np.nonzero(taken)
    tail, head = (side[link] + reached.shape[1] * search for side in (start, end))
    ways = np.bincount(head, minlength=reached.size)
    if ways.max() > 1:
        passing = _shared_sums(tail, head, ways, reached.ravel(), ending) / ways.clip(min=1)
    else:
        passing = _subtree_sums(tail, head, ending)
    return np.array([np.bincount(link, layer[head], len(start)) for layer in passing])


def _subtree_sums(tail: np.ndarray, head: np.ndarray, ending: np.ndarray) -> np.ndarray:
    """Each node's weight plus those of all beyond it, if the paths form trees.

    Each round passes the sums back twice as far as the last, so there are few.
    """
    size = ending.shape[1]
    before = np.full(size + 1, size)
    before[head] = tail
    while before.min() < size:
        for layer in ending:
            layer += np.bincount(before[:-1], layer, size + 1)[:-1]
        before = before[before]
    return ending


def _shared_sums(
    tail: np.ndarray, head: np.ndarray, ways: np.ndarray, reached: np.ndarray, ending: np.ndarray
) -> np.ndarray:
    """The same if paths tie. It is a linear system, and triangular in the order of arrival."""
    from scipy.sparse.linalg import spsolve_triangular

    order, each = np.argsort(reached), np.arange(len(reached), dtype=np.int32)
    rank = np.empty_like(each)
    rank[order] = each
    cells = np.append(rank[tail], each), np.append(rank[head], each)
    system = csc_array((np.append(-1 / ways[head], np.ones(len(each))), cells))
    return spsolve_triangular(system, ending.T[order], lower=False, unit_diagonal=True)[rank].T
