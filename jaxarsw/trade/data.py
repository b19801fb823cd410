"""Observed flows, how sectors produce, and a world in levels."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import brief, counted
from ..errors import InputError, first_few
from ..inputs.labels import Names, Numbers, adding_up, as_names, names_of, places, require, spread
from ..inputs.names import loose_name, spelt_as
from ..numerics.arrays import as_numbers, is_traced

PAIRS = ("sector", "exporter", "importer")
MAX_FLOWS = 50_000_000
_TOTAL = re.compile(
    r"(grand |sub)?totals?( .*)?|.* total|sum|all( (countries|partners|sectors|products|goods))?"
    r"|(the |whole )?world|wld|w00|monde|mundo|mondo|welt|(ins)?gesamt|summe|ensemble|totale"
)
_ROUNDING = 0.002
# Distances that were computed in each direction differ by rounding.
_SAME = 1e-3

Range = tuple[np.ndarray, np.ndarray]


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
    eta: Any


class Replaceable(eqx.Module):
    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The copy. Its values are checked when it is solved.
        """
        return dataclasses.replace(self, **changes)


class Sectors(Replaceable):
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

    def production(self, sectors: Names, countries: Names) -> Production:
        """The shares, checked and spread over sectors and countries, as the solvers take them.

        Args:
            sectors: The names of the sectors.
            countries: The names of the countries.

        Returns:
            The arrays value_added, labour_share, inputs (as shares of all costs), traded and eta.

        Raises:
            InputError: If a share is out of range, has the wrong shape, or input shares do not add
                up to 1.
        """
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
    sectors = Sectors() if sectors is None else sectors
    if not isinstance(sectors, Sectors):
        raise InputError(f"sectors must be a trade.Sectors, not a {type(sectors).__name__}.")
    return sectors.production(*axes[:2])


def spread_costs(value: ArrayLike, name: str, axes: Sequence[Names]) -> Numbers:
    if np.ndim(value) == 1:
        raise InputError(f"{name} must be one number, or a matrix with exporters in rows.")
    return spread(value, name, axes, "positive or infinite")


def trade_elasticities(theta: ArrayLike, sectors: Names) -> Numbers:
    return spread(theta, "theta", (sectors,), "positive")


class Economy(Replaceable):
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


def named_totals(labels: Sequence[str]) -> list[str]:
    found = [name for name in labels if _TOTAL.fullmatch(loose_name(name).rstrip("."))]
    return found if len(found) < len(labels) else []


def summed_totals(values: np.ndarray, sectors: Sequence[str], places: Sequence[str]) -> list[str]:
    """Those whose flows are the sums of the others'. `values` is by sector, exporter, importer."""
    found = [sectors[at] for at in _sums(values.reshape(len(values), -1).T)]
    whole, foreign = values.sum(axis=0), ~np.eye(len(places), dtype=bool)
    # A total may count home sales or not, and its cell with itself follows either rule or none.
    for flows in (whole, whole * foreign, whole.T, whole.T * foreign):
        found += [places[at] for at in _sums(flows, foreign)]
    return list(dict.fromkeys(found))


def _sums(rows: np.ndarray, counts: np.ndarray | bool = True) -> np.ndarray:
    """The columns that are the sum of the rest, in the cells that count."""
    rest = rows.sum(axis=1, keepdims=True) - rows
    is_close = (counts * np.abs(rows - rest)).sum(axis=0) <= _ROUNDING * (counts * rest).sum(axis=0)
    # A sum of one term is merely a twin.
    has_terms = (rows > 0).sum(axis=1, keepdims=True) > 2
    return np.flatnonzero(is_close & ((counts & has_terms).sum(axis=0) > 1))


def completed_covariate(
    values: np.ndarray, wanted: np.ndarray, over_years: Callable[[], Range]
) -> np.ndarray:
    """Fill the `wanted` cells of one covariate, by sector and pair, as far as the table allows.

    A value comes from another sector, the reverse pair or another year, but only if the table shows
    that the covariate never differs in that respect. `over_years` gives each cell's lowest and
    highest value where the table has it in several years, and otherwise its one value and NaN.
    """
    known = ~np.isnan(values)
    reverse = values.swapaxes(1, 2)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    is_symmetric = _agree(values, reverse)
    is_common = _agree(low, np.where(known.sum(axis=0) > 1, high, np.nan))

    def extended(x: np.ndarray) -> np.ndarray:
        x = _filled(x, np.fmin.reduce(x)) if is_common else x
        return _filled(x, x.swapaxes(1, 2)) if is_symmetric else x

    found = extended(values)
    if np.isnan(found[wanted]).any():
        lowest, highest = over_years()
        if _agree(lowest, highest):
            found = extended(_filled(found, lowest))
    return np.where(wanted, found, values)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    both = ~np.isnan(first + second)
    return bool(both.any()) and np.allclose(first[both], second[both], rtol=_SAME, atol=0)


def _filled(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), others, values)
