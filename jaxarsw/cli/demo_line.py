"""The computation of `jaxarsw demo`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city.data import Shock
from ..city.equilibrium import counterfactual
from ..city.results import Counterfactual, Inversion
from ..city.synthetic import RAIL_KM_PER_HOUR, with_rail_line


@jax.jit
def open_line(base: Inversion) -> tuple[Array, Counterfactual]:
    """d log utility / d log speed through the whole equilibrium, and the city with the line."""

    def log_utility(log_speed: Array) -> tuple[Array, Counterfactual]:
        minutes = with_rail_line(base.city, jnp.exp(log_speed))
        new = counterfactual(base, Shock(travel_time=minutes))
        return jnp.log(new.utility), new

    return jax.grad(log_utility, has_aux=True)(jnp.log(RAIL_KM_PER_HOUR))
