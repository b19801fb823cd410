"""The model's equations, each written once. Numbers refer to the Berlin paper's supplement.

Prices and fundamentals come in logs, where they cannot overflow; counts come in levels, where
they may be zero.
"""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from ..numerics.arrays import (
    Matrix,
    Scalar,
    Vector,
    as_float64,
    library_for,
    masked_exp,
    safe_divide,
    safe_log,
)
from ..numerics.kernels.exponential import Form
from ..numerics.kernels.multipliers import Kernel, Multiplier
from .params import Params


def city_kernels(travel_time: Matrix, params: Params) -> tuple[Kernel, Kernel, Kernel]:
    """How commuting, production spillovers and residential spillovers fade with travel time."""
    spillover = Form(diagonal=params.own_block)
    return (
        Kernel(travel_time, as_float64(params.nu)),
        Kernel(travel_time, as_float64(params.delta), spillover),
        Kernel(travel_time, as_float64(params.rho), spillover),
    )


def log_unit_cost(log_wage: Vector | float, log_price: Vector, alpha: Scalar) -> Vector:
    """The cost of a unit of inputs. Firms break even where it equals productivity (24)."""
    log = library_for(log_wage, log_price, alpha).log
    return alpha * (log_wage - log(alpha)) + (1 - alpha) * (log_price - log(1 - alpha))


def log_zero_profit_wage(log_productivity: Vector, log_price: Vector, alpha: Scalar) -> Vector:
    """The wage at which firms break even."""
    return (log_productivity - log_unit_cost(0.0, log_price, alpha)) / alpha


def log_cost_of_living(log_price: Vector, beta: Scalar) -> Vector:
    """Floor space's part in the price index of a resident (5)."""
    return (1 - beta) * log_price


def share_taken_home(params: Params) -> Scalar:
    """The share of a wage that is not spent on goods made at the workplace (99)."""
    return 1.0 if params.nontraded_work is None else 1 - params.nontraded_work


def wage_elasticity(params: Params) -> Scalar:
    """Of omega, a workplace's pull, to its wage. A high wage also makes goods dear there (96)."""
    return params.epsilon * share_taken_home(params)


def log_home_appeal(log_amenity: Vector | float, log_prices: Vector, epsilon: Scalar) -> Vector:
    """s: a block's pull on residents, before its access to jobs is counted (14)."""
    return epsilon * (log_amenity - log_prices)


def log_revealed_amenity(log_appeal: Vector, log_prices: Vector, epsilon: Scalar) -> Vector:
    """The amenity that gives a block this appeal at these prices (47)."""
    return (log_appeal - log_home_appeal(0.0, log_prices, epsilon)) / epsilon


def nearby_density(kernel: Multiplier, people: Vector, area: Vector) -> Vector:
    """The sum behind a spillover (40, 41)."""
    return kernel.dot(people / area)


def log_nearby_density(kernel: Multiplier, people: Vector, area: Vector) -> Vector:
    """Its log. With nobody in reach the spillover is a factor 1."""
    return safe_log(nearby_density(kernel, people, area))


def market_access(log_access: Vector, reaches_jobs: Array) -> Vector:
    """W (46), from its log. If it is too large for a float, it spoils no other derivative."""
    too_large = reaches_jobs & (log_access > 700)
    return jnp.where(too_large, jnp.inf, masked_exp(log_access, reaches_jobs & ~too_large))


def access_and_income(
    commuting: Multiplier, omega: Vector, wage: Vector, kept_pay: Multiplier | None = None
) -> tuple[Vector, Vector]:
    """W, a home's access to jobs (46), and the expected wage of those who live there (20)."""
    if kept_pay is None:
        access, earnings = commuting.dot(jnp.stack([omega, omega * wage]))
    else:
        access, earnings = commuting.dot(omega), kept_pay.dot(omega * wage)
    return access, safe_divide(earnings, access)


def labour_supply(commuting: Multiplier, omega: Vector, appeal: Vector) -> Vector:
    """Workers at each workplace, when `appeal` is scaled to residents over access (19)."""
    return omega * commuting.tdot(appeal)


def wage_bills(
    wage: Vector, workers: Vector, income: Vector, residents: Vector, params: Params
) -> tuple[Vector, Vector]:
    """Pay left once workers have served each other (99), and what residents spend on them (103).

    The traded sector's wage bill is the first less the second.
    """
    home = 0.0 if params.nontraded_home is None else params.nontraded_home
    return share_taken_home(params) * wage * workers, home * income * residents


def commercial_spending(wage_bill: Vector, alpha: Scalar) -> Vector:
    """What firms spend on floor space (30)."""
    return (1 - alpha) / alpha * wage_bill


def residential_spending(income: Vector, beta: Scalar) -> Vector:
    """What residents with this income in all spend on floor space (29)."""
    return (1 - beta) * income


def output(wage: Vector, workers: Vector, traded_workers: Vector, alpha: Scalar) -> Vector:
    """The value of all that a block makes: its wage bill, and what its firms pay for floors."""
    return wage * (workers + (1 / alpha - 1) * traded_workers)


def log_expected_utility(log_total_appeal: Array, epsilon: Scalar) -> Array:
    """Expected utility, from the log of the sum Phi over all pairs of home and workplace (54)."""
    return gammaln(1 - 1 / epsilon) + log_total_appeal / epsilon


def density_of_development(floor_space: Vector, area: Vector, mu: Scalar) -> Vector:
    """phi in L = phi K^(1 - mu) (27)."""
    return floor_space / area ** (1 - mu)


def land_price(floor_price: Vector, mu: Scalar) -> Vector:
    """The price of land at which builders break even, when capital costs 1 (28)."""
    return (1 - mu) * (floor_price * mu**mu) ** (1 / (1 - mu))


def returns_to_population(params: Params, floor_supply_elasticity: Scalar = 0.0) -> Scalar:
    """The elasticity of utility to population."""
    price = (params.alpha + params.lambda_) / (1 + params.alpha * floor_supply_elasticity)
    wage = (params.lambda_ - (1 - params.alpha) * price) / params.alpha
    return params.eta + (1 - params.nontraded_share) * wage - (1 - params.beta) * price
