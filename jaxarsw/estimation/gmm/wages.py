"""Tables and anchors of wages, access to jobs and the share of short commutes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.wages import commuting_market
from ...numerics.anderson import Anderson, Stop
from ...numerics.arrays import Vector, max_norm, nan_unless, scaled_exp
from ...numerics.compiling.programs import program
from ...numerics.kernels import ladder
from ...numerics.kernels.multipliers import Kernel
from .interpolation import Series, nodes
from .sums import FAINT, QUICK, Commuting, Period, commuting_sums, with_short_share

# Anchoring supplies the last digits.
_NODE_TOLERANCE = 1e-7
# What 32 bits can reach, and the steps after which 64 bits take over.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 2 * ladder.ROUNDING, 200


def tabulate_commuting(period: Period, low: float, high: float, count: int) -> Series:
    """It is NaN if the market does not clear at some node."""
    at = nodes(low, high, count)
    if period.is_large and is_finite(values := jax.device_get(at_nodes(period, at, rough=True))):
        return Series.through(values, low, high)
    return Series.through(jax.device_get(at_nodes(period, at, rough=False)), low, high)


def anchor_commuting(period: Period, series: Series, log_nu: float) -> Series:
    exact = _with_slope(period, np.float64(log_nu), series(log_nu).log_omega)
    return series.anchored(log_nu, *jax.device_get(exact))


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@program(static_argnames="rough", quick=QUICK)
def at_nodes(period: Period, log_nus: Vector, rough: bool) -> Commuting:
    def solve(start: Vector, log_nu: Array) -> tuple[Vector, Commuting]:
        nu = jnp.exp(log_nu)
        if rough:
            sums = _rough_sums(period, nu, start)
        else:
            sums = commuting_sums(period, nu, start, _NODE_TOLERANCE)
        return sums.log_omega, sums

    start = jnp.log(jnp.where(period.workers > 0, period.workers / period.workers.mean(), 1.0))
    return jax.lax.scan(solve, start, log_nus)[1]


def _rough_sums(period: Period, nu: Array, start: Vector) -> Commuting:
    """On a 32-bit kernel alone, with no exact sweep. NaN where that is not enough."""
    kernel = Kernel(period.travel_time, nu)
    market, stranded = commuting_market(period.workers, period.residents, kernel)
    stored = ladder.stored([kernel])
    solver = Anderson(follow_flow=False, memory=30, stride=30.0, trust=2.0)

    def evaluate(point: Vector) -> tuple[Vector, Vector]:
        return market(point, stored)

    stop = Stop(_ROUGH_TOLERANCE, jnp.where(stranded.any(), 0, _ROUGH_STEPS), jnp.inf, start)
    end, log_access = solver.run_keeping(evaluate, solver.start(start), start, stop)
    access = stored[0].dot(scaled_exp(end.point, period.workers > 0)[0])
    is_faint = jnp.any((access < FAINT) & (period.residents > 0))
    sums = with_short_share(period, nu, end.point, log_access, market.workers, rough=True)
    return nan_unless((max_norm(end.drift) <= _ROUGH_TOLERANCE) & ~is_faint & ~stranded.any(), sums)


@program(quick=QUICK)
def _with_slope(period: Period, log_nu: Array, start: Vector) -> tuple[Commuting, Commuting]:
    def sums(at: Array) -> Commuting:
        return commuting_sums(period, jnp.exp(at), start)

    return jax.jvp(sums, (log_nu,), (jnp.ones_like(log_nu),))
