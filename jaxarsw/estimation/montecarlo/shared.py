"""Solves in which all the members of a batch multiply by the same stored kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city import equations
from ...city.results import Equilibrium
from ...city.wages import CommutingMarket
from ...numerics.anderson import Anderson, AndersonState, Stop
from ...numerics.arrays import Vector, masked_mean, max_norm, nan_unless, safe_divide, safe_log
from ...numerics.kernels.anchors import Equations, evaluate
from ...numerics.kernels.multipliers import Kernel, StoredKernel
from ...numerics.roots import Root
from ..gmm.interpolation import Series, nodes
from ..gmm.sums import Commuting, Period, with_short_share

# A batch waits for its slowest member, which is better redone alone.
_MAX_STEPS = 1_000
NODE_TOLERANCE = 1e-8
# The kernels are anchored again when the drift falls by this factor, or the point moves so far.
_GAIN, _RADIUS = 1e-5, 1.0


def solve_stored(
    system: Equations, kernels: Sequence[Kernel], start: Vector, solver: Anderson, tolerance: float
) -> Root:
    """Step on 32-bit matrices, anchored and judged by 64-bit ones. One attempt, no derivatives."""
    exact: Any = [kernel.stored(jnp.float64) for kernel in kernels]
    cheap = [StoredKernel(kernel.matrix.astype(jnp.float32)) for kernel in exact]

    def leg(carry: tuple[AndersonState, Any, Array]) -> tuple[AndersonState, Any, Array]:
        drift, outputs, anchors = evaluate(system, carry[0].point, exact, None)
        state, residual = carry[0].with_drift(drift), max_norm(drift)
        goes_on = (residual > tolerance) & (state.steps < _MAX_STEPS) & ~state.stalled
        goes_on &= jnp.isfinite(residual)
        floor = jnp.maximum(tolerance / 2, _GAIN * residual)
        stop = Stop(floor, goes_on * _MAX_STEPS, _RADIUS, state.point)
        state = solver.run(lambda at: evaluate(system, at, cheap, anchors)[0], state, stop)
        return state, outputs, goes_on

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(system, start, exact)[1])
    first = (solver.start(start), blank, jnp.asarray(True))
    end, outputs, _ = jax.lax.while_loop(lambda carry: carry[2], leg, first)
    residual = max_norm(end.drift)
    converged = residual <= tolerance
    point, outputs = nan_unless(converged, (end.point, outputs))
    return Root(point, outputs, end.drift, residual, end.steps, converged)


def tabulate_wages(period: Period, truth: Equilibrium, reach: Array, count: int) -> Series:
    """As `tabulate_commuting`, within `reach` of the log of the nu of the equilibrium `truth`.

    `count` is odd, so the middle node is that equilibrium. The others are solved outwards, each
    from the polynomial through all that are known.
    """
    has_jobs = period.workers > 0
    market = CommutingMarket(period.workers, period.residents, jnp.where(has_jobs, 0, 1))
    solver = Anderson(follow_flow=False, stride=30.0, trust=2.0)
    order = np.argsort(np.abs(nodes(-1, 1, count)))
    log_nu = jnp.log(truth.params.nu)
    places = log_nu + reach * nodes(-1, 1, count)[order]

    def node(known: Array, turn: Array) -> tuple[Array, Commuting]:
        kernel = Kernel(period.travel_time, jnp.exp(places[turn]))
        start = jnp.where(turn > 0, _lagrange(places, turn) @ known, known[0])
        log_omega, log_access, *_ = solve_stored(market, [kernel], start, solver, NODE_TOLERANCE)
        sums = with_short_share(period, kernel.rate, log_omega, log_access, period.workers)
        return known.at[turn].set(log_omega), sums

    log_omega = equations.wage_elasticity(truth.params) * safe_log(truth.wage)
    log_omega = has_jobs * (log_omega - masked_mean(log_omega, has_jobs))
    known = jnp.zeros((count, len(log_omega))).at[0].set(log_omega)
    values = jax.lax.scan(node, known, jnp.arange(count))[1]
    values = jax.tree.map(lambda leaf: leaf[np.argsort(order)], values)
    return Series.through(values, log_nu - reach, log_nu + reach)


def _lagrange(places: Array, turn: Array) -> Array:
    """The weights on values at earlier places that give their polynomial at `places[turn]`."""
    earlier = jnp.arange(len(places)) < turn
    others = earlier & ~jnp.eye(len(places), dtype=bool)
    factors = safe_divide(places[turn] - places, places[:, None] - places)
    return jnp.where(earlier, jnp.prod(jnp.where(others, factors, 1), axis=1), 0)
