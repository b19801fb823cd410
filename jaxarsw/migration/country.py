"""What is observed of a country, and its accounts. Each estimator checks the part that it needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..advice import option
from ..errors import InputError
from ..inputs.labels import Names, adding_up, names_of, places, positions, require, spread
from ..inputs.records import Replaceable, require_kind
from .params import CAPITAL, SECTORS, SERVICES, TRADED

MAX_REGIONS = 1_500
KM = 1_000  # the unit of distance in costs
_LEVELS = ("same_province", "same_zone", "other_zone")
TERMS = (*_LEVELS, "border", *(f"{level}_distance" for level in _LEVELS), "cultural_distance")
# Fan's shares add up to 0.99 as they are printed.
_CONSUMPTION = np.array([0.22, 0.24, 0.0, 0.53]) / 0.99


@dataclass(frozen=True, eq=False, repr=False)
class Country(Replaceable):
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
        split = province & ~zone
        if split.any():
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
        ports = np.flatnonzero(by_region(self, "port", "from 0 to 1"))
        if not len(ports):
            raise InputError("No region is a port. Put 1 in the column port for those that are.")
        km = np.where(np.eye(len(self.names), dtype=bool), -1, self.km)
        return ports[km[:, ports].argmin(axis=1)]

    def _labels(self, name: str) -> np.ndarray:
        labels = _column(self.regions, "regions", name)
        if labels.isna().any():
            raise InputError(f"The region {labels.index[labels.isna()][0]} has no {name}.")
        return labels.astype(str).to_numpy(object)

    def _by_pair(self, name: str) -> np.ndarray:
        given = 0.0 if getattr(self, name) is None else getattr(self, name)
        return np.asarray(spread(given, name, [self.names] * 2, "zero or positive"))


def require_regions(count: int) -> None:
    if not 2 <= count <= MAX_REGIONS:
        raise InputError(f"There are {count:,} regions, but the model takes 2 to {MAX_REGIONS:,}.")


def by_region(country: Country, name: str, rule: str = "positive") -> np.ndarray:
    """A checked column of the table of regions."""
    column = _column(country.regions, "regions", name)
    return np.asarray(spread(column, name, [country.names], rule))


def by_kind(country: Country, stem: str, kinds: Names, rule: str = "positive") -> np.ndarray:
    """A row for each of several columns, such as workers_low and workers_high."""
    return np.stack([by_region(country, f"{stem}_{kind}", rule) for kind in kinds])


def _by_sector(country: Country, name: str, rule: str, sectors: Names = SECTORS) -> np.ndarray:
    return np.asarray(spread(_column(country.sectors, "sectors", name), name, [sectors], rule))


def flow_matrix(
    table: pd.DataFrame | None, source: str, value: str, axes: tuple[Names, Names]
) -> np.ndarray:
    """From provinces to the destinations, with NaN for the pairs that the table lacks."""
    origin, destination = (_column(table, source, end) for end in ("origin", "destination"))
    amounts = _column(table, source, value)
    rows = positions(origin, axes[0], f"{source} has an unknown province:")
    columns = positions(destination, axes[1], f"{source} has an unknown destination:")
    repeats = pd.DataFrame({0: rows, 1: columns}).duplicated().to_numpy()
    if repeats.any():
        pair = f"{origin[repeats].iloc[0]} to {destination[repeats].iloc[0]}"
        raise InputError(f"{source} has {pair} more than once. Keep one row.")
    matrix = np.full(tuple(map(len, axes)), np.nan)
    matrix[rows, columns] = amounts
    require(np.nan_to_num(matrix, posinf=-1), source, axes, "zero or positive")
    return matrix


def _column(table: pd.DataFrame | None, source: str, name: str) -> pd.Series:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"This needs the table of {source}.")
    if name not in table:
        raise InputError(f"This needs a column {name} in the table of {source}.")
    return table[name]


def one_country(country: Country) -> Country:
    require_kind(country, Country, "a migration.Country")
    return country


class Shares(NamedTuple):
    value_added: np.ndarray  # equipped labour's share of costs
    inputs: np.ndarray  # by supplying and using sector
    consumption: np.ndarray


class Accounts(NamedTuple):
    """By sector and place. The last place is the rest of the world."""

    shares: Shares
    output: np.ndarray
    spending: np.ndarray
    capital_share: np.ndarray  # of equipped labour's cost
    income: np.ndarray  # of workers
    foreign_trade: np.ndarray  # the country's exports plus imports, by traded sector


def shares_of(country: Country) -> Shares:
    suppliers = [name for name in SECTORS if name != SECTORS[CAPITAL]]
    costs = [_by_sector(country, "value_added", "above 0 and at most 1")]
    costs += [_by_sector(country, name, "from 0 to 1") for name in suppliers]
    added, *inputs = adding_up(np.array(costs), "The shares of costs", [SECTORS])
    consumption = _CONSUMPTION
    if country.sectors is not None and "consumption" in country.sectors:
        given = _by_sector(country, "consumption", "from 0 to 1")
        consumption = adding_up(given, "The shares of consumption", [])
    return Shares(added, np.insert(inputs, CAPITAL, 0, axis=0), consumption)


def accounts_of(country: Country) -> Accounts:
    """Each place's trade balances, which gives its services, and the world's output by sector."""
    shares, made = shares_of(country), by_kind(country, "output", TRADED, "zero or positive")
    for axis, axes in ((1, [TRADED]), (0, [country.names])):
        idle = made.sum(axis) == 0
        if idle.any():
            raise InputError(f"There is no output of traded goods in {places(idle, axes)}.")
    if country.world_output is None:
        raise InputError(
            f"This needs {option('world_output')}: the traded output of the rest of the world."
        )
    rule = "strictly between 0 and 1"
    capital = by_region(country, "capital_share", rule)
    abroad = country.world_capital_share
    abroad = np.average(capital, weights=made.sum(axis=0)) if abroad is None else abroad
    capital = np.append(capital, spread(abroad, "world_capital_share", (), rule))

    # What each place buys of each sector, for a unit of each sector's output.
    final = np.outer(1 - capital, shares.consumption) + np.outer(capital, np.eye(4)[CAPITAL])
    uses = shares.inputs + final[:, :, None] * shares.value_added
    services = uses[:, SERVICES, :SERVICES] / (1 - uses[:, SERVICES, SERVICES:])
    goods = uses[:, :SERVICES, :SERVICES] + uses[:, :SERVICES, SERVICES:] * services[:, None]
    net_imports = np.einsum("nkj,jn->k", goods[:-1], made) - made.sum(axis=1)
    size = spread(country.world_output, "world_output", (), "positive")
    system = np.vstack([np.eye(3) - goods[-1], np.ones(3)])
    world = np.linalg.lstsq(system, np.append(net_imports, size))[0]
    if (world <= 0).any():
        raise InputError(
            f"The rest of the world is too small to take the country's net exports of "
            f"{places(world <= 0, [TRADED])}. Give {option('world_output')} in the "
            "units of regions' output."
        )
    output = np.column_stack([made, world])
    output = np.vstack([output, np.sum(services.T * output, axis=0)])
    trade = _by_sector(country, "openness", "positive", TRADED) * made.sum(axis=1)
    closed = trade <= np.abs(net_imports)
    if closed.any():
        raise InputError(
            f"The openness of {places(closed, [TRADED])} is below its net trade, which is "
            f"{np.abs(net_imports / made.sum(axis=1))[closed][0]:.3g} of its output by the shares "
            "of costs and consumption. Check those shares."
        )
    income = (1 - capital) * (shares.value_added @ output)
    return Accounts(shares, output, np.einsum("nkj,jn->kn", uses, output), capital, income, trade)
