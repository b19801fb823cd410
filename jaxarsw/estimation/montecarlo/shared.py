"""Solves in which all the members of a batch multiply by the same stored kernels."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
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
from ...numerics.kernels.multipliers import Kernel, Multiplier, StoredKernel
from ...numerics.roots import Root
from ..gmm.interpolation import Series, nodes
from ..gmm.sums import Commuting, Period, with_short_share

# A batch waits for its slowest member, which is better redone alone.
_MAX_STEPS = 1_000
NODE_TOLERANCE = 1e-8
# The kernels are anchored again when the drift falls by this factor, or the point moves so far.
_GAIN, _RADIUS = 1e-5, 1.0
_WAGE_SOLVER = Anderson(follow_flow=False, stride=30.0, trust=2.0)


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


class _Commuters(eqx.Module):
    """The commuting markets of several periods as one system, for which one solver is compiled."""

    markets: tuple[CommutingMarket, ...]

    @classmethod
    def of(cls, periods: Sequence[Period]) -> "_Commuters":
        given = ((p.workers, p.residents, jnp.where(p.workers > 0, 0, 1)) for p in periods)
        return cls(tuple(CommutingMarket(*each) for each in given))

    def __call__(self, point: Vector, kernels: Sequence[Multiplier]) -> tuple[Vector, Any]:
        """The outputs are each period's log omega and log access."""
        parts = jnp.split(point, np.cumsum([len(market.workers) for market in self.markets[:-1]]))
        each = zip(self.markets, parts, kernels, strict=True)
        drifts, access = zip(*(market(part, [own]) for market, part, own in each), strict=True)
        return jnp.concatenate(drifts), list(zip(parts, access, strict=True))


def _with_shares(periods: Sequence[Period], nu: Array, outputs: Any) -> list[Commuting]:
    pairs = zip(periods, outputs, strict=True)
    return [with_short_share(period, nu, *own, period.workers) for period, own in pairs]


def exact_wages(periods: Sequence[Period], nu: Array, start: Vector) -> list[Commuting]:
    """At a member's own nu, or NaN. From a table's `start`, few steps or none are needed."""
    system, kernels = _Commuters.of(periods), [Kernel(p.travel_time, nu) for p in periods]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(system, start, kernels)[1])
    stop = Stop(NODE_TOLERANCE, jnp.asarray(_MAX_STEPS), jnp.inf, start)
    end, outputs = _WAGE_SOLVER.run_keeping(
        lambda point: system(point, kernels), _WAGE_SOLVER.start(start), blank, stop
    )
    return nan_unless(max_norm(end.drift) <= NODE_TOLERANCE, _with_shares(periods, nu, outputs))


def tabulate_wages(
    periods: Sequence[Period], truths: Sequence[Equilibrium], reach: Array, count: int
) -> list[Series]:
    """As `tabulate_commuting`, within `reach` of the log of the nu of the equilibria `truths`.

    `count` is odd, so the middle node is at that nu. The others are solved outwards, each from the
    polynomial through all that are known.
    """
    system, params = _Commuters.of(periods), truths[0].params
    order = np.argsort(np.abs(nodes(-1, 1, count)))
    log_nu = jnp.log(params.nu)
    places = log_nu + reach * nodes(-1, 1, count)[order]

    def node(known: Array, turn: Array) -> tuple[Array, list[Commuting]]:
        nu = jnp.exp(places[turn])
        kernels = [Kernel(period.travel_time, nu) for period in periods]
        start = jnp.where(turn > 0, _lagrange(places, turn) @ known, known[0])
        root = solve_stored(system, kernels, start, _WAGE_SOLVER, NODE_TOLERANCE)
        return known.at[turn].set(root.point), _with_shares(periods, nu, root.outputs)

    def centred(truth: Equilibrium) -> Vector:
        log_omega = equations.wage_elasticity(params) * safe_log(truth.wage)
        return (truth.workers > 0) * (log_omega - masked_mean(log_omega, truth.workers > 0))

    middle = jnp.concatenate([centred(truth) for truth in truths])
    known = jnp.zeros((count, len(middle))).at[0].set(middle)
    values = jax.lax.scan(node, known, jnp.arange(count))[1]
    values = jax.tree.map(lambda leaf: leaf[np.argsort(order)], values)
    return [Series.through(own, log_nu - reach, log_nu + reach) for own in values]


def _lagrange(places: Array, turn: Array) -> Array:
    """The weights on values at earlier places that give their polynomial at `places[turn]`."""
    earlier = jnp.arange(len(places)) < turn
    others = earlier & ~jnp.eye(len(places), dtype=bool)
    factors = safe_divide(places[turn] - places, places[:, None] - places)
    return jnp.where(earlier, jnp.prod(jnp.where(others, factors, 1), axis=1), 0)
