"""Minutes between blocks by transit, by car or by both, today and in a scenario (A.11.3)."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import aligned_empty
from .network import ENDS, Network, Progress, is_new_tenth, joined, silent, straight_minutes
from .roads import Driving, Roads
from .transit.lines import changed, extended, named
from .transit.loading import Loader, link_table, transit_tables
from .transit.router import Kept, Router, Travel, touched_points

# Runs of homes, each with layers of weights on the trips from them to every workplace.
Strips: TypeAlias = Iterable[tuple[slice, np.ndarray]]

_FEW_STATIONS = 0.05  # the share of them up to which new lines are routed apart, for speed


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


@dataclass(frozen=True, eq=False)
class Routes:
    """What travel times were found from, which is what loading them needs.

    Attributes:
        points: The blocks' x and y in metres.
        crs: Their coordinate system, if it is known.
        walk: The speed of walking in km/h.
        transfer: The minutes lost in each change.
        wait: The share of the headway that riders wait.
        today: Today's lines, joined.
        given: Today's matrix of transit times, in their place.
        added: The scenario's new lines.
        headways: Its new headways, by line.
        closed: The lines that it closes.
        roads: What cars drive on.
        drive: The km/h of a car that goes in straight lines to work or to the first station.
        egress: Whether riders "walk" on from a station, or go on by the "same" means as they came:
            that car, or the trips of `given`. None if everybody walks anyway.
        car_odds: Today's log odds of going by road or by a matrix of car times: ±∞, or a matrix.
        least_minutes: What a trip keeps however much it gains by the logsum, if the user says.
    """

    points: np.ndarray
    crs: str | None
    walk: float
    transfer: float
    wait: float
    today: Network | None = None
    given: np.ndarray | None = None
    added: Network | None = None
    headways: Mapping[str, float] = field(default_factory=dict)
    closed: tuple[str, ...] = ()
    roads: Roads | None = None
    drive: float | None = None
    egress: str | None = None
    car_odds: np.ndarray | float = -np.inf
    least_minutes: float | None = None
    # The useful walks of "today" and of the "scenario", once they have been routed.
    _kept: dict[str, Kept] = field(default_factory=dict, repr=False)

    @property
    def has_scenario(self) -> bool:
        return self.added is not None or bool(self.headways or self.closed)

    @property
    def has_network(self) -> bool:
        return any(each is not None for each in (self.today, self.added, self.roads))

    @cached_property
    def network(self) -> Network | None:
        """The lines in the scenario, if there is one."""
        network = self.today
        if network is not None and (self.headways or self.closed):
            network = changed(network, self.headways, self.closed)
        return network if self.added is None else extended(network, self.added)

    def new_links(self) -> pd.DataFrame:
        """The new lines' links, with the x and y of their ends."""
        if self.added is None:
            return pd.DataFrame(columns=["line", "mode", "from_id", "to_id", "minutes", *ENDS])
        return link_table(joined([self.added]))[0].drop(columns="new")

    def changed_stops(self) -> np.ndarray:
        """The x and y of the stations of the lines that the scenario adds, changes or closes."""
        added = [] if self.added is None else [joined([self.added])]
        found = [_stops(network.points, network.links) for network in added]
        if self.today is not None:
            points, links = self.today.points, self.today.links
            lines = (*self.headways, *self.closed)
            found += [_stops(points, links[named(links, line)]) for line in lines]
        return np.unique(np.concatenate([np.empty((0, 2)), *found]), axis=0)

    def _router(
        self,
        network: Network | None,
        progress: Progress,
        for_loading: bool = False,
        kept: Kept | None = None,
        earlier: Kept | None = None,
    ) -> Router | None:
        if network is None or not (network.links.board.any() and network.links.alight.any()):
            return None
        travel = Travel(
            self.drive or self.walk, self.walk, self.egress == "same", self.transfer, self.wait
        )
        return Router(
            self.points, network, travel, self.given, progress, for_loading, kept, earlier
        )

    def _minutes(
        self, name: str, network: Network | None, out: np.ndarray, progress: Progress
    ) -> np.ndarray:
        router = self._router(network, progress)
        if router is None:
            if self.given is not None:
                return self.given.copy()
            return straight_minutes(self.points, self.points, self.drive or self.walk)
        minutes = router.minutes(out)
        self._kept[name] = router.kept()
        return minutes

    def adding(self, network: Network) -> "Routes":
        """With these new lines in place of any others."""
        today = {name: kept for name, kept in self._kept.items() if name == "today"}
        return replace(self, added=network, _kept=today)

    def before(self, progress: Progress = silent) -> np.ndarray:
        """Today's minutes by transit. A matrix that was given is not copied."""
        if self.given is not None:
            return self.given
        return self._minutes("today", self.today, np.empty((len(self.points),) * 2), progress)

    def after(self, before: np.ndarray, progress: Progress = silent) -> np.ndarray:
        """The scenario's minutes by transit."""
        out = aligned_empty(before.shape)  # an appraisal then needs no copy
        network = self.network
        if network is None or self.headways or self.closed:
            return self._minutes("scenario", network, out, progress)
        earlier = self._kept.get("today")
        count = len(earlier.stations) if earlier else 0
        if count > len(self.points) and len(touched_points(network)) < _FEW_STATIONS * count:
            router = cast(Router, self._router(network, progress, earlier=earlier))
            after = router.minutes_by_new_lines(out)
        else:
            after = self._minutes("scenario", network, out, progress)
        return np.minimum(after, before, out=after)  # also so that rounding makes no trip slower

    def load(
        self, strips: Strips, car_share: Callable[[slice], np.ndarray | float], progress: Progress
    ) -> list[Loads]:
        """See `TravelTimes.load`. `car_share` gives that of the trips from some homes."""
        if not self.has_network:
            raise InputError("These travel times come from no lines or roads, so have no routes.")
        count, kept = len(self.points), self._kept.get("scenario" if self.has_scenario else "today")
        router = self._router(self.network, progress, for_loading=True, kept=kept)
        car = None if self.roads is None else Driving(self.points, self.roads, self.walk)
        loader, done = None, 0
        everyone = drivers = on_roads = np.zeros(1)
        for rows, given in strips:
            rows, weights = slice(*rows.indices(count)), np.array(given, dtype=float, order="C")
            if weights.shape[1:] != (rows.stop - rows.start, count):
                raise InputError(f"Weights of shape {weights.shape} do not fit the rows {rows}.")
            own = np.arange(rows.start, rows.stop)
            weights[:, own - rows.start, own] = 0
            everyone = everyone + weights.sum(axis=(1, 2))
            share = car_share(rows)
            if np.any(share):
                driven = weights * share
                weights -= driven
                drivers = drivers + driven.sum(axis=(1, 2))
                on_roads = on_roads if car is None else on_roads + car.load(rows, driven)
            if router is not None:
                loader = loader or Loader(router, len(weights))
                loader.add(rows, weights)
            if is_new_tenth(done, done + len(own), count):
                progress(f"Loaded the trips from {done + len(own):,} of {count:,} blocks")
            done += len(own)
        if not done:
            raise InputError("There are no weights to load.")
        found, drivers = [], np.broadcast_to(drivers, everyone.shape)
        for at, (links, stations, lines) in enumerate(transit_tables(loader, len(everyone))):
            roads = links.iloc[:0].filter(["from_id", "to_id", "minutes", *ENDS, "load"])
            riding, driving = stations.entries.sum(), drivers[at]
            if self.roads is not None:
                roads = self.roads.table.assign(load=on_roads[at, :-1])
                driving -= on_roads[at, -1]
            modes = {"direct": everyone[at] - riding - driving, "transit": riding, "car": driving}
            found.append(Loads(links, stations, lines, roads, modes))
        return found


def _stops(points: np.ndarray, links: pd.DataFrame) -> np.ndarray:
    return points[np.union1d(links.start[links.board], links.end[links.alight])]
