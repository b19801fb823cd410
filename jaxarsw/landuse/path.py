"""A sequence of equilibria, each reached by continuation from the one before (B.2.4.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..errors import ConvergenceError
from ..numerics.arrays import Vector, as_float64, is_traced, on_host
from ..numerics.derivatives.implicit import implicit
from ..numerics.newton import Solved, between, follow, newton
from .economy import CITIES, Economy
from .equations import State, YearInputs, gaps, state_at
from .params import Params

MAX_STEPS = 5_000
# Newton's method converges from here if all regions are alike, with baseline parameters and
# inputs of 1. The order is r, p, Sr, Lr, Lu, phi and the two productivities.
_GUESS = np.log([0.25, 1.0, 0.8, 0.65, 0.35, 0.05, 1.0, 1.0])
_Carry = tuple[Vector, YearInputs, Array]  # last year's solution and inputs, and if it was found


class Path(NamedTuple):
    """By year. In a year that failed, `states` has the nearest equilibrium that was found."""

    states: State
    solved: Solved
    has_stalled: Array  # the path ended, though steps were left
    agglomerates: Array


def periods_of(economy: Economy, params: Params) -> YearInputs:
    """The inputs of all years. Parameters have no axis of years."""
    economy = on_host(economy)
    shape, xp = (len(economy.years), economy.size), jnp if is_traced(economy) else np
    thetas, targets = [economy.theta_rural, economy.theta_urban], None
    if economy.is_fitted:
        cities = [xp.broadcast_to(getattr(economy, name), shape) for name in CITIES]
        targets = xp.stack([xp.log(x / x[:, :1]) for x in cities], axis=1)
    else:
        thetas = [xp.broadcast_to(x.reshape(shape[0], -1), shape) for x in thetas]
    rural, urban, population = map(xp.log, (*thetas, economy.population))
    flag = xp.full(shape[0], float(economy.net_of_agglomeration))
    return as_float64(YearInputs(params, rural, urban, population, targets, flag))


def by_year(periods: YearInputs) -> YearInputs:
    """With the parameters repeated, so that every field has an axis of years."""
    count = len(periods.population)
    return periods._replace(params=jax.tree.map(lambda x: jnp.full(count, x), periods.params))


def _alike(periods: YearInputs) -> tuple[Vector, YearInputs]:
    """The economy at which `_GUESS` works, with that guess."""
    size = (periods.theta_rural if periods.targets is None else periods.targets).shape[-1]
    guess = np.append(_GUESS[:2], np.repeat(_GUESS[2 : 6 if periods.targets is None else 8], size))
    alike = jax.tree.map(lambda x: jnp.zeros_like(x[0]), periods)
    return jnp.asarray(guess), alike._replace(params=as_float64(Params()))


def find_path(
    periods: YearInputs,
    tolerance: Array,
    max_steps: Array,
    known: tuple[Vector, YearInputs] | None = None,
) -> Path:
    """Differentiable in `periods`. Each year is static, so only starting values link the years.

    The first year is reached from a `known` equilibrium.
    """
    guess, first = lax.stop_gradient(known or _alike(periods))

    def next_year(carry: _Carry, stage: tuple[YearInputs, Array]) -> tuple[_Carry, Solved]:
        (start, before, alive), (period, allowed) = carry, stage

        def attempt(point: Vector, fraction: Array, steps: Array) -> Solved:
            inputs = between(before, period, fraction)
            return newton(lambda at: gaps(at, inputs), point, tolerance, steps)

        solved = follow(attempt, start, jnp.where(alive, allowed, 0))
        solved = solved._replace(converged=solved.converged & alive)
        return (solved.point, period, solved.converged), solved

    stages = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, periods)
    allowed = jnp.append(MAX_STEPS, jnp.full(len(periods.population), max_steps))
    valid = periods.params.in_range()
    _, solved = lax.scan(next_year, (guess, first, valid), lax.stop_gradient((stages, allowed)))
    solved = jax.tree.map(lambda x: x[1:], solved)

    points = implicit(gaps, solved.point, periods)
    states = jax.vmap(state_at)(points, periods)
    return Path(states, solved, solved.steps <= max_steps, jnp.greater(periods.params.lambda_, 0))


def failure(path: Path, economy: Economy) -> ConvergenceError:
    """Name the first year that failed, and the margin that had all but closed on the way to it."""
    at = int(np.argmin(path.solved.converged))
    s, solved, has_stalled, agglomerates = jax.tree.map(lambda x: np.asarray(x)[at], path)
    # These hold in the last equilibrium, whatever inputs the failed year has.
    room = 1 - np.pi * s.city.fringe**2
    urban_share = s.urban_workers / (s.urban_workers + s.rural_workers)
    year, names = economy.years[at], economy.regions
    start = f"There is no equilibrium in {year}:"
    if room.min() < 0.01:
        return ConvergenceError(
            f"{start} the city of {names[room.argmin()]} fills its region. Raise commuting costs "
            f"(a) or lower urban productivity{f', or end before {year}' if at else ''}."
        )
    if urban_share.max() < 0.01:
        others = ", like all others" if len(names) > 1 else ""
        return ConvergenceError(
            f"{start} income falls below subsistence in the region {names[urban_share.argmin()]}"
            f"{others}, even if everyone farms. Lower c or the population, or raise theta_rural."
        )
    if not economy.is_fitted and urban_share.min() < 1e-6:
        return ConvergenceError(
            f"{start} the city of {names[urban_share.argmin()]} vanishes, as it pays less than the "
            "farms around it. Raise its productivity, or leave the region out."
        )
    if has_stalled and s.farmland.min() < 0.02:
        advice = (
            "Check its city_population and farmland_rent"
            if economy.is_fitted
            else "Raise theta_rural"
        )
        return ConvergenceError(
            f"{start} homes take nearly all the farmland of {names[s.farmland.argmin()]}. "
            f"{advice}, lower housing's weight (gamma), or raise the rural good's (nu)."
        )
    if has_stalled and agglomerates and not economy.is_fitted and len(names) > 1:
        return ConvergenceError(
            f"The equilibrium tips on the way to {year}: with agglomeration, a city that shrinks "
            "pays less and so collapses. The smallest is that of "
            f"{names[s.urban_workers.argmin()]}. Lower lambda, raise that city's productivity, or "
            "fit productivities to city_population."
        )
    worst = int(np.argmax(np.nan_to_num(np.abs(solved.gaps[: 3 * len(names)]), nan=np.inf)))
    return ConvergenceError(
        f"The equilibrium of {year} did not converge: after {solved.steps:,} steps the residual is "
        f"{np.abs(solved.gaps).max():.1e}, and the worst region is {names[worst % len(names)]}. "
        + (
            "Check the units of the inputs, and the tolerance."
            if has_stalled
            else "Allow more steps."
        )
    )
