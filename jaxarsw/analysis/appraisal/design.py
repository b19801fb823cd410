"""The best of several searches for a line, confirmed by a full appraisal."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import display
from ...city.parts.core import welfare_of
from ...errors import ConvergenceError, InputError, notice
from ...numerics.compiling.programs import repeated
from ...progress import counting
from ...result import Figure, Result, Shapes, on_demand
from .appraise import appraise
from .results import LIMITS, Appraisal, gain_lines
from .search import LINE, Allowed, Search, gaps, starting_lines, station_ids

# From so many blocks, a search repays the time that the optimiser adds to compiling.
_LARGE = 600


@dataclass(frozen=True, eq=False, repr=False)
class LineDesign(Result):
    """The result of `design_line`.

    Attributes:
        stations: The line's stops in order: line, id, x and y, and where each began, start_x and
            start_y.
        appraisal: The city with the line, solved again from the baseline.
        history: The gain after each step from each start, as a share.
        best_start: The start, counted from 1, that led to this line.
        km_allowed: The longest that the line could be.
        speed: Its speed in km/h.
        headway: Its minutes between departures, or None for no wait.
        area: The outlines of the allowed area, each as rows of x and y.
    """

    stations: pd.DataFrame
    appraisal: Appraisal
    history: pd.DataFrame
    best_start: int
    km_allowed: float
    speed: float
    headway: float | None
    area: tuple[np.ndarray, ...] = ()

    @property
    def gain(self) -> float:
        """The rise in utility as a share or, in an open city, in population."""
        return float(self.appraisal.result.ratio(welfare_of(self.appraisal.result))) - 1

    @property
    def start_gain(self) -> float:
        """The same before the stations were moved."""
        return float(self.history.loc[self.history["start"] == self.best_start, "gain"].iloc[0])

    @property
    def km(self) -> float:
        """The line's length."""
        return float(gaps(self.stations[["x", "y"]].to_numpy()).sum()) / 1000

    def to_frame(self) -> pd.DataFrame:
        """The stops in order.

        Returns:
            A copy of `stations`.
        """
        return self.stations.copy()

    def summary(self) -> dict[str, Any]:
        """The figures that describe the line, as plain Python values.

        Returns:
            The summary of `appraisal`, and under "design" the line and what each start reached.
        """
        names = ("gain", "start_gain", "best_start", "km", "km_allowed", "speed", "headway")
        about = {name: getattr(self, name) for name in names}
        about["gain_by_start"] = self.history.groupby("start")["gain"].last().tolist()
        return self.appraisal.summary() | {"design": about}

    def plot(self, shapes: Shapes | None = None) -> Figure:
        """Draw the line before and after, its effect on floor prices, and each start's gain.

        Args:
            shapes: A GIS file or a GeoDataFrame with the blocks' ids. Without it, blocks are dots.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.appraisal", "design")(self, shapes)

    def headline(self) -> str:
        """The line in a sentence.

        Returns:
            Its stations, its length and its gain.
        """
        welfare, tips = welfare_of(self.appraisal.result), self.appraisal.tipped
        line = f"A line of {len(self.stations)} stations and {self.km:.3g} km"
        return f"{line}: {welfare} {self.gain:+.3%}" + ", in a city that TIPS or is UNSTABLE" * tips

    def _facts(self) -> list[tuple[str, str]]:
        summary = self.summary()
        reached = ", ".join(f"{gain:+.3%}" for gain in summary["design"]["gain_by_start"])
        before = ("gain before the stations moved", f"{self.start_gain:+.3%}")
        return [*gain_lines(summary), before, ("gain reached from each start", reached)]

    def __repr__(self) -> str:
        facts = (f"  {name:<34}{text}" for name, text in self._facts())
        stops = self.stations[["id", "x", "y"]].to_string(index=False, float_format="{:.0f}".format)
        return "\n".join([self.headline(), *facts, "", stops, "", LIMITS])

    def _repr_html_(self) -> str:
        stops = display.table(self.stations.set_index("id")[["x", "y"]].round())
        return display.html(self.headline(), display.facts(self._facts()), stops, notes=[LIMITS])


def best_line(
    search: Search,
    allowed: Allowed,
    own: np.ndarray | None,
    effort: tuple[int, int, int],
    progress: Callable[[str], None] | None,
) -> LineDesign:
    """`effort` is the starts, of which the user's `own` is the first, their steps and the seed."""
    (count, steps, seed), base = effort, search.base
    routes = search.times.known_routes()
    people, given = np.asarray(base.residents + base.workers), [] if own is None else [own]
    lines = [allowed.nearest(line) for line in given]
    lines += starting_lines(routes.points, people, allowed, count - len(given), seed)
    starts = {number: line for number, line in enumerate(lines, 1) if line is not None}
    if not starts:
        raise InputError(
            f"No line of {allowed.stations} stations and {allowed.length:,.0f} metres fits the "
            "allowed area. Widen the area, or ask for fewer stations."
        )
    history, ends, failure = [], {}, None
    optimised = repeated() if base.size >= _LARGE else contextlib.nullcontext()
    with counting(count, progress) as show, optimised:
        for number, line in starts.items():
            show(number - 1, f"start {number}")
            try:
                for step, (stops, gain, *_) in enumerate(search.climb(line, allowed, steps)):
                    show(number - 1, f"start {number}, step {step}, gain {gain:+.4%}")
                    history.append((number, step, gain))
                    ends[number] = gain, stops
            except ConvergenceError as error:
                failure = error
                notice(f"The search from start {number} was given up. {error}")
        if not ends:
            raise ConvergenceError(f"No starting line could be solved. {failure}")
        best = max(ends, key=lambda number: ends[number][0])
        show(count, "confirming the best line")
        stops = ends[best][1]
        times = search.opened(stops)
        appraisal = appraise(base, times, search.closure, shock=search.beside, **search.how)
    if len(starts) < count:
        notice(f"{count - len(starts)} of {count} starting lines did not fit the allowed area.")
    if not appraisal.links.loc[appraisal.links["new"], "commuters"].any():
        notice("No line that was tried shortens a trip. Raise its speed, or give a starting line.")
    columns = np.hstack([stops, starts[best]]).T
    stations = pd.DataFrame({"line": LINE, "id": station_ids(allowed.stations)})
    stations = stations.assign(**dict(zip(("x", "y", "start_x", "start_y"), columns, strict=True)))
    limits = (allowed.length / 1000, search.speed, search.headway, allowed.outline())
    steps_taken = pd.DataFrame(history, columns=["start", "step", "gain"])
    return LineDesign(stations, appraisal, steps_taken, best, *limits)
