"""What the main model returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    in_numpy,
    library_for,
    on_host,
    safe_divide,
    safe_log,
)
from ..numerics.compiling.programs import program
from . import equations
from .commuting import PairFactors, commuting_kernel
from .outcomes import RATIOS as RATIOS
from .outcomes import Changed, CityResult, Inverted
from .outcomes import commuting_of as commuting_of
from .outcomes import workplace_pull as workplace_pull
from .pairs import Pairs
from .params import Params
from .parts.part import Labour
from .parts.selection import FACTOR_COLUMNS
from .parts.variant import Variant

LEVELS = (
    "floor_price",
    "wage",
    "workers",
    "residents",
    "productivity",
    "amenity",
    "production_fundamentals",
    "residential_fundamentals",
    "floor_space",
    "commercial_share",
    "expected_income",
    "density_of_development",
    "land_price",
    *FACTOR_COLUMNS,
    "residential_floor_price",
    "traded_workers",
    "market_access",
    "output",
    "production_spillover_sum",
    "residential_spillover_sum",
    "workplace_amenity",
)


class Equilibrium(CityResult):
    """Every block's outcomes in the main model. `CityResult` describes those of both city models.

    Attributes:
        residential_fundamentals: b, amenities without spillovers.
        market_access: W, the sum over workplaces of omega times exp(-nu tau).
        production_spillover_sum: Jobs per unit of land nearby, weighted by exp(-delta tau).
        residential_spillover_sum: Residents per unit of land nearby, weighted by exp(-rho tau).
        workplace_amenity: What draws workers beyond the wage. None unless wages were observed.
        pair_factors: What makes the baseline match observed commuters. None without them.
        variants: The variants of one's own that the city was solved with, or None.
        variant_columns: Their columns by name, or None.
    """

    residential_fundamentals: Vector
    # Results from files of format 1 that hold no travel times lack these three.
    market_access: Vector | None = eqx.field(default=None, kw_only=True)
    production_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    residential_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    workplace_amenity: Vector | None = eqx.field(default=None, kw_only=True)
    pair_factors: PairFactors | None = eqx.field(default=None, kw_only=True)
    variants: tuple[Variant, ...] | None = eqx.field(default=None, kw_only=True)
    variant_columns: dict[str, Vector] | None = eqx.field(default=None, kw_only=True)

    def _columns(self) -> tuple[str, ...]:
        return LEVELS

    @property
    def density_of_development(self) -> Vector:
        """phi in L = phi K^(1 - mu), where L is floor space and K is land."""
        mu = _each(self).mu
        return in_numpy(equations.density_of_development, self.floor_space, self.area, mu)

    @property
    def land_price(self) -> Vector:
        """The price of land at which builders break even, when capital costs 1."""
        return in_numpy(equations.land_price, self.floor_price, _each(self).mu)

    @property
    def traded_workers(self) -> Vector:
        """Those who make the traded good: all workers, unless there is a non-traded one."""
        labour = Labour(self.wage, self.workers, self.expected_income, self.residents)
        return in_numpy(_traded_workers, labour, _each(self))

    @property
    def output(self) -> Vector:
        """The value of what each block makes, in the unit of wages."""
        workers = (self.workers, self.traded_workers)
        return in_numpy(equations.output, self.wage, *workers, _each(self).alpha)


def _each(result: Equilibrium) -> Params:
    """The parameters with an axis for the blocks, which a batch needs."""
    return jax.tree.map(lambda value: value[..., None], on_host(as_float64(result.params)))


def _traded_workers(labour: Labour, params: Params) -> Vector:
    pay, local = equations.wage_bills(*labour, params)
    workers = safe_divide(pay - local, labour.wage)
    return library_for(workers).maximum(workers, 0)


class Inversion(Inverted, Equilibrium):
    """An observed city, with the fundamentals that make it an equilibrium.

    Attributes:
        city: The city. With observed commuters, its workers and residents are their sums.
        observed_wages: The wages that were given, or None.
        observed_flows: The commuters that were given, or None.
    """

    observed_wages: Vector | None = eqx.field(default=None, kw_only=True)
    observed_flows: Pairs | None = eqx.field(default=None, kw_only=True)


class Counterfactual(Changed, Equilibrium):
    """The equilibrium after a shock, in the units of `baseline`.

    Attributes:
        baseline: The equilibrium before the shock.
        closure: "closed" if the population was held, and "open" if utility was.
    """

    baseline: Equilibrium


def fields_of(result: Equilibrium) -> dict[str, Any]:
    """The fields that all results share."""
    return {name: getattr(result, name, None) for name in Equilibrium.__dataclass_fields__}


def with_sums(base: "Inversion") -> "Inversion":
    """The inversion with market access and both spillover sums, which older files lack."""
    if base.market_access is not None:
        return base
    bare = as_float64((Equilibrium(**fields_of(base)), base.city.travel_time))
    return dataclasses.replace(base, **_sums(*bare))


@program
def _sums(result: Equilibrium, minutes: Matrix) -> dict[str, Any]:
    _, production, residential = equations.city_kernels(minutes, result.params)
    omega, log_scale = workplace_pull(result)
    access = commuting_kernel(result.pair_factors, minutes, result.params.nu).dot(omega)
    return {
        "market_access": equations.market_access(safe_log(access) + log_scale, access > 0),
        "production_spillover_sum": equations.nearby_density(
            production, result.workers, result.area
        ),
        "residential_spillover_sum": equations.nearby_density(
            residential, result.residents, result.area
        ),
    }
