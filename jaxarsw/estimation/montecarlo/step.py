"""Simulate and estimate a batch of replications under `vmap`.

Members share the kernels at the truth and at the tables' nodes, so each product serves them all.
Tables of high order take the place of anchoring, which would need a kernel for each member.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.data import City
from ...errors import InputError
from ...numerics.arrays import Vector, safe_log
from ...numerics.least_squares import Box
from ..gmm.conditions import Blocks, Conditions
from ..gmm.interpolation import Series, Tables, nodes
from ..gmm.nearby import sums_at_rates
from ..gmm.pooled import Pooled, Surface, pool
from ..gmm.procedure import Procedure
from ..gmm.search import nu_window
from ..gmm.steps import Method, Steps, run_steps
from ..gmm.sums import Period, Sums, commuting_sums
from .design import Design, estimated_own_block
from .economy import Economy
from .estimator import NAMES, Problem, pose
from .history import commuting_facts
from .shared import NODE_TOLERANCE, tabulate_wages

WAGE_NODES, SPILLOVER_NODES = 5, 44
_NU_REACH = math.log(1.25)
# The most by which the exact moments may differ from the tables', in standard errors.
TABLE_TOLERANCE = 0.01


class Outcome(NamedTuple):
    """What the host needs for a replication's standard errors and tests."""

    surface: Surface
    last: Steps
    found: Array  # whether both equilibria were found, and both minima on the tables
    table_error: Array


class _Member(NamedTuple):
    conditions: Conditions
    pooled: Pooled
    last: Steps
    blocks: tuple[Blocks, ...]  # of the whole city, and of the west
    log_omega: tuple[Vector, ...]


class Step(eqx.Module):
    """All that the replications of a design have in common."""

    economy: Economy
    problem: Problem
    window: Box  # the part of its box that the tables span
    reach: Array  # of the tables of wages, from the true log nu
    west: Array  # positions
    threshold: float = eqx.field(static=True)
    own_block: bool = eqx.field(static=True)  # the estimator's

    @classmethod
    def of(cls, design: Design, seed: int) -> "Step":
        problem = blank_problem(design)[1]
        window, _ = nu_window(problem.surface, problem.box, math.log(design.params.nu), _NU_REACH)
        problem = problem._replace(starts=np.clip(problem.starts, *window))
        west = jnp.asarray(np.flatnonzero(design.west))
        economy, reach = Economy.of(design, seed), jnp.asarray(_NU_REACH, float)
        static = float(design.threshold), estimated_own_block(design)
        return cls(economy, problem, window, reach, west, *static)

    def __call__(self, numbers: Array) -> Outcome:
        surfaces, found, members = jax.vmap(self._replicate)(numbers)
        # One member at a time, since here each has kernels of its own.
        return Outcome(surfaces, members.last, found, jax.lax.map(self._table_error, members))

    def _replicate(self, number: Array) -> tuple[Surface, Array, _Member]:
        blank, weighting, starts, box = self.problem
        both = self.economy.simulate(number, self.west)
        blocks = tuple(Blocks(each.floor_price, each.workers, each.residents) for each in both)
        periods = self._periods(blocks)
        exact = commuting_facts(both[1], periods[1].travel_time, self.threshold)
        facts, errors = self.economy.measured(number, exact)
        data = (self._in_west(blocks), *facts[:, None], *errors[:, None, None] ** 2)
        conditions = eqx.tree_at(_data, blank.conditions, data)
        pairs = zip(periods, both, strict=True)
        wages = [tabulate_wages(*pair, self.reach, WAGE_NODES) for pair in pairs]
        parts = zip(self._in_west(wages), periods, self._rows(), strict=True)
        tables = tuple(Tables(own, *self._spillovers(at, rows)) for own, at, rows in parts)
        surface = Surface(conditions, tables, blank.fixed, NAMES)

        pooled = pool(surface)
        steps = run_steps(surface, pooled, weighting, starts, self.window, Method())
        points, (low, high) = steps.minima.point, self.window
        at_edge = ((points == low) & (low > box.low)) | ((points == high) & (high < box.high))
        found = both[0].converged & both[1].converged & steps.minima.converged.all()
        last = jax.tree.map(lambda leaf: leaf[-1], steps)
        log_omega = tuple(series(points[-1, 0]).log_omega for series in wages)
        return surface, found & ~at_edge.any(), _Member(conditions, pooled, last, blocks, log_omega)

    def _spillovers(self, period: Period, rows: Array) -> list[Series]:
        decays = np.array([NAMES.index("delta"), NAMES.index("rho")])
        low, high = self.window.low[decays].min(), self.window.high[decays].max()
        rates = jnp.exp(nodes(low, high, SPILLOVER_NODES))
        logs = safe_log(sums_at_rates(period, rows, period.densities(), rates, rough=False))
        return [Series.through(logs[:, side], low, high) for side in range(2)]

    def _table_error(self, member: _Member) -> Array:
        """The weights are efficient, so this bounds each estimate's error in standard errors."""
        point, periods = member.last.minima.point, self._periods(member.blocks)
        params = self.problem.surface.params(point)
        pairs = zip(periods, member.log_omega, strict=True)
        wages = self._in_west(
            [commuting_sums(period, params.nu, start, NODE_TOLERANCE) for period, start in pairs]
        )

        def nearby(period: Period, rows: Array) -> Iterator[Vector]:
            for density, rate in zip(period.densities(), (params.delta, params.rho), strict=True):
                total = sums_at_rates(
                    period, rows, density[None], jnp.reshape(rate, 1), rough=False
                )
                yield safe_log(total[0, 0])

        parts = zip(wages, periods, self._rows(), strict=True)
        sums = [Sums(own, *nearby(period, rows)) for own, period, rows in parts]
        gaps = member.conditions.moments(sums, params) - member.pooled.moments(point)
        return jnp.linalg.norm(member.last.weights @ gaps)

    def _periods(self, blocks: Sequence[Blocks]) -> tuple[Period, Period]:
        given, own_block = self.economy.fundamentals, self.own_block
        west = (given.area[self.west], given.travel_time[self.west][:, self.west])
        return (
            Period(*blocks[0], given.area, given.travel_time, own_block),
            Period(*blocks[1], *west, own_block, (self.threshold,)),
        )

    def _rows(self) -> tuple[Array, Array]:
        """The positions of the west in each period."""
        return self.west, jnp.arange(len(self.west))

    def _in_west(self, both: Sequence[Any]) -> tuple[Any, Any]:
        """A pytree for each period, with the first one's arrays cut down to the west."""
        first = jax.tree.map(lambda leaf: leaf[..., self.west] if leaf.ndim else leaf, both[0])
        return first, both[1]


def blank_problem(design: Design) -> tuple[Procedure, Problem]:
    """On the west alone, with placeholders for the data."""
    after = _placeholder(design)
    before = after.replace(floor_price=2 * after.floor_price)  # equal cities would be merged
    return pose(design, before, after, (0.5, 1.0), (1.0, 1.0))[1:]


def _data(conditions: Conditions) -> tuple[Any, ...]:
    targets: Any = conditions.groups[-2:]
    return conditions.blocks, *(t.target for t in targets), *(t.covariance for t in targets)


def _placeholder(design: Design) -> City:
    """The west, with jobs and homes in the blocks where every replication has them."""
    given, west = design.fundamentals, design.west
    built = np.asarray(given.floor_space) > 0
    jobs, homes = (
        (built & (np.asarray(level) > 0))[west]
        for level in (given.production_fundamentals, given.residential_fundamentals)
    )
    if not jobs.any() or not homes.any():
        raise InputError("The west needs blocks with firms and with homes: a, b and L above zero.")
    area, x, y = jax.tree.map(lambda leaf: np.asarray(leaf)[west], (given.area, given.x, given.y))
    unused = np.zeros((len(area), len(area)))
    return City(
        np.ones(len(area)), jobs, homes, area, unused, given.index[west], x, y, check_times=False
    )
