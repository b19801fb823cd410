"""One replication's data: draw fundamentals, solve, divide, draw again and solve (steps 1 to 3)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.assumed import usable_area
from ...city.data import Fundamentals, has_additions
from ...city.economy import Economy
from ...city.params import Params
from ...city.parts.built_in import Wedge
from ...city.parts.core import Closure, Firms, FloorSupply, Households
from ...city.results import Equilibrium
from ...city.travel import Travel
from ...errors import InputError
from ...inputs.limits import TOLERANCE
from ...numerics.arrays import Vector, as_float64, nan_unless
from ...numerics.roots import constant
from ...numerics.unknowns import Unknowns
from .design import Design, target_errors

# A batch waits for its slowest member, which is better redone alone.
MAX_STEPS = 1_000


class DividedCity(eqx.Module):
    """The part of a design that makes the data, as a pytree."""

    fundamentals: Fundamentals
    present: Array  # 1 for the blocks in the city, before and after
    params: Params
    noise: Vector
    population: Array
    target_errors: Array  # as shares: the true one, and the estimator's
    key: Array  # its raw words

    @classmethod
    def of(cls, design: Design, seed: int) -> "DividedCity":
        if has_additions(design.fundamentals):
            raise InputError(
                "A Monte Carlo simulates the model that the estimator assumes, which has no "
                "observed wages or flows. Take its fundamentals from invert(city, params) alone."
            )
        usable_area(design.fundamentals, design.params)
        present = np.stack([np.ones_like(design.west), design.west])
        noise = np.broadcast_to(design.noise, design.west.shape)
        given = (design.fundamentals, present, design.params, noise, design.population)
        arrays = as_float64((*given, np.array(target_errors(design))))
        words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
        return cls(*arrays, words)  # type: ignore[call-arg]

    def draw(self, number: Array | int) -> Array:
        """a, b and L in each period. They depend on the seed and this number alone."""
        given = self.fundamentals
        means = jnp.stack(
            [given.production_fundamentals, given.residential_fundamentals, given.floor_space]
        )
        draws = jax.random.uniform(self._key(number), (2, *means.shape), float, -1.0, 1.0)
        return means * (1 + self.noise * draws) * self.present[:, None]

    def measured(self, number: Array | int, facts: Sequence[Array]) -> tuple[Array, Array]:
        """The targets as a survey would find them, and the standard errors that it would report."""
        draws = jax.random.normal(
            jax.random.fold_in(self._key(number), 2**31), (len(facts),), float
        )
        values = jnp.stack(facts) * (1 + self.target_errors[0] * draws)
        return values, self.target_errors[1] * values

    def simulate(self, number: Array, west: Array) -> tuple[Equilibrium, Equilibrium]:
        """The whole city, and then the blocks at the positions `west` on their own."""
        drawn = self.draw(number)

        # One loop over the whole city in both periods, since compiling takes longer than solving.
        def period(known: tuple[Array, Unknowns], own: Array) -> tuple[Any, Any]:
            root = self._economy(own, known[0]).root(known[1], TOLERANCE, MAX_STEPS)
            point, outputs = nan_unless(root.converged, (root.point, root.outputs))
            status = {name: getattr(root, name) for name in ("converged", "residual", "steps")}
            # The unknowns of empty blocks rest at zero, and their way there would cost steps.
            start = point.each_by_block(lambda each: each * self.present[1])
            return (outputs["workers"][west].sum(), start), outputs | status

        start = constant(self._economy(drawn[0], self.population)).even_start()
        both = jax.lax.scan(period, (self.population, start), drawn)[1]

        def result(index: int, kept: Array | slice) -> Equilibrium:
            own = {name: each[index] for name, each in both.items()}
            own["production_fundamentals"], own["residential_fundamentals"], _ = drawn[index]
            own["area"] = self.fundamentals.area
            own = {name: each[kept] if each.ndim else each for name, each in own.items()}
            return Equilibrium(**own, ids=None, x=None, y=None, params=self.params)

        return result(0, slice(None)), result(1, west)

    def _key(self, number: Array | int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)

    def _economy(self, drawn: Array, population: Array) -> Economy:
        given, zeros = self.fundamentals, jnp.zeros_like(drawn[0])
        parts = Firms(drawn[0]), Households(drawn[1]), FloorSupply(drawn[2], zeros, zeros)
        closed, travel = Closure(population, jnp.asarray(False)), Travel(given.travel_time)
        return Economy(self.params, given.area, travel, *parts, closed, (Wedge(),), ())
