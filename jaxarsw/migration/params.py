"""The parameters of the migration model that are set beforehand."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import Scalar
from ..numerics.parameters import POSITIVE, Parameters, Range, parameter

SKILLS = ("low", "high")
SECTORS = ("agriculture", "manufacturing", "capital", "services")
TRADED = SECTORS[:3]
CAPITAL, SERVICES = 2, 3

_SHAPE = Range(1, math.inf, "greater than 1")
_CORRELATION = Range(0, 1, "zero or more, and less than 1", includes_low=True)


class Params(Parameters):
    """The parameters of the migration model. The defaults are those of Fan (2019).

    Attributes:
        theta: The trade elasticity.
        rho: How alike a worker's productivity draws are between regions, from 0 to below 1.
        shape_low: The Fréchet shape of a low-skill worker's draws, above 1. It is epsilon (1 -
            rho).
        shape_high: The same for a high-skill worker.
        rho_kh: The elasticity of substitution between capital and high-skill labour.
        rho_lkh: The elasticity of substitution between those two together and low-skill labour.

    Raises:
        InputError: If a parameter is out of its range.
    """

    theta: Scalar = parameter(4.0, POSITIVE)
    rho: Scalar = parameter(0.36, _CORRELATION)
    shape_low: Scalar = parameter(2.5, _SHAPE)
    shape_high: Scalar = parameter(2.73, _SHAPE)
    rho_kh: Scalar = parameter(0.67, POSITIVE)
    rho_lkh: Scalar = parameter(1.67, POSITIVE)

    @property
    def shape(self) -> Array:
        """The Fréchet shapes, for low and for high skill."""
        return jnp.stack([self.shape_low, self.shape_high])

    @property
    def epsilon(self) -> Array:
        """The elasticity of migration, for low and for high skill."""
        return self.shape / (1 - self.rho)


def one_params(params: Params | None) -> Params:
    return Params.require_one(Params() if params is None else params, "migration.Params")
