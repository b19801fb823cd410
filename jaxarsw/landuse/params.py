"""The parameters of the land-use model."""

from collections.abc import Mapping

from ..numerics.arrays import Scalar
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
    "omega": POSITIVE,
    "sigma": POSITIVE,
    "nu": SHARE,
    "gamma": SHARE,
    "c": NOT_NEGATIVE,
    "s": NOT_NEGATIVE,
    "a": POSITIVE,
    "xi_w": NOT_NEGATIVE,
    "xi_l": POSITIVE,
    "eps_0": NOT_NEGATIVE,
    "eps_r": NOT_NEGATIVE,
    "lambda_": FINITE,
    "mu": FINITE,
    "d_0": NOT_NEGATIVE,
    "d_1": NOT_NEGATIVE,
    "beta": SHARE,
}


class Params(Parameters):
    """The defaults are the baseline estimates of Coeurdacier, Oswald and Teignier."""

    alpha: Scalar = parameter(0.75)  # labour's weight in farming
    omega: Scalar = parameter(1.0)  # substitution between labour and farmland
    sigma: Scalar = parameter(1.00866780)  # substitution between rural and urban goods
    nu: Scalar = parameter(0.02200701)  # the rural good's weight among goods
    gamma: Scalar = parameter(0.30122142)  # housing's weight in utility
    c: Scalar = parameter(0.67772590)  # subsistence need for the rural good
    s: Scalar = parameter(0.17081743)  # endowment of the urban good
    a: Scalar = parameter(1.68834225)  # level of commuting costs
    xi_w: Scalar = parameter(0.75)  # their elasticity to the wage
    xi_l: Scalar = parameter(0.55)  # their elasticity to distance
    eps_0: Scalar = parameter(2.0)  # elasticity of housing supply at a city's centre
    eps_r: Scalar = parameter(5.0)  # the same at its fringe and beyond
    lambda_: Scalar = parameter(0.0)  # elasticity of the urban wage to a city's size
    mu: Scalar = parameter(0.0)  # elasticity of commuting costs to a city's size
    d_0: Scalar = parameter(0.0)  # the commute from the centre, over the city's radius
    d_1: Scalar = parameter(0.0)  # how far jobs spread out in large cities
    beta: Scalar = parameter(0.96)  # discount factor for a year

    def _ranges(self) -> Mapping[str, Range]:
        return RANGES


def one_params(params: Params | None) -> Params:
    return Params.require_one(Params() if params is None else params, "landuse.Params")
