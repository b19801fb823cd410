"""Traffic in equilibrium."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from ... import display
from ...defaults import GAP, MAX_ROUNDS
from ...errors import InputError
from ...numerics.arrays import Numeric, is_number, is_traced, on_host
from ...result import Figure, Result, on_demand
from ..network import Progress, silent
from .equilibrium import between_zones, check_joined, equilibrium
from .network import Bushes, Curves, RoadNetwork


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """How an assignment ended. Its bushes give later ones a start, and are not saved."""

    gap: float
    rounds: int
    bushes: Bushes | None = None


class Traffic(Result, eqx.Module):
    """The result of `assign`: flows at which no driver can gain by another route.

    Attributes:
        minutes: The least cost from each zone (rows) to each, in minutes. It counts any tolls and
            distance that the assignment valued. A zone's time to itself is 0.
        trips: The vehicles that leave each zone (rows) for each, in the hour.
        flow: Those trips on each link, without the background.
        network: The links and the zones.
        curves: Each link's curve of delay, as any shock has left it.
        solved: The gap and the rounds at which the solve ended.
        road_toll: A shock's toll on each link, in money, or None.
    """

    minutes: Numeric
    trips: Numeric
    flow: Numeric
    curves: Curves
    network: RoadNetwork = eqx.field(static=True)
    solved: Solved = eqx.field(static=True)
    road_toll: Numeric | None = None

    @property
    def ids(self) -> tuple[str, ...]:
        """The zones, in the order of the rows and columns."""
        return self.network.zones

    @property
    def gap(self) -> float:
        """The share of all cost that would be saved if each trip took its quickest route."""
        return self.solved.gap

    @property
    def links(self) -> pd.DataFrame:
        """A row for each link, in the order of the file. Its flow includes any background."""
        if is_traced(self):
            raise InputError("A table cannot be made under grad. Use the array `flow`.")
        (curves, flow), given = on_host((self.curves, self.flow)), self.network.links
        is_open = np.isfinite(curves.fixed_minutes)
        minutes, total = np.where(is_open, curves.minutes(flow), np.nan), flow + curves.background
        table = given[["from_id", "to_id"]].assign(
            flow=total,
            minutes=minutes,
            delay=minutes - curves.minutes(-curves.background),
            cost=minutes + curves.fixed_minutes,
            capacity=curves.capacity,
            flow_to_capacity=total / curves.capacity,
            connector=given["connector"],
        )
        if self.road_toll is not None:
            table["road_toll"] = np.asarray(self.road_toll)
        return table.join(given.filter(["link"]))

    def to_frame(self) -> pd.DataFrame:
        """The same table as `links`."""
        return self.links

    def plot(self) -> Figure:
        """Maps of each link's flow and delay. Without coordinates, it ranks the leading links.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.roads", "traffic")(self)

    def summary(self) -> dict[str, Any]:
        """The totals and the state of the solve, as plain Python values."""
        links, trips = self.links, np.asarray(self.trips)
        travelling = float(trips.sum() - trips.trace())
        hours = {
            n: float(np.nansum(np.asarray(self.flow) * links[n])) / 60 for n in ("minutes", "delay")
        }
        return {
            "zones": len(self.ids),
            "links": len(links),
            "trips": travelling,
            "mean_minutes": 60 * hours["minutes"] / (travelling or 1),
            "vehicle_hours": hours["minutes"],
            "hours_of_delay": hours["delay"],
            "links_over_capacity": int((links["flow_to_capacity"] > 1)[~links["connector"]].sum()),
            "gap": self.gap,
            "rounds": self.solved.rounds,
        }

    def headlines(self) -> list[tuple[str, str]]:
        """The few facts that are printed.

        Returns:
            Each fact's label and its text.
        """
        about = self.summary()
        return [
            ("trips between zones", f"{about['trips']:,.0f}"),
            ("mean trip", f"{about['mean_minutes']:.4g} minutes"),
            ("hours of delay", f"{about['hours_of_delay']:,.0f} of {about['vehicle_hours']:,.0f}"),
            ("links over capacity", f"{about['links_over_capacity']:,} of {about['links']:,}"),
        ]

    def __repr__(self) -> str:
        title = f"Traffic between {len(self.ids):,} zones, at a relative gap of {self.gap:.1e}"
        facts = [] if is_traced(self) else self.headlines()
        return "\n".join([title, *(f"  {name:<22}{text}" for name, text in facts)])

    def _repr_html_(self) -> str:
        facts, links = display.facts(self.headlines()), display.table(self.links, whole=False)
        return display.html(repr(self).splitlines()[0], facts, links)


def traffic_of(
    network: RoadNetwork,
    trips: np.ndarray,
    gap: float = GAP,
    max_rounds: int = MAX_ROUNDS,
    progress: Progress = silent,
) -> Traffic:
    """Assign a matrix of trips, whose rows and columns are the network's zones."""
    if not is_number(gap) or not 0 < gap < 1:
        raise InputError(f"gap is {gap}, but must lie between 0 and 1, as in 1e-10.")
    trips, zones, curves = np.array(trips, float), network.zones, network.curves
    if trips.shape != (len(zones),) * 2:
        raise InputError(f"trips has shape {trips.shape}, but there are {len(zones):,} zones.")
    wrong = np.argwhere(~(np.isfinite(trips) & (trips >= 0)))
    if len(wrong):
        raise InputError(
            f"trips is {trips[tuple(wrong[0])]} from zone {zones[wrong[0, 0]]} to zone "
            f"{zones[wrong[0, 1]]}. Give 0 or more."
        )
    check_joined(network, curves, trips)
    found = equilibrium(network, curves, trips[None], gap, max_rounds=max_rounds, progress=progress)
    minutes = between_zones(network, curves.costs(found.flow))
    return Traffic(minutes, trips, found.flow, curves, network, Solved(*found[1:]))
