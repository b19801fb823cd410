"""The equations in which the 2010 model differs from the main one, and its parameters."""

import jax.numpy as jnp

from ..city.equations import log_cost_of_living, log_expected_utility
from ..city.params import OPTIONAL, Params
from ..errors import InputError, notice
from ..numerics.arrays import Scalar, Vector, is_traced


def params_2010(params: Params | None) -> Params:
    """Checked parameters, without what this model lacks."""
    params = Params.borrowed() if params is None else params
    Params.require_one(params)
    for name in OPTIONAL:
        share = getattr(params, name)
        if share is not None and (is_traced(share) or float(share) != 0):
            raise InputError(f"The 2010 model has no non-traded good. Leave {name} out.")
    if not is_traced(params.eta) and float(params.eta) not in (0.0, Params().eta):
        notice(f"The 2010 model has no residential spillovers: eta is 0, not {params.eta:g}.")
    return params.replace(eta=0.0, **dict.fromkeys(OPTIONAL))


def log_expected_income(log_access: Vector, epsilon: Scalar) -> Vector:
    """Income net of commuting (11): the mean of the best Fréchet draw, as utility is in 2015."""
    return log_expected_utility(log_access, epsilon)


def log_real_income(log_income: Vector, log_rent: Vector, beta: Scalar) -> Vector:
    """Utility over the amenity (7)."""
    log_shares = beta * jnp.log(beta) + (1 - beta) * jnp.log(1 - beta)
    return log_shares + log_income - log_cost_of_living(log_rent, beta)


def log_bid_rent(
    log_income: Vector, log_amenity: Vector, log_utility: Scalar, beta: Scalar
) -> Vector:
    """The most that residents can pay and still reach this utility (7)."""
    at_unit_rent = log_real_income(log_income, jnp.zeros(()), beta)
    return (at_unit_rent + log_amenity - log_utility) / (1 - beta)
