"""A solved land-use economy, and what is reported of it (B.2.3.3, B.2.5.1 and B.2.5.2).

Arrays have years along their first axis, and regions along their second if they have one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ..advice import option, worded
from ..display import Printed, counted
from ..errors import InputError, notice
from ..inputs.labels import long_table
from ..numerics.arrays import Scalar, Vector, nan_unless
from ..numerics.derivatives.implicit import implicit
from ..numerics.newton import newton
from ..result import Figure, Result, on_demand
from .economy import Economy
from .equations import RoundCity, State, over_ring
from .params import Params
from .published import BASE_YEAR, MEAN_RADIUS, are_french

_SHOWN = ("rural_employment_share", "relative_city_area", "average_density", "spending_housing")
CENTRE = 0.15  # of a city's first radius
_RINGS = 20

_AS_THEY_ARE = (
    *("theta_rural", "theta_urban", "urban_workers", "rural_workers", "urban_wage", "rural_wage"),
    *("rural_land_rent", "farmland", "rural_housing_land"),
)
_BY_CITY_SIZE = (
    *("fringe", "average_density", "central_density", "fringe_density", "commuting_speed"),
    *("urban_wage", "theta_urban"),
)

Fields = dict[str, PyTree]  # those of a result that a compiled program finds


def year_weights(years: Sequence[int], year: float) -> np.ndarray:
    """Weights that interpolate linearly to a year."""
    if not years[0] <= year <= years[-1]:
        raise InputError(f"The year {year:g} is not between {years[0]} and {years[-1]}.")
    place = np.interp(year, years, np.arange(len(years)))
    return np.maximum(1 - np.abs(np.arange(len(years)) - place), 0)


def mean_radius(economy: Economy) -> Scalar | None:
    is_default = economy.mean_radius is None and are_french(economy.regions)
    return MEAN_RADIUS if is_default else economy.mean_radius


def require_radius(economy: Economy) -> None:
    if mean_radius(economy) is None:
        raise InputError(
            "density_decay is in inverse proportion to the cities' mean radius, and the default "
            f"of {MEAN_RADIUS} km is France's. Give yours in km as {_field('mean_radius')}: the "
            "radius of a disc of each city's area in the last year, weighted by population."
        )


def base_year(economy: Economy) -> int:
    if economy.base_year is not None:
        return economy.base_year
    return BASE_YEAR if economy.years[0] <= BASE_YEAR < economy.years[-1] else economy.years[0]


def note_base_year(economy: Economy) -> None:
    is_late = economy.base_year is None and base_year(economy) > economy.years[0]
    if is_late and not are_french(economy.regions):
        notice(
            f"density_change is counted from {BASE_YEAR}, as for France. Give another year as "
            f"{_field('base_year')}."
        )


def _field(name: str) -> str:
    return worded(python=f"the economy's {name}", command=option(name))


class Tables(Printed, Result, eqx.Module):
    """Outcomes through time, for the country and for each region.

    Attributes:
        economy: What was taken as given.
        periods: The national series by name, each with a value for each year.
        regions: The regional series by name, each with years in rows and regions in columns.
    """

    economy: Economy
    periods: dict[str, Array]
    regions: dict[str, Array]

    def to_frame(self) -> pd.DataFrame:
        """One row for each year."""
        columns = {name: np.asarray(values) for name, values in self.periods.items()}
        return pd.DataFrame(columns, pd.Index(self.economy.years, name="year"))

    def regions_frame(self) -> pd.DataFrame:
        """One row for each year and region."""
        axes = {"year": self.economy.years, "region": self.economy.regions}
        return long_table(axes, **self.regions)


class Solution(Tables):
    """The result of `landuse.solve`. Prices are in urban goods, and areas in regions.

    Attributes:
        economy: What was taken as given.
        periods: The national series by name, each with a value for each year.
        regions: The regional series by name, each with years in rows and regions in columns.
        params: The parameters.
        moments: The figures of Table B.5 by name: density_change, speed_increase, density_decay
            (per km, if the cities' mean radius is known) and density_decay_mse.
        converged: Whether every year was solved. Only a trace lets it be false, and all values are
            then NaN.
        residual: The largest relative gap that is left in an equilibrium condition.
        steps: The steps of Newton's method, over all years.
    """

    params: Params
    moments: dict[str, Array]
    converged: Array
    residual: Array
    steps: Array

    def moment(self, name: str, year: float | None = None) -> Array:
        """One figure of the solution, which JAX can differentiate.

        Args:
            name: A key of `moments` or, with a year, of `periods`.
            year: The date. Between two of the economy's years, the value is interpolated linearly.

        Returns:
            One number.

        Raises:
            InputError: If there is no such moment, the year is outside the solution, or
                density_decay lacks the economy's mean_radius.
        """
        if name == "density_decay" and name not in self.moments:
            require_radius(self.economy)
        if name == "density_change":
            note_base_year(self.economy)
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
        unfitted = dict.fromkeys(("city_population", "farmland_rent", "price_fit"))
        return self.economy.replace(
            **thetas, **unfitted, names=self.economy.regions, has_prices=False
        )

    def summary(self) -> dict[str, object]:
        """The years, moments, parameters and how the solve ended, as plain Python values."""
        economy, prices = self.economy, self.economy.price_fit
        radius = MEAN_RADIUS if economy.mean_radius is None else economy.mean_radius
        return {
            "regions": economy.size,
            "years": list(economy.years),
            "fit": ("rents" if prices is None else "prices") if economy.is_fitted else None,
            **({} if prices is None else {"by_rent": list(prices.by_rent)}),
            "mean_radius": float(radius) if "density_decay" in self.moments else None,
            "base_year": int(base_year(economy)),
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


class Scales(NamedTuple):
    base_weights: Vector | np.ndarray  # which pick the year from which density's change is counted
    mean_radius: Scalar  # km


def by_region(s: State, params: Params) -> dict[str, Array]:
    city, centre = s.city, CENTRE * s.city.fringe[:1]
    area = jnp.pi * city.fringe**2

    def speed(at: Array) -> Array:
        """B.7 at the authors' values: time is half the cost of a trip, and worth half the wage."""
        return 2 * s.urban_wage * city.commute(at) / city.commuting_cost(at)

    speeds = over_ring(lambda at: speed(at) * city.density(at), 0.0, city.fringe)
    central = over_ring(city.density, 0.0, jnp.minimum(centre, city.fringe))
    return {name: getattr(s, name) for name in _AS_THEY_ARE} | {
        "fringe": city.fringe,
        "city_area": area,
        "average_density": s.urban_workers / area,
        "central_density": central / (jnp.pi * centre**2),
        "fringe_density": city.density(city.fringe),
        "commuting_speed": speeds / s.urban_workers,
        "productivity_gap": params.alpha * s.urban_wage / s.rural_wage,
    }


def by_period(s: State, regions: dict[str, Array]) -> dict[str, Array]:
    def mean(name: str, weights: Array) -> Array:
        return jnp.average(regions[name], axis=1, weights=weights)

    people, area = s.rural_workers + s.urban_workers, regions["city_area"].sum(axis=1)
    kinds = ("spending_rural", "spending_housing", "spending_urban")
    spending = {name: getattr(s, name).sum(axis=1) for name in kinds}
    rents = s.rent_per_worker * people.sum(axis=1)
    supply = s.relative_price * s.rural_output.sum(axis=1)
    return {
        "rural_employment_share": s.rural_workers.sum(axis=1) / people.sum(axis=1),
        "relative_price": s.relative_price,
        "rural_land_rent": mean("rural_land_rent", s.farmland),
        "rent_per_worker": s.rent_per_worker,
        "rural_wage": mean("rural_wage", s.rural_workers),
        "theta_rural": mean("theta_rural", s.rural_workers),
        "farmland": s.farmland.sum(axis=1),
        "city_area": area,
        "relative_city_area": area / (s.farmland + s.rural_housing_land).sum(axis=1),
        "urban_workers": s.urban_workers.sum(axis=1),
        **{name: mean(name, s.urban_workers) for name in _BY_CITY_SIZE},
        **{name: amount / sum(spending.values()) for name, amount in spending.items()},
        "productivity_gap": mean("productivity_gap", people),
        "urban_share_of_rents": s.urban_land_rents.sum(axis=1) / rents,
        "rural_market_gap": spending["spending_rural"] / supply - 1,
    }


def untargeted(s: State, periods: dict[str, Array], scales: Scales) -> dict[str, Array]:
    """Table B.5."""
    density, speed = periods["average_density"], periods["commuting_speed"]
    sizes = s.urban_workers[-1] / s.urban_workers[-1].sum()
    decay, squared_error = _density_decay(s.city.select(-1))
    km = s.city.fringe[-1] * scales.mean_radius / periods["fringe"][-1]
    return {
        "density_change": density[-1] / (scales.base_weights @ density) - 1,
        "speed_increase": jnp.max(speed) / speed[0],
        "density_decay": sizes @ (decay / km),
        "density_decay_mse": 1000 * sizes @ squared_error / (_RINGS - 2),
    }


def _density_decay(city: RoundCity) -> tuple[Vector, Vector]:
    """Least squares in levels of A exp(-B distance / fringe) on rings' relative density (B.34)."""
    edges = np.linspace(0, 1, _RINGS + 1)[:, None]
    inner, outer, middle = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2
    density = over_ring(city.density, city.fringe * inner, city.fringe * outer) / middle
    density = density / density[0]

    def squared_error(decay: Array, density: Array) -> Vector:
        curve = jnp.exp(-decay * middle)
        level = jnp.sum(density * curve, axis=0) / jnp.sum(curve**2, axis=0)
        return jnp.sum((density - level * curve) ** 2, axis=0)

    slope = jax.grad(lambda *at: squared_error(*at).sum())
    grid, fixed = jnp.sinh(jnp.linspace(-3, 5.5, 171)), jax.lax.stop_gradient(density)
    start = grid[jnp.argmin(jax.vmap(squared_error, (0, None))(grid, fixed), axis=0)]
    found = newton(lambda at: slope(at, fixed), start, 1e-13, 50)
    decay = implicit(slope, found.point, density)
    return nan_unless(found.converged, (decay, squared_error(decay, density)))
