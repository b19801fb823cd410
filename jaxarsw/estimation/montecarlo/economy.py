"""One replication's data: draw fundamentals, solve, divide, draw again and solve (steps 1 to 3)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.assumed import usable_area
from ...city.data import Fundamentals, location_of
from ...city.equations import city_kernels
from ...city.equilibrium import even_start
from ...city.markets import Markets, Unknowns
from ...city.params import Params
from ...city.results import Equilibrium, commuting_of
from ...errors import InputError
from ...numerics.anderson import Anderson
from ...numerics.arrays import Vector, as_float64
from ...numerics.limits import TOLERANCE
from .design import Design
from .shared import solve_stored


class Economy(eqx.Module):
    """The part of a design that makes the data, as a pytree."""

    fundamentals: Fundamentals
    present: Array  # 1 for the blocks in the city, before and after
    params: Params
    noise: Vector
    population: Array
    key: Array  # its raw words

    @classmethod
    def of(cls, design: Design, seed: int) -> "Economy":
        if any(part is not None for part in commuting_of(design.fundamentals).values()):
            raise InputError(
                "A Monte Carlo simulates the model that the estimator assumes, which has no "
                "observed wages or flows. Take its fundamentals from invert(city, params) alone."
            )
        usable_area(design.fundamentals, design.params)
        present = np.stack([np.ones_like(design.west), design.west])
        noise = np.broadcast_to(design.noise, design.west.shape)
        arrays = as_float64((design.fundamentals, present, design.params, noise, design.population))
        words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
        return cls(*arrays, words)  # type: ignore[call-arg]

    def draw(self, number: Any) -> Array:
        """a, b and L in each period. They depend on the seed and this number alone."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        given = self.fundamentals
        means = jnp.stack(
            [given.production_fundamentals, given.residential_fundamentals, given.floor_space]
        )
        draws = jax.random.uniform(key, (2, *means.shape), float, -1.0, 1.0)
        return means * (1 + self.noise * draws) * self.present[:, None]

    def simulate(self, number: Array) -> Equilibrium:
        """Both periods, along the first axis. The east stays on, empty, so one solver does both."""
        drawn, minutes = self.draw(number), self.fundamentals.travel_time
        first, west = self._markets(drawn[0], self.population), self.present[1]
        kernels = city_kernels(minutes, self.params)
        solver = Anderson(damping=first.stable_damping())
        # Unknowns of empty blocks rest at zero, and would hold back every step until there.
        kept = Unknowns(west, west, west, jnp.ones(())).pack()

        def period(carry: tuple[Vector, Array], own: Array) -> tuple[Any, Equilibrium]:
            start, population = carry
            root = solve_stored(self._markets(own, population), kernels, start, solver, TOLERANCE)
            result = Equilibrium(
                **root.outputs,
                **location_of(self.fundamentals),
                production_fundamentals=own[0],
                residential_fundamentals=own[1],
                params=self.params,
                converged=root.converged,
                residual=root.residual,
                steps=root.steps,
            )
            return (root.point * kept, result.workers @ west), result

        return jax.lax.scan(period, (even_start(first, minutes), self.population), drawn)[1]

    def _markets(self, drawn: Array, population: Array) -> Markets:
        return Markets(
            production_fundamentals=drawn[0],
            residential_fundamentals=drawn[1],
            floor_space=drawn[2],
            reference_price=jnp.zeros_like(self.noise),
            floor_supply_elasticity=jnp.zeros_like(self.noise),
            area=self.fundamentals.area,
            params=self.params,
            target=population,
            is_open=jnp.asarray(False),
        )
