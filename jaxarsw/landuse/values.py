"""Prices of land and housing, as discounted rents (B.1.9 and B.2.5.3)."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from ..advice import worded
from ..errors import InputError, first_few, notice
from ..inputs.labels import Numbers
from ..inputs.records import require_kind
from ..numerics.arrays import Scalar, Vector, checked, in_numpy, is_traced, library_for, on_host
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from ..result import Figure, on_demand
from .economy import Discounting, Economy, PriceFit
from .equations import Profile, RoundCity, State, YearInputs, over_ring, state_at
from .equilibrium import inputs_of
from .path import Path, by_year, failure, find_path, periods_of
from .prices import (
    extended,
    farmland_price,
    joined,
    later_years,
    log_interest_rate,
    present_weights,
)
from .results import CENTRE, Fields, Solution, Tables

_RADIUS = np.pi**-0.5  # of a region
_UNKNOWNS = ("farmland", "rural_workers", "urban_workers", "fringe")
_NOTABLE = 0.01


class Values(Tables):
    """The result of `land_values`: prices of land and housing in the years of a solution.

    Values are in urban goods, house prices are deflated, and their indices begin at 100.

    Attributes:
        economy: The economy of those years, with its regional productivities held fixed.
        periods: The national series by name, among them the interest rate for a year.
        regions: The regional series by name, each with years in rows and regions in columns.
        future: The economy that was solved for the later years.
        converged: Whether every later year was solved. Only a trace lets it be false.
    """

    future: Economy
    converged: Array

    def summary(self) -> dict[str, object]:
        """The number of regions, the years, and the last year whose rents count."""
        return {
            "regions": self.economy.size,
            "years": list(self.economy.years),
            "last_year_of_rents": self.future.years[-1],
            "converged": bool(self.converged),
        }

    def plot(self) -> Figure:
        """A matplotlib figure of the interest rate, land values and house prices through time."""
        return on_demand("report.landuse", "values")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        shown = ["interest_rate", "rural_share_of_land_value", "house_price_index"]
        return f"Values from rents until {self.future.years[-1]}", self.to_frame()[shown]


def land_values(
    solution: Solution,
    population: Mapping[int, float] | pd.Series | None = None,
    *,
    growth: Scalar = 0.01,
    discounting: Discounting = "paper",
) -> Values:
    """Solve the years after `solution`, and discount all rents back.

    If the economy has a `price_fit`, the future is that of the fit.

    Args:
        solution: The result of `solve`.
        population: A region's mean population in each later year, which also sets those years. By
            default it stays as it is for 330 more.
        growth: The rate at which the growth of productivity settles, per decade.
        discounting: "paper" discounts a rent n periods ahead by the nth power of that period's
            interest rate, and "compound" by the product of the rates until then.

    Returns:
        The interest rate and the values of land and housing, in the years of `solution`.

    Raises:
        InputError: If `discounting` is unknown, `population` is not for later years, or an argument
            contradicts the `price_fit`.
        ConvergenceError: If a later year has no equilibrium. Under a trace, `converged` is false
            instead.
    """
    require_kind(solution, Solution, "the result of landuse.solve")
    asked = PriceFit(population, growth, discounting)
    outlook, past = _agreed_future(solution.economy.price_fit, asked), solution.fixed_economy()
    dates, people = later_years(past, outlook.population)
    years = np.array([*past.years, *dates], float)
    rural, urban = (
        extended(theta, years, on_host(outlook.growth))
        for theta in (past.theta_rural, past.theta_urban)
    )
    future = Economy(dates, rural, urban, people, names=past.regions)
    later, *_, tolerance, max_steps = inputs_of(future, solution.params)
    levels = [solution.periods[name][:, None] for name in ("rent_per_worker", "relative_price")]
    points = jnp.log(jnp.hstack([*levels, *(solution.regions[name] for name in _UNKNOWNS)]))
    earlier, compounds = periods_of(past, solution.params), outlook.discounting == "compound"
    fields, path, last_weight = watched(
        _values, points, earlier, later, years, tolerance, max_steps, np.asarray(compounds)
    )
    if not is_traced(fields["converged"]):
        if not fields["converged"]:
            raise failure(path, future)
        if last_weight > 0.01:
            notice(
                f"Rents of {future.years[-1]}, the last year, still count {last_weight:.1%} in "
                f"{past.years[-1]}, so values are too low. Give a longer future."
            )
    fields["periods"] |= price_gap(solution.economy, fields["regions"]["farmland_price"])
    return Values(economy=past, future=future, **fields)


def _agreed_future(fit: PriceFit | None, asked: PriceFit) -> PriceFit:
    """Prices that were fitted are reported for the future of that fit."""
    if fit is None:
        return asked
    for name in ("population", "growth", "discounting"):
        given, allowed = getattr(asked, name), (getattr(fit, name), getattr(PriceFit(), name))
        if not is_traced((given, allowed)) and given not in allowed:
            raise InputError(
                f"The prices were fitted with another {name}. Leave it out or, to value these "
                "productivities in another future, solve the solution's fixed_economy() first."
            )
    return fit


@program(quick=0)
def _values(
    points: Array,
    past: YearInputs,
    future: YearInputs,
    years: Vector,
    tolerance: Array,
    max_steps: Array,
    compounds: Array,
) -> tuple[Fields, Path, Array]:
    beta, past, count = past.params.beta, by_year(past), len(points)
    last = jax.tree.map(lambda x: x[-1], (points, past))
    path = find_path(by_year(future), tolerance, max_steps, last)
    now = jax.vmap(state_at)(points, past)
    ever = joined(now, path.states)
    log_rate = log_interest_rate(ever, beta, jnp.diff(years))
    discount = present_weights(log_rate, years, count, compounds)

    centre = CENTRE * now.city.fringe[0]
    regions = lax.map(lambda year: _wealth(year[0], year[1], ever.city, centre), (now, discount))
    deflator = gdp_deflator(now)
    periods = {"interest_rate": jnp.expm1(log_rate / jnp.diff(years))[:count], "deflator": deflator}
    for name in ("urban_land_value", "rural_land_value", "housing_value"):
        periods[name] = regions[name].sum(axis=1)
    land = periods["urban_land_value"] + periods["rural_land_value"]
    periods["rural_share_of_land_value"] = periods["rural_land_value"] / land
    for name in ("house_price", "central_house_price"):
        regions[name] = regions[name] / deflator[:, None]
        mean = jnp.average(regions[name], axis=1, weights=now.rural_workers + now.urban_workers)
        periods[f"{name}_index"] = 100 * mean / mean[0]
    converged = jnp.all(path.solved.converged)
    fields = checked({"periods": periods, "regions": regions}, converged, (points, past, future))
    return fields | {"converged": converged}, *lax.stop_gradient((path, discount[-1, -1]))


def gdp_deflator(s: State) -> Vector:
    """The chained Fisher index of B.39."""
    price, rural = s.relative_price, s.rural_output.sum(axis=1)
    urban = (s.urban_wage * s.urban_workers).sum(axis=1)

    def rise(basket: slice) -> Vector:
        new, old = (at * rural[basket] + urban[basket] for at in (price[1:], price[:-1]))
        return new / old

    return jnp.cumprod(jnp.append(price[0], jnp.sqrt(rise(slice(-1)) * rise(slice(1, None)))))


def _wealth(now: State, discount: Vector, ever: RoundCity, centre: Vector) -> dict[str, Vector]:
    """One year's values by region. `ever` has the cities of all years."""
    city = now.city

    def present_value(profile: Profile, inner: Scalar, outer: Array) -> Vector:
        # Each later fringe is a kink in the profile, so the ring is cut there.
        kink = jnp.clip(ever.fringe, inner, outer)
        return discount @ (over_ring(profile, inner, kink) + over_ring(profile, kink, outer))

    land_rent, housing_rent = ever.anywhere(ever.land_rent), ever.anywhere(ever.housing_rent)

    def within(radius: Vector) -> tuple[Vector, Vector]:
        """The value and the quantity of today's urban housing."""
        value = present_value(lambda at: city.housing(at) * housing_rent(at), 0.0, radius)
        return value, over_ring(city.housing, 0.0, radius)

    rural_area = now.farmland + now.rural_housing_land
    rural_housing = now.rural_housing_land * city.housing(city.fringe)
    price = farmland_price(city.fringe, discount, ever)
    rural_value = rural_housing * present_value(housing_rent, city.fringe, _RADIUS) / rural_area
    urban_value, urban_housing = within(city.fringe)
    return {
        "urban_land_value": present_value(land_rent, 0.0, city.fringe),
        "rural_land_value": price * rural_area,
        "farmland_price": price,
        "housing_value": urban_value + rural_value,
        "house_price": (urban_value + rural_value) / (urban_housing + rural_housing),
        "central_house_price": jnp.divide(*within(jnp.minimum(centre, city.fringe))),
    }


def price_gap(economy: Economy, prices: Numbers) -> dict[str, Numbers]:
    """The column `farmland_price_gap` if there are data to miss, with a notice if it is large."""
    given, fit = economy.farmland_rent, economy.price_fit
    if economy.city_population is None or given is None or economy.size == 1:
        return {}
    is_priced = np.isin(economy.regions, () if fit is None else fit.by_rent, invert=True)
    sizes = economy.city_population.reshape(-1, economy.size)[-1] * is_priced
    ratios, gap = in_numpy(_misses, prices, given, sizes)
    if not is_traced(gap):
        _tell(economy, np.asarray(ratios), np.asarray(gap), int(np.argmax(sizes)), is_priced)
    return {"farmland_price_gap": gap}


def _misses(prices: Numbers, given: Numbers, sizes: Numbers) -> tuple[Numbers, Numbers]:
    """The model over the data, both relative to the largest city, and the others' median miss."""
    xp, ratios = library_for(prices, given, sizes), prices / given
    ratios = ratios / ratios[:, xp.argmax(sizes), None]
    return ratios, xp.median(xp.sort(xp.abs(ratios - 1), axis=1)[:, 1:], axis=1)


def _tell(
    economy: Economy, ratios: np.ndarray, gap: np.ndarray, largest: int, is_priced: np.ndarray
) -> None:
    names = economy.regions
    if economy.price_fit is None and gap.max() > _NOTABLE:
        fix = worded(
            python="give the economy a price_fit",
            command="use `jaxarsw landuse france --fit prices`",
        )
        notice(
            "Productivities were fitted to farmland rents. If your figures are prices, the model "
            f"misses the median region's, relative to {names[largest]}, by {gap.mean():.0%} on "
            f"average and by {gap.max():.0%} in {economy.years[int(gap.argmax())]}. To match "
            f"prices, {fix}."
        )
    elif not is_priced.all():
        each = (f"{ratios[:, at].max():.3g} in {names[at]}" for at in np.flatnonzero(~is_priced))
        notice(f"Where rents are matched, the model's price over yours reaches {first_few(each)}.")
