"""The part of the moments that costs N x N work. Each sum depends on one decay alone."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...city import equations
from ...city.data import City
from ...city.wages import solve_wages
from ...numerics.arrays import (
    Matrix,
    Scalar,
    Vector,
    as_float64,
    masked_exp,
    nan_unless,
    safe_divide,
)
from ...numerics.kernels.multipliers import Kernel
from ...numerics.kernels.product import Form

MAX_STEPS = 5_000


class Period(eqx.Module):
    """One observed city, as the moments need it."""

    floor_price: Vector
    workers: Vector
    residents: Vector
    area: Vector
    travel_time: Matrix
    own_block: bool = eqx.field(static=True)
    threshold: float | None = eqx.field(static=True, default=None)  # of a short commute

    @classmethod
    def of(cls, city: City, own_block: bool, threshold: float | None = None) -> "Period":
        names = ("floor_price", "workers", "residents", "area", "travel_time")
        arrays = {name: as_float64(getattr(city, name)) for name in names}
        return cls(**arrays, own_block=own_block, threshold=threshold)


class Commuting(NamedTuple):
    log_omega: Vector
    log_access: Vector
    short_share: Vector  # of each workplace's commuters, if the period has a threshold


class Sums(NamedTuple):
    commuting: Commuting  # depends on nu
    log_jobs_nearby: Vector  # on delta
    log_homes_nearby: Vector  # on rho


def commuting_sums(
    period: Period, nu: Scalar, start: Vector | None = None, tolerance: Scalar = 1e-10
) -> Commuting:
    """Wages and access, or NaN if the commuting market does not clear."""
    kernel = Kernel(period.travel_time, jnp.asarray(nu))
    wages = solve_wages(
        period.workers, period.residents, kernel, tolerance, jnp.asarray(MAX_STEPS), start
    )
    short_share = jnp.zeros_like(wages.log_omega)
    if period.threshold is not None:
        short = equations.labour_supply(
            Kernel(kernel.costs, kernel.rate, Form(cutoff=period.threshold)),
            masked_exp(wages.log_omega, period.workers > 0),
            period.residents * jnp.exp(-wages.log_access),
        )
        short_share = safe_divide(short, wages.workers)
    sums = Commuting(wages.log_omega, wages.log_access, short_share)
    return nan_unless(wages.root.converged, sums)


def nearby_sums(period: Period, rate: Scalar, people: Array) -> Array:
    """The log density of `people` around each block. They may be several vectors."""
    kernel = Kernel(period.travel_time, jnp.asarray(rate), Form(diagonal=period.own_block))
    return equations.log_nearby_density(kernel, people, period.area)


def exact_sums(period: Period, decays: Array, start: Vector | None = None) -> Sums:
    """The sums at `decays`, which are nu, delta and rho."""
    return Sums(
        commuting_sums(period, decays[0], start),
        nearby_sums(period, decays[1], period.workers),
        nearby_sums(period, decays[2], period.residents),
    )
