"""A road network with a curve of delay on each link, and the zones between which trips run."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, first_few
from ...inputs.names import find_names
from ...numerics.arrays import Numeric, library_for, safe_divide

# The Bureau of Public Roads' curve, for links that state none.
USUAL = {"b": 0.15, "power": 4.0, "connector": False}
USUAL |= dict.fromkeys(("added_minutes", "fixed_minutes", "background"), 0.0)
LinkKey = Hashable | tuple[Hashable, Hashable]  # a link's id, or the ids of its two ends


class Curves(NamedTuple):
    """By link. A closed link has infinite `fixed_minutes`."""

    free_minutes: Numeric
    b: Numeric
    power: Numeric
    capacity: Numeric
    added_minutes: Numeric  # at any flow
    fixed_minutes: Numeric  # tolls and distance, at what drivers would give for them
    background: Numeric  # other traffic, which keeps its routes

    def minutes(self, flow: Numeric) -> Numeric:
        xp, load = library_for(flow, *self), (flow + self.background) / self.capacity
        is_used = load > 0  # so that the derivative is finite without traffic
        delay = xp.where(
            is_used, xp.where(is_used, load, 1.0) ** self.power, 1.0 * (self.power == 0)
        )
        return self.free_minutes * (1 + self.b * delay) + self.added_minutes

    def costs(self, flow: Numeric) -> Numeric:
        return self.minutes(flow) + self.fixed_minutes

    def slopes(self, flow: np.ndarray) -> np.ndarray:
        """The minutes that one more vehicle adds."""
        delay = self.minutes(flow) - self.minutes(-self.background)
        return np.asarray(self.power * safe_divide(delay, flow + self.background))

    def widened(self, factor: Numeric) -> "Curves":
        xp, is_finite = library_for(factor), np.isfinite(self.capacity)
        wider = np.where(is_finite, self.capacity, 0) * factor
        return self._replace(capacity=xp.where(is_finite, wider, np.inf))


class Graph(NamedTuple):
    """A node that no trip may pass through is two: one that is only left, and one only reached."""

    tail: np.ndarray
    head: np.ndarray
    out: np.ndarray  # the links, by their tail
    first_out: np.ndarray
    origins: np.ndarray  # each zone's node
    destinations: np.ndarray


class Bushes(NamedTuple):
    """A row for each class of driver and origin: its first `size` links, and its trips on them."""

    link: np.ndarray
    flow: np.ndarray
    size: np.ndarray


class Load(NamedTuple):
    """Each link's curve of delay, and its present state."""

    free: np.ndarray
    scale: np.ndarray  # its delay at capacity
    power: np.ndarray
    capacity: np.ndarray
    flow: np.ndarray  # with the background
    minutes: np.ndarray
    slope: np.ndarray


class Stretches(NamedTuple):
    """Pairs of stretches. Pair p has the entries from `bounds[2p]`, and from `bounds[2p + 1]`."""

    bounds: np.ndarray
    origin: np.ndarray
    fixed: np.ndarray  # the first stretch's fixed cost, less the second's
    link: np.ndarray
    place: np.ndarray  # of that link in the bush
    listed: np.ndarray  # one number, of pairs
    shifted: np.ndarray  # the trips lately moved from the first stretch to the second


@dataclasses.dataclass(frozen=True, eq=False)
class RoadNetwork:
    """Links that each run one way, in the order of their file.

    `links` has from_id, to_id and the fields of `Curves`. It may have link (an id), row (in the
    file), connector, from_x, from_y, to_x, to_y and shape. An infinite capacity means no delay.
    """

    links: pd.DataFrame
    zones: tuple[str, ...]  # in the order of matrices
    no_through: frozenset[str] = frozenset()  # the nodes that no trip may pass through
    source: str = "The roads"
    crs: str | None = None  # if it is set, coordinates are in its metres
    zone_nodes: tuple[str, ...] = ()  # at which trips start and end; by default, the zones' ids

    @classmethod
    def of(
        cls,
        links: pd.DataFrame,
        zones: Sequence[str],
        no_through: Sequence[str] = (),
        source: str = "The roads",
        crs: str | None = None,
        zone_nodes: Sequence[str] = (),
    ) -> "RoadNetwork":
        """A checked network, whose links have the usual values for what they do not state."""
        links = links.reset_index(drop=True).astype({"from_id": str, "to_id": str})
        links = links.assign(**{name: USUAL[name] for name in USUAL if name not in links})
        links = links.fillna(USUAL).astype(
            dict.fromkeys(Curves._fields, float) | {"connector": bool}
        )
        network = cls(links, tuple(zones), frozenset(no_through), source, crs, tuple(zone_nodes))
        network.check(network.curves)
        return network

    @cached_property
    def curves(self) -> Curves:
        return Curves(*(self.links[name].to_numpy(float) for name in Curves._fields))

    @cached_property
    def graph(self) -> Graph:
        ends = self.links[["from_id", "to_id"]].to_numpy().T
        starts = np.array(self.zone_nodes or self.zones, object)
        nodes = pd.Index(pd.unique(np.concatenate([starts, *ends])))
        is_split = nodes.isin(self.no_through)
        arrival = np.where(is_split, len(nodes) + np.cumsum(is_split) - 1, np.arange(len(nodes)))
        tail, head = nodes.get_indexer(ends[0]), arrival[nodes.get_indexer(ends[1])]
        counts = np.bincount(tail, minlength=len(nodes) + is_split.sum())
        zones = np.arange(len(self.zones))
        out = np.argsort(tail, kind="stable"), np.append(0, np.cumsum(counts))
        return Graph(*(each.astype(np.int32) for each in (tail, head, *out, zones, arrival[zones])))

    def check(self, curves: Curves) -> None:
        """Refuse a curve along which time would not rise with traffic."""
        for name in ("free_minutes", "b", "power", "fixed_minutes", "background"):
            values = np.asarray(getattr(curves, name))
            is_valid = (values >= 0) & (np.isfinite(values) | (name == "fixed_minutes"))
            self.refuse(~is_valid, f"has a {name} that is missing or negative. Give 0 or more")
        self.refuse(
            ~(np.asarray(curves.capacity) > 0),
            "has a capacity that is missing, zero or less. Give its vehicles an hour, or inf for a "
            "link without delay, or close it",
        )
        self.refuse(
            np.asarray(curves.free_minutes + curves.added_minutes < 0),
            "would take less than no time",
        )
        is_concave = (curves.power > 0) & (curves.power < 1) & (curves.b > 0)
        self.refuse(np.asarray(is_concave), "has a power between 0 and 1. Give 1 or more")

    def refuse(self, where: Numeric, problem: str) -> None:
        if where.any():
            links = first_few(map(self.name, np.flatnonzero(where).tolist()), 3)
            raise InputError(f"{self.source}: {links} {problem}.")

    def name(self, position: int) -> str:
        link = self.links.iloc[position]
        row = f" (row {link['row']:.0f})" if pd.notna(link.get("row")) else ""
        return f"the link from {link['from_id']} to {link['to_id']}{row}"

    def positions(self, key: LinkKey) -> np.ndarray:
        """Of the links with this id, or between these two ends in this direction."""
        wanted: dict[str, Hashable] = {"link": key}
        if isinstance(key, tuple) and len(key) == 2:
            wanted = {"from_id": key[0], "to_id": key[1]}
        found = np.ones(len(self.links), bool)
        for column, name in wanted.items():
            codes, known = pd.factorize(self.links.get(column, pd.Series("", self.links.index)))
            found &= (codes == find_names([name], known)[0]) & (codes >= 0)
        if not found.any():
            first = tuple(self.links.loc[0, ["from_id", "to_id"]])
            raise InputError(
                f"{self.source} has no link {key!r}. Name a link by its id, or by its two ends in "
                f"the direction of travel, as in {first!r}."
            )
        return np.flatnonzero(found)
