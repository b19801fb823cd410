"""The years after the data, and the present value of their rents (B.1.9, B.26 and B.27)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..inputs.labels import Numbers
from ..numerics.arrays import Scalar, Vector, as_numbers, library_for
from ..numerics.newton import with_small_jacobian
from .city import RoundCity, over_ring
from .economy import Economy
from .equations import State

HORIZON = 330  # years
# The weight of the last observed growth in each later decade: a trailing mean of up to six rates.
_OBSERVED_WEIGHTS = 1 / np.arange(2, 7)


def later_years(past: Economy, population: Any) -> tuple[Sequence[int], Numbers]:
    """The future's years and population. By default the last step and population go on."""
    last = past.years[-1]
    if not isinstance(population, Mapping):
        step = last - past.years[-2] if len(past.years) > 1 else 10
        later = range(last + step, last + HORIZON + step, step)
        population = dict.fromkeys(later, past.population[-1])
    if (years := sorted(population))[0] <= last:
        raise InputError(f"The future population must be for one or more years after {last}.")
    return years, as_numbers([population[year] for year in years])


def extended(theta: Numbers, years: Numbers, growth: Scalar) -> Numbers:
    """The authors' rule: the mean over regions grows, and each region's gap from it stays.

    `years` has the years of `theta`, and then the later ones.
    """
    xp, count = library_for(theta, years, growth), len(theta)
    decades, log_mean = (years - years[count - 1]) / 10, xp.log(theta.mean(axis=1))
    observed = growth
    if count > 1:
        since = xp.maximum(decades[0], -1)
        observed = xp.expm1((xp.interp(since, decades[:count], log_mean) - log_mean[-1]) / since)
    early = xp.clip(decades[count:, None] - np.arange(len(_OBSERVED_WEIGHTS)), 0, 1)
    log_rise = early @ xp.log1p(growth + _OBSERVED_WEIGHTS * (observed - growth))
    log_rise += (decades[count:] - early.sum(axis=1)) * xp.log1p(growth)
    return theta[-1] + xp.exp(log_mean[-1]) * xp.expm1(log_rise)[:, None]


def joined(now: State, later: State) -> State:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), now, later)


def log_interest_rate(s: State, beta: Scalar, lengths: Vector) -> Vector:
    """The Euler equation B.22, from each period to the next."""
    urban = over_ring(lambda at: s.city.density(at) / s.city.income(at), 0.0, s.city.fringe)
    total = (urban + s.rural_workers / s.city.rural_income).sum(axis=1)
    marginal_utility = total / (s.rural_workers + s.urban_workers).sum(axis=1)
    return -lengths * jnp.log(beta) - jnp.diff(jnp.log(marginal_utility))


def present_weights(log_rate: Vector, years: Vector, count: int, compounds: Any) -> Array:
    """What each year's rent counts in each of the first `count` years.

    A rent stands for the years until the next date, in units of the period that ends the data.
    """
    lengths = jnp.diff(years)
    ahead = years - years[:count, None]
    yearly, lengths = (jnp.append(x, x[-1]) for x in (log_rate / lengths, lengths))
    accrued = jnp.append(0, jnp.cumsum(log_rate))
    logs = jnp.where(compounds, accrued[:count, None] - accrued, -ahead * yearly)
    discount = jnp.where(ahead >= 0, jnp.exp(jnp.where(ahead >= 0, logs, 0)), 0)
    return discount * lengths / lengths[max(count - 2, 0)]


@with_small_jacobian
def _rent_beyond(fields: Vector) -> Array:
    """The mean rent of the land beyond a distance, some of which this city may cover."""
    inner, city = fields[0], RoundCity(*fields[1:])
    rural = city.land_rent(city.fringe)
    start = jnp.minimum(inner, city.fringe)
    premium = over_ring(lambda at: city.land_rent(at) - rural, start, city.fringe)
    return rural + premium / (1 - jnp.pi * inner**2)


def farmland_price(fringe: Vector, weights: Vector, ever: RoundCity) -> Vector:
    """B.27 for one year, by region. `ever` has the cities of all years."""
    fields = jnp.stack(jnp.broadcast_arrays(fringe, *ever), axis=-1)
    return weights @ jax.vmap(jax.vmap(_rent_beyond))(fields)
