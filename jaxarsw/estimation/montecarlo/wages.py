"""The wages of a batch: tables from kernels that its members share, and exact ones as a check."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city import equations
from ...city.results import Equilibrium
from ...city.wages import CommutingMarket, wage_solver
from ...numerics.arrays import (
    Numeric,
    Scalar,
    Vector,
    masked_mean,
    nan_unless,
    safe_divide,
    safe_log,
)
from ...numerics.kernels.multipliers import Kernel, Multiplier
from ...numerics.roots import find_root
from ..gmm.interpolation import Series, nodes
from ..gmm.sums import Commuting, ObservedCity, with_short_share
from .divided_city import MAX_STEPS

# `find_root` goes on to half of each.
_NODE_TOLERANCE, _EXACT_TOLERANCE = 1e-8, 2e-8
# The number of slow modes, and the most by which a step in one is lengthened.
_MODES, _LONGEST = 64, 100


class SlowModes(NamedTuple):
    """Smooth patterns of wages, which commuters answer so little that steps must be far longer.

    They come from evenly spread jobs and homes, so all members share them. They only save steps.
    """

    shapes: Numeric  # modes by blocks
    gains: Numeric  # from a drift, the further step in each mode

    @classmethod
    def of(cls, minutes: np.ndarray, nu: float, jobs: np.ndarray, homes: np.ndarray) -> "SlowModes":
        """The leading eigenvectors of a step of matrix scaling, by a randomised SVD."""
        half = np.exp(-nu * minutes) * jobs
        half *= (homes * safe_divide(1.0, half.sum(axis=1)))[:, None]
        root = np.sqrt(half.sum(axis=0))
        half *= safe_divide(1.0, root)  # its square is now the step's Jacobian, made symmetric
        probes = np.random.default_rng(0).standard_normal((len(half), min(_MODES, len(half) // 2)))
        # The level of wages, which is `root` here, needs no help.
        span = np.linalg.qr(np.column_stack([root, half.T @ (half @ (half.T @ probes))]))[0][:, 1:]
        moved = half @ span
        kept, axes = np.linalg.eigh(moved.T @ moved)
        modes, gains = (span @ axes).T, kept / np.maximum(1 - kept, 1 / _LONGEST)
        return cls(modes * safe_divide(1.0, root), gains[:, None] * modes * root)

    def at(self, factor: Array) -> "SlowModes":
        """For so many times the nu. Shorter commutes spread a change more slowly."""
        return self._replace(gains=factor**2 * self.gains)


class _Commuters(eqx.Module):
    """The commuting markets of several periods as one system, for which one solver is compiled.

    Their kernels differ in size, so it holds them itself.
    """

    markets: list[CommutingMarket]
    kernels: list[Multiplier]
    slow: list[SlowModes] | None

    def __call__(
        self, log_omega: list[Vector], _: Sequence[Multiplier]
    ) -> tuple[list[Vector], list[Vector]]:
        each = zip(self.markets, log_omega, self.kernels, strict=True)
        drifts, log_access = zip(*(market(at, [own]) for market, at, own in each), strict=True)
        if self.slow is not None:
            pairs = zip(drifts, self.slow, strict=True)
            drifts = tuple(drift + (own.gains @ drift) @ own.shapes for drift, own in pairs)
        return list(drifts), list(log_access)


def _cleared(
    periods: Sequence[ObservedCity],
    nu: Scalar,
    kernels: list[Multiplier],
    slow: list[SlowModes] | None,
    start: list[Vector],
    tolerance: float,
) -> list[Commuting]:
    """They are NaN unless all markets clear."""
    given = ((p.workers, p.residents, jnp.where(p.workers > 0, 0, 1)) for p in periods)
    system = _Commuters([CommutingMarket(*each) for each in given], kernels, slow)
    solver = wage_solver(memory=10)  # each member of a batch keeps its own
    root = find_root(system, [], start, solver, tolerance, MAX_STEPS)
    each = zip(periods, root.point, root.outputs, strict=True)
    sums = [with_short_share(period, nu, at, access, period.workers) for period, at, access in each]
    return nan_unless(root.converged, sums)


def exact_wages(
    periods: Sequence[ObservedCity], nu: Scalar, start: list[Vector]
) -> list[Commuting]:
    """At a member's own nu. A `start` from good tables needs no step, so no kernel is stored."""
    kernels: list[Multiplier] = [Kernel(period.travel_time, jnp.asarray(nu)) for period in periods]
    return _cleared(periods, nu, kernels, None, start, _EXACT_TOLERANCE)


def tabulate_wages(
    periods: Sequence[ObservedCity],
    truths: Sequence[Equilibrium],
    slow: Sequence[SlowModes],
    reach: Array,
    count: int,
) -> list[Series]:
    """As `tabulate_commuting`, within `reach` of the log of the nu of the equilibria `truths`.

    `count` is odd, so the middle node is at that nu. The others are solved outwards, each from the
    polynomial through all that are known.
    """
    params, order = truths[0].params, np.argsort(np.abs(nodes(-1, 1, count)))
    log_nu = jnp.log(params.nu)
    places = log_nu + reach * nodes(-1, 1, count)[order]

    def node(known: list[Array], turn: Array) -> tuple[list[Array], list[Commuting]]:
        nu = jnp.exp(places[turn])
        weights = jnp.where(turn > 0, _lagrange(places, turn), np.eye(count)[0])
        start = [weights @ each for each in known]
        kernels = [Kernel(period.travel_time, nu).stored(jnp.float64) for period in periods]
        modes = [own.at(nu / params.nu) for own in slow]
        sums = _cleared(periods, nu, kernels, modes, start, _NODE_TOLERANCE)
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
