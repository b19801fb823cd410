"""Links between points, and the speeds at which they are travelled."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The Berlin paper's values, in km/h and minutes.
SPEEDS = {"walk": 5.0, "rail": 25.0, "subway": 25.0, "tram": 14.5, "bus": 14.3}
TRANSFER_MINUTES = 3.0

Progress: TypeAlias = Callable[[str], None]
_STRIP_CELLS = 1 << 22


class Speeds:
    """The user's km/h by mode, over the paper's. It notes those used, to catch a misspelt one."""

    def __init__(self, given: Mapping[str, float]) -> None:
        for mode, speed in given.items():
            if not (isinstance(speed, Real) and 0 < float(speed) < np.inf):
                raise InputError(f"The speed of {mode} is {speed!r}, but must be positive km/h.")
        own = {mode.strip().casefold(): float(speed) for mode, speed in given.items()}
        self.known, self._unused = SPEEDS | own, set(own) - {"walk"}

    def of(self, modes: pd.Series) -> pd.Series:
        """NaN for a mode with no speed."""
        self._unused -= set(modes.unique())
        return modes.map(self.known)

    def unused(self) -> list[str]:
        return sorted(self._unused)


def silent(line: str) -> None:
    """Progress that nobody watches."""


def minutes_at(metres: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
    return metres * (0.06 / speed)


def straight_minutes(origins: np.ndarray, destinations: np.ndarray, speed: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    minutes = np.empty((len(origins), len(destinations)))
    for rows in strips(*minutes.shape):
        minutes[rows] = minutes_at(cdist(origins[rows], destinations), speed)
    return minutes


def strips(height: int, width: int) -> Iterator[slice]:
    """Runs of rows that are small enough to copy freely."""
    step = max(1, _STRIP_CELLS // max(width, 1))
    return (slice(start, min(start + step, height)) for start in range(0, height, step))


@dataclass(frozen=True)
class Network:
    """Points, and links that each run one way between two of them.

    `links` has the columns start and end (rows of `points`), minutes, line, and whether passengers
    may board at the start and alight at the end. Roads use only the first three.
    """

    points: np.ndarray
    links: pd.DataFrame


def distinct_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that differ at the nearest centimetre, and which of them each given one is."""
    keys = np.round(points, 2) @ np.array([1, 1j])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return points[first], which


def joined(networks: Sequence[Network]) -> Network:
    """One network, in which a line runs on wherever its name and a point are shared."""
    points, which = distinct_points(np.concatenate([network.points for network in networks]))
    offsets = np.cumsum([0, *(len(network.points) for network in networks)])
    links = [
        network.links.assign(**{end: which[network.links[end] + at] for end in ("start", "end")})
        for network, at in zip(networks, offsets, strict=False)
    ]
    return Network(points, pd.concat(links, ignore_index=True))


def graph_of(start: np.ndarray, end: np.ndarray, minutes: np.ndarray, size: int) -> "csr_array":
    """SciPy would add up parallel edges, so only the quickest is kept. Zeros stay edges."""
    from scipy.sparse import csr_array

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
