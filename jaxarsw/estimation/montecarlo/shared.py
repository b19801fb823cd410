"""The wages of a batch: tables from kernels that its members share, and exact ones as a check."""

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
from ...numerics.anderson import Anderson
from ...numerics.arrays import Vector, masked_mean, nan_unless, safe_divide, safe_log
from ...numerics.kernels.multipliers import Kernel, Multiplier
from ...numerics.roots import find_root
from ..gmm.interpolation import Series, nodes
from ..gmm.sums import Commuting, Period, with_short_share
from .economy import MAX_STEPS

_NODE_TOLERANCE = 1e-8


class _Commuters(eqx.Module):
    """The commuting markets of several periods as one system, for which one solver is compiled.

    Their kernels differ in size, so it holds them itself.
    """

    markets: list[CommutingMarket]
    kernels: list[Multiplier]

    def __call__(self, log_omega: list[Vector], _: Any) -> tuple[list[Vector], list[Vector]]:
        each = zip(self.markets, log_omega, self.kernels, strict=True)
        drifts, log_access = zip(*(market(at, [own]) for market, at, own in each), strict=True)
        return list(drifts), list(log_access)


def solve_wages(
    periods: Sequence[Period], nu: Array, start: list[Vector], is_shared: bool
) -> list[Commuting]:
    """They are NaN unless all markets clear. Kernels are stored only if nu `is_shared`."""
    given = ((p.workers, p.residents, jnp.where(p.workers > 0, 0, 1)) for p in periods)
    kernels: Any = [Kernel(period.travel_time, nu) for period in periods]
    kernels = [kernel.stored(jnp.float64) for kernel in kernels] if is_shared else kernels
    system = _Commuters([CommutingMarket(*each) for each in given], kernels)
    solver = Anderson(follow_flow=False, stride=30.0, trust=2.0)
    # `find_root` goes on to half its tolerance.
    root = find_root(system, [], start, solver, (2 - is_shared) * _NODE_TOLERANCE, MAX_STEPS)
    each = zip(periods, root.point, root.outputs, strict=True)
    sums = [with_short_share(period, nu, *own, period.workers) for period, *own in each]
    return nan_unless(root.converged, sums)


def tabulate_wages(
    periods: Sequence[Period], truths: Sequence[Equilibrium], reach: Array, count: int
) -> list[Series]:
    """As `tabulate_commuting`, within `reach` of the log of the nu of the equilibria `truths`.

    `count` is odd, so the middle node is at that nu. The others are solved outwards, each from the
    polynomial through all that are known.
    """
    params, order = truths[0].params, np.argsort(np.abs(nodes(-1, 1, count)))
    log_nu = jnp.log(params.nu)
    places = log_nu + reach * nodes(-1, 1, count)[order]

    def node(known: list[Array], turn: Array) -> tuple[list[Array], list[Commuting]]:
        weights = jnp.where(turn > 0, _lagrange(places, turn), np.eye(count)[0])
        start = [weights @ each for each in known]
        sums = solve_wages(periods, jnp.exp(places[turn]), start, is_shared=True)
        pairs = zip(known, sums, strict=True)
        return [each.at[turn].set(own.log_omega) for each, own in pairs], sums

    def at_first(truth: Equilibrium) -> Array:
        log_omega = equations.wage_elasticity(params) * safe_log(truth.wage)
        centred = (truth.workers > 0) * (log_omega - masked_mean(log_omega, truth.workers > 0))
        return jnp.tile(centred, (count, 1))

    values = jax.lax.scan(node, list(map(at_first, truths)), jnp.arange(count))[1]
    values = jax.tree.map(lambda leaf: leaf[np.argsort(order)], values)
    return [Series.through(own, log_nu - reach, log_nu + reach) for own in values]


def _lagrange(places: Array, turn: Array) -> Array:
    """The weights on values at earlier places that give their polynomial at `places[turn]`."""
    earlier = jnp.arange(len(places)) < turn
    others = earlier & ~jnp.eye(len(places), dtype=bool)
    factors = safe_divide(places[turn] - places, places[:, None] - places)
    return jnp.where(earlier, jnp.prod(jnp.where(others, factors, 1), axis=1), 0)
