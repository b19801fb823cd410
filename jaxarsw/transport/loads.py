"""Loads on a network, as tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .network import Network
from .paths import sums
from .transit.lines import headways_of
from .transit.loading import Loader, StationLoads

ENDS = ["from_x", "from_y", "to_x", "to_y"]
_COLUMNS = (
    ["line", "mode", "from_id", "to_id", "minutes", "new", *ENDS, "load"],
    ["id", "x", "y", "new", *StationLoads._fields],
    ["line", "mode", "name", "headway", "new", "boardings", "by_headway"],
)


class Loads(NamedTuple):
    """One set of weights on the quickest routes. Each load is a derivative of weighted minutes.

    Attributes:
        links: The `load` of each line's links, in each direction.
        stations: Boardings and alightings, with changes; entries from blocks and exits to them;
            and the derivatives by a metre of x and of y.
        lines: Boardings, and the derivative by a minute more of headway.
        roads: The `load` of each road, in each direction.
        modes: The weight that goes by "transit", by "car", and "direct": on foot or, beside new
            lines, as today's matrix has it.
    """

    links: pd.DataFrame
    stations: pd.DataFrame
    lines: pd.DataFrame
    roads: pd.DataFrame
    modes: dict[str, float]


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
                for names in _COLUMNS
            )
        return
    network, points = loader.router.network, loader.router.legs.stations
    on_links, at_stations = loader.totals()
    every, (links, row) = network.links, link_table(network)
    (x, y), new = network.points[points].T, every[every.new]
    stations = pd.DataFrame({"id": np.array(network.ids, object)[points], "x": x, "y": y})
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
