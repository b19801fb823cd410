"""The parameters of the city model."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..numerics.arrays import Scalar, is_traced
from ..numerics.parameters import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Parameters,
    Range,
    parameter,
)

RANGES = {
    "alpha": SHARE,
    "beta": SHARE,
    "mu": SHARE,
    "epsilon": Range(1, math.inf, "greater than 1"),
    "nu": POSITIVE,
    "lambda_": FINITE,
    "delta": NOT_NEGATIVE,
    "eta": FINITE,
    "rho": NOT_NEGATIVE,
}

_PART = Range(0, 1, "zero or more, and less than beta", includes_low=True)
# None leaves a variant out of the compiled program altogether.
OPTIONAL = {"nontraded_work": _PART, "nontraded_home": _PART}


class Params(Parameters):
    """Model parameters. The defaults are the Berlin paper's pooled estimates."""

    alpha: Scalar = parameter(0.8)  # labour's share of firms' costs
    beta: Scalar = parameter(0.75)  # all goods' share of spending: the rest is floor space
    mu: Scalar = parameter(0.75)  # capital's share of building costs
    epsilon: Scalar = parameter(6.6941)  # how alike commuters' tastes are
    nu: Scalar = parameter(0.0987)  # decay of commuting, per minute
    lambda_: Scalar = parameter(0.0710)  # elasticity of productivity to nearby jobs
    delta: Scalar = parameter(0.3617)  # decay of production spillovers, per minute
    eta: Scalar = parameter(0.1553)  # elasticity of amenities to nearby residents
    rho: Scalar = parameter(0.7595)  # decay of residential spillovers, per minute
    own_block: bool = eqx.field(static=True, default=True)  # counted in its own spillovers?
    # Shares of spending, within beta, on goods made and bought at the workplace and at home.
    nontraded_work: Scalar | None = parameter(None)
    nontraded_home: Scalar | None = parameter(None)

    @property
    def kappa(self) -> Scalar:
        """The cost of a minute of commuting, as a share of utility."""
        return self.nu / self.epsilon

    def to_dict(self) -> dict[str, float | bool]:
        return super().to_dict() | {"own_block": self.own_block}

    def check(self) -> None:
        if not isinstance(self.own_block, bool):
            raise InputError(f"own_block is {self.own_block!r}, but must be true or false.")
        super().check()
        shares = [getattr(self, name) for name in self._ranges() if name in OPTIONAL]
        if is_traced((shares, self.beta)):
            return
        if np.any((total := sum(map(np.asarray, shares))) >= np.asarray(self.beta)):
            raise InputError(
                f"The non-traded shares add up to {total}, but are part of beta, which is "
                f"{self.beta}. Leave some spending for the traded good."
            )

    def in_range(self) -> Array:
        return super().in_range() & (self._nontraded() < self.beta)

    def _ranges(self) -> dict[str, Range]:
        return RANGES | {n: part for n, part in OPTIONAL.items() if getattr(self, n) is not None}

    def _nontraded(self) -> Scalar:
        return sum(getattr(self, name) for name in self._ranges() if name in OPTIONAL)
