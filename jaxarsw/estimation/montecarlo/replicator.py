"""Simulate and estimate a batch of replications under `vmap`.

Members share the kernels at the truth and at the tables' nodes, so each product serves them all.
Tables of high order take the place of anchoring, which would need a kernel for each member.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ...city.data import City
from ...city.estimable import bounding_box, starting_points
from ...city.params import Params
from ...errors import InputError
from ...numerics.arrays import as_float64, safe_log
from ...numerics.least_squares import Box
from ..gmm.conditions import Blocks, Conditions
from ..gmm.episodes import Episode
from ..gmm.estimate import Procedure
from ..gmm.inference.evidence import Measures, measure
from ..gmm.inference.weighting import Weighting
from ..gmm.interpolation import Series, Tables, nodes, sums_at_rates
from ..gmm.pooled import Surface, pool
from ..gmm.sample import Sample, build_sample, free_names
from ..gmm.search import Method, Steps, meets_window, nu_window, run_steps
from ..gmm.sums import ObservedCity, exact_sums
from ..gmm.targets import Targets
from .design import Design, estimated_own_block
from .divided_city import DividedCity
from .history import commuting_facts
from .results import NAMES
from .wages import SlowModes, exact_wages, tabulate_wages

WAGE_NODES, SPILLOVER_NODES = 7, 44
_NU_REACH = math.log(1.25)
# The most by which the exact moments may differ from the tables', in standard errors.
TABLE_TOLERANCE = 0.01
_FACTS = ("short_commute_share", "log_wage_variance")


class Problem(NamedTuple):
    surface: Surface  # with no tables yet
    weighting: Weighting
    starts: Array
    box: Box


class Outcome(NamedTuple):
    """What the host needs for a replication's standard errors and tests."""

    surface: Surface
    last: Steps
    measures: Measures
    found: Array  # whether both equilibria were found, and both minima on the tables
    table_error: Array


class Simulated(NamedTuple):
    """One replication's data, and the tables of its moments."""

    surface: Surface
    blocks: tuple[Blocks, ...]  # of the whole city, and of the west
    log_omega: Series
    found: Array


class Replicator(eqx.Module):
    """All that the replications of a design have in common."""

    city: DividedCity
    problem: Problem
    window: Box  # the part of its box that the tables span
    reach: Array  # of the tables of wages, from the true log nu
    west: Array  # positions
    slow: tuple[SlowModes, ...]  # of each period
    threshold: float = eqx.field(static=True)
    own_block: bool = eqx.field(static=True)  # the estimator's

    @classmethod
    def of(cls, design: Design, seed: int) -> "Replicator":
        problem = blank_problem(design)[1]
        window, _ = nu_window(problem.surface, problem.box, math.log(design.params.nu), _NU_REACH)
        problem = problem._replace(starts=problem.starts.clip(*window))
        west = jnp.asarray(np.flatnonzero(design.west))
        city, reach = DividedCity.of(design, seed), jnp.asarray(_NU_REACH, float)
        static = float(design.threshold), estimated_own_block(design)
        return cls(city, problem, window, reach, west, _slow_modes(design), *static)

    def simulate(self, number: Array) -> Simulated:
        blank = self.problem.surface
        both = self.city.simulate(number, self.west)
        blocks = tuple(map(Blocks.of, both))
        periods = self._periods(blocks)
        exact = commuting_facts(both[1], periods[1].travel_time, threshold=self.threshold)
        facts, errors = self.city.measured(number, exact)
        data = (self._in_west(blocks), *facts[:, None], *errors[:, None, None] ** 2)
        conditions = eqx.tree_at(_data, blank.conditions, data)
        wages = tabulate_wages(periods, both, self.slow, self.reach, WAGE_NODES)
        parts = zip(self._in_west(wages), periods, self._rows(), strict=True)
        tables = tuple(Tables(own, *self._spillovers(at, rows)) for own, at, rows in parts)
        surface = Surface(conditions, tables, blank.fixed, NAMES)
        log_omega = Series(
            [own.coefficients.log_omega for own in wages], wages[0].low, wages[0].high
        )
        return Simulated(surface, blocks, log_omega, both[0].converged & both[1].converged)

    def search(self, data: Simulated) -> tuple[Simulated, Steps, Measures]:
        surface, (_, weighting, starts, box) = data.surface, self.problem
        steps = run_steps(surface, pool(surface), weighting, starts, self.window, Method())
        at_edge = meets_window(steps.minima.point, self.window, box)
        found = data.found & steps.minima.converged.all() & ~at_edge
        last = jax.tree.map(lambda leaf: leaf[-1], steps)
        measures = measure(surface, last, getattr(weighting, "pairs", None))
        return data._replace(found=found), last, measures

    def check(self, searched: tuple[Simulated, Steps, Measures]) -> Outcome:
        """Compare the tables' moments at the estimate with the exact ones."""
        data, last, measures = searched
        params, periods = data.surface.params(last.minima.point), self._periods(data.blocks)
        wages = exact_wages(periods, params.nu, data.log_omega(jnp.log(params.nu)))
        pairs = zip(periods, wages, strict=True)
        sums = self._in_west([exact_sums(period, own, params) for period, own in pairs])
        gaps = data.surface.conditions.moments(sums, params) - measures.moments
        # The weights are efficient, so this bounds each estimate's error in standard errors.
        error = jnp.linalg.norm(last.weights @ gaps)
        return Outcome(data.surface, last, measures, data.found, error)

    def _spillovers(self, period: ObservedCity, rows: Array) -> list[Series]:
        decays = np.array([NAMES.index("delta"), NAMES.index("rho")])
        low, high = self.window.low[decays].min(), self.window.high[decays].max()
        rates = jnp.exp(nodes(low, high, SPILLOVER_NODES))
        logs = safe_log(sums_at_rates(period, rows, period.densities(), rates, rough=False))
        return [Series.through(logs[:, side], low, high) for side in range(2)]

    def _periods(self, blocks: Sequence[Blocks]) -> tuple[ObservedCity, ObservedCity]:
        given, own_block = self.city.fundamentals, self.own_block
        west = (given.area[self.west], given.travel_time[self.west][:, self.west])
        return (
            ObservedCity(*blocks[0], given.area, given.travel_time, own_block),
            ObservedCity(*blocks[1], *west, own_block, (self.threshold,)),
        )

    def _rows(self) -> tuple[Array, Array]:
        """The positions of the west in each period."""
        return self.west, jnp.arange(len(self.west))

    def _in_west(self, both: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
        """A pytree for each period, with the first one's arrays cut down to the west."""
        first = jax.tree.map(lambda leaf: leaf[..., self.west] if leaf.ndim else leaf, both[0])
        return first, both[1]


def blank_problem(design: Design) -> tuple[Procedure, Problem]:
    """On the west alone, with placeholders for the data."""
    after = _placeholder(design)
    before = after.replace(floor_price=2 * after.floor_price)  # equal cities would be merged
    return pose(design, before, after, (0.5, 1.0), (1.0, 1.0))[1:]


def _data(conditions: Conditions) -> PyTree:
    targets = conditions.targets
    return conditions.blocks, *(t.target for t in targets), *(t.covariance for t in targets)


def _occupied(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The blocks where every replication has jobs, and those with homes."""
    given = design.fundamentals
    built = np.asarray(given.floor_space) > 0
    firms, homes = map(np.asarray, (given.production_fundamentals, given.residential_fundamentals))
    return built & (firms > 0), built & (homes > 0)


def _slow_modes(design: Design) -> tuple[SlowModes, ...]:
    minutes, nu = np.asarray(design.fundamentals.travel_time), float(design.params.nu)
    return tuple(
        SlowModes.of(minutes[kept][:, kept], nu, *(each[kept] for each in _occupied(design)))
        for kept in (slice(None), design.west)
    )


def _placeholder(design: Design) -> City:
    """The west, with jobs and homes in the blocks where every replication has them."""
    given, west = design.fundamentals, design.west
    jobs, homes = (each[west] for each in _occupied(design))
    if not jobs.any() or not homes.any():
        raise InputError("The west needs blocks with firms and with homes: a, b and L above zero.")
    area, x, y = jax.tree.map(lambda leaf: np.asarray(leaf)[west], (given.area, given.x, given.y))
    unused = np.zeros((len(area), len(area)))
    return City(
        np.ones(len(area)), jobs, homes, area, unused, given.index[west], x, y, check_times=False
    )


def pose(
    design: Design, before: City, after: City, facts: Sequence[float], errors: Sequence[float]
) -> tuple[Sample, Procedure, Problem]:
    """`after` is the west, and `facts` its share of short commutes and variance of log wages."""
    distance = pd.Series(design.distance[design.west], after.index)
    episode = Episode(before, after, distance, design.cells, "division")
    stated = None if design.procedure == "paper" else dict(zip(_FACTS, errors, strict=True))
    targets = Targets(after, facts[0], facts[1], design.threshold, standard_errors=stated)
    sample = build_sample([episode], targets, estimated_own_block(design))
    free_names(NAMES, sample.conditions)
    procedure = Procedure(sample, design.procedure, conley=design.conley)
    start = start_away_from(design.params)
    box = bounding_box(None, NAMES, [start])
    surface = Surface(sample.conditions, (), as_float64(start), NAMES)
    points = starting_points([start], NAMES, box)
    return sample, procedure, Problem(surface, procedure.weighting, points, box)


def start_away_from(truth: Params) -> Params:
    return truth.replace(
        nu=1.2 * truth.nu,
        epsilon=1.5 * truth.epsilon,
        lambda_=truth.lambda_ - 0.05,
        delta=2 * truth.delta + 0.05,
        eta=truth.eta - 0.05,
        rho=2 * truth.rho + 0.05,
    )
