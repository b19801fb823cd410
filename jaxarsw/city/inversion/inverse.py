"""Once the commuting market has cleared, each part of the economy inverts its own equation."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...numerics.anderson import Anderson
from ...numerics.arrays import Matrix, Vector, masked_exp, max_norm, safe_log
from ...numerics.kernels.multipliers import Multiplier
from ...numerics.roots import constant, find_root
from .. import equations
from ..assumed import usable_area
from ..commuting import ObservedPart, mixed
from ..data import City
from ..economy import Economy
from ..params import Params
from ..parts.built_in import WorkplaceAmenity, built_in_variants, with_variants
from ..parts.core import Behaviour, Columns, Firms, FloorSupply, Households, Labour, undo
from ..parts.variant import Fields, Variant, evaluated, first_guesses
from ..results import Equilibrium
from ..shock import Shock
from ..travel import Travel


class ObservedBlocks(NamedTuple):
    """A city's arrays alone, so that cities with other ids share a compilation."""

    floor_price: Vector
    workers: Vector
    residents: Vector
    area: Vector
    variants: tuple[Variant, ...]  # the built-in ones
    minutes: Matrix

    @classmethod
    def of(cls, city: City, params: Params) -> "ObservedBlocks":
        counts = city.floor_price, city.workers, city.residents
        return cls(*counts, usable_area(city, params), built_in_variants(city), city.travel_time)

    def checked(
        self, params: Params, added: Sequence[Variant] = ()
    ) -> tuple["ObservedBlocks", Array]:
        """With 0 for an empty block's missing price, and whether all data are in range."""
        in_use = (self.workers > 0) | (self.residents > 0)
        price = jnp.where(in_use | (self.floor_price > 0), self.floor_price, 0.0)
        in_range = (self.workers >= 0) & (self.residents >= 0) & (self.area > 0)
        valid = params.in_range() & jnp.all(in_range & ((price > 0) | ~in_use))
        for variant in (*self.variants, *added):
            valid &= variant.is_valid()
        return self._replace(floor_price=price), valid

    def behaviour(
        self, params: Params, added: Sequence[Variant] = (), guess: Columns | None = None
    ) -> Behaviour:
        usual = Behaviour(params, self.workers > 0, self.residents > 0, unknowns=guess or {})
        return with_variants(usual, (*self.variants, *added))


class Inverse(eqx.Module):
    """Called at a guess of the added variants' unknowns, it gives their gaps, and every level."""

    blocks: ObservedBlocks
    people: tuple[Vector, Vector]  # the workers and residents of one type, or of everyone
    params: Params
    added: tuple[Variant, ...]
    observed_wage: Vector | None
    observed_commuters: ObservedPart | None
    log_omega: Vector
    log_appeal: Vector
    log_access: Vector

    def __call__(self, guess: Columns, kernels: Sequence[Multiplier]) -> tuple[Columns, Fields]:
        model = self.blocks.behaviour(self.params, self.added, guess)
        blocks = self.blocks._replace(workers=self.people[0], residents=self.people[1])
        # Its equations are still those of the whole city, in which a wedge binds wherever any work.
        model, built_in = copy.copy(model), blocks.variants
        model.has_firms, model.has_homes = blocks.workers > 0, blocks.residents > 0
        log_omega_unit: Array | float = 0.0
        if self.observed_wage is None:
            log_wage = undo(model.log_workplace_pull, self.log_omega)
        else:
            log_wage = jnp.log(jnp.where(model.has_firms, self.observed_wage, 1.0))
            amenity, log_omega_unit = WorkplaceAmenity.inverse(model, self.log_omega, log_wage)
            built_in = (*built_in, amenity)
        # Access is known already, so one product does for expected income.
        commuting = mixed(kernels[0], self.observed_commuters)
        earnings = commuting.dot(masked_exp(self.log_omega + log_wage, model.has_firms))
        wage, income = masked_exp(log_wage, model.has_firms), earnings * jnp.exp(-self.log_access)
        jobs_nearby = equations.nearby_density(kernels[1], blocks.workers, blocks.area)
        homes_nearby = equations.nearby_density(kernels[2], blocks.residents, blocks.area)
        log_price, population = safe_log(blocks.floor_price), blocks.residents.sum()
        levels = {
            "floor_price": blocks.floor_price,
            "wage": wage,
            "workers": blocks.workers,
            "residents": blocks.residents,
            "population": population,
            "expected_income": income,
            "market_access": equations.market_access(
                self.log_access + log_omega_unit, earnings > 0
            ),
            "production_spillover_sum": jobs_nearby,
            "residential_spillover_sum": homes_nearby,
        }
        log_prices = model.log_home_prices(model.log_rent(log_price), log_wage)
        log_appeal = self.log_appeal - log_omega_unit
        labour = Labour(wage, blocks.workers, income, blocks.residents)
        levels |= Firms.inverse(model, log_wage, log_price, jobs_nearby)
        levels |= Households.inverse(model, log_appeal, log_prices, homes_nearby, population)
        levels |= FloorSupply.inverse(model, labour, blocks.floor_price)
        return evaluated(built_in, self.added, model, levels)

    def levels(self, tolerance: Array, max_steps: Array) -> tuple[Fields, Array | bool]:
        """The fields of the inversion, and whether they obey the added variants' equations."""
        kernels = equations.city_kernels(self.blocks.minutes, self.params)
        start = first_guesses(self.added, len(self.log_omega))
        if not start:
            levels = self({}, kernels)[1]
        else:
            bare = eqx.tree_at(lambda inverse: inverse.blocks.minutes, self, None)
            solver = Anderson(0.5, follow_flow=False, trust=0.5)
            levels = find_root(bare, kernels, start, solver, tolerance, max_steps).outputs
        if not self.added:
            return levels, True
        # A variant's equation may not be linear, as the parts' inverses take it to be.
        return levels, _largest_gap(*constant((self, levels))) <= 100 * tolerance + 1e-9


def _largest_gap(inverse: Inverse, levels: Fields) -> Array:
    place: Fields = {"area": inverse.blocks.area, "ids": None, "x": None, "y": None}
    status: Fields = {"converged": True, "residual": 0.0, "steps": 0}
    result = Equilibrium(**levels, **place, **status, params=inverse.params, variants=inverse.added)
    minutes = inverse.blocks.minutes
    economy = Economy.after(result, Shock(travel_time=minutes, check_times=False), "closed")
    economy = eqx.tree_at(
        lambda e: e.travel, economy, Travel(minutes, (), (inverse.observed_commuters,))
    )
    return max_norm(ravel_pytree(economy(economy.unknowns_at(result), economy.kernels())[0])[0])


def all_finite(levels: Fields) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(level)) for level in jax.tree.leaves(levels)]))
