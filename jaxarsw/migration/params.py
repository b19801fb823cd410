"""The parameters of the migration model that are set beforehand."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import Scalar
from ..numerics.parameters import POSITIVE, Parameters, Range, parameter

SKILLS = ("low", "high")
SECTORS = ("agriculture", "manufacturing", "capital", "services")
TRADED = SECTORS[:3]
CAPITAL, SERVICES = 2, 3

_SHAPE = Range(1, math.inf, "greater than 1")
_RANGES = {
    "theta": POSITIVE,
    "rho": Range(0, 1, "zero or more, and less than 1", includes_low=True),
    "shape_low": _SHAPE,
    "shape_high": _SHAPE,
    "rho_kh": POSITIVE,
    "rho_lkh": POSITIVE,
}


class Params(Parameters):
    """The defaults are those of Fan (2019)."""

    theta: Scalar = parameter(4.0)  # the trade elasticity
    rho: Scalar = parameter(0.36)  # how alike a worker's draws are between regions
    shape_low: Scalar = parameter(2.5)  # of each draw's Fréchet distribution: epsilon (1 - rho)
    shape_high: Scalar = parameter(2.73)
    rho_kh: Scalar = parameter(0.67)  # substitution between capital and high skill
    rho_lkh: Scalar = parameter(1.67)  # between those two together and low skill

    @property
    def shape(self) -> Array:
        return jnp.stack([self.shape_low, self.shape_high])

    @property
    def epsilon(self) -> Array:
        """The elasticity of migration, for low and for high skill."""
        return self.shape / (1 - self.rho)

    def _ranges(self) -> Mapping[str, Range]:
        return _RANGES


def one_params(params: Params | None) -> Params:
    return Params.require_one(Params() if params is None else params, "migration.Params")
