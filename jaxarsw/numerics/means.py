"""The weighted power mean behind every CES aggregate."""

import jax.numpy as jnp
from jaxtyping import Array

from .arrays import Scalar


def log_power_mean(log_values: Array, weights: Array, power: Scalar) -> Array:
    """Along the last axis, with weights that add up to 1. Smooth through the geometric mean."""
    centre = jnp.sum(weights * log_values, axis=-1)
    gaps = jnp.where(weights > 0, log_values - centre[..., None], 0.0)
    is_near = jnp.abs(power) < 1e-5
    far_power = jnp.where(is_near, 1.0, power)
    far = jnp.log1p(jnp.sum(weights * jnp.expm1(far_power * gaps), axis=-1)) / far_power
    second, third = (jnp.sum(weights * gaps**order, axis=-1) for order in (2, 3))
    return centre + jnp.where(is_near, power * second / 2 + power**2 * third / 6, far)


def power_mean_shares(log_values: Array, weights: Array, power: Scalar, log_mean: Array) -> Array:
    """Each value's part in the mean: for a price index, the shares of spending."""
    return weights * jnp.exp(power * (log_values - log_mean[..., None]))
