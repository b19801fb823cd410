"""Travel times that were found from networks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..advice import option
from ..errors import InputError
from ..numerics.memory import require_on_host
from ..result import Figure, Result, on_demand
from .gaps import Parts
from .modes import ModeSplit, change_in_place
from .network import Network, Progress, silent, strips
from .routing import Loads, Routes, Strips

_BYTES_PER_PAIR = 64  # the table, and a copy while it is written
_RULES = {
    "timetable": "Rides by the timetable",
    "headways": "Rides at fixed speeds or stated minutes",
    "paper": "The paper's rule: rides at fixed speeds or stated minutes, and no wait",
}
_EGRESS = {
    "walk": "Riders leave their last station on foot",
    "same": "Riders leave their last station by the same means as they reach the first",
}


def counted_pairs(minutes: np.ndarray, rows: slice) -> np.ndarray:
    """Which pairs in these rows join two different blocks that can be reached."""
    counted = np.isfinite(minutes[rows])
    np.fill_diagonal(counted[:, rows], False)
    return counted


@dataclass(frozen=True, repr=False)
class TravelTimes(Result):
    """The result of `travel_times`.

    Attributes:
        ids: The blocks, in the order of the rows and columns.
        minutes: Today's minutes one way, from homes in rows to workplaces in columns.
        new_minutes: The same in the scenario of new lines, headways and closures, if any.
        mode_split: The logit that blended driving and transit, or None for one mode.
        within_zone: Whether the time within a block is as "given", or set from its "area".
        rule: How rides and waits were timed: by a feed's "timetable", with stated "headways", or
            as in the "paper", at fixed speeds and with no wait. None if there are no lines.
        wait: The share of the headway that riders wait, or None if nobody does.
        feeds: For each GTFS feed, its rule, and the day, hours and number of trips that were used.
        routes: The networks, for `appraise`. They are not saved.
        parts: For each file of lines or roads that falls apart, a table of its parts. Not saved.
    """

    ids: list[str]
    minutes: np.ndarray
    new_minutes: np.ndarray | None
    mode_split: ModeSplit | None
    within_zone: str = "given"
    rule: str | None = None
    wait: float | None = None
    feeds: tuple[dict[str, str | int], ...] = ()
    routes: Routes | None = field(default=None, compare=False, metadata={"saved": False})
    parts: tuple[Parts, ...] = field(default=(), compare=False, metadata={"saved": False})

    def load(self, strips: Strips, progress: Progress = silent) -> list[Loads]:
        """Put weights on pairs of blocks, such as commuters, onto the quickest routes.

        The routes are the scenario's, if there is one. Each load is the derivative of the sum of
        weights times minutes, which with car and transit change by their logsum. Where equally
        quick routes join, they share equally. A block's trips to itself load nothing.

        Args:
            strips: Pairs of a slice of homes, and their weights of shape (layers, homes, blocks).
            progress: Called with a line of text as the work goes on.

        Returns:
            The tables of links, stations, lines and roads, for each layer.

        Raises:
            InputError: If the times come from no network, or were read from a file.
        """
        return self.known_routes().load(strips, self._car_share, progress)

    def _car_share(self, rows: slice) -> np.ndarray | float:
        """In the scenario, if there is one."""
        odds = self.known_routes().car_odds
        if not isinstance(odds, np.ndarray):
            return float(odds > 0)
        if self.mode_split is None or self.new_minutes is None:
            return expit(odds[rows])
        return self.mode_split.new_car_share(odds[rows], self.minutes[rows], self.new_minutes[rows])

    def with_new_lines(self, network: Network) -> "TravelTimes":
        """The same times today, with other new lines.

        Args:
            network: The new lines, in the metres of `routes.points`.

        Raises:
            InputError: If the times are by car alone, or were read from a file.
        """
        routes = self.known_routes().adding(network)
        split, odds = self.mode_split, routes.car_odds
        if split and isinstance(odds, np.ndarray):
            before = routes.before()
            after = routes.after(before)
            change_in_place(split, self.minutes, odds, before, after, routes.least_minutes)
        elif routes.car_odds > 0:
            raise InputError("To add a line to times by car, give car shares or a logit.")
        else:
            after = routes.after(self.minutes)
        np.fill_diagonal(after, self.minutes.diagonal())
        return replace(self, new_minutes=after, routes=routes)

    def known_routes(self) -> Routes:
        """The networks from which the times were found.

        Raises:
            InputError: If the times were read from a file.
        """
        if self.routes is None:
            raise InputError(
                "These travel times keep no routes. Find them again with travel_times."
            )
        return self.routes

    def to_frame(self) -> pd.DataFrame:
        """A row for each pair: from_id, to_id, travel_time and, with new lines, new_travel_time.

        Raises:
            InputError: If so many pairs do not fit memory.
        """
        count = len(self.ids)
        job = f"A table of the pairs of {count:,} blocks"
        require_on_host(_BYTES_PER_PAIR * count**2, job, "Use the matrix `minutes` instead.")
        codes = np.arange(count, dtype=np.int32)
        columns = {
            "from_id": pd.Categorical.from_codes(codes.repeat(count), self.ids),
            "to_id": pd.Categorical.from_codes(np.tile(codes, count), self.ids),
            "travel_time": self.minutes.ravel(),
        }
        if self.new_minutes is not None:
            columns["new_travel_time"] = self.new_minutes.ravel()
        return pd.DataFrame(columns)

    def plot(self) -> Figure:
        """A matplotlib figure of how long trips take, what new lines save, and any parts apart."""
        return on_demand("report.travel_times", "plot")(self)

    def summary(self) -> dict[str, Any]:
        """The mean times and any savings, as plain Python values.

        Means are unweighted, over the pairs of different blocks that could be reached before.
        """
        new = self.minutes if self.new_minutes is None else self.new_minutes
        pairs, total, saved, quicker, slower = 0, 0.0, 0.0, 0, 0
        for rows in strips(*new.shape):
            before, after = self.minutes[rows], new[rows]
            counted = counted_pairs(self.minutes, rows)
            pairs += int(counted.sum())
            total += before[counted].sum()
            saved += (before[counted] - after[counted]).sum()
            quicker += int(np.count_nonzero(after < before - 1e-9))
            slower += int(np.count_nonzero(after > before + 1e-9))
        summary: dict[str, Any] = {
            "blocks": len(self.ids),
            "mean_minutes": float(total) / max(pairs, 1),
        }
        summary |= {"within_zone": self.within_zone, "rule": self.rule, "wait": self.wait}
        summary["feeds"] = list(self.feeds)
        if self.new_minutes is not None:
            summary |= {
                "quicker_pairs": quicker,
                "slower_pairs": slower,
                "mean_minutes_saved": float(saved) / max(pairs, 1),
            }
        if self.routes and self.routes.egress:
            summary["egress"] = self.routes.egress
        if self.parts:
            summary["parts"] = [parts.summary() for parts in self.parts]
        if self.mode_split:
            names = ("intercept", "slope", "standard_errors")
            summary["logit"] = {name: getattr(self.mode_split, name) for name in names}
        return summary

    def __repr__(self) -> str:
        about = self.summary()
        lines = [f"{len(self.ids):,} blocks, {about['mean_minutes']:.1f} minutes apart on average"]
        own = self.minutes.diagonal()
        rule = "from its area" if self.within_zone == "area" else "as given"
        lines.append(
            f"A trip within a block takes {own.mean():.3g} minutes on average, {rule}"
            if own.any()
            else "A trip within a block takes 0 minutes. For large zones, use "
            + option("within_zone", "area")
        )
        if self.rule:
            waits = f", and a wait of {self.wait:g} of the headway" if self.wait is not None else ""
            lines.append(_RULES[self.rule] + waits)
        lines += [
            "{feed}: {trips:,} trips on {day}, {hours}".format(**feed)
            for feed in self.feeds
            if feed["rule"] == "timetable"
        ]
        if self.rule and "egress" in about:
            lines.append(_EGRESS[about["egress"]])
        if self.mode_split:
            lines.append(str(self.mode_split))
        if self.new_minutes is not None:
            quicker, saved = about["quicker_pairs"], about["mean_minutes_saved"]
            only_adds = not (self.routes and (self.routes.headways or self.routes.closed))
            lines.append(
                f"The new lines shorten {quicker:,} trips, and the average by {saved:.3g} minutes"
                if only_adds and not about["slower_pairs"]
                else f"The scenario shortens {quicker:,} trips and lengthens "
                f"{about['slower_pairs']:,}. The average changes by {-saved:+.3g} minutes"
            )
        return "\n".join(lines)
