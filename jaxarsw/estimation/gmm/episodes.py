"""Episodes of change, as users give them to the estimator, and their cells of distance."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...advice import option
from ...city.data import City
from ...city.estimable import require_measured
from ...errors import InputError, first_few
from ...inputs.labels import plain_index
from ...inputs.limits import whole_number
from ...numerics.arrays import holds_numbers
from ..by_id import by_id, numbers_by_id, one_column
from .targets import Functions, check_city, checked_functions

Table: TypeAlias = pd.DataFrame | pd.Series
PREDICTED = "predicted"
MOST_CELLS = 10_000
# Of the default cells. Fewer cannot tell a strength from its decay, and more fit local shocks.
_FEWEST, _MOST, _BLOCKS_PER_CELL, _SMALLEST = 5, 8, 25, 3


@dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """A city before and after an event, matched by id, and what identifies the event's effects.

    Changes in fundamentals must be unrelated to the cells of distance and to the instruments, once
    the controls and fixed effects are taken out. Every table is a pandas object indexed by id.

    Attributes:
        before: The city before the event, with its floor prices and areas.
        after: The city after it. It may have fewer blocks, or more.
        distance: Each block's distance from the event, by id and in any unit. The blocks that it
            names are the sample. Without it, the sample is the blocks of the table of instruments,
            or else all that both cities have.
        cells: The number of distance cells, which are filled equally, or their edges in the unit of
            `distance`. By default there are 5 to 8, which hold the fewer blocks the nearer they are
            to the event, at distance 0.
        name: What tables and figures call this episode.
        instruments: A table with a column for each instrument, in any units; or "predicted", for
            the model's own prediction of what the change in travel times does to nearby density; or
            a list of both.
        controls: A table of numbers with which fundamentals may change, such as a trend.
        fixed_effects: A table of categories, such as districts, in each of which fundamentals may
            change by an amount of its own.
        moments: Further moments by name. Each is a JAX function of the inverted cities before and
            after and of the parameters, and returns a number for each block, whose mean is zero.

    Raises:
        InputError: If a city lacks prices or areas, nothing identifies the event, or a table or the
            cells cannot be used.
    """

    before: City
    after: City
    distance: pd.Series | None = None
    cells: int | ArrayLike | None = None
    name: str | None = None
    _: KW_ONLY
    instruments: Table | Literal["predicted"] | list[Table | str] | None = None
    controls: Table | None = None
    fixed_effects: Table | None = None
    moments: Functions | None = None

    def __post_init__(self) -> None:
        check_city(self.before, "before")
        check_city(self.after, "after")
        require_measured(self.before, self.after)
        object.__setattr__(self, "moments", checked_functions(self.moments))
        tables = tables_of(self)
        has_instruments = "instrument" in tables or is_predicted(self)
        if self.distance is not None:
            object.__setattr__(self, "distance", _checked_distance(self.distance))
            _check_cells(self.cells)
        elif self.cells is not None:
            raise InputError("cells needs a distance. Give one, or leave out cells.")
        elif not has_instruments and (tables or not self.moments):
            raise InputError(
                "The episode has no instruments. Give distance, a table as instruments, or "
                f"{option('instruments', PREDICTED)} if travel times changed."
            )

    def __repr__(self) -> str:
        name, parts = "" if self.name is None else f" {self.name!r}", []
        if self.distance is not None:
            cells = len(self.cells_of(self.distance)[1]) - 1
            parts.append(f"a sample of {len(self.distance):,} in {cells:,} distance cells")
        parts += ["predicted instruments"] * is_predicted(self)
        counts = {kind: table.shape[1] for kind, table in tables_of(self).items()}
        counts["further moment"] = len(self.moments or ())
        parts += [f"{n:,} {kind}{'s' * (n > 1)}" for kind, n in counts.items() if n]
        return (
            f"Episode{name} of {self.before.size:,} blocks before and {self.after.size:,} after, "
            f"with {', '.join(parts)}"
        )

    def cells_of(self, distance: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Sort blocks into the distance cells. A cell holds its top edge.

        Args:
            distance: The blocks' distances, in the unit of the episode's own.

        Returns:
            Each block's cell, from 0, or -1 outside the edges; and the edges.
        """
        return sort_into_cells(np.asarray(distance), self.cells)


def _sources(episode: Episode) -> list[object]:
    given = episode.instruments
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def distances_of(episode: Episode, ids: pd.Index) -> pd.Series:
    """Of the blocks with these ids, in their plain form."""
    assert episode.distance is not None
    return episode.distance.set_axis(plain_index(episode.distance.index))[ids]


def is_predicted(episode: Episode) -> bool:
    return any(isinstance(source, str) for source in _sources(episode))


def tables_of(episode: Episode) -> dict[str, pd.DataFrame]:
    """Checked copies of the tables that are given, by what a message calls a column."""
    tables, own = {}, []
    for source in _sources(episode):
        if isinstance(source, pd.DataFrame | pd.Series | dict):
            own.append(numbers_by_id(source, "instruments"))
        elif not isinstance(source, str) or source != PREDICTED:
            shown = repr(source) if isinstance(source, str) else f"a {type(source).__name__}"
            raise InputError(
                f'instruments is {shown}, but must be "{PREDICTED}", a pandas table indexed '
                "by block id, or a list of these."
            )
    if own:
        tables["instrument"] = by_id(pd.concat(own, axis=1), "instruments")
    if episode.controls is not None:
        tables["control"] = numbers_by_id(episode.controls, "controls")
    if episode.fixed_effects is not None:
        tables["fixed effect"] = by_id(episode.fixed_effects, "fixed_effects")
    return tables


def graded_edges(distance: np.ndarray) -> np.ndarray:
    """The default cells. They depend on no outcome, so choosing them biases no test.

    An event's effect fades with distance. Equal cells blur it nearby, and far away they add moments
    that hold little but noise. So the share of blocks within an edge rises as its number squared,
    on either side of the event if distances have signs.
    """
    count = int(np.clip(len(distance) // _BLOCKS_PER_CELL, _FEWEST, _MOST))
    power = np.clip(np.log(len(distance) / _SMALLEST) / np.log(count), 1, 2)
    below = np.mean(distance < 0)
    steps = np.linspace(-(below ** (1 / power)), (1 - below) ** (1 / power), count + 1)[1:-1]
    # Each edge is some block's distance, so that ties leave no cell empty.
    inner = np.quantile(distance, below + np.sign(steps) * np.abs(steps) ** power, method="lower")
    return np.r_[distance.min(), np.unique(inner[inner < distance.max()]), distance.max()]


def sort_into_cells(
    distance: np.ndarray, cells: int | ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `Episode.cells_of`."""
    if isinstance(cells, int | float | np.number):
        edges = np.quantile(distance, np.linspace(0, 1, int(cells) + 1))
    else:
        edges = graded_edges(distance) if cells is None else np.asarray(cells, dtype=float)
    inside = (edges[0] <= distance) & (distance <= edges[-1])
    return np.where(inside, np.searchsorted(edges[1:-1], distance), -1), edges


def _check_cells(cells: int | ArrayLike | None) -> None:
    if cells is None:
        return
    if isinstance(cells, int | float | np.number):
        whole_number("cells", cells, 2, MOST_CELLS)
        return
    edges = np.asarray(cells)
    if not holds_numbers(edges) or edges.ndim != 1 or not 3 <= len(edges) <= MOST_CELLS + 1:
        raise InputError(
            f"cells must be a number of cells, or at least three edges. "
            f"The most cells are {MOST_CELLS:,}."
        )
    if not np.all(np.diff(edges) > 0):
        raise InputError(f"The edges of the cells must increase, but are {first_few(edges)}.")


def _checked_distance(distance: object) -> pd.Series:
    if not isinstance(distance, pd.Series | dict) or not len(distance):
        raise InputError("distance must be a pandas Series indexed by block id.")
    given = pd.Series(distance)
    series = pd.to_numeric(one_column(by_id(given, "distance"), "distance"), errors="coerce")
    series = series.astype(float).set_axis(given.index.map(str)).rename(given.name)
    if not np.isfinite(series).all():
        raise InputError(
            f"distance is not a number for block {first_few(series.index[~np.isfinite(series)])}. "
            "Leave out the blocks that are not in the sample."
        )
    return series
