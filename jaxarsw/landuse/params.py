"""The parameters of the land-use model."""

from ..numerics.arrays import Scalar
from ..numerics.parameters import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Parameters,
    parameter,
    ranges_of,
)


class Params(Parameters):
    """The parameters of the land-use model.

    The defaults are the baseline estimates of Coeurdacier, Oswald and Teignier.

    Attributes:
        alpha: Labour's weight in farming, between 0 and 1.
        omega: The elasticity of substitution between labour and farmland.
        sigma: The elasticity of substitution between the rural and the urban good.
        nu: The rural good's weight among goods, between 0 and 1.
        gamma: Housing's weight in utility, between 0 and 1.
        c: Each person's subsistence need for the rural good.
        s: Each person's endowment of the urban good.
        a: The level of commuting costs.
        xi_w: The elasticity of commuting costs to the wage.
        xi_l: The elasticity of commuting costs to distance.
        eps_0: The elasticity of housing supply at a city's centre.
        eps_r: The elasticity of housing supply at a city's fringe and beyond.
        lambda_: The elasticity of the urban wage to a city's size (agglomeration).
        mu: The elasticity of commuting costs to a city's size (congestion).
        d_0: The length of a commute from the centre, as a share of the city's radius.
        d_1: How far jobs spread out in large cities. At 0 they are all at the centre.
        beta: The discount factor for a year, between 0 and 1.

    Raises:
        InputError: If a parameter is out of its range.
    """

    alpha: Scalar = parameter(0.75, SHARE)
    omega: Scalar = parameter(1.0, POSITIVE)
    sigma: Scalar = parameter(1.00866780, POSITIVE)
    nu: Scalar = parameter(0.02200701, SHARE)
    gamma: Scalar = parameter(0.30122142, SHARE)
    c: Scalar = parameter(0.67772590, NOT_NEGATIVE)
    s: Scalar = parameter(0.17081743, NOT_NEGATIVE)
    a: Scalar = parameter(1.68834225, POSITIVE)
    xi_w: Scalar = parameter(0.75, NOT_NEGATIVE)
    xi_l: Scalar = parameter(0.55, POSITIVE)
    eps_0: Scalar = parameter(2.0, NOT_NEGATIVE)
    eps_r: Scalar = parameter(5.0, NOT_NEGATIVE)
    lambda_: Scalar = parameter(0.0, FINITE)
    mu: Scalar = parameter(0.0, FINITE)
    d_0: Scalar = parameter(0.0, NOT_NEGATIVE)
    d_1: Scalar = parameter(0.0, NOT_NEGATIVE)
    beta: Scalar = parameter(0.96, SHARE)


RANGES = ranges_of(Params)


def one_params(params: Params | None) -> Params:
    return Params.require_one(Params() if params is None else params, "landuse.Params")
