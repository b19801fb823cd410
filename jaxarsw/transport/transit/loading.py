"""The router's reverse pass: from weights on pairs of blocks to loads on the network."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...numerics.memory import require_on_host
from ..network import ENDS, Network, strips
from ..paths import TIE_MINUTES, sums
from .legs import SMALLER, LinkLoads
from .lines import headways_of
from .router import Router
from .walks import Steps, unit

_ROUGH = 1e-6  # more than the relative error of two sums in 32 bits

_TABLE_COLUMNS = (
    ["line", "mode", "from_id", "to_id", "minutes", "new", *ENDS, "load"],
    ["id", "name", "x", "y", "new", "boardings", "alightings", "entries", "exits", "by_x", "by_y"],
    ["line", "mode", "name", "headway", "new", "boardings", "by_headway"],
)


class StationLoads(NamedTuple):
    """Layers of loads on each station."""

    boardings: np.ndarray
    alightings: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    by_x: np.ndarray
    by_y: np.ndarray


class _Rest(NamedTuple):
    """The minutes that remain after a step. Most options are ruled out in 32 bits, for speed."""

    exact: np.ndarray
    rough: np.ndarray

    @classmethod
    def of(cls, minutes: np.ndarray) -> "_Rest":
        return cls(minutes, minutes.astype(np.float32))


class Loader:
    """`add` gathers trips by their first station and their workplace, and `totals` routes those."""

    def __init__(self, router: Router, layers: int) -> None:
        require_on_host(
            8 * (layers + 3) * router.count * router.blocks,
            f"Loading {router.blocks:,} blocks onto {router.count:,} stations",
            SMALLER,
        )
        self.router, self._onward = router, _Rest.of(router.onward())
        # The last row is for those who ride nothing.
        self._demand = np.zeros((layers, router.count + 1, router.blocks))
        self._access = np.zeros((layers, len(router.access.places)))

    def add(self, rows: slice, weights: np.ndarray) -> None:
        access, direct = self.router.access, self.router.from_home.direct(rows)
        for at, own in enumerate(access.of(rows)):
            self._access[:, own] += _spread(
                access, own, self._onward, direct[at], weights[:, at], self._demand
            )

    def totals(self) -> tuple[LinkLoads, StationLoads]:
        router, count = self.router, self.router.count
        on_edges, egress, leaving = self._routed(self._demand[:, :count])
        legs, changes = len(router.legs.tails), router.changes
        links, changing = router.legs.load(on_edges[:, :legs]), on_edges[:, legs:]
        network, stations = router.network, router.legs.stations
        start, end = network.links.start.to_numpy(), network.links.end.to_numpy()

        walks, rules = router.walks, router.rules
        stated = np.isin(
            changes.places * count + changes.stations, rules.places * count + rules.stations
        )
        there = changes._replace(minutes=changes.minutes - router.travel.transfer)
        back = Steps(there.stations, there.places, there.minutes)
        moved = router.from_home.by_position(walks.blocks, router.access, self._access)
        moved += walks.by_position(walks.blocks, egress, leaving)
        for steps in (there, back):
            moved += walks.by_position(walks.stations, steps, changing * ~stated)
        along = unit(network.points[end] - network.points[start]).T * network.links.pace.to_numpy()
        size = len(network.points)
        for axis, slope in enumerate(along):
            stretched = links.riding * slope
            longer = sums(end, stretched, size) - sums(start, stretched, size)
            moved[..., axis] += longer[:, stations]

        arriving = np.isin(router.legs.heads, router.alighted)
        return links, StationLoads(
            boardings=sums(start, links.boarding, size)[:, stations],
            alightings=sums(
                router.legs.heads[arriving] // 2, on_edges[:, :legs][:, arriving], count
            ),
            entries=sums(router.access.stations, self._access, count),
            exits=sums(egress.stations, leaving, count),
            by_x=moved[..., 0],
            by_y=moved[..., 1],
        )

    def _routed(self, demand: np.ndarray) -> tuple[np.ndarray, Steps, np.ndarray]:
        """The loads on the graph's edges, the walks from the last stations, and their loads."""
        router, layers = self.router, len(demand)
        walked: list[tuple[np.ndarray, ...]] = []
        if not router.from_blocks:
            egress, rides = router.egress, _Rest.of(router.remaining[router.boarding].T.copy())
            between = np.zeros((layers, router.count + 1, router.count))
            never = np.full(router.count, np.inf)
            loads = [
                _spread(egress, own, rides, never, demand[:, :, block], between)
                for block, own in enumerate(egress.of(slice(0, router.blocks)))
            ]
            walked.append((*egress, np.concatenate(loads, axis=1)))
            demand = between[:, :-1].swapaxes(1, 2)
        on_edges = np.zeros((layers, len(router.graph.tails)))
        for part in strips(demand.shape[2], router.graph.size, 1 << 21):
            ends, remaining = router.ends(part), router.remaining[:, part].copy()
            at_nodes = np.zeros((layers, *remaining.shape))
            at_nodes[:, router.boarding] = demand[:, :, part]
            # Searches run backwards, so they start where riders get off for the last time.
            starts = np.zeros(remaining.shape, bool)
            is_last = (ends < np.inf) & (ends <= remaining[router.alighted] + TIE_MINUTES)
            starts[router.alighted] = is_last
            on_edges += router.backwards.load(remaining, at_nodes, starts)
            if router.from_blocks:
                leaving = at_nodes[:, router.alighted] * is_last
                block, last = np.nonzero(leaving.any(axis=0).T)
                walked.append(
                    (block + part.start, last, ends[last, block], leaving[:, last, block])
                )
        *steps, leaving = (np.concatenate(each, axis=-1) for each in zip(*walked, strict=True))
        return on_edges, Steps(*steps), leaving


def _spread(
    steps: Steps,
    own: slice,
    then: _Rest,
    direct: np.ndarray,
    weights: np.ndarray,
    demand: np.ndarray,
) -> np.ndarray:
    """The reverse of `quickest`, for one place: the loads on its `own` steps.

    It adds to `demand`, which is on `then` and, in a last row, on going `direct`.
    """
    rows, width = np.append(steps.stations[own], len(then.exact)), len(direct)
    first, offers = steps.minutes[own], np.empty((len(rows), width), np.float32)
    for offer, row, minutes in zip(offers, rows.tolist(), first.tolist(), strict=False):
        np.add(then.rough[row], minutes, out=offer)
    offers[-1] = direct
    latest = offers.min(axis=0) * (1 + _ROUGH) + _ROUGH
    lost = np.isinf(latest)
    latest[lost] = np.nan
    taken = np.flatnonzero(offers <= latest)
    cuts = np.searchsorted(taken, np.arange(len(rows) + 1) * width)
    counts = np.diff(cuts)
    columns = taken - np.repeat(np.arange(len(rows)) * width, counts)
    flows = weights.take(columns, axis=1)
    if len(taken) > width - np.count_nonzero(lost):
        close = np.flatnonzero(np.bincount(columns)[columns] > 1)
        option, column = np.divmod(taken[close], width)
        exact, rides = direct[column], option < len(first)
        exact[rides] = first[option[rides]] + then.exact[rows[option[rides]], column[rides]]
        best = np.full(width, np.inf)
        np.minimum.at(best, column, exact)
        wins = exact <= best[column] + TIE_MINUTES
        flows[:, close] *= wins / np.bincount(column, wins)[column]
    cells = columns + np.repeat(rows * width, counts)
    for layer, flow in zip(demand, flows, strict=True):
        np.add.at(layer.reshape(-1), cells, flow)
    loads = np.zeros((len(flows), len(rows)))
    loads[:, counts > 0] = np.add.reduceat(flows, cuts[:-1][counts > 0], axis=1)
    return loads[:, :-1]


def link_table(network: Network) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each line's link in each direction, and the row of each of the network's links.

    The minutes of a timetable's link are the mean over its vehicles.
    """
    links = network.links
    row = links.groupby(["service", "from_id", "to_id", "start", "end"], sort=False).ngroup()
    vehicles = (1 / links.headway).fillna(1e-9)
    mean = (vehicles * links.minutes).groupby(row).sum() / vehicles.groupby(row).sum()
    first = links[~row.duplicated()].reset_index(drop=True)
    table = first.filter(["line", "mode", "from_id", "to_id"])
    table["minutes"] = mean.where(first.pattern >= 0, links.minutes.groupby(row).min())
    table["new"] = links.new.groupby(row).any()
    table[ENDS] = np.hstack([network.points[first.start], network.points[first.end]])
    return table.join(first.filter(["shape"])), row.to_numpy()


def transit_tables(loader: Loader | None, layers: int) -> Iterator[tuple[pd.DataFrame, ...]]:
    """For each layer, the tables of links, stations and lines."""
    if loader is None:
        kinds = dict.fromkeys(["line", "mode", "name", "id", "from_id", "to_id"], str) | {
            "new": bool
        }
        for _ in range(layers):
            yield tuple(
                pd.DataFrame({name: pd.Series(dtype=kinds.get(name, float)) for name in names})
                for names in _TABLE_COLUMNS
            )
        return
    network, points = loader.router.network, loader.router.legs.stations
    on_links, at_stations = loader.totals()
    every, (links, row) = network.links, link_table(network)
    (x, y), new = network.points[points].T, every[every.new]
    stations = pd.DataFrame({"id": np.array(network.ids, object)[points], "x": x, "y": y})
    stations["name"] = np.array(network.names, object)[points] if network.names else ""
    stations["new"] = np.isin(points, np.append(new.start, new.end))
    line, services = pd.factorize(every.service)
    lines = every.drop_duplicates("service")[["line", "mode", "name"]].reset_index(drop=True)
    lines["headway"] = headways_of(every).reindex(services).to_numpy()
    lines["new"] = every.new.groupby(line).any()
    riding = sums(row, on_links.riding, len(links))
    boarding, waiting = (sums(line, each, len(lines)) for each in on_links[1:])
    headway = lines.headway.where(lines.headway > 0).to_numpy()
    by_headway = np.where(
        np.isnan(headway), loader.router.travel.wait * boarding, waiting / headway
    )
    for at in range(layers):
        yield (
            links.assign(load=riding[at]),
            stations.assign(**{name: each[at] for name, each in at_stations._asdict().items()}),
            lines.assign(boardings=boarding[at], by_headway=by_headway[at]),
        )
