"""The two compiled programs behind every derivative: one forward, and one in reverse.

Both stop at the fields of the result, so a new outcome compiles neither again. Neither solves for
the equilibrium, which is known.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..city.data import FACTORS, Shock
from ..city.equations import city_kernels
from ..city.equilibrium import shocked_markets
from ..city.markets import Markets
from ..city.results import Counterfactual, Equilibrium, commuting_of, fields_of
from ..numerics.arrays import Matrix, Vector
from ..numerics.compiling.programs import program
from ..numerics.roots import outputs_at_root
from .nudges import Nudged, Products, zero_nudges
from .scenario import Scenario, root_of
from .shared_shapes import padded, padding_of

DATA = ("floor_price", "workers", "residents", "area")


def data_of(base: Equilibrium) -> tuple[str, ...]:
    """The observed values by block that a baseline rests on."""
    observed = DATA if base.workplace_amenity is None else (*DATA, "wage")
    return tuple(name for name in observed if name not in base.assumed)


class Inputs(NamedTuple):
    """The parameters, changes in the logs of data and of the shock's factors, and nudges."""

    parameters: Vector
    data: dict[str, Vector]
    shock: dict[str, Vector]
    nudges: Products


def floats(result: Counterfactual) -> Counterfactual:
    """The fields that have derivatives."""
    return eqx.filter(result, eqx.is_inexact_array)


def forward(scenario: Scenario, direction: Any, reinvert: bool) -> Counterfactual:
    """How the result moves along a direction in the parameters."""
    padding = padding_of(scenario)
    change = padding.trimmed(_forward(padded(scenario, padding), direction, reinvert=reinvert))
    return jax.tree.unflatten(jax.tree.structure(floats(scenario.new)), jax.tree.leaves(change))


def reverse(scenario: Scenario, weights: Counterfactual, reinvert: bool) -> tuple[Inputs, Products]:
    """The gradient of a weighted sum of the result's fields, and the vectors of its products."""
    padding = padding_of(scenario)
    given = padded(scenario, padding), padded(weights, padding, positive=())
    return padding.trimmed(_reverse(*given, reinvert=reinvert))


@program(static_argnames="reinvert")
def _forward(scenario: Scenario, direction: Vector, reinvert: bool) -> Counterfactual:
    def result(parameters: Vector) -> Counterfactual:
        return _result(scenario, Inputs(parameters, {}, {}, {}), reinvert)[0]

    return jax.jvp(result, (scenario.parameters(),), (direction,))[1]


@program(static_argnames="reinvert")
def _reverse(
    scenario: Scenario, weights: Counterfactual, reinvert: bool
) -> tuple[Inputs, Products]:
    markets, minutes = scenario.markets()
    zeros = jnp.zeros(scenario.base.size)
    inputs = Inputs(
        scenario.parameters(),
        dict.fromkeys(data_of(scenario.base) if reinvert else (), zeros),
        dict.fromkeys(FACTORS, zeros),
        zero_nudges(markets, root_of(scenario.new, markets), city_kernels(minutes, markets.params)),
    )
    _, pull_back, vectors = jax.vjp(
        lambda inputs: _result(scenario, inputs, reinvert), inputs, has_aux=True
    )
    return pull_back(weights)[0], vectors


def _result(scenario: Scenario, inputs: Inputs, reinvert: bool) -> tuple[Counterfactual, Products]:
    params, supply = scenario.unpack(inputs.parameters)
    base: Any = scenario.base
    if reinvert:
        base = scenario.inverted_again(params, **inputs.data)
    else:
        markets, minutes = shocked_markets(base, None, "closed", params=params)
        base = dataclasses.replace(base, **_fields(base, markets, minutes, {})[0])
    shock = scenario.shock
    if inputs.shock:
        shock = Shock(
            **_scaled(shock, inputs.shock), travel_time=shock.travel_time, check_times=False
        )
    markets, minutes = shocked_markets(base, shock, scenario.new.closure, supply)
    fields, vectors = _fields(scenario.new, markets, minutes, inputs.nudges)
    fields |= commuting_of(base)
    new = dataclasses.replace(scenario.new, **fields, baseline=Equilibrium(**fields_of(base)))
    return floats(new), vectors


def _scaled(source: Any, log_factors: dict[str, Vector]) -> dict[str, Vector]:
    return {name: getattr(source, name) * jnp.exp(log) for name, log in log_factors.items()}


def _fields(
    known: Equilibrium, markets: Markets, minutes: Matrix, nudges: Products
) -> tuple[dict[str, Any], Products]:
    kernels, root = city_kernels(minutes, markets.params), root_of(known, markets)
    outputs, vectors = outputs_at_root(Nudged(markets, nudges), kernels, root)
    given = ("production_fundamentals", "residential_fundamentals", "area", "params")
    return outputs | {name: getattr(markets, name) for name in given}, vectors
