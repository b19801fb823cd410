"""Solve shocks that keep the travel times together, so that they share the kernels."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from ..city.data import Located, altered, without_ids
from ..city.equilibrium import counterfactual
from ..city.params import Params, origins_apart
from ..city.parts.variant import Fields
from ..city.results import Counterfactual, Equilibrium, Inversion, fields_of
from ..city.shock import FACTORS, Shock
from ..inputs.limits import solver_limits
from ..numerics import memory
from ..numerics.arrays import as_float64
from ..numerics.compiling.programs import program

_WIDEST = 16
_OF_A_CHANGE = ("without_spillovers", "floor_supply_elasticity")
# All members have these from the base. As outputs they would be copied for each.
_SHARED = (
    *Located.__dataclass_fields__,
    *("params", "origins", "pair_factors", "variants", "workplace_amenity", "worker_types"),
)


def batch_width(count: int, blocks: int) -> int:
    """For batches of one width, and so one program, with as few places to spare as can be."""
    fitting = memory.capacity() / 4 // (memory.BYTES_PER_ROW * blocks)
    return math.ceil(count / math.ceil(count / np.clip(fitting, 1, _WIDEST)))


def is_batchable(shock: Shock) -> bool:
    """Whether it has nothing but factors."""
    return len(jax.tree.leaves(shock)) == len(FACTORS) and shock.variants is None


def solve_together(
    base: Inversion, shocks: Sequence[Shock], width: int, closure: str, how: Fields
) -> list[Counterfactual]:
    """A result for each of at most `width` shocks, converged or not. No notice is given.

    One that spillovers dominate counts as not converged, whether they are borrowed or stated.
    """
    filled = [*shocks, *[shocks[-1]] * (width - len(shocks))]
    stacked = jax.tree.map(
        lambda *factors: np.stack([np.broadcast_to(each, base.size) for each in factors]), *filled
    )
    elasticity = np.broadcast_to(np.asarray(how["floor_supply_elasticity"], float), base.size)
    limits = solver_limits(how["tolerance"], how["max_steps"])
    bare = altered(without_ids(base), origins=origins_apart(Params.borrowed())[1])
    arguments = (bare, as_float64(stacked), elasticity, limits)
    solved = jax.tree.map(np.asarray, _batch(*arguments, closure=closure))
    baseline = Equilibrium(**fields_of(base))

    def member(at: int) -> Counterfactual:
        own = jax.device_put(jax.tree.map(lambda values: values[at], solved))
        return Counterfactual(**fields_of(base) | own, baseline=baseline, closure=closure)

    return [member(at) for at in range(len(shocks))]


@program(static_argnames="closure")
def _batch(
    base: Inversion, shocks: Shock, elasticity: Array, limits: tuple[Array, Array], closure: str
) -> Fields:
    def one(shock: Shock) -> Fields:
        how: Fields = {"tolerance": limits[0], "max_steps": limits[1]}
        new = counterfactual(base, shock, closure, floor_supply_elasticity=elasticity, **how)
        own = {name: value for name, value in fields_of(new).items() if name not in _SHARED}
        return own | {name: getattr(new, name) for name in _OF_A_CHANGE}

    return jax.vmap(one)(shocks)
