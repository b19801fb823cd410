"""Workers' choices and equipped labour, for the estimators, the inversion and the equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from ..numerics.arrays import Scalar, Vector
from ..numerics.means import log_power_mean, power_mean_shares
from ..trade.markets import openness
from .params import Params


class Choices(NamedTuple):
    """By skill and region."""

    workers: Array
    efficiency: Array  # the sum of the draws of those who work there
    utility: Array  # expected, for someone who starts there


def choose(log_value: Array, kernels: Array, origin: Array, params: Params) -> Choices:
    """`log_value` is that of B W / P. `kernels` are costs to the -epsilon and to 1 - epsilon.

    Those who go from o to d have a mean draw of Gamma(1 - 1 / shape) times their share of o's
    workers to the -1 / epsilon: the fewer go, the better suited they are.
    """
    epsilon, top = params.epsilon[:, None], log_value.mean(axis=1, keepdims=True)
    mean_draw, relative = jnp.exp(gammaln(1 - 1 / params.shape))[:, None], log_value - top
    pull = jnp.exp(epsilon * relative)
    access = jnp.einsum("eod,ed->eo", kernels[0], pull)
    utility = mean_draw * access ** (1 / epsilon)
    arrivals = jnp.einsum(
        "keo,keod->ked", origin / access * jnp.stack([utility**0, utility]), kernels
    )
    return Choices(
        pull * arrivals[0], pull * arrivals[1] / jnp.exp(relative), utility * jnp.exp(top)
    )


def migration_kernels(log_cost: Array, params: Params) -> Array:
    epsilon = params.epsilon[:, None, None]
    return openness(log_cost, jnp.stack([epsilon, epsilon - 1]))


def _two_inputs(
    first: Vector, second: Vector, weight: Vector, elasticity: Scalar
) -> tuple[Vector, Vector]:
    """The log CES price, and both shares of costs: one less the other would lose a small one."""
    logs, weights = jnp.stack([first, second], axis=-1), jnp.stack([1 - weight, weight], axis=-1)
    log_price = log_power_mean(logs, weights, 1 - elasticity)
    return log_price, power_mean_shares(logs, weights, 1 - elasticity, log_price).T


def equipped_labour(
    log_wage: Array, log_capital_price: Vector, weights: Array, params: Params
) -> tuple[Vector, Array]:
    """Its log price, and the shares of low skill, high skill and capital, at given etas."""
    log_skilled, within = _two_inputs(log_capital_price, log_wage[1], weights[1], params.rho_kh)
    log_price, (low, skilled) = _two_inputs(log_wage[0], log_skilled, weights[0], params.rho_lkh)
    return log_price, jnp.stack([low, skilled * within[1], skilled * within[0]])


def weights_for(log_wage: Array, log_capital_price: Vector, shares: Array, params: Params) -> Array:
    """The etas at which `equipped_labour` has these shares."""

    def weight(first: Vector, second: Vector, odds: Vector, elasticity: Scalar) -> Vector:
        return 1 / (1 + jnp.exp((1 - elasticity) * (second - first)) / odds)

    high = weight(log_capital_price, log_wage[1], shares[1] / shares[2], params.rho_kh)
    log_skilled, _ = _two_inputs(log_capital_price, log_wage[1], high, params.rho_kh)
    return jnp.stack([weight(log_wage[0], log_skilled, 1 / shares[0] - 1, params.rho_lkh), high])


def with_world(domestic: Array, to_port: Vector) -> tuple[Array, Array]:
    """Kernels among regions and across the border, with the rest of the world as the last place."""
    inside = jnp.pad(domestic, (0, 1)).at[-1, -1].set(1.0)
    return inside, jnp.zeros_like(inside).at[:-1, -1].set(to_port).at[-1, :-1].set(to_port)
