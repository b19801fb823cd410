"""Simulate a city's division and reunification, to try the estimator where the truth is known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...city import equations
from ...city.data import City
from ...city.equilibrium import counterfactual
from ...city.inversion import invert
from ...city.params import Params
from ...city.results import Equilibrium
from ...city.shock import Shock
from ...numerics.arrays import Matrix, masked_mean, safe_divide, safe_log, scaled_exp
from ...numerics.compiling.programs import program
from ...numerics.kernels.exponential import Form
from ...numerics.kernels.multipliers import Kernel
from ..gmm.episodes import Episode
from ..gmm.targets import Targets


class History(NamedTuple):
    """A whole city, its western part when divided, and the whole city again."""

    division: Episode
    reunification: Episode
    targets: Targets


def simulate_history(
    city: City,
    west: ArrayLike,
    distance: ArrayLike,
    params: Params,
    noise: float = 0.0,
    cells: int = 50,
    threshold: float = 30.0,
    seed: int = 0,
) -> History:
    """`west` marks the blocks that remain, and `distance` has a number for each block.

    At each event, log a and log b leave their first values by normal draws of spread `noise`.
    """
    west, random = np.asarray(west, dtype=bool), np.random.default_rng(seed)
    draws = np.exp(noise * random.standard_normal((2, 2, city.size)))
    base = invert(city, params)
    stayers = base.residents[west].sum()
    divided = counterfactual(base, Shock(*(draws[0] * west)), population=stayers)
    during = observed(divided, city.travel_time, west)
    after = observed(counterfactual(base, Shock(*draws[1])), city.travel_time)
    distance = pd.Series(np.asarray(distance), city.index)[west]
    share, variance = commuting_facts(divided, city.travel_time, threshold=threshold)
    return History(
        Episode(city, during, distance, cells, "division"),
        Episode(during, after, distance, cells, "reunification"),
        Targets(during, float(share), float(variance), threshold),
    )


def observed(result: Equilibrium, travel_time: Matrix, kept: np.ndarray | None = None) -> City:
    """What an economist would see of an equilibrium, or of the `kept` blocks of it."""
    frame = result.to_frame()
    if kept is not None:
        frame, travel_time = frame[kept], np.asarray(travel_time)[np.ix_(kept, kept)]
    names = frame.columns.intersection(["floor_price", "workers", "residents", "area", "x", "y"])
    return City(**frame[names], travel_time=travel_time, ids=frame.index, check_times=False)


@program(static_argnames="threshold")
def commuting_facts(
    result: Equilibrium, travel_time: Matrix, threshold: float
) -> tuple[Array, Array]:
    """The share of commutes under `threshold` minutes, and the variance of log wages."""
    has_jobs, log_wage = result.workers > 0, safe_log(result.wage)
    nu = jnp.asarray(result.params.nu)
    omega, _ = scaled_exp(equations.wage_elasticity(result.params) * log_wage, has_jobs)
    appeal = safe_divide(result.residents, Kernel(travel_time, nu).dot(omega))
    short = equations.labour_supply(Kernel(travel_time, nu, Form(cutoff=threshold)), omega, appeal)
    spread = log_wage - masked_mean(log_wage, has_jobs)
    return short.sum() / result.population, masked_mean(spread**2, has_jobs)
