"""A counterfactual with all that it was solved from, and the two programs that differentiate it.

One program runs forward and one in reverse. Both stop at the fields of the result, so a new outcome
compiles neither again. Neither solves for the equilibrium, which is known.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..city.data import FACTORS, Shock, additions_of, altered, without_ids
from ..city.economy import Economy
from ..city.equilibrium import Limits, counterfactual
from ..city.inversion import invert
from ..city.padding import Padding
from ..city.params import RANGES, Params
from ..city.parts.core import Columns
from ..city.parts.variant import Fields, data_of_variants, with_data
from ..city.results import Counterfactual, Equilibrium, Inversion, fields_of, with_sums
from ..errors import InputError
from ..inputs.limits import solver_limits
from ..numerics.arrays import Vector, as_float64, in_numpy, is_traced, library_for
from ..numerics.compiling.programs import program
from ..numerics.roots import outputs_at_root
from .time_slopes import Products, Tapped, zero_offsets

SUPPLY = "floor_supply_elasticity"
PARAMETERS = (*RANGES, SUPPLY)
_DATA = ("floor_price", "workers", "residents", "area")


class Inputs(NamedTuple):
    """The parameters, changes in the logs of data and of the shock, and offsets to products."""

    parameters: Vector
    data: Columns
    shock: Columns
    offsets: Products


class SolvedShock(eqx.Module):
    base: Equilibrium
    shock: Shock
    supply_elasticity: Vector
    new: Counterfactual
    tolerance: Array
    max_steps: Array
    mean_elasticity: Array  # kept apart, since empty blocks may be added

    @classmethod
    def of(
        cls, base: Equilibrium, shock: Shock | None, closure: str, supply: ArrayLike, limits: Limits
    ) -> "SolvedShock":
        if is_traced((base, shock, supply)):
            raise InputError(
                "Tables cannot be made under jit, vmap or grad. Differentiate `counterfactual`."
            )
        base = with_sums(base) if isinstance(base, Inversion) else base
        how: Fields = {SUPPLY: supply, "tolerance": limits[0], "max_steps": limits[1]}
        new = counterfactual(base, shock, closure, **how)

        # With one shape and type for each, all shocks to a city share their compilations.
        def by_block(value: ArrayLike) -> Vector:
            return as_float64(np.asarray(value, float) * np.ones(base.size))

        shock = shock or Shock()
        factors = {name: by_block(getattr(shock, name)) for name in FACTORS}
        minutes = base.minutes() if shock.travel_time is None else shock.travel_time
        shock = altered(shock, **factors, travel_time=minutes, _labels={}, _absent=None)
        base, new = jax.tree.map(
            lambda leaf: as_float64(leaf) if isinstance(leaf, float) else leaf, (base, new)
        )
        supply = by_block(supply)
        mean = as_float64(np.asarray(supply).mean())
        return cls(base, shock, supply, new, *solver_limits(*limits), mean)

    def economy(self) -> Economy:
        return Economy.after(self.base, self.shock, self.new.closure, self.supply_elasticity)

    def parameters(self) -> Columns:
        """The model's, the mean elasticity of floor supply, and the shock's variants' numbers."""
        own = {name: getattr(self.base.params, name) for name in RANGES}
        data = data_of_variants(self.shock.variants or ())
        numbers = {name: value for name, value in data.items() if not np.ndim(value)}
        return own | {SUPPLY: self.mean_elasticity} | numbers

    def point(self) -> Vector:
        """The parameters as a vector."""
        values = self.parameters().values()
        return in_numpy(lambda *each: library_for(*each).array(each, float), *values)

    def unpack(self, point: Vector) -> tuple[Params, Vector, Shock]:
        """The parameters, elasticities of floor supply that keep their proportions, the shock."""
        values = dict(zip(self.parameters(), point, strict=True))
        params = dataclasses.replace(self.base.params, **{name: values[name] for name in RANGES})
        mean = self.mean_elasticity
        shape = jnp.where(mean > 0, self.supply_elasticity / jnp.where(mean > 0, mean, 1), 1)
        return params, values[SUPPLY] * shape, _with_values(self.shock, values)

    def observed_columns(self) -> tuple[str, ...]:
        """The data by block that the baseline rests on."""
        observed = _DATA if self.base.workplace_amenity is None else (*_DATA, "wage")
        return tuple(name for name in observed if name not in self.base.assumed)

    def shock_columns(self) -> tuple[str, ...]:
        return tuple(_by_block(self.shock))

    def inverted_again(self, params: Params, **log_factors: Vector) -> Inversion:
        """The baseline at other parameters, with some of its data multiplied by factors.

        With observed commuters, a factor on a block's workers or residents acts on its flows.
        """
        base = self.base
        assert isinstance(base, Inversion)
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
        steps = jnp.maximum(5_000, 10 * base.steps)
        limits: Fields = {"tolerance": self.tolerance, "max_steps": steps}
        return invert(city, params, wages, flows, weight, variants=base.variants or (), **limits)

    def forward(self, parameter: str, reinvert: bool) -> Counterfactual:
        """How the result moves with a parameter."""
        direction = np.array([name == parameter for name in self.parameters()], float)
        padding = self._padding()
        change = _forward(padding.blocks(self._shared()), direction, reinvert=reinvert)
        leaves = jax.tree.leaves(padding.trimmed(change))
        return jax.tree.unflatten(jax.tree.structure(floats(self.new)), leaves)

    def reverse(self, weights: Counterfactual, reinvert: bool) -> tuple[Inputs, Products]:
        """The gradient of a weighted sum of the result's fields, and its products' vectors."""
        padding = self._padding()
        given = padding.blocks((self._shared(), without_ids(weights)))
        return padding.trimmed(_reverse(*given, reinvert=reinvert))

    def _shared(self) -> "SolvedShock":
        return altered(self, base=without_ids(self.base), new=without_ids(self.new))

    def _padding(self) -> Padding:
        """Weights lack the ends of observed commuters, so a city with those gets none."""
        if self.base.pair_factors is not None:
            return Padding(self.base.size, self.base.size)
        return Padding.of(self.base.minutes(), self)


def floats(result: Counterfactual) -> Counterfactual:
    """The fields that have derivatives."""
    return eqx.filter(result, eqx.is_inexact_array)


@program(static_argnames="reinvert")
def _forward(solved: SolvedShock, direction: Vector, reinvert: bool) -> Counterfactual:
    def result(parameters: Vector) -> Counterfactual:
        return _result(solved, Inputs(parameters, {}, {}, {}), reinvert)[0]

    return jax.jvp(result, (solved.point(),), (direction,))[1]


@program(static_argnames="reinvert")
def _reverse(
    solved: SolvedShock, weights: Counterfactual, reinvert: bool
) -> tuple[Inputs, Products]:
    economy, zeros = solved.economy(), jnp.zeros(solved.base.size)
    inputs = Inputs(
        solved.point(),
        dict.fromkeys(solved.observed_columns() if reinvert else (), zeros),
        dict.fromkeys(solved.shock_columns(), zeros),
        zero_offsets(economy, economy.unknowns_at(solved.new)),
    )
    _, pull_back, vectors = jax.vjp(lambda at: _result(solved, at, reinvert), inputs, has_aux=True)
    return pull_back(weights)[0], vectors


def _result(solved: SolvedShock, inputs: Inputs, reinvert: bool) -> tuple[Counterfactual, Products]:
    params, supply, shock = solved.unpack(inputs.parameters)
    base: Equilibrium = solved.base
    if reinvert:
        base = solved.inverted_again(params, **inputs.data)
    else:
        economy = Economy.after(base, None, "closed", params=params)
        base = dataclasses.replace(base, **_fields(base, economy, {})[0])
    scaled = {name: _by_block(shock)[name] * jnp.exp(log) for name, log in inputs.shock.items()}
    economy = Economy.after(base, _with_values(shock, scaled), solved.new.closure, supply)
    fields, vectors = _fields(solved.new, economy, inputs.offsets)
    fields["pair_factors"] = additions_of(base).pair_factors
    new = dataclasses.replace(solved.new, **fields, baseline=Equilibrium(**fields_of(base)))
    return floats(new), vectors


def _fields(known: Equilibrium, economy: Economy, offsets: Products) -> tuple[Fields, Products]:
    conditions, kernels = economy.system()
    root = economy.unknowns_at(known)
    outputs, vectors = outputs_at_root(Tapped(conditions, offsets), kernels, root)
    given = {"area": economy.area, "params": economy.params, "variants": economy.added or None}
    return outputs | economy.fundamentals() | given, vectors


def _by_block(shock: Shock) -> Columns:
    data = data_of_variants(shock.variants or ())
    factors = {name: getattr(shock, name) for name in FACTORS}
    return factors | {name: value for name, value in data.items() if np.ndim(value)}


def _with_values(shock: Shock, values: Columns) -> Shock:
    factors = {name: values[name] for name in FACTORS if name in values}
    return altered(shock, **factors, variants=shock.variants and with_data(shock.variants, values))
