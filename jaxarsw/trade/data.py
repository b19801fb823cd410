"""Observed flows, how sectors produce, and a world in levels."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import brief, counted
from ..errors import InputError, first_few
from ..inputs.labels import (
    Names,
    Numbers,
    adding_up,
    as_names,
    in_named_order,
    names_of,
    places,
    require,
    spread,
)
from ..inputs.names import spelt_as
from ..inputs.records import Replaceable
from ..numerics.arrays import as_numbers, is_traced
from .preparation import named_totals, summed_totals

PAIRS = ("sector", "exporter", "importer")
MAX_FLOWS = 50_000_000


def require_size(sectors: int, countries: int) -> None:
    if not 1 <= sectors * countries**2 <= MAX_FLOWS:
        raise InputError(
            f"{countries:,} places and {sectors:,} sectors make {sectors * countries**2:,} flows, "
            f"but the model takes 1 to {MAX_FLOWS:,}. Merge some."
        )


class Flows(eqx.Module):
    """Observed sales by sector, exporter and importer, home sales included.

    Args:
        values: A matrix with exporters in rows, in any one currency, or one for each sector. A
            square data frame brings the countries' names, and is refused if one seems a total.
        countries: The names of the countries. By default they are numbered from 1.
        sectors: The names of the sectors. By default they are numbered from 1.
        covariates: Arrays by pair and perhaps by sector, by name, for `gravity`. NaN marks a pair
            without a value.

    Raises:
        InputError: If the matrix is not square, a flow is negative or missing, the names do not
            fit, or there are more than 50 million flows.

    Examples:
        >>> from jaxarsw import trade
        >>> trade.Flows([[80, 15], [10, 50]], ["North", "South"])
        Flows of 2 countries in 1 sector. Covariates: none
    """

    values: Numbers
    countries: Names = eqx.field(static=True)
    sectors: Names = eqx.field(static=True)
    covariates: dict[str, Numbers]

    def __init__(
        self,
        values: ArrayLike,
        countries: Iterable[object] | None = None,
        sectors: Iterable[object] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        is_labelled = isinstance(values, pd.DataFrame) and countries is None
        if isinstance(values, pd.DataFrame) and is_labelled:
            countries = values.index
            frame = values.set_axis(spelt_as(values.columns, countries), axis=1)
            if set(frame.columns) != set(map(str, countries)) or not frame.columns.is_unique:
                raise InputError("A frame of flows needs the same countries in rows and columns.")
            values = frame[list(map(str, countries))]
        countries = as_names(countries)
        pairs = (countries, countries)
        self.values = values = as_numbers(in_named_order(values, "flows", pairs))
        if np.ndim(values) not in (2, 3) or values.shape[-1] != values.shape[-2]:
            raise InputError(
                f"flows have the shape {np.shape(values)}, but must be a square matrix with "
                "exporters in rows, or one for each sector."
            )
        self.countries = names_of(countries, values.shape[-1], "countries")
        self.sectors = names_of(sectors, len(values) if values.ndim == 3 else 1, "sectors")
        require_size(len(self.sectors), len(self.countries))
        self.covariates = {
            name: as_numbers(in_named_order(x, name, pairs))
            for name, x in (covariates or {}).items()
        }
        if not is_traced(values):
            missing = np.isnan(np.diagonal(self.by_sector, 0, 1, 2))
            if missing.any():
                raise InputError(
                    f"Home sales are missing for {places(missing, self.axes[:2])}. They are "
                    "output less exports, and the model cannot do without them."
                )
            require(self.by_sector, "The flow", self.axes, "zero or positive")
        if is_labelled:
            self._refuse_totals()

    def _refuse_totals(self) -> None:
        values = np.asarray(self.by_sector)
        totals = named_totals(self.countries) or summed_totals(values, self.sectors, self.countries)
        if totals:
            raise InputError(
                f"{first_few(totals)} seems to be a total, and no country. Drop its row and "
                "column, or keep it with trade.Flows(frame, frame.index)."
            )

    def __repr__(self) -> str:
        sizes = _sizes(len(self.countries), len(self.sectors))
        return f"Flows of {sizes}. Covariates: {first_few(self.covariates) or 'none'}"

    @property
    def by_sector(self) -> Numbers:
        """The values with a first axis of sectors, even if there is only one."""
        return self.values.reshape(tuple(map(len, self.axes)))

    @property
    def axes(self) -> tuple[Names, Names, Names]:
        """The names along the axes of `by_sector`: sectors, exporters and importers."""
        return self.sectors, self.countries, self.countries


def _sizes(countries: int, sectors: int) -> str:
    return f"{counted(countries, 'country', 'countries')} in {counted(sectors, 'sector')}"


def as_flows(flows: Flows | ArrayLike) -> Flows:
    return flows if isinstance(flows, Flows) else Flows(flows)


class Production(NamedTuple):
    """`Sectors`, checked and spread over countries."""

    value_added: Numbers
    labour_share: Numbers
    inputs: Numbers  # shares of all costs
    traded: Numbers
    eta: Numbers


class Sectors(Replaceable, eqx.Module):
    """How each sector produces, and how households substitute between sectors.

    Each share is one number, one for each sector, or has a last axis of countries too.

    Attributes:
        value_added_share: The share of labour and capital in costs. The rest is intermediate
            inputs.
        labour_share: Labour's share of value added. The rest is capital.
        input_shares: At `[k, j]`, sector k's share in the intermediate inputs of sector j.
        traded: 1 for each sector that is traded, and 0 for any other.
        eta: Households' elasticity of substitution between traded sectors. They spend fixed shares
            on the others.
    """

    value_added_share: ArrayLike = 1.0
    labour_share: ArrayLike = 1.0
    input_shares: ArrayLike | None = None
    traded: ArrayLike = 1.0
    eta: ArrayLike = 1.0

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        return f"Sectors({', '.join(f'{name}={brief(getattr(self, name))}' for name in names)})"


def production_of(shares: Sectors | None, axes: tuple[Names, ...]) -> Production:
    """`axes` begins with the names of the sectors and of the countries."""
    shares = Sectors() if shares is None else shares
    if not isinstance(shares, Sectors):
        raise InputError(f"sectors must be a trade.Sectors, not a {type(shares).__name__}.")
    sectors, axes, rule = axes[0], axes[:2], "above 0 and at most 1"
    value_added = spread(shares.value_added_share, "value_added_share", axes, rule, True)
    labour = spread(shares.labour_share, "labour_share", axes, rule, True)
    given = np.eye(len(sectors)) if shares.input_shares is None else shares.input_shares
    is_open = shares.input_shares is None and len(sectors) > 1
    if is_open and not is_traced(value_added) and (value_added < 1).any():
        raise InputError("Sectors with a value_added_share below 1 need input_shares.")
    inputs = spread(given, "input_shares", (sectors, *axes), "from 0 to 1", True)
    inputs = adding_up(inputs, "The input shares", axes, value_added < 1)
    traded = spread(shares.traded, "traded", (sectors,), "from 0 to 1") > 0
    eta = spread(shares.eta, "eta", (), "positive")
    return Production(value_added, labour, inputs * (1 - value_added), traded, eta)


def spread_costs(value: ArrayLike, name: str, axes: Sequence[Names]) -> Numbers:
    if np.ndim(value) == 1:
        raise InputError(f"{name} must be one number, or a matrix with exporters in rows.")
    return spread(value, name, axes, "positive or infinite")


def trade_elasticities(theta: ArrayLike, sectors: Names) -> Numbers:
    return spread(theta, "theta", (sectors,), "positive")


class Economy(Replaceable, eqx.Module):
    """A world in levels, for `trade.solve`.

    Attributes:
        technology: The Fréchet scale T: one for each country, or a row for each sector.
        trade_cost: Iceberg costs, where 1 is free trade and infinity closes a route: a matrix with
            exporters in rows, one for each sector, or one number for all foreign trade. Sectors
            that are not traded sell at home alone, whatever their costs.
        labour: Each country's workers, in any unit.
        capital: Each country's capital, in any unit.
        spending_shares: Households' shares of spending at equal prices, by sector and perhaps
            country. By default they are equal.
        sectors: How sectors produce. By default, with labour alone.
        theta: The trade elasticity: one number, or one for each sector.
        countries: The names of the countries. By default they are numbered from 1.
        sector_names: The names of the sectors. By default they are numbered from 1.
    """

    technology: Numbers = eqx.field(converter=as_numbers)
    trade_cost: ArrayLike
    labour: ArrayLike
    capital: ArrayLike = 1.0
    spending_shares: ArrayLike | None = None
    sectors: Sectors | None = None
    theta: ArrayLike = 4.0
    countries: Sequence[str] | None = eqx.field(static=True, default=None, converter=as_names)
    sector_names: Sequence[str] | None = eqx.field(static=True, default=None, converter=as_names)

    def __post_init__(self) -> None:
        self.sector_names, self.countries = as_names(self.sector_names), as_names(self.countries)
        axes = (self.sector_names, self.countries)
        self.technology = as_numbers(in_named_order(self.technology, "technology", axes))

    def __repr__(self) -> str:
        count, size = (1, 1, *np.shape(self.technology))[-2:]
        return f"Economy of {_sizes(size, count)}, with theta {brief(self.theta)}"

    @property
    def axes(self) -> tuple[Names, Names, Names]:
        """The names of the sectors, the exporters and the importers."""
        if np.ndim(self.technology) not in (1, 2):
            raise InputError("technology needs a value for each country, or a row for each sector.")
        count, size = (1, *self.technology.shape)[-2:]
        require_size(count, size)
        countries = names_of(self.countries, size, "countries")
        return names_of(self.sector_names, count, "sectors"), countries, countries
