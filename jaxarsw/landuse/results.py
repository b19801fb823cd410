"""A solved land-use economy."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..display import Printed, counted
from ..errors import InputError
from ..result import Figure, Result, on_demand
from .economy import Economy
from .params import Params

_SHOWN = ("rural_employment_share", "relative_city_area", "average_density", "spending_housing")


def year_weights(years: Sequence[int], year: float) -> np.ndarray:
    """Weights that interpolate linearly to a year."""
    if not years[0] <= year <= years[-1]:
        raise InputError(f"The year {year:g} is not between {years[0]} and {years[-1]}.")
    place = np.interp(year, years, np.arange(len(years)))
    return np.maximum(1 - np.abs(np.arange(len(years)) - place), 0)


class Tables(Printed, Result, eqx.Module):
    """Arrays by name: `periods` by year, and `regions` by year and region."""

    economy: Economy
    periods: dict[str, Array]
    regions: dict[str, Array]

    def to_frame(self) -> pd.DataFrame:
        """One row for each year."""
        return _frame(self.periods, pd.Index(self.economy.years, name="year"))

    def regions_frame(self) -> pd.DataFrame:
        """One row for each year and region."""
        labels = (self.economy.years, self.economy.regions)
        return _frame(self.regions, pd.MultiIndex.from_product(labels, names=("year", "region")))


class Solution(Tables):
    """If `converged` is false, which only a trace allows, all values are NaN."""

    params: Params
    moments: dict[str, Array]  # those of Table B.5
    converged: Array
    residual: Array
    steps: Array

    def moment(self, name: str, year: float | None = None) -> Array:
        """One of `moments`, or a column of `periods` in a year, interpolated if need be."""
        if name in self.moments and year is None:
            return self.moments[name]
        if name in self.periods and year is not None:
            return self.periods[name] @ year_weights(self.economy.years, year)
        raise InputError(
            f"There is no moment {name!r} {'without a year' if year is None else 'with a year'}. "
            f"With a year, use {', '.join(self.periods)}. Without, {', '.join(self.moments)}."
        )

    def fixed_economy(self) -> Economy:
        """The economy with these regional productivities, which are then not fitted again."""
        thetas = {name: self.regions[name] for name in ("theta_rural", "theta_urban")}
        return self.economy.replace(
            **thetas, city_population=None, farmland_rent=None, names=self.economy.regions
        )

    def summary(self) -> dict[str, Any]:
        return {
            "regions": self.economy.size,
            "years": list(self.economy.years),
            "moments": {name: float(value) for name, value in self.moments.items()},
            "converged": bool(self.converged),
            "residual": float(self.residual),
            "steps": int(self.steps),
            "parameters": self.params.to_dict(),
        }

    def plot(self, observed: pd.DataFrame | None = None) -> Figure:
        """Draw the main national series through time.

        Args:
            observed: Series to draw as dots, by year, such as `read_land_use(...).observed`.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.landuse", "through_time")(self.to_frame(), observed)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        state = "converged" if self.converged else "NOT converged"
        title = f"Land use in {counted(self.economy.size, 'region')}: {state}"
        return f"{title}, residual {float(self.residual):.1e}", self.to_frame()[list(_SHOWN)]


def _frame(columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
