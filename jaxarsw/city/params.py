"""The parameters of the city model."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..numerics.arrays import Scalar, is_traced


class _Range(NamedTuple):
    low: float
    high: float
    words: str
    includes_low: bool = False

    def holds(self, value: Any) -> Any:
        return (value >= self.low if self.includes_low else value > self.low) & (value < self.high)


_SHARE = _Range(0, 1, "strictly between 0 and 1")
_ELASTICITY = _Range(-math.inf, math.inf, "a finite number")
_DECAY = _Range(0, math.inf, "zero or positive", includes_low=True)
RANGES = {
    "alpha": _SHARE,
    "beta": _SHARE,
    "mu": _SHARE,
    "epsilon": _Range(1, math.inf, "greater than 1"),
    "nu": _Range(0, math.inf, "positive"),
    "lambda_": _ELASTICITY,
    "delta": _DECAY,
    "eta": _ELASTICITY,
    "rho": _DECAY,
}

_PART = _Range(0, 1, "zero or more, and less than beta", includes_low=True)
# None leaves a variant out of the compiled program altogether.
OPTIONAL = {"nontraded_work": _PART, "nontraded_home": _PART}
NAMES = (*RANGES, "own_block", *OPTIONAL)


def _parameter(default: float | None) -> Any:
    # JAX cannot differentiate with respect to an integer, and users write `eta=0`.
    return eqx.field(default=default, converter=lambda x: float(x) if type(x) is int else x)


class Params(eqx.Module):
    """Model parameters. The defaults are the Berlin paper's pooled estimates."""

    alpha: Scalar = _parameter(0.8)  # labour's share of firms' costs
    beta: Scalar = _parameter(0.75)  # all goods' share of spending: the rest is floor space
    mu: Scalar = _parameter(0.75)  # capital's share of building costs
    epsilon: Scalar = _parameter(6.6941)  # how alike commuters' tastes are
    nu: Scalar = _parameter(0.0987)  # decay of commuting, per minute
    lambda_: Scalar = _parameter(0.0710)  # elasticity of productivity to nearby jobs
    delta: Scalar = _parameter(0.3617)  # decay of production spillovers, per minute
    eta: Scalar = _parameter(0.1553)  # elasticity of amenities to nearby residents
    rho: Scalar = _parameter(0.7595)  # decay of residential spillovers, per minute
    own_block: bool = eqx.field(static=True, default=True)  # counted in its own spillovers?
    # Shares of spending, within beta, on goods made and bought at the workplace and at home.
    nontraded_work: Scalar | None = _parameter(None)
    nontraded_home: Scalar | None = _parameter(None)

    def __check_init__(self) -> None:
        self.check()

    @property
    def kappa(self) -> Scalar:
        """The cost of a minute of commuting, as a share of utility."""
        return self.nu / self.epsilon

    def replace(self, **changes: Any) -> "Params":
        """A copy with some parameters changed."""
        if unknown := [name for name in changes if name not in NAMES]:
            raise InputError(f"There is no parameter {unknown[0]!r}. Use {', '.join(NAMES)}.")
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, float | bool]:
        numbers = {name: float(getattr(self, name)) for name in self._ranges()}
        return numbers | {"own_block": self.own_block}

    def check(self) -> None:
        """Refuse known values that are out of range. Traced ones are left to `in_range`."""
        if not isinstance(self.own_block, bool):
            raise InputError(f"own_block is {self.own_block!r}, but must be true or false.")
        for name, allowed in self._ranges().items():
            value = getattr(self, name)
            if is_traced(value):
                continue
            number = np.asarray(value)
            if number.dtype.kind not in "fiu" or not np.all(allowed.holds(number)):
                raise InputError(f"The parameter {name} is {value}, but must be {allowed.words}.")
        if not is_traced(shares := (self._nontraded(), self.beta)) and np.any(
            shares[0] >= shares[1]
        ):
            raise InputError(
                f"The non-traded shares add up to {shares[0]}, but are part of beta, which is "
                f"{shares[1]}. Leave some spending for the traded good."
            )

    def in_range(self) -> Array:
        holds = [allowed.holds(getattr(self, name)) for name, allowed in self._ranges().items()]
        return jnp.all(jnp.stack([*holds, self._nontraded() < self.beta]))

    def _ranges(self) -> dict[str, _Range]:
        return RANGES | {n: part for n, part in OPTIONAL.items() if getattr(self, n) is not None}

    def _nontraded(self) -> Scalar:
        return sum(getattr(self, name) for name in self._ranges() if name in OPTIONAL)
