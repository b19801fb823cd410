"""What `jaxarsw demo` computes: a rail line, and what its speed is worth."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..analysis.scenario import root_of
from ..city.data import City, Shock
from ..city.equilibrium import counterfactual, shocked_markets
from ..city.markets import Markets
from ..city.results import Counterfactual, Inversion
from ..city.synthetic import RAIL_KM_PER_HOUR, with_rail_line
from ..numerics.arrays import as_float64
from ..numerics.compiling.programs import program
from ..numerics.roots import outputs_at_root
from ..numerics.unknowns import Unknowns


def open_line(base: Inversion) -> tuple[Array, Counterfactual]:
    """d log utility / d log speed through the whole equilibrium, and the city with the line."""
    shock = Shock(travel_time=with_rail_line(base.city), check_times=False)
    new = counterfactual(base, shock)
    markets, _ = shocked_markets(base, shock, "closed")
    return _elasticity(as_float64(markets), base.city, root_of(new, markets)), new


@program
def _elasticity(markets: Markets, city: City, root: Unknowns) -> Array:
    def log_utility(log_speed: Array) -> Array:
        kernels = markets.kernels(with_rail_line(city, jnp.exp(log_speed)))
        return jnp.log(outputs_at_root(markets, kernels, root)["utility"])

    return jax.jvp(log_utility, (jnp.log(RAIL_KM_PER_HOUR),), (1.0,))[1]
