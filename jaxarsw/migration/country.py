"""What is observed of a country. Each estimator checks the part that it needs."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.labels import Names, names_of, positions, require, spread
from .params import SECTORS

MAX_REGIONS = 1_500
KM = 1_000  # the unit of distance in costs
_LEVELS = ("same_province", "same_zone", "other_zone")
TERMS = (*_LEVELS, "border", *(f"{level}_distance" for level in _LEVELS), "cultural_distance")


@dataclass(frozen=True, eq=False, repr=False)
class Country:
    """Regions in provinces, provinces in zones, and a rest of the world. docs/migration.md lists
    the columns of each table.
    """

    regions: pd.DataFrame  # indexed by name
    distance: Any  # km between regions
    sectors: pd.DataFrame | None = None  # indexed by name
    trade: pd.DataFrame | None = None  # origin, destination (both provinces) and trade
    migrants: pd.DataFrame | None = None  # skill, origin (a province), destination and workers
    border: Any = None  # by pair of regions: whether their provinces touch
    cultural_distance: Any = None
    world_output: float | None = None  # of traded goods, in the rest of the world
    world_capital_share: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.regions, pd.DataFrame):
            raise InputError("regions must be a data frame, indexed by the regions' names.")
        require_regions(len(self.regions))

    def __repr__(self) -> str:
        return f"Country of {len(self.names):,} regions in {len(self.provinces):,} provinces"

    def replace(self, **changes: Any) -> "Country":
        return dataclasses.replace(self, **changes)

    @cached_property
    def names(self) -> Names:
        return names_of(self.regions.index, len(self.regions), "regions")

    @cached_property
    def provinces(self) -> Names:
        return tuple(pd.unique(self._labels("province")))

    @cached_property
    def membership(self) -> np.ndarray:
        """Regions by provinces, in zeros and ones."""
        return (self._labels("province")[:, None] == np.array(self.provinces, object)).astype(float)

    @cached_property
    def km(self) -> np.ndarray:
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
        return spread(_column(self.regions, "regions", name), name, [self.names], rule)

    def columns(self, stem: str, kinds: Names, rule: str = "positive") -> np.ndarray:
        return np.stack([self.column(f"{stem}_{kind}", rule) for kind in kinds])

    def by_sector(self, name: str, rule: str, sectors: Names = SECTORS) -> np.ndarray:
        return spread(_column(self.sectors, "sectors", name), name, [sectors], rule)

    def matrix(self, table: Any, source: str, value: str, destinations: Names) -> np.ndarray:
        """A table of flows from provinces, with NaN for the pairs that it lacks."""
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
