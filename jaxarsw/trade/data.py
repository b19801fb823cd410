"""Observed flows, how sectors produce, and a world in levels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
import pandas as pd

from ..display import brief, counted
from ..errors import InputError, first_few
from ..numerics.arrays import as_numbers, is_traced
from ..numerics.labels import Names, adding_up, as_names, names_of, places, require, spread

PAIRS = ("sector", "exporter", "importer")
MAX_FLOWS = 50_000_000


def require_size(sectors: int, countries: int) -> None:
    if not 1 <= sectors * countries**2 <= MAX_FLOWS:
        raise InputError(
            f"{countries:,} places and {sectors:,} sectors make {sectors * countries**2:,} flows, "
            f"but the model takes 1 to {MAX_FLOWS:,}. Merge some."
        )


class Flows(eqx.Module):
    """Sales by sector, exporter and importer, home sales included. One sector needs no axis.

    `covariates` maps names to arrays by pair, for gravity. NaN marks a pair without them.
    """

    values: Any
    countries: Names = eqx.field(static=True)
    sectors: Names = eqx.field(static=True)
    covariates: dict[str, Any]

    def __init__(
        self,
        values: Any,
        countries: Any = None,
        sectors: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(values, pd.DataFrame) and countries is None:
            countries = values.index
            if set(values.columns) != set(countries) or not values.columns.is_unique:
                raise InputError("A frame of flows needs the same countries in rows and columns.")
            values = values[countries]
        self.values = values = as_numbers(values)
        if np.ndim(values) not in (2, 3) or values.shape[-1] != values.shape[-2]:
            raise InputError(
                f"flows have the shape {np.shape(values)}, but must be a square matrix with "
                "exporters in rows, or one for each sector."
            )
        self.countries = names_of(countries, values.shape[-1], "countries")
        self.sectors = names_of(sectors, len(values) if values.ndim == 3 else 1, "sectors")
        require_size(len(self.sectors), len(self.countries))
        self.covariates = {name: as_numbers(x) for name, x in (covariates or {}).items()}
        if not is_traced(values):
            if (missing := np.isnan(np.diagonal(self.by_sector, 0, 1, 2))).any():
                raise InputError(
                    f"Home sales are missing for {places(missing, self.axes[:2])}. They are "
                    "output less exports, and the model cannot do without them."
                )
            require(self.by_sector, "The flow", self.axes, "zero or positive")

    def __repr__(self) -> str:
        sizes = _sizes(len(self.countries), len(self.sectors))
        return f"Flows of {sizes}. Covariates: {first_few(self.covariates) or 'none'}"

    @property
    def by_sector(self) -> Any:
        return self.values.reshape(tuple(map(len, self.axes)))

    @property
    def axes(self) -> tuple[Names, Names, Names]:
        return self.sectors, self.countries, self.countries


def _sizes(countries: int, sectors: int) -> str:
    return f"{counted(countries, 'country', 'countries')} in {counted(sectors, 'sector')}"


def as_flows(flows: Any) -> Flows:
    return flows if isinstance(flows, Flows) else Flows(flows)


class Production(NamedTuple):
    """`Sectors`, checked and spread over countries."""

    value_added: Any
    labour_share: Any
    inputs: Any  # shares of all costs
    traded: Any
    eta: Any


class Replaceable(eqx.Module):
    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Sectors(Replaceable):
    """Each share is one number, one for each sector, or has a last axis of countries too.

    `input_shares[k, j]` is sector k's share in the intermediate inputs of j. Households substitute
    between `traded` sectors with the elasticity `eta`, and spend fixed shares on the others.
    """

    value_added_share: Any = 1.0
    labour_share: Any = 1.0  # of value added
    input_shares: Any = None
    traded: Any = 1.0
    eta: Any = 1.0

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        return f"Sectors({', '.join(f'{name}={brief(getattr(self, name))}' for name in names)})"

    def production(self, sectors: Names, countries: Names) -> Production:
        axes, share = (sectors, countries), "above 0 and at most 1"
        value_added = spread(self.value_added_share, "value_added_share", axes, share, True)
        labour = spread(self.labour_share, "labour_share", axes, share, True)
        given = np.eye(len(sectors)) if self.input_shares is None else self.input_shares
        is_open = self.input_shares is None and len(sectors) > 1
        if is_open and not is_traced(value_added) and (value_added < 1).any():
            raise InputError("Sectors with a value_added_share below 1 need input_shares.")
        inputs = spread(given, "input_shares", (sectors, *axes), "from 0 to 1", True)
        inputs = adding_up(inputs, "The input shares", axes, value_added < 1)
        traded = spread(self.traded, "traded", (sectors,), "from 0 to 1") > 0
        eta = spread(self.eta, "eta", (), "positive")
        return Production(value_added, labour, inputs * (1 - value_added), traded, eta)


def production_of(sectors: Sectors | None, axes: tuple[Names, ...]) -> Production:
    if not isinstance(sectors := Sectors() if sectors is None else sectors, Sectors):
        raise InputError(f"sectors must be a trade.Sectors, not a {type(sectors).__name__}.")
    return sectors.production(*axes[:2])


def spread_costs(value: Any, name: str, axes: Sequence[Names]) -> Any:
    if np.ndim(value) == 1:
        raise InputError(f"{name} must be one number, or a matrix with exporters in rows.")
    return spread(value, name, axes, "positive or infinite")


def trade_elasticities(theta: Any, sectors: Names) -> Any:
    return spread(theta, "theta", (sectors,), "positive")


class Economy(Replaceable):
    """A world in levels. `technology` is by sector and country, and `trade_cost` by pair too.

    `spending_shares`, by sector and perhaps country, are households' at equal prices. Sectors that
    are not traded sell at home alone, whatever their costs.
    """

    technology: Any = eqx.field(converter=as_numbers)
    trade_cost: Any
    labour: Any
    capital: Any = 1.0
    spending_shares: Any = None
    sectors: Sectors | None = None
    theta: Any = 4.0
    countries: Any = eqx.field(static=True, default=None, converter=as_names)
    sector_names: Any = eqx.field(static=True, default=None, converter=as_names)

    def __repr__(self) -> str:
        count, size = (1, 1, *np.shape(self.technology))[-2:]
        return f"Economy of {_sizes(size, count)}, with theta {brief(self.theta)}"

    @property
    def axes(self) -> tuple[Names, Names, Names]:
        if np.ndim(self.technology) not in (1, 2):
            raise InputError("technology needs a value for each country, or a row for each sector.")
        count, size = (1, *self.technology.shape)[-2:]
        require_size(count, size)
        countries = names_of(self.countries, size, "countries")
        return names_of(self.sector_names, count, "sectors"), countries, countries
