"""Simulate and estimate a batch of replications under `vmap`.

Members share the kernels at the truth and at the tables' nodes, so each product serves them all.
Tables of high order take the place of anchoring, which would need a kernel for each member.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.data import City
from ...errors import InputError
from ...numerics.arrays import Vector
from ...numerics.least_squares import Box
from ..gmm.conditions import Blocks, Conditions
from ..gmm.free import log_decays
from ..gmm.interpolation import Series, Tables, tabulate_spillovers
from ..gmm.search import nu_window
from ..gmm.steps import Method, Steps, Surface, run_steps
from ..gmm.sums import Period, exact_sums
from .design import Design
from .economy import Economy
from .estimator import NAMES, Fit, Problem, fit_at, pose
from .history import commuting_facts
from .shared import tabulate_wages

WAGE_NODES, SPILLOVER_NODES = 7, 44
_NU_REACH = math.log(1.5)
# The most by which the exact moments may differ from the tables', in standard errors.
TABLE_TOLERANCE = 0.01


class Outcome(NamedTuple):
    fit: Fit
    found: Array  # whether both equilibria were found, and both minima on the tables
    table_error: Array


class _Member(NamedTuple):
    surface: Surface
    last: Steps
    blocks: Blocks  # of the whole city, with the periods on the first axis
    log_omega: Array


class Step(eqx.Module):
    """All that the replications of a design have in common."""

    economy: Economy
    problem: Problem  # on the west alone, with placeholders for the data
    window: Box  # the part of its box that the tables span
    west: Array  # positions
    threshold: float = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, seed: int) -> "Step":
        after = _placeholder(design)
        before = after.replace(floor_price=2 * after.floor_price)  # equal cities would be merged
        _, problem = pose(design, before, after, (0.5, 1.0))
        window, *_ = nu_window(problem.surface, problem.box, float(problem.starts[0, 0]), _NU_REACH)
        west = jnp.asarray(np.flatnonzero(design.west))
        return cls(Economy.of(design, seed), problem, window, west, float(design.threshold))

    def __call__(self, numbers: Array) -> Outcome:
        fits, found, members = jax.vmap(self._replicate)(numbers)
        # One member at a time, since here each has kernels of its own.
        return Outcome(fits, found, jax.lax.map(self._table_error, members))

    def _replicate(self, number: Array) -> tuple[Fit, Array, _Member]:
        both, (blank, pairs, starts, box) = self.economy.simulate(number), self.problem
        blocks = Blocks(both.floor_price, both.workers, both.residents)
        minutes = self.economy.fundamentals.travel_time
        facts = commuting_facts(_periods(both)[1], minutes, self.threshold)
        conditions = eqx.tree_at(_data, blank.conditions, (self._in_west(blocks), *facts))
        tables = jax.lax.map(self._tabulate, blocks)
        surface = Surface(conditions, self._in_west(tables), blank.fixed, NAMES)

        steps = run_steps(surface, pairs, starts, self.window, Method())
        points, (low, high) = steps.minima.point, self.window
        at_edge = ((points == low) & (low > box.low)) | ((points == high) & (high < box.high))
        found = both.converged.all() & steps.minima.converged.all() & ~at_edge.any()
        last = jax.tree.map(lambda leaf: leaf[-1], steps)
        log_omega = jax.vmap(lambda series: series(points[-1, 0]).log_omega)(tables.commuting)
        return fit_at(surface, pairs, last), found, _Member(surface, last, blocks, log_omega)

    def _tabulate(self, blocks: Blocks) -> Tables:
        period, (low, high) = self._period(blocks), self.window
        decays = np.array([NAMES.index("delta"), NAMES.index("rho")])
        spillovers: tuple[Series, Series] = tabulate_spillovers(
            period, low[decays].min(), high[decays].max(), SPILLOVER_NODES
        )
        return Tables(tabulate_wages(period, low[0], high[0], WAGE_NODES), *spillovers)

    def _table_error(self, member: _Member) -> Array:
        """The weights are efficient, so this bounds each estimate's error in standard errors."""
        surface, point = member.surface, member.last.minima.point
        params = surface.params(point)

        def exact(period: tuple[Blocks, Vector]) -> Any:
            return exact_sums(self._period(period[0]), jnp.exp(log_decays(params)), period[1])

        sums = self._in_west(jax.lax.map(exact, (member.blocks, member.log_omega)))
        gaps = surface.conditions.moments(sums, params) - surface.moments(point)
        return jnp.linalg.norm(member.last.weights @ gaps)

    def _period(self, blocks: Blocks) -> Period:
        given, own_block = self.economy.fundamentals, self.economy.params.own_block
        return Period(*blocks, given.area, given.travel_time, own_block, self.threshold)

    def _in_west(self, both: Any) -> tuple[Any, ...]:
        """Each period's part of a pytree, with its arrays over blocks cut down to the west."""
        return jax.tree.map(
            lambda leaf: leaf[..., self.west] if leaf.ndim else leaf, _periods(both)
        )


def _periods(both: Any) -> tuple[Any, Any]:
    return jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both)


def _data(conditions: Conditions) -> tuple[Any, ...]:
    targets: Any = conditions.groups[-2:]
    return conditions.blocks, targets[0].target, targets[1].target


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
    area, x, y = jax.tree.map(lambda leaf: leaf[west], (given.area, given.x, given.y))
    unused = np.zeros((len(area), len(area)))
    return City(np.ones(len(area)), jobs, homes, area, unused, given.index[west], x, y)
