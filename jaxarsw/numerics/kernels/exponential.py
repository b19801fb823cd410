"""The entries of a kernel, exp(-rate * costs), in JAX. They are most of the work of a sweep."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

# A rate of exactly zero would turn an unreachable pair into 0 * inf.
_LEAST_RATE = 1e-30
_DEGREES = {32: 5, 64: 11}  # enough for all but the last two bits, between -1/2 and 1/2


@dataclass(frozen=True)
class Form:
    """Which matrix is meant: entries are cost**power * exp(-rate * cost)."""

    power: int = 0
    diagonal: bool = True
    cutoff: float | None = None  # pairs at this cost or more count for nothing
    transposed: bool = False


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
    value = _polynomial(_coefficients(kind.bits), power - whole)
    return value * lax.bitcast_convert_type(bits << kind.nmant, costs.dtype)


def entries(
    costs: Array,
    rate: Array,
    form: Form,
    on_diagonal: Array,
    exponential: Callable[[Array, Array], Array] = decay,
) -> Array:
    values = exponential(costs, rate)
    for _ in range(form.power):
        values = values * jnp.minimum(costs, 1e30)
    if form.cutoff is not None:
        values = jnp.where(costs >= form.cutoff, 0, values)
    return values if form.diagonal else jnp.where(on_diagonal, 0, values)


quick_entries = functools.partial(entries, exponential=quick_decay)


def differentiable_entries(costs: Array, rate: Array, form: Form, on_diagonal: Array) -> Array:
    """The same, with zero derivatives at unreachable pairs."""
    reachable = costs != jnp.inf
    return jnp.where(reachable, entries(jnp.where(reachable, costs, 0), rate, form, on_diagonal), 0)


def diagonal_of(part: Array, rows: Array | None = None) -> Array:
    """Where the diagonal crosses these rows of the matrix, by default the first."""
    return (jnp.arange(len(part)) if rows is None else rows)[:, None] == jnp.arange(part.shape[1])


def _polynomial(terms: Sequence[Any], x: Array) -> Array:
    """By Estrin's scheme, whose short chains keep a core busier than Horner's one long chain."""
    while len(terms) > 1:
        terms = [
            terms[at] + terms[at + 1] * x if at + 1 < len(terms) else terms[at]
            for at in range(0, len(terms), 2)
        ]
        x = x * x
    return terms[0]


@functools.cache
def _coefficients(bits: int) -> tuple[float, ...]:
    """Of 2**x, the lowest power first: Taylor's series, economised, and exact at zero."""
    slope = Polynomial([math.log(2) ** n / math.factorial(n) for n in range(1, 20)])
    shorter = slope.convert(domain=[-0.5, 0.5], kind=Chebyshev).truncate(_DEGREES[bits])
    return (1.0, *map(float, shorter.convert(kind=Polynomial).coef))
