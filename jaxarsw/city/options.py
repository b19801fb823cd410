"""The limits that every solver of the city takes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError
from ..numerics.arrays import is_traced
from .params import NAMES, Params

TOLERANCE = 1e-10


def check_params(params: Params) -> None:
    """A batch of parameters is a valid pytree, but a solver takes one member at a time."""
    if not isinstance(params, Params):
        raise InputError(f"params must be a Params, not a {type(params).__name__}.")
    params.check()
    if batched := [name for name in NAMES if np.ndim(getattr(params, name))]:
        raise InputError(f"The parameter {batched[0]} must be one number. Batch with jax.vmap.")


def solver_limits(tolerance: float, max_steps: int) -> tuple[Array, Array]:
    """Checked limits, as arrays so that changing them compiles nothing."""
    if not is_traced(tolerance) and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}, but must lie between 0 and 1.")
    if not is_traced(max_steps) and max_steps < 0:
        raise InputError(f"max_steps is {max_steps}, but cannot be negative.")
    return jnp.asarray(tolerance, dtype=float), jnp.asarray(max_steps, dtype=int)
