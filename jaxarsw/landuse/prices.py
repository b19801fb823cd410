"""Farmland prices, and the rents at which they are the observed ones (B.1.9, B.25 to B.27).

A price depends on the rents of all later years, so Newton's method moves every year's rents at
once. The updating rule of B.2.4.3 has the same fixed point, but can ask for negative rents on the
way.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..advice import option
from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.labels import Numbers
from ..numerics.arrays import (
    Scalar,
    Vector,
    as_float64,
    as_numbers,
    checked,
    is_traced,
    library_for,
    max_norm,
)
from ..numerics.compiling.programs import program
from ..numerics.derivatives.implicit import implicit
from ..numerics.newton import with_small_jacobian
from . import path
from .economy import Economy, PriceFit
from .equations import RoundCity, State, YearInputs, gaps, over_ring, state_at

HORIZON = 330  # years
# The weight of the last observed growth in each later decade: a trailing mean of up to six rates.
_OBSERVED_WEIGHTS = 1 / np.arange(2, 7)
MAX_PRICES = 3_000  # years times regions, each a column of the Jacobian
_MAX_ROUNDS = 40
_SHORTEST_STEP = 2.0**-4
_LOW, _VANISHING = np.log([0.1, 1e-8])  # a rent, against what its price suggests


def later_years(past: Economy, population: Mapping[int, float] | None) -> tuple[list[int], Numbers]:
    """The future's years and population. By default the last step and population go on."""
    last = past.years[-1]
    if population is None:
        step = last - past.years[-2] if len(past.years) > 1 else 10
        years = list(range(last + step, last + HORIZON + step, step))
        return years, past.population[np.full(len(years), -1)]
    years = sorted(population)
    if years[0] <= last:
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


def present_weights(log_rate: Vector, years: Vector, count: int, compounds: Array | bool) -> Array:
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


class Outlook(NamedTuple):
    """A `PriceFit` in arrays."""

    years: Vector  # those with data, and the later ones
    population: Vector  # later, in logs
    growth: Scalar
    compounds: Scalar  # 0 or 1
    is_priced: Vector  # by region: 1, or 0 if its rent is matched


class Search(NamedTuple):
    """The best rents so far. Vectors run over regions within years."""

    shift: Vector  # of log rents from log target prices
    gaps: Vector
    move: Vector  # Newton's next step
    paths: tuple[path.Path, path.Path]  # the past and the future
    length: Array  # the share of the step that is tried next
    rounds: Array

    @property
    def residual(self) -> Array:
        return max_norm(self.gaps)


def outlook_of(economy: Economy) -> Outlook | None:
    fit = economy.price_fit
    if fit is None:
        return None
    count = len(economy.years) * economy.size
    if count > MAX_PRICES:
        raise InputError(
            f"There are {count:,} prices, one for each year and region, but a fit to prices takes "
            f"up to {MAX_PRICES:,}. Use fewer cities or longer periods."
        )
    later, people = later_years(economy, fit.population)
    years, log_people = np.array([*economy.years, *later]), library_for(people).log(people)
    is_priced = np.isin(economy.regions, fit.by_rent, invert=True)
    fields = (years, log_people, fit.growth, fit.discounting == "compound", is_priced)
    return Outlook(*as_float64(fields))


def _shifted(periods: YearInputs, shift: Vector) -> YearInputs:
    targets = jnp.asarray(periods.targets)
    return periods._replace(targets=targets.at[:, 1].add(shift.reshape(len(targets), -1)))


def _future(periods: YearInputs, now: State, outlook: Outlook) -> YearInputs:
    """The last year with its productivities fixed, and then the later years."""
    rural, urban = (
        jnp.log(jnp.vstack([theta[-1], extended(theta, outlook.years, outlook.growth)]))
        for theta in (now.theta_rural, now.theta_urban)
    )
    population = jnp.append(periods.population[-1], outlook.population)
    return path.by_year(YearInputs(periods.params, rural, urban, population, None, 0 * population))


def _rows(tree: PyTree, rows: int | slice) -> PyTree:
    return jax.tree.map(lambda x: x[rows], tree)


def _price_gaps(shift: Vector, inputs: tuple[YearInputs, Outlook, Array, Array]) -> Vector:
    """B.25 in logs. The inputs end with the equilibria at `shift`, past and future."""
    periods, outlook, points, later_points = inputs

    def states(points: Array, periods: YearInputs) -> State:
        return jax.vmap(state_at)(implicit(gaps, points, periods), periods)

    now = states(points, path.by_year(_shifted(periods, shift)))
    ever = joined(now, states(later_points, _rows(_future(periods, now, outlook), slice(1, None))))
    log_rate = log_interest_rate(ever, periods.params.beta, jnp.diff(outlook.years))
    weights = present_weights(log_rate, outlook.years, len(points), outlook.compounds > 0)
    prices = lax.map(lambda at: farmland_price(at[0], at[1], ever.city), (now.city.fringe, weights))
    shift = shift.reshape(prices.shape)
    excess = jnp.log(prices) - jnp.asarray(periods.targets)[:, 1]
    # Only ratios matter, so the shifts are made to average zero.
    level = (excess - shift) @ outlook.is_priced / outlook.is_priced.sum()
    return jnp.where(outlook.is_priced > 0, excess - level[:, None], shift).ravel()


def _search(periods: YearInputs, outlook: Outlook, tolerance: Array, max_steps: Array) -> Search:
    @jax.jit  # traced once, for its shapes and its use
    def equilibria(shift: Vector) -> tuple[path.Path, path.Path]:
        # These are solved more finely, or their errors would hide the last gaps in prices.
        limits = jnp.maximum(tolerance / 100, jnp.minimum(tolerance, 1e-13)), max_steps
        past = path.find_path(path.by_year(_shifted(periods, shift)), *limits)
        future = _future(periods, past.states, outlook)
        known = past.solved.point[-1, : -2 * len(outlook.is_priced)], _rows(future, 0)
        return past, path.find_path(_rows(future, slice(1, None)), *limits, known)

    def step(last: Search) -> Search:
        shift = last.shift + last.length * last.move / jnp.maximum(max_norm(last.move), 1)
        paths = equilibria(shift)
        inputs = (periods, outlook, paths[0].solved.point, paths[1].solved.point)
        exists = paths[0].solved.converged.all() & paths[1].solved.converged.all()
        value = jnp.where(exists, _price_gaps(shift, inputs), jnp.nan)
        better = (value @ value < last.gaps @ last.gaps) | (last.rounds == 0)
        move = lax.cond(
            better & (max_norm(value) > tolerance),
            lambda: -jnp.linalg.solve(jax.jacfwd(_price_gaps)(shift, inputs), value),
            lambda: last.move,
        )
        new = Search(shift, value, move, paths, jnp.ones(()), last.rounds + 1)
        again = last._replace(length=last.length / 2, rounds=new.rounds)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, again)

    def unfinished(last: Search) -> Array:
        hopeful = (last.length >= _SHORTEST_STEP) & (last.shift.min() > _VANISHING)
        return (last.residual > tolerance) & hopeful & (last.rounds < _MAX_ROUNDS)

    zeros = jnp.zeros(len(periods.population) * len(outlook.is_priced))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(equilibria, zeros))
    first = Search(zeros, zeros + jnp.inf, zeros, blank, jnp.ones(()), jnp.zeros((), int))
    return lax.while_loop(unfinished, step, first)


@program(quick=0)
def fit_rents(
    periods: YearInputs, outlook: Outlook, tolerance: Array, max_steps: Array
) -> tuple[YearInputs, Search]:
    """The same periods with rents in place of prices, which are NaN if none were found."""
    search = _search(*lax.stop_gradient((periods, outlook, tolerance)), max_steps)
    inputs = (periods, outlook, *(each.solved.point for each in search.paths))
    shift = implicit(_price_gaps, search.shift, inputs)
    found = search.residual <= tolerance
    return _shifted(periods, checked(shift, found, (periods, outlook))), search


def failure(search: Search, economy: Economy) -> ConvergenceError:
    """Name the year without an equilibrium, or the cities that would need a negative rent."""
    fit = economy.price_fit or PriceFit()
    past, future = search.paths
    if not np.all(past.solved.converged):
        return path.failure(past, economy)
    if not np.all(future.solved.converged):
        years, people = later_years(economy, fit.population)
        cause = path.failure(future, Economy(years, people, people, people, names=economy.regions))
        return ConvergenceError(f"A fit to prices needs the future too. {cause}")
    gaps = np.reshape(search.gaps, (len(economy.years), economy.size))
    year, region = divmod(int(np.argmax(np.abs(gaps))), economy.size)
    name, residual = economy.regions[region], np.abs(gaps).max()
    start = f"The fit to prices did not converge in {search.rounds} rounds: "
    if not residual > 1e-6:
        return ConvergenceError(f"{start}the residual is {residual:.1e}. Loosen the tolerance.")
    return ConvergenceError(
        f"{start}the farmland of {name} in {economy.years[year]} is still priced at "
        f"{np.exp(gaps[year, region]):.3g} times its target. Land that a city will cover can be "
        f"too dear at any rent. Fit to rents, or {_by_rent(_cheapened(search, economy) or [name])}"
    )


def note_low_rents(search: Search, economy: Economy) -> None:
    names = [] if is_traced(search.shift) else _cheapened(search, economy)
    if names:
        notice(
            f"To match prices, farmland around {first_few(names)} has, in some years, under a "
            "tenth of the rent that its price suggests, so the city sprawls then. Later urban "
            f"rents make up nearly all of that price. To avoid this, {_by_rent(names)}"
        )


def _cheapened(search: Search, economy: Economy) -> list[str]:
    """The regions whose rents fell far, the farthest first."""
    lowest = np.reshape(search.shift, (-1, economy.size)).min(axis=0)
    return [economy.regions[at] for at in np.argsort(lowest) if lowest[at] < _LOW]


def _by_rent(names: list[str]) -> str:
    return f"match {first_few(names)} by rent, with {option('by_rent')}."
