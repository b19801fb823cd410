"""Links between points, and the speeds at which they are travelled."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..defaults import SPEEDS
from ..errors import InputError
from ..inputs.names import loose_name

LINK_DEFAULTS = {
    "mode": "",
    "name": "",  # what riders call the line, if its id is something else
    "board": True,  # at the start
    "alight": True,  # at the end
    "headway": np.nan,  # minutes between departures from the start
    "dwell": 0.0,  # minutes that those already aboard stand at the start
    "pace": 0.0,  # minutes for a metre more between the ends, if the ride follows from that
    "start_visit": 0,  # how often the service has been at this point before
    "end_visit": 0,
    "pattern": -1,  # which of a timetable's sequences of stops it is in
    "new": False,
    "assumed": False,  # whether its headway is that of the other lines
}

Progress: TypeAlias = Callable[[str], None]
_STRIP_CELLS = 1 << 22


ENDS = ["from_x", "from_y", "to_x", "to_y"]


class Speeds:
    """The user's km/h by mode, over the paper's. It notes those used, to catch a misspelt one."""

    def __init__(self, given: Mapping[str, float]) -> None:
        for mode, speed in given.items():
            if not (isinstance(speed, Real) and 0 < float(speed) < np.inf):
                raise InputError(f"The speed of {mode} is {speed!r}, but must be positive km/h.")
        own = {loose_name(mode): float(speed) for mode, speed in given.items()}
        self.known, self.stated = SPEEDS | own, set(own)
        self._used = {"walk"}

    def of(self, modes: pd.Series) -> pd.Series:
        """NaN for a mode with no speed."""
        self._used |= set(modes.unique())
        return modes.map(self.known)

    def unused(self) -> list[str]:
        return sorted(self.stated - self._used)

    def assumed(self) -> list[str]:
        """The modes that ride at the paper's speed."""
        return sorted((self._used & SPEEDS.keys()) - self.stated - {"walk"})


def silent(line: str) -> None:
    """Progress that nobody watches."""


def is_new_tenth(before: int, now: int, total: int) -> bool:
    """Whether work has gone far enough to report."""
    return 10 * now // total > 10 * before // total


def minutes_at(metres: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
    return metres * (0.06 / speed)


def straight_minutes(origins: np.ndarray, destinations: np.ndarray, speed: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    minutes = np.empty((len(origins), len(destinations)))
    for rows in strips(*minutes.shape):
        minutes[rows] = minutes_at(cdist(origins[rows], destinations), speed)
    return minutes


def strips(height: int, width: int, cells: int | None = None) -> Iterator[slice]:
    """Runs of rows that are small enough to copy freely."""
    step = max(1, (cells or _STRIP_CELLS) // max(width, 1))
    return (slice(start, min(start + step, height)) for start in range(0, height, step))


@dataclass(frozen=True)
class Network:
    """Points, and links that each run one way between two of them.

    Attributes:
        points: x and y in metres.
        links: start and end (rows of `points`) and minutes. Transit also has line, its name, and
            any of `LINK_DEFAULTS`. Riders stay aboard along links of one `service`, by default
            the line.
        ids: The user's id of each point, or "" where it has none.
        changes: Rules for changing from the point start to the point end: the minutes that it
            takes, infinite if it is forbidden, and whether it is timed, with no wait.
        names: What riders call each point, or "" where they know it by its id.
    """

    points: np.ndarray
    links: pd.DataFrame
    ids: list[str] | None = None
    changes: pd.DataFrame | None = None
    names: list[str] | None = None


def service_key(mode: pd.Series, line: pd.Series) -> pd.Series:
    """What the links of one line have in common, however its name is spelt."""
    names = mode + " " + line
    return names.map({name: loose_name(name) for name in names.unique()})


def distinct_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that differ at the nearest centimetre, and which of them each given one is."""
    keys = np.round(points, 2) @ np.array([1, 1j])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return points[first], which


def joined(networks: Sequence[Network]) -> Network:
    """One network with every column, in which a line runs on wherever a point is shared.

    Links keep their own network's ids, as from_id and to_id. A point with no id gets its place.
    """
    points, which = distinct_points(np.concatenate([network.points for network in networks]))
    ids, links, changes, offset = np.full(len(points), "", object), [], [], 0
    names = np.full(len(points), "", object)
    for network in networks:
        row, offset = which[offset : offset + len(network.points)], offset + len(network.points)
        given = network.ids or [""] * len(row)
        places = network.points.round(2).tolist()
        own = np.array(
            [str(n) or f"{x} {y}" for n, (x, y) in zip(given, places, strict=True)], object
        )
        unnamed = np.flatnonzero(ids[row] == "")[::-1]
        ids[row[unnamed]] = own[unnamed]
        names[row] = np.where(names[row] == "", network.names or "", names[row])
        table = network.links.reset_index(drop=True)
        usual = {"service": table.line, "from_id": own[table.start], "to_id": own[table.end]}
        table = table.assign(**{k: v for k, v in (LINK_DEFAULTS | usual).items() if k not in table})
        stated = table.headway.astype(float)
        filled = stated.fillna(stated.groupby(table.service).transform("median"))
        table["headway"] = stated.where(table.pattern >= 0, filled)
        links.append(table.assign(start=row[table.start], end=row[table.end]))
        rules = network.changes
        if rules is not None:
            changes.append(rules.assign(start=row[rules.start], end=row[rules.end]))
    rules = pd.concat(changes, ignore_index=True) if changes else None
    return Network(points, pd.concat(links, ignore_index=True), ids.tolist(), rules, names.tolist())


def listed_back(
    start: np.ndarray, end: np.ndarray, line: np.ndarray, among: np.ndarray
) -> np.ndarray:
    """Which of the links `among` have another of them that runs the other way on the same line."""
    size = int(max(start.max(initial=0), end.max(initial=0))) + 1
    nodes = pd.factorize((np.stack([start, end]) + line.astype(np.int64) * size).ravel())[0]
    tail, head = nodes.reshape(2, -1).astype(np.int64)
    there, back = tail * len(nodes) + head, head * len(nodes) + tail
    return among & (start != end) & pd.Index(back).isin(there[among])
