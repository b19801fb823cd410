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
from jax.tree_util import keystr
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..city.congestion import as_settled, on_roads, routes_of
from ..city.data import additions_of, altered, without_ids
from ..city.economy import Economy
from ..city.equilibrium import Limits, counterfactual
from ..city.inversion import invert
from ..city.on_roads import OnRoads, at_root, economy_at
from ..city.padding import Padding
from ..city.pairs import Pairs
from ..city.params import RANGES, Params
from ..city.parts.core import Columns
from ..city.parts.types import Workers
from ..city.parts.variant import Fields
from ..city.results import CityResult, Counterfactual, Equilibrium, Inversion, fields_of, with_sums
from ..city.shock import FACTORS, Shock
from ..city.worker_type import WorkerType
from ..errors import InputError
from ..inputs.limits import solver_limits
from ..numerics.arrays import Scalar, Vector, as_float64, in_numpy, is_traced, library_for
from ..numerics.compiling.programs import program
from ..numerics.kernels.costs import Lazy
from ..numerics.roots import outputs_at_root
from ..transport.traffic.routes import Routes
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
    names: tuple[str, ...] = eqx.field(static=True, default=())  # of the parameters
    # `base`, `shock` and `new` are without any traffic or modes.
    roads: OnRoads | None = None
    routes: Routes | None = None

    @classmethod
    def of(
        cls, base: Equilibrium, shock: Shock | None, closure: str, supply: ArrayLike, limits: Limits
    ) -> tuple["SolvedShock", Counterfactual]:
        """With the counterfactual itself, which has any traffic and riders."""
        if is_traced((base, shock, supply)):
            raise InputError(
                "Tables cannot be made under jit, vmap or grad. Differentiate `counterfactual`."
            )
        base = with_sums(base) if isinstance(base, Inversion) else base
        how: Fields = {SUPPLY: supply, "tolerance": limits[0], "max_steps": limits[1]}
        new = result = counterfactual(base, shock, closure, **how)
        shock, roads, routes = shock or Shock(), None, None
        if new.traffic is not None:
            roads = on_roads(base, shock, closure, supply)[0].settled(new)
            base, shock, routes = roads.base, roads.shock, routes_of(roads, new.traffic)
            roads = altered(roads, base=None, shock=None)
        else:
            base, shock = as_settled(base, shock, new)
        new = altered(new, traffic=None, traffic_before=None, modes=None)

        # With one shape and type for each, all shocks to a city share their compilations.
        def by_block(value: ArrayLike) -> Vector:
            return as_float64(np.asarray(value, float) * np.ones(base.size))

        factors = {name: by_block(getattr(shock, name)) for name in FACTORS}
        minutes = base.minutes() if shock.travel_time is None else shock.travel_time
        shock = altered(shock, **factors, travel_time=minutes, _labels={}, _absent=None)
        base, new = jax.tree.map(
            lambda leaf: as_float64(leaf) if isinstance(leaf, float) else leaf, (base, new)
        )
        supply = by_block(supply)
        mean = as_float64(np.asarray(supply).mean())
        solved = cls(base, shock, supply, new, *solver_limits(*limits), mean, (), roads, routes)
        finite = (name for name, value in solved._numbers().items() if np.isfinite(value))
        return dataclasses.replace(solved, names=tuple(finite)), result

    def economy(self) -> Economy:
        """After the shock. Any traffic is held where it has settled."""
        if self.roads is not None and self.routes is not None:
            return economy_at(altered(self.roads, base=self.base, shock=self.shock), self.routes)
        return Economy.after(self.base, self.shock, self.new.closure, self.supply_elasticity)

    def parameters(self) -> Columns:
        known = self._numbers()
        return {name: known[name] for name in self.names}

    def _numbers(self) -> Columns:
        """The parameters of the city and of its types, floor supply, and the shock's numbers."""
        params, members = self.base.params, self.base.worker_types or ()
        used = [n for n in RANGES if not members or any(n not in each.own for each in members)]
        numbers = {name: getattr(params, name) for name in used} | {SUPPLY: self.mean_elasticity}
        if members and params.substitution is not None:
            numbers["substitution"] = params.substitution
        for each in members:
            numbers |= _named(_own_numbers(each), f"{each.name}.")
        return numbers | {name: x for name, x in _shock_data(self.shock).items() if not np.ndim(x)}

    def point(self) -> Vector:
        """The parameters as a vector."""
        values = self.parameters().values()
        return in_numpy(lambda *each: library_for(*each).array(each, float), *values)

    def at(self, point: Vector) -> tuple["SolvedShock", Params]:
        """The same inputs at other parameters. Elasticities of supply keep their proportions."""
        values, base = dict(zip(self.names, point, strict=True)), self.base
        own = {name: value for name, value in values.items() if name in Params.names()}
        mean = self.mean_elasticity
        shape = jnp.where(mean > 0, self.supply_elasticity / jnp.where(mean > 0, mean, 1), 1)
        if base.worker_types is not None:
            base = altered(base, worker_types=tuple(_moved(m, values) for m in base.worker_types))
        shock, supply = _with_values(self.shock, values), values[SUPPLY] * shape
        moved = altered(self, base=base, shock=shock, supply_elasticity=supply)
        return moved, dataclasses.replace(base.params, **own)

    def observed_columns(self) -> tuple[str, ...]:
        """The data by block that the baseline rests on."""
        observed = (*_DATA, "wage") if self.base.has_wages else _DATA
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
        wage = factors.pop("wage", 1.0)
        data = {name: getattr(base.city, name) * factor for name, factor in factors.items()}
        city = base.city.replace(**data, assumed=base.assumed)
        steps = jnp.maximum(5_000, 10 * base.steps)
        how: Fields = {"tolerance": self.tolerance, "max_steps": steps}
        if base.worker_types is None:
            wages = None if base.observed_wages is None else base.observed_wages * wage
            flows, weight = _scaled(base.observed_flows, factors), _flow_weight(base)
            return invert(city, params, wages, flows, weight, variants=base.variants or (), **how)
        types, weights = {}, {}
        for each, flows in zip(base.worker_types, base.flows_by_type or (), strict=True):
            own = base.types[each.name]
            totals = {n: getattr(own, n) * factors.get(n, 1.0) for n in ("workers", "residents")}
            people: Fields = totals if flows is None else {"flows": _scaled(flows, factors)}
            types[each.name] = WorkerType(
                **people, wages=own.wage * wage, **each.own, taste_for=each.taste_for
            )
            weights[each.name] = _flow_weight(own)
        return invert(city, params, types=types, flow_weight=weights, **how)

    def forward(self, parameter: str, reinvert: bool) -> Counterfactual:
        """How the result moves with a parameter."""
        direction = np.array([name == parameter for name in self.names], float)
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
        """Weights lack the ends of observed commuters, so those get none. Nor does traffic."""
        factors = (additions_of(each).pair_factors for each in self.base.groups())
        if self.roads is not None or any(each is not None for each in factors):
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
        zero_offsets(economy, economy.unknowns_at(solved.new)) if solved.roads is None else {},
    )
    _, pull_back, vectors = jax.vjp(lambda at: _result(solved, at, reinvert), inputs, has_aux=True)
    return pull_back(weights)[0], vectors


def _result(solved: SolvedShock, inputs: Inputs, reinvert: bool) -> tuple[Counterfactual, Products]:
    solved, params = solved.at(inputs.parameters)
    base, shock, supply = solved.base, solved.shock, solved.supply_elasticity
    if reinvert:
        base = solved.inverted_again(params, **inputs.data)
    else:
        economy = Economy.after(base, None, "closed", params=params)
        base = dataclasses.replace(base, **_fields(base, economy, {})[0])
    by_block = _by_block(shock)
    scaled = {name: by_block[name] * jnp.exp(log) for name, log in inputs.shock.items()}
    shock = _with_values(shock, scaled)
    if solved.roads is None or solved.routes is None:
        economy = Economy.after(base, shock, solved.new.closure, supply)
        fields, vectors = _fields(solved.new, economy, inputs.offsets)
    else:
        roads = altered(
            solved.roads, base=base, shock=shock, supply_elasticity=supply, params=params
        )
        fields, vectors = at_root(roads, solved.routes, solved.new).fields, {}
    fields |= {"pair_factors": base.pair_factors, "worker_types": base.worker_types}
    fields["floor_supply_elasticity"] = supply
    new = dataclasses.replace(solved.new, **fields, baseline=Equilibrium(**fields_of(base)))
    return floats(new), vectors


def _fields(known: Equilibrium, economy: Economy, offsets: Products) -> tuple[Fields, Products]:
    conditions, kernels = economy.system()
    root = economy.unknowns_at(known)
    outputs, vectors = outputs_at_root(Tapped(conditions, offsets), kernels, root)
    return outputs | economy.given_fields(), vectors


def _scaled(flows: Pairs | None, factors: Columns) -> Pairs | None:
    if flows is None or not factors:
        return flows
    by_pair = flows.at_homes(factors["residents"]) * flows.at_workplaces(factors["workers"])
    return flows.with_values(flows.values * by_pair)


def _flow_weight(result: CityResult) -> Scalar:
    factors = additions_of(result).pair_factors
    return 1.0 if factors is None else factors.weight


def _named(tree: PyTree, prefix: str = "") -> Columns:
    """The arrays of a tree under names such as budget.cost."""
    found = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Lazy))
    named = {prefix + keystr(path, simple=True, separator="."): leaf for path, leaf in found}
    return {
        name: leaf for name, leaf in named.items() if "._" not in name and len(np.shape(leaf)) < 2
    }


def _renamed(tree: PyTree, values: Columns, prefix: str = "") -> PyTree:
    """The same tree, with any arrays that `values` has under those names."""
    return jax.tree.map_with_path(
        lambda path, leaf: values.get(prefix + keystr(path, simple=True, separator="."), leaf), tree
    )


def _own_numbers(each: Workers) -> Fields:
    return {**each.own, "taste_for": each.taste_for}


def _moved(each: Workers, values: Columns) -> Workers:
    own = _renamed(_own_numbers(each), values, f"{each.name}.")
    return altered(each, taste_for=own.pop("taste_for"), own=own)


def _shock_parts(shock: Shock) -> Fields:
    """Its fields, with each variant under the name of its class, numbered if that comes twice."""
    classes = [type(variant).__name__ for variant in shock.variants or ()]
    labels = (
        f"{name}{at + 1}" if classes.count(name) > 1 else name for at, name in enumerate(classes)
    )
    fields = [
        name for name in Shock.__dataclass_fields__ if name not in ("variants", "travel_time")
    ]
    variants = dict(zip(labels, shock.variants or (), strict=True))
    return {name: getattr(shock, name) for name in fields} | variants


def _shock_data(shock: Shock) -> Columns:
    return {name: getattr(shock, name) for name in FACTORS} | _named(_shock_parts(shock))


def _by_block(shock: Shock) -> Columns:
    return {name: value for name, value in _shock_data(shock).items() if np.ndim(value)}


def _with_values(shock: Shock, values: Columns) -> Shock:
    parts = _shock_parts(shock)
    moved = _renamed(parts, values)
    fields = {name: moved.pop(name) for name in parts if name in Shock.__dataclass_fields__}
    variants = tuple(moved[name] for name in parts if name in moved)
    return altered(shock, **fields, variants=None if shock.variants is None else variants)
