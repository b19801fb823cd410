"""The part of the moments that costs N x N work. Each sum depends on one decay alone."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city import equations
from ...city.data import City
from ...city.padding import Padding
from ...city.params import Params
from ...city.wages import solve_wages
from ...numerics.arrays import (
    Matrix,
    Numeric,
    Scalar,
    Vector,
    as_float64,
    library_for,
    masked_exp,
    nan_unless,
    on_host,
    safe_divide,
    scaled_exp,
)
from ...numerics.kernels import multipliers
from ...numerics.kernels.costs import Costs
from ...numerics.kernels.exponential import Form
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.neighbourhoods import Neighbourhoods

TOLERANCE, MAX_STEPS = 1e-10, 5_000
# A table takes dozens of products, so even a few hundred blocks repay XLA's optimiser.
QUICK = 512**2
# For a formula that gives NumPy's arrays for NumPy's, and JAX's for JAX's.
ArrayT = TypeVar("ArrayT", np.ndarray, Array)


class ObservedCity(eqx.Module):
    """One observed city, as the moments need it."""

    floor_price: Vector
    workers: Vector
    residents: Vector
    area: Vector
    travel_time: Matrix
    own_block: bool = eqx.field(static=True)
    thresholds: tuple[float, ...] = eqx.field(static=True, default=())  # of short commutes

    @classmethod
    def of(cls, city: City, own_block: bool, thresholds: tuple[float, ...] = ()) -> "ObservedCity":
        names = ("floor_price", "workers", "residents", "area", "travel_time")
        arrays = {name: as_float64(getattr(city, name)) for name in names}
        return cls(**arrays, own_block=own_block, thresholds=thresholds)

    @property
    def is_large(self) -> bool:
        """Whether its tables are worth making roughly."""
        return len(self.area) > multipliers.SMALL

    def with_minutes(self, minutes: Costs | None) -> "ObservedCity":
        return dataclasses.replace(self, travel_time=minutes)  # type: ignore[arg-type]

    def padded(self, padding: Padding) -> "ObservedCity":
        vectors = padding.blocks(self.with_minutes(None))
        return vectors.with_minutes(padding.minutes(self.travel_time))

    def densities(self) -> Numeric:
        """Of jobs and of residents."""
        workers, residents, area = on_host((self.workers, self.residents, self.area))
        return library_for(workers).stack([workers, residents]) / area


class Commuting(NamedTuple):
    log_omega: Vector
    log_access: Vector
    short_shares: tuple[Vector, ...]  # of each workplace's commuters, under each threshold


class Sums(NamedTuple):
    commuting: Commuting  # depends on nu
    log_jobs_nearby: Vector  # on delta
    log_homes_nearby: Vector  # on rho


def commuting_sums(
    period: ObservedCity,
    nu: Scalar,
    start: Vector | None = None,
    tolerance: Scalar = TOLERANCE,
    places: Neighbourhoods | None = None,
) -> Commuting:
    """Wages and access, or NaN if the commuting market does not clear."""
    kernel = Kernel(period.travel_time, jnp.asarray(nu))
    wages = solve_wages(
        period.workers, period.residents, kernel, tolerance, jnp.asarray(MAX_STEPS), start, places
    )
    sums = with_short_share(period, nu, wages.log_omega, wages.log_access, wages.workers)
    return nan_unless(wages.root.converged, sums)


def with_short_share(
    period: ObservedCity, nu: Scalar, log_omega: Vector, log_access: Vector, workers: Vector
) -> Commuting:
    """`workers` are those that the market cleared for."""
    omega, log_scale = scaled_exp(log_omega, period.workers > 0)
    appeal = period.residents * masked_exp(log_scale - log_access, period.residents > 0)

    def share(threshold: float) -> Vector:
        kernel = Kernel(period.travel_time, jnp.asarray(nu), Form(cutoff=threshold))
        return safe_divide(equations.labour_supply(kernel, omega, appeal), workers)

    return Commuting(log_omega, log_access, tuple(map(share, period.thresholds)))


def exact_sums(period: ObservedCity, commuting: Commuting, params: Params) -> Sums:
    """The `commuting` sums, and beside them the log density of jobs and homes around each block."""

    def nearby(rate: Scalar, people: Vector) -> Vector:
        kernel = Kernel(period.travel_time, jnp.asarray(rate), Form(diagonal=period.own_block))
        return equations.log_nearby_density(kernel, people, period.area)

    jobs, homes = nearby(params.delta, period.workers), nearby(params.rho, period.residents)
    return Sums(commuting, jobs, homes)


def sums_at(periods: Sequence[ObservedCity], params: Params) -> list[Sums]:
    return [exact_sums(period, commuting_sums(period, params.nu), params) for period in periods]
