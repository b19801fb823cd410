"""What the trade model returns."""

from typing import ClassVar

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..display import Printed
from ..errors import InputError
from ..inputs.labels import Names, long_table
from ..result import Figure, Result, on_demand
from .data import PAIRS


class _Result(Printed, Result, eqx.Module):
    """What a result in levels and one in changes share."""

    flows: Array  # in the shape of the input
    countries: Names = eqx.field(static=True)
    sectors: Names = eqx.field(static=True)
    converged: Array
    residual: Array
    steps: Array

    _COLUMNS: ClassVar[tuple[str, ...]]
    _PRICE: ClassVar[str]

    def to_frame(self) -> pd.DataFrame:
        """One row for each country."""
        columns = {name: np.asarray(getattr(self, name)) for name in self._COLUMNS}
        total = self._by_sector().sum(axis=0)
        columns["home_share"] = np.diag(total) / total.sum(axis=0)
        return pd.DataFrame(columns, pd.Index(self.countries, name="country"))

    def sectors_frame(self) -> pd.DataFrame:
        """One row for each sector and country."""
        flows = self._by_sector()
        columns = {
            self._PRICE: getattr(self, self._PRICE),
            "output": flows.sum(axis=2),
            "spending": flows.sum(axis=1),
            "home_sales": np.diagonal(flows, 0, 1, 2),
        }
        return long_table({"sector": self.sectors, "country": self.countries}, **columns)

    def flows_frame(self) -> pd.DataFrame:
        """The table that `read_trade` reads."""
        axes = dict(zip(PAIRS, (self.sectors, self.countries, self.countries), strict=True))
        return long_table(axes, trade=self.flows).reset_index()

    def summary(self) -> dict[str, object]:
        """The numbers of countries and sectors, and how the solve ended, as plain Python values."""
        sizes = {"countries": len(self.countries), "sectors": len(self.sectors)}
        status = {"residual": float(self.residual), "steps": int(self.steps)}
        return {**sizes, "converged": bool(self.converged), **status}

    def _by_sector(self) -> np.ndarray:
        return np.reshape(np.asarray(self.flows), (len(self.sectors), len(self.countries), -1))

    def _printed(self) -> tuple[str, pd.DataFrame]:
        state = "converged" if self.converged else "NOT converged"
        return f"Trade: {state}, residual {float(self.residual):.1e}", self.to_frame()


class Equilibrium(_Result):
    """The result of `trade.solve`, by country, in units that make world income equal world labour.

    Attributes:
        flows: Sales with exporters in rows, and a first axis of sectors if technology has one.
        countries: The names of the countries.
        sectors: The names of the sectors.
        converged: Whether the equilibrium was found. Only a trace lets it be false, and all values
            are then NaN.
        residual: The largest gap that is left in an equilibrium condition, in logs.
        steps: The number of steps that the solver took.
        wage: The price of a unit of labour.
        rental: The price of a unit of capital for a period.
        price: The price index of consumption.
        sector_price: The price index of each sector (rows) in each country.
        capital: The stock of capital.
        income: The income of labour and capital.
        real_income: Income per worker, over the price index.
    """

    wage: Array
    rental: Array
    price: Array
    sector_price: Array
    capital: Array
    income: Array
    real_income: Array

    _COLUMNS = ("wage", "rental", "price", "capital", "income", "real_income")
    _PRICE = "sector_price"

    def plot(self) -> Figure:
        """A matplotlib figure of each country's real income and wage against its openness."""
        return on_demand("report.trade", "levels")(self)


class Change(_Result):
    """The result of `trade.counterfactual`. Every ratio is new over old, by country.

    Attributes:
        flows: The new sales, in the shape and the unit of the old.
        countries: The names of the countries.
        sectors: The names of the sectors.
        converged: Whether the equilibrium was found. Only a trace lets it be false, and all values
            are then NaN.
        residual: The largest gap that is left in an equilibrium condition, in logs.
        steps: The number of steps that the solver took.
        wage_ratio: The change in the wage, with world income held fixed.
        rental_ratio: The change in the rental price of capital.
        price_ratio: The change in the price index of consumption.
        sector_price_ratio: The change in the price index of each sector (rows).
        capital_ratio: The change in the stock of capital.
        real_income_ratio: The change in total income over the price index.
        welfare_ratio: The change in real spending, which includes the deficit.
    """

    wage_ratio: Array
    rental_ratio: Array
    price_ratio: Array
    sector_price_ratio: Array
    capital_ratio: Array
    real_income_ratio: Array
    welfare_ratio: Array

    _COLUMNS = (
        *("wage_ratio", "rental_ratio", "price_ratio", "capital_ratio"),
        *("real_income_ratio", "welfare_ratio"),
    )
    _PRICE = "sector_price_ratio"

    def ratio(self, name: str) -> Array:
        """New over old, by country.

        Args:
            name: One of wage, rental, price, capital, real_income and welfare, or sector_price,
                which is by sector too.

        Returns:
            The ratios, of which 1 means no change.

        Raises:
            InputError: If there is no such ratio.
        """
        known = [each.removesuffix("_ratio") for each in (*self._COLUMNS, self._PRICE)]
        if name not in known:
            raise InputError(f"There is no ratio of {name!r}. Use {', '.join(known)}.")
        return getattr(self, f"{name}_ratio")

    def plot(self) -> Figure:
        """A matplotlib figure of the changes in welfare, wages and prices against openness."""
        return on_demand("report.trade", "changes")(self)
