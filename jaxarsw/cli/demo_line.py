"""What `jaxarsw demo` computes: a rail line, and what its speed is worth."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city.data import City
from ..city.economy import Economy
from ..city.equilibrium import counterfactual
from ..city.results import Counterfactual, Inversion
from ..city.shock import Shock
from ..city.synthetic import RAIL_KM_PER_HOUR, with_rail_line
from ..numerics.arrays import as_float64
from ..numerics.compiling.programs import program
from ..numerics.roots import outputs_at_root
from ..numerics.unknowns import Unknowns


def open_line(base: Inversion) -> tuple[Array, Counterfactual]:
    """d log utility / d log speed through the whole equilibrium, and the city with the line."""
    shock = Shock(travel_time=with_rail_line(base.city), check_times=False)
    new = counterfactual(base, shock)
    economy = Economy.after(base, shock, "closed").with_minutes(None)
    return _elasticity(as_float64(economy), base.city, economy.unknowns_at(new)), new


@program
def _elasticity(economy: Economy, city: City, root: Unknowns) -> Array:
    def log_utility(log_speed: Array) -> Array:
        kernels = economy.with_minutes(with_rail_line(city, jnp.exp(log_speed))).kernels()
        return jnp.log(outputs_at_root(economy, kernels, root)["utility"])

    return jax.jvp(log_utility, (jnp.log(RAIL_KM_PER_HOUR),), (1.0,))[1]
