"""What is observed of a country. Each estimator checks the part that it needs."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.labels import Names, names_of, positions, require, spread
from .params import SECTORS

MAX_REGIONS = 1_500
KM = 1_000  # the unit of distance in costs
_LEVELS = ("same_province", "same_zone", "other_zone")
TERMS = (*_LEVELS, "border", *(f"{level}_distance" for level in _LEVELS), "cultural_distance")


@dataclass(frozen=True, eq=False, repr=False)
class Country:
    """What is observed of a country: regions within provinces, and provinces within zones.

    Each estimator checks the tables and columns that it needs. Output and trade share one currency.

    Attributes:
        regions: A table indexed by name, with province, zone and port (1 or 0); workers_low,
            origin_low (the same people, by where they come from), wage_low, and these three for
            high skill; output_agriculture, output_manufacturing, output_capital, exports, imports,
            capital_share and perhaps service_price; and any ratios for `port_regressions`.
        distance: The matrix of km between regions.
        sectors: A table indexed by agriculture, manufacturing, capital and services, with the
            shares of costs value_added, agriculture, manufacturing and services; openness (exports
            plus imports over output); and perhaps the share of consumption.
        trade: A table of origin and destination, which are provinces, and trade.
        migrants: A table of skill, origin (a province), destination (a region) and workers.
        border: A matrix by region, with 1 where the two regions' provinces touch.
        cultural_distance: A matrix by region, in any unit.
        world_output: The output of traded goods in the rest of the world.
        world_capital_share: Capital's share of the cost of equipped labour in the rest of the
            world. By default it is the country's.

    Raises:
        InputError: If `regions` is not a data frame of 2 to 1,500 rows.
    """

    regions: pd.DataFrame
    distance: ArrayLike
    sectors: pd.DataFrame | None = None
    trade: pd.DataFrame | None = None
    migrants: pd.DataFrame | None = None
    border: ArrayLike | None = None
    cultural_distance: ArrayLike | None = None
    world_output: float | None = None
    world_capital_share: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.regions, pd.DataFrame):
            raise InputError("regions must be a data frame, indexed by the regions' names.")
        require_regions(len(self.regions))

    def __repr__(self) -> str:
        return f"Country of {len(self.names):,} regions in {len(self.provinces):,} provinces"

    def replace(self, **changes: Any) -> "Country":
        """A copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The new country.
        """
        return dataclasses.replace(self, **changes)

    @cached_property
    def names(self) -> Names:
        """The names of the regions."""
        return names_of(self.regions.index, len(self.regions), "regions")

    @cached_property
    def provinces(self) -> Names:
        """The names of the provinces, in the order in which they first appear."""
        return tuple(pd.unique(self._labels("province")))

    @cached_property
    def membership(self) -> np.ndarray:
        """Regions by provinces, in zeros and ones."""
        return (self._labels("province")[:, None] == np.array(self.provinces, object)).astype(float)

    @cached_property
    def km(self) -> np.ndarray:
        """The matrix `distance`, checked and in the order of the regions."""
        return self._by_pair("distance")

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """The regressors of log costs (13 and 14) that are not zero everywhere."""
        province, zone = (x[:, None] == x for x in map(self._labels, ("province", "zone")))
        if (split := province & ~zone).any():
            name = self._labels("province")[split.any(axis=1)][0]
            raise InputError(f"The province {name} lies in several zones. Give it one.")
        apart = ~np.eye(len(self.names), dtype=bool)
        levels = [apart & province, zone & ~province, ~zone]
        border = (self._by_pair("border") > 0) & ~province
        columns = [*levels, border, *(level * self.km / KM for level in levels)]
        columns.append(self._by_pair("cultural_distance") * apart)
        return {name: 1.0 * x for name, x in zip(TERMS, columns, strict=True) if x.any()}

    @cached_property
    def port(self) -> np.ndarray:
        """The position of each region's nearest port."""
        if not len(ports := np.flatnonzero(self.column("port", "from 0 to 1"))):
            raise InputError("No region is a port. Put 1 in the column port for those that are.")
        km = np.where(np.eye(len(self.names), dtype=bool), -1, self.km)
        return ports[km[:, ports].argmin(axis=1)]

    def column(self, name: str, rule: str = "positive") -> np.ndarray:
        """A checked column of `regions`.

        Args:
            name: The column.
            rule: What its values must be, such as "positive", "zero or positive" or "from 0 to 1".

        Returns:
            A value for each region.

        Raises:
            InputError: If the column is missing, or a value breaks the rule.
        """
        return spread(_column(self.regions, "regions", name), name, [self.names], rule)

    def columns(self, stem: str, kinds: Names, rule: str = "positive") -> np.ndarray:
        """Several checked columns of `regions`, such as workers_low and workers_high.

        Args:
            stem: The start of their names, such as "workers".
            kinds: The ends of their names, such as ("low", "high").
            rule: What their values must be, as for `column`.

        Returns:
            A row for each kind, and a column for each region.

        Raises:
            InputError: If a column is missing, or a value breaks the rule.
        """
        return np.stack([self.column(f"{stem}_{kind}", rule) for kind in kinds])

    def by_sector(self, name: str, rule: str, sectors: Names = SECTORS) -> np.ndarray:
        """A checked column of the table `sectors`.

        Args:
            name: The column.
            rule: What its values must be, as for `column`.
            sectors: The rows to take, by default all four.

        Returns:
            A value for each of those sectors.

        Raises:
            InputError: If the column or a row is missing, or a value breaks the rule.
        """
        return spread(_column(self.sectors, "sectors", name), name, [sectors], rule)

    def matrix(
        self, table: pd.DataFrame | None, source: str, value: str, destinations: Names
    ) -> np.ndarray:
        """A table of flows from provinces, as a matrix.

        Args:
            table: Rows of origin, destination and a flow, such as `trade`.
            source: What to call the table in a message.
            value: The column of flows.
            destinations: The names of the matrix's columns: `provinces` or `names`.

        Returns:
            A row for each province, with NaN for the pairs that the table lacks.

        Raises:
            InputError: If a place is unknown, a pair is repeated, or a flow is negative.
        """
        origin, destination, amounts = (
            _column(table, source, n) for n in ("origin", "destination", value)
        )
        rows = positions(origin, self.provinces, f"{source} has an unknown province:")
        columns = positions(destination, destinations, f"{source} has an unknown destination:")
        if (repeats := pd.DataFrame({0: rows, 1: columns}).duplicated().to_numpy()).any():
            pair = f"{origin[repeats].iloc[0]} to {destination[repeats].iloc[0]}"
            raise InputError(f"{source} has {pair} more than once. Keep one row.")
        matrix = np.full((len(self.provinces), len(destinations)), np.nan)
        matrix[rows, columns] = amounts
        require(
            np.nan_to_num(matrix, posinf=-1),
            source,
            [self.provinces, destinations],
            "zero or positive",
        )
        return matrix

    def _labels(self, name: str) -> np.ndarray:
        if (labels := _column(self.regions, "regions", name)).isna().any():
            raise InputError(f"The region {labels.index[labels.isna()][0]} has no {name}.")
        return labels.astype(str).to_numpy(object)

    def _by_pair(self, name: str) -> np.ndarray:
        given = getattr(self, name)
        return spread(0.0 if given is None else given, name, [self.names] * 2, "zero or positive")


def require_regions(count: int) -> None:
    if not 2 <= count <= MAX_REGIONS:
        raise InputError(f"There are {count:,} regions, but the model takes 2 to {MAX_REGIONS:,}.")


def _column(table: Any, source: str, name: str) -> pd.Series:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"This needs the table of {source}.")
    if name not in table:
        raise InputError(f"This needs a column {name} in the table of {source}.")
    return table[name]


def one_country(country: Country) -> Country:
    if not isinstance(country, Country):
        raise InputError(f"This takes a migration.Country, not a {type(country).__name__}.")
    return country
