"""What users give the estimator: episodes of change, and two facts about commuting."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.data import City, factors_in_use
from ...city.estimable import require_measured
from ...errors import InputError, first_few
from ...numerics.arrays import holds_numbers, is_number


def _check_city(city: Any, name: str) -> None:
    if not isinstance(city, City):
        raise InputError(f"{name} must be a City, not a {type(city).__name__}.")
    if factors := factors_in_use(city):
        raise InputError(
            f"{name} has a {factors[0]}, but the moments are those of the main model. Drop it."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Targets:
    """Facts about commuting and wages that an estimate should match. Give one or both.

    Attributes:
        city: The city in which they were observed.
        short_commute_share: The share of commuters, between 0 and 1, whose trip takes under
            `threshold` minutes. It identifies nu.
        log_wage_variance: The variance of log wages over blocks with workers, unweighted and
            divided by their number. It identifies epsilon.
        threshold: The length of a short commute, in minutes one way.

    Raises:
        InputError: If neither fact is given, or a number is out of range.
    """

    city: City
    short_commute_share: float | None = None
    log_wage_variance: float | None = None
    threshold: float = 30.0

    def __post_init__(self) -> None:
        _check_city(self.city, "The targets' city")
        if self.short_commute_share is None and self.log_wage_variance is None:
            raise InputError("Targets need a short_commute_share, a log_wage_variance, or both.")
        for name, top, words in (
            ("short_commute_share", 1, "a share strictly between 0 and 1"),
            ("log_wage_variance", np.inf, "a positive number"),
            ("threshold", np.inf, "a positive number of minutes"),
        ):
            value = getattr(self, name)
            if value is None and name != "threshold":
                continue
            if not is_number(value) or not 0 < value < top:
                raise InputError(f"{name} is {value}, but must be {words}.")
            object.__setattr__(self, name, float(value))

    def __repr__(self) -> str:
        facts = []
        if self.short_commute_share is not None:
            facts.append(
                f"{self.short_commute_share:.1%} of commutes under {self.threshold:g} minutes"
            )
        if self.log_wage_variance is not None:
            facts.append(f"a variance of log wages of {self.log_wage_variance:.4g}")
        return f"Targets for {self.city.size:,} blocks: {', and '.join(facts)}"


@dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """A city before and after an event, matched by id.

    Attributes:
        before: The city before the event, with its floor prices and areas.
        after: The city after it. It may have fewer blocks, or more.
        distance: Each block's distance from the event, by id and in any unit. The blocks that it
            names are the sample.
        cells: The number of distance cells, which are filled equally, or their edges in the unit of
            `distance`.
        name: What tables and figures call this episode.

    Raises:
        InputError: If a city lacks prices or areas, or the distances or cells cannot be used.
    """

    before: City
    after: City
    distance: pd.Series
    cells: int | ArrayLike = 50
    name: str | None = None

    def __post_init__(self) -> None:
        _check_city(self.before, "before")
        _check_city(self.after, "after")
        require_measured(self.before, self.after)
        object.__setattr__(self, "distance", _checked_distance(self.distance))
        if isinstance(self.cells, int | float | np.number):
            if not 2 <= self.cells <= 10_000 or float(self.cells) % 1:
                raise InputError(f"cells is {self.cells}, but must be a whole number, 2 to 10,000.")
            return
        edges = np.asarray(self.cells)
        if not holds_numbers(edges) or edges.ndim != 1 or len(edges) < 3:
            raise InputError("cells must be a number of cells, or at least three edges.")
        if not np.all(np.diff(edges) > 0):
            raise InputError(f"The edges of the cells must increase, but are {first_few(edges)}.")

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        cells = np.size(self.cells) - 1 if np.ndim(self.cells) else int(np.asarray(self.cells))
        return (
            f"Episode{name} of {self.before.size:,} blocks before and {self.after.size:,} after, "
            f"with a sample of {len(self.distance):,} in {cells:,} distance cells"
        )

    def cells_of(self, distance: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Sort blocks into the distance cells. A cell holds its top edge.

        Args:
            distance: The blocks' distances, in the unit of the episode's own.

        Returns:
            Each block's cell, from 0, or -1 outside the edges; and the edges.
        """
        if isinstance(self.cells, int | float | np.number):
            edges = np.quantile(distance, np.linspace(0, 1, int(self.cells) + 1))
        else:
            edges = np.asarray(self.cells, dtype=float)
        cell = np.searchsorted(edges[1:-1], distance)
        return np.where(distance.between(edges[0], edges[-1]), cell, -1), edges


def _checked_distance(distance: Any) -> pd.Series:
    if not isinstance(distance, pd.Series | dict):
        raise InputError("distance must be a pandas Series indexed by block id.")
    series = pd.to_numeric(pd.Series(distance), errors="coerce").astype(float).rename(index=str)
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()].unique()
        raise InputError(f"distance names block {first_few(repeated)} more than once.")
    if not np.isfinite(series).all():
        raise InputError(
            f"distance is not a number for block {first_few(series.index[~np.isfinite(series)])}. "
            "Leave out the blocks that are not in the sample."
        )
    return series
