"""Solves in which all the members of a batch multiply by the same stored kernels."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...city.wages import CommutingMarket
from ...numerics.anderson import Anderson, Stop
from ...numerics.arrays import Vector, max_norm, nan_unless
from ...numerics.kernels.anchors import Equations
from ...numerics.kernels.multipliers import Kernel
from ...numerics.roots import Root
from ..gmm.interpolation import Series, nodes
from ..gmm.sums import Commuting, Period, with_short_share

# A batch waits for its slowest member, which is better redone alone.
_MAX_STEPS = 1_000
_NODE_TOLERANCE = 1e-8


def solve_stored(
    system: Equations, kernels: Sequence[Kernel], start: Vector, solver: Anderson, tolerance: float
) -> Root:
    """Iterate on 64-bit matrices. There is one attempt, and there are no derivatives."""
    stored = [kernel.stored(jnp.float64) for kernel in kernels]

    def drift(point: Vector) -> Vector:
        return system(point, stored)[0]

    stop = Stop(tolerance / 2, jnp.asarray(_MAX_STEPS), jnp.inf, start)
    end = solver.run(drift, solver.start(start), stop)
    residual = max_norm(end.drift)
    converged = residual <= tolerance
    point, outputs = nan_unless(converged, (end.point, system(end.point, stored)[1]))
    return Root(point, outputs, end.drift, residual, end.steps, converged)


def tabulate_wages(period: Period, low: Array, high: Array, count: int) -> Series:
    """As `tabulate_commuting`, for a simulated city, whose workers and residents balance."""
    has_jobs = period.workers > 0
    market = CommutingMarket(period.workers, period.residents, jnp.where(has_jobs, 0, 1))
    solver = Anderson(follow_flow=False, stride=30.0, trust=2.0)

    def node(start: Vector, log_nu: Array) -> tuple[Vector, Commuting]:
        kernel = Kernel(period.travel_time, jnp.exp(log_nu))
        log_omega, log_access, *_ = solve_stored(market, [kernel], start, solver, _NODE_TOLERANCE)
        return log_omega, with_short_share(
            period, kernel.rate, log_omega, log_access, period.workers
        )

    values = jax.lax.scan(node, market.first_guess(), nodes(low, high, count))[1]
    return Series.through(values, low, high)
