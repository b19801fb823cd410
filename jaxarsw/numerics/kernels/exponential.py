"""exp(-rate * costs), which is most of the work of a sweep."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# A rate of exactly zero would turn an unreachable pair into 0 * inf.
_LEAST_RATE = 1e-30
_DEGREES = {32: 6, 64: 12}  # enough for all but the last bit, between -1/2 and 1/2


def decay(costs: Array, rate: Array) -> Array:
    return jnp.exp(-jnp.maximum(rate, _LEAST_RATE).astype(costs.dtype) * costs)


def quick_decay(costs: Array, rate: Array) -> Array:
    """The same, as a whole power of two times a polynomial. It has no derivative.

    XLA's own exponential divides in 64 bits, and takes twice as long on a CPU.
    """
    kind = np.finfo(costs.dtype)
    power = costs * (-jnp.maximum(rate, _LEAST_RATE) / math.log(2)).astype(costs.dtype)
    # Comparisons keep NaN, which a maximum may drop. The lowest power has the bits of zero.
    lowest = kind.minexp - 1
    power = jnp.where(power < lowest, lowest, jnp.where(power > kind.maxexp, kind.maxexp, power))
    whole = lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2**nmant leaves the biased exponent in the lowest bits, from where it is shifted up.
    bits = lax.bitcast_convert_type(whole + (2.0**kind.nmant - lowest), f"int{kind.bits}")
    fraction, (highest, *lower) = power - whole, _coefficients(kind.bits)
    value = jnp.full_like(fraction, highest)
    for coefficient in lower:
        value = value * fraction + coefficient
    return value * lax.bitcast_convert_type(bits << kind.nmant, costs.dtype)


def _coefficients(bits: int) -> list[float]:
    """Of the Taylor series of 2**x, the highest power first."""
    return [math.log(2) ** n / math.factorial(n) for n in range(_DEGREES[bits], -1, -1)]
