"""A counterfactual with all that it was solved from."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city.data import FACTORS, Shock
from ..city.equilibrium import counterfactual, shocked_markets, start_at
from ..city.inversion import invert
from ..city.markets import Markets
from ..city.params import RANGES, Params
from ..city.results import Counterfactual, Equilibrium, Inversion, with_sums
from ..errors import InputError
from ..inputs.limits import solver_limits
from ..numerics.arrays import Matrix, Vector, as_float64, in_numpy, is_traced, library_for
from ..numerics.unknowns import Unknowns

PARAMETERS = (*RANGES, "floor_supply_elasticity")


class Scenario(eqx.Module):
    base: Equilibrium
    shock: Shock
    supply_elasticity: Vector
    new: Counterfactual
    tolerance: Array
    max_steps: Array
    mean_elasticity: Array  # kept apart, since empty blocks may be added

    @classmethod
    def solved(
        cls,
        base: Equilibrium,
        shock: Shock | None,
        closure: str,
        floor_supply_elasticity: Any,
        tolerance: float,
        max_steps: int,
    ) -> "Scenario":
        if is_traced((base, shock, floor_supply_elasticity)):
            raise InputError(
                "Tables cannot be made under jit, vmap or grad. Differentiate `counterfactual`."
            )
        base = with_sums(base) if isinstance(base, Inversion) else base
        new = counterfactual(
            base,
            shock,
            closure,
            floor_supply_elasticity=floor_supply_elasticity,
            tolerance=tolerance,
            max_steps=max_steps,
        )
        shock = Shock() if shock is None else shock

        # With one shape and type for each, all scenarios of a city share their compilations.
        def by_block(value: Any) -> Vector:
            return as_float64(np.asarray(value, float) * np.ones(base.size))

        factors = tuple(by_block(getattr(shock, name)) for name in FACTORS)
        shock = eqx.tree_at(lambda s: [getattr(s, name) for name in FACTORS], shock, factors)
        shock = with_travel_time(shock, base)
        base, new = jax.tree.map(
            lambda leaf: as_float64(leaf) if isinstance(leaf, float) else leaf, (base, new)
        )
        limits = solver_limits(tolerance, max_steps)
        supply = by_block(floor_supply_elasticity)
        return cls(base, shock, supply, new, *limits, as_float64(np.asarray(supply).mean()))

    def markets(self) -> tuple[Markets, Matrix]:
        return shocked_markets(self.base, self.shock, self.new.closure, self.supply_elasticity)

    def parameters(self) -> Vector:
        """In the order of `PARAMETERS`. Floor supply counts with its mean over blocks."""
        values = [getattr(self.base.params, name) for name in RANGES]
        return in_numpy(
            lambda *each: library_for(*each).array(each, float), *values, self.mean_elasticity
        )

    def unpack(self, parameters: Vector) -> tuple[Params, Vector]:
        """The parameters, and elasticities of floor supply that keep their proportions."""
        params = dataclasses.replace(
            self.base.params, **dict(zip(RANGES, parameters[:-1], strict=True))
        )
        mean = self.mean_elasticity
        shape = jnp.where(mean > 0, self.supply_elasticity / jnp.where(mean > 0, mean, 1), 1)
        return params, parameters[-1] * shape

    def inverted_again(self, params: Params, **log_factors: Vector) -> Inversion:
        """The baseline at other parameters, with some of its data multiplied by factors.

        With observed commuters, a factor on a block's workers or residents acts on its flows.
        """
        base = self.base
        assert isinstance(base, Inversion)
        max_steps: Any = jnp.maximum(5_000, 10 * self.base.steps)
        tolerance: Any = self.tolerance
        factors = {name: jnp.exp(log) for name, log in log_factors.items()}
        wages, flows = base.observed_wages, base.observed_flows
        if wages is not None and "wage" in factors:
            wages = wages * factors.pop("wage")
        if flows is not None and factors:
            by_pair = flows.at_homes(factors["residents"]) * flows.at_workplaces(factors["workers"])
            flows = flows.with_values(flows.values * by_pair)
        data = {name: getattr(base.city, name) * factor for name, factor in factors.items()}
        city = base.city.replace(**data, assumed=base.assumed)
        weight = 1.0 if base.pair_factors is None else base.pair_factors.weight
        return invert(city, params, wages, flows, weight, tolerance=tolerance, max_steps=max_steps)


def with_travel_time(shock: Shock, base: Equilibrium) -> Shock:
    if shock.travel_time is not None:
        return shock
    minutes = base.minutes()
    return eqx.tree_at(lambda s: s.travel_time, shock, minutes, is_leaf=lambda x: x is None)


def root_of(result: Equilibrium, markets: Markets) -> Unknowns:
    """The solver's unknowns at a result. It holds an idle block's price at the old one."""
    price = in_numpy(_held_price, result.floor_price, markets.reference_price)
    return start_at(dataclasses.replace(result, floor_price=price))


def _held_price(price: Vector, reference: Vector) -> Vector:
    return library_for(price, reference).where(price > 0, price, reference)
