"""The steps of GMM (supplement A.5.3): search on interpolated moments, and finish on exact ones."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...city.inversion import invert
from ...city.params import Params
from ...errors import ConvergenceError, InputError
from ...numerics.arrays import Numeric, Vector, safe_divide
from ...numerics.batches import by_member
from ...numerics.compiling.programs import program
from ...numerics.least_squares import Box, Minimum, Residuals, minimise
from .conditions import SPILLOVERS, log_decays
from .inference.weighting import Weighting
from .interpolation import (
    Tables,
    anchor_commuting,
    anchor_nearby,
    is_finite,
    spillover_tables,
    tabulate_commuting,
)
from .pooled import Pooled, Surface, pool
from .sample import Sample

_SCAN_POINTS = 24
# The table over nu reaches this far each way, in logs, and moves if the estimate meets its edge.
WINDOW = math.log(2)
WAGE_NODES = 10
MAX_ROUNDS = 40
# Up to this many blocks a node costs next to nothing, and spillovers get twice as many.
_CHEAP_NODES = 5000
# How far from its anchor, in log nu, a table serves a first step, and is as good as exact.
_ANCHOR_REACH, _EXACT_REACH = 0.05, 2e-5
# The same in log delta or log rho, whose tables meet the exact curvature too.
_NEARBY_REACH = 2e-4
# A table whose last coefficient is below this serves a first step with no anchor.
_FINE = 1e-4
TableT = TypeVar("TableT")
Tabulator: TypeAlias = Callable[..., Callable[[], TableT]]


class Steps(NamedTuple):
    """Each step of GMM along the first axis. A step minimises |weights @ moments|^2."""

    minima: Minimum
    weights: Numeric


class Method(NamedTuple):
    steps: int = 2
    optimiser: str = "optimistix"
    max_steps: int = 500


@program(static_argnames="method")
def run_step(
    surface: Pooled, weights: Array, starts: Array, box: Box, last: Vector, method: Method
) -> Minimum:
    """`last` is an estimate to refine, or NaN to search from `starts` and over the decays."""
    searching = jnp.isnan(last[0])

    def residuals(point: Vector) -> Vector:
        return weights @ surface.moments(point)

    def attempt(index: Array, best: Minimum) -> Minimum:
        start = lax.cond(
            index < len(starts),
            lambda: jnp.where(searching, starts[index], last),
            lambda: _scan_decays(residuals, best.point, surface.free, box),
        )
        new = minimise(residuals, start, box, method.optimiser, method.max_steps)
        # A lower point counts even if unfinished: the other cannot then be the estimate.
        # A tie keeps the earlier point, so that rounding does not choose between them.
        unequal = jnp.where(new.converged, 1.001, 0.999)
        margin = jnp.where(new.converged == best.converged, 1 - 1e-6, unequal)
        lower = (new.value < margin * best.value + 1e-24 * new.converged) | (index == 0)
        kept = jax.tree.map(lambda a, b: jnp.where(lower, a, b), new, best)
        return kept._replace(steps=best.steps + new.steps)

    blank = Minimum(last, jnp.zeros(()), jnp.asarray(False), last > 0, jnp.zeros((), int))
    attempts = jnp.where(searching, len(starts) + 1, 1)
    return lax.fori_loop(0, attempts, attempt, by_member(blank, weights))


def run_steps(
    surface: Surface, pooled: Pooled, weighting: Weighting, starts: Array, box: Box, method: Method
) -> Steps:
    """All steps on the same tables."""
    unknown = jnp.full(len(surface.free), jnp.nan, dtype=float)

    def step(carry: tuple[Numeric, Vector], _: None) -> tuple[tuple[Numeric, Vector], Steps]:
        weights, first_guess = carry
        best = run_step(pooled, weights, starts.at[0].set(first_guess), box, unknown, method=method)
        return (weighting.next(surface, best.point), best.point), Steps(best, weights)

    first = (weighting.first(surface, starts[0]), starts[0])
    first = by_member(first, surface.conditions.blocks[0].workers)
    return lax.scan(step, first, length=method.steps)[1]


def _scan_decays(residuals: Residuals, point: Vector, free: tuple[str, ...], box: Box) -> Vector:
    """The best of a grid over each spillover's decay, where local minima lie.

    The moments are linear in a spillover's strength, so its best value comes in closed form.
    """
    axes = np.eye(len(free))

    def axis(name: str) -> np.ndarray:
        return axes[free.index(name)] if name in free else np.zeros(len(free))

    def scan(point: Vector, pair: np.ndarray) -> tuple[Vector, None]:
        strength, decay = pair

        def trial(share: Array) -> tuple[Vector, Array]:
            moved = jnp.where(decay > 0, box.low + share * box.width, point)
            gaps, slope = jax.jvp(residuals, (moved,), (strength,))
            best = jnp.clip(moved - strength * safe_divide(gaps @ slope, slope @ slope), *box)
            return best, jnp.sum((gaps + (best - moved) @ strength * slope) ** 2)

        points, values = lax.map(trial, (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS)
        return points[jnp.argmin(values)], None

    pairs = np.array([[axis(name) for name in pair] for pair in SPILLOVERS.values()])
    return lax.scan(scan, point, pairs)[0]


def nu_window(surface: Surface, box: Box, centre: float, reach: float) -> tuple[Box, np.ndarray]:
    """The box cut down to a window of log nu, and that window."""
    if "nu" not in surface.free:
        return box, np.array([centre - 1e-3, centre + 1e-3])
    ends = np.clip([centre - reach, centre + reach], box.low[0], box.high[0])
    return Box(*(np.r_[end, side[1:]] for end, side in zip(ends, box, strict=True))), ends


def meets_window(points: Vector, window: Box, box: Box) -> Array:
    """Whether any point lies on an edge of the tables that is not a bound of the search."""
    at_low = (points == window.low) & (window.low > box.low)
    return (at_low | (points == window.high) & (window.high < box.high)).any()


def spillover_ranges(surface: Surface, box: Box) -> tuple[tuple[float, float], ...]:
    """The logs between which delta and rho are tabulated."""
    return tuple(
        (float(box.low[surface.free.index(name)]), float(box.high[surface.free.index(name)]))
        if name in surface.free
        else (float(value) - 1e-3, float(value) + 1e-3)
        for name, value in zip(("delta", "rho"), log_decays(surface.fixed)[1:], strict=True)
    )


class Search:
    """Optimise on the tables, anchor them at the optimum, and repeat until it stays put."""

    def __init__(
        self,
        sample: Sample,
        surface: Surface,
        weighting: Weighting,
        starts: Numeric,
        box: Box,
        method: Method,
        say: Callable[[str], None],
    ) -> None:
        self.sample, self.weighting, self.starts = sample, weighting, starts
        self.surface = dataclasses.replace(surface, fixed=jax.device_get(surface.fixed))
        self.box, self.window, self.method, self.say = box, box, method, say
        self.optimiser_steps = self.exact_evaluations = 0
        is_cheap = max(len(period.area) for period in sample.periods) <= _CHEAP_NODES
        self.anchors: list[list[float]] = [[], []]  # where the tables of delta and rho were exact
        self.rows = [sample.rows(index) for index in range(len(sample.periods))]
        ranges = spillover_ranges(self.surface, box)
        say("Tabulating spillovers and wages")
        self.spillovers = [
            self.tabulate(spillover_tables, index, rows, ranges, 1 + is_cheap)
            for index, rows in enumerate(self.rows)
        ]

    def tabulate(
        self, make: Tabulator[TableT], index: int, *arguments: object
    ) -> Callable[[], TableT]:
        """A function that waits for some of one period's tables, which a Monte Carlo may have."""
        return make(self.sample.periods[index], *arguments)

    def run(self) -> Steps:
        """The last step. Each step settles before the next, whose weights then stay fixed."""
        self._tabulate_around(self.starts[0])
        weights = self.weighting.first(self.surface, self.starts[0].clip(*self.window))
        minimum = self._settle(weights, self.starts, 1)
        for step in range(2, self.method.steps + 1):
            weights = self.weighting.next(self.surface, minimum.point)
            minimum = self._settle(weights, np.vstack([minimum.point, self.starts[1:]]), step)
        return Steps(minimum, weights)

    def _settle(self, weights: Numeric, starts: Numeric, step: int) -> Minimum:
        unknown = last = np.full(len(self.surface.free), np.nan)
        is_final = step == self.method.steps
        for _ in range(MAX_ROUNDS):
            self.say(f"Step {step}: {'searching' if last is unknown else 'refining'}")
            inside = np.clip(starts, *self.window)
            minimum = jax.device_get(
                run_step(self.pooled, weights, inside, self.window, last, method=self.method)
            )
            self.optimiser_steps += int(minimum.steps)
            point, settled = minimum.point, np.array_equal(minimum.point, last)
            if meets_window(point, self.window, self.box):
                self._tabulate_around(point)
                last = unknown
                continue
            if not minimum.converged:
                raise self._failure("stopped short of a minimum", point)
            # Wages cost far more than spillovers, and their table is far better. So they are
            # solved exactly only for the final estimate, or where the table is coarse.
            moved = abs(log_decays(self.surface.params(point))[0] - self.wages_anchored_at)
            reach = math.inf if self.wages_are_fine else _ANCHOR_REACH
            if moved > (_EXACT_REACH if settled and is_final else reach):
                self._anchor_wages(point)
            elif settled:
                return minimum
            if not settled:
                last = point
                self._anchor_spillovers(point)
        raise self._failure("did not settle on the exact moments", point)

    def _use(self, tables: Iterable[Tables]) -> None:
        self.surface = dataclasses.replace(self.surface, tables=tuple(tables))
        self.pooled = pool(self.surface)

    def _tabulate_around(self, point: Vector) -> None:
        params = self.surface.params(point)
        count = WAGE_NODES if "nu" in self.surface.free else 2
        # Where the model fails at the far end of the window, a narrower one may do.
        for reach in (WINDOW, WINDOW / 4, WINDOW / 32):
            self.window, ends = nu_window(self.surface, self.box, math.log(params.nu), reach)
            # All are begun before any is awaited, so compiling overlaps with the device's work.
            periods, tables = range(len(self.sample.periods)), []
            begun = [self.tabulate(tabulate_commuting, index, *ends, count) for index in periods]
            for index in periods:
                self.say(f"Tabulating wages in period {index + 1} of {len(periods)}")
                series = begun[index]()
                if not is_finite(series):
                    self._explain_failure(index, params)
                    break
                tables.append(Tables(series, *self.spillovers[index]()))
            else:
                self._use(tables)
                self.wages_anchored_at, self.anchors = math.inf, [[], []]
                last_terms = (each.commuting.coefficients.log_omega[-1] for each in tables)
                self.wages_are_fine = count == 2 or max(map(np.std, last_terms)) < _FINE
                return
        raise self._failure("met a nu at which the model has no solution", point)

    def _anchor_wages(self, point: Vector) -> None:
        params, tables = self.surface.params(point), list(self.surface.tables)
        log_nu = float(log_decays(params)[0])
        for index, period in enumerate(self.sample.periods):
            self.say(f"Solving for exact wages in period {index + 1} at nu = {params.nu:.6g}")
            series = anchor_commuting(period, tables[index].commuting, log_nu)
            if not is_finite(series):
                self._explain_failure(index, params)
                raise self._failure("met a point at which the moments have no derivative", point)
            tables[index] = Tables(series, tables[index].jobs, tables[index].homes)
        self._use(tables)
        self.wages_anchored_at = log_nu
        self.exact_evaluations += 1

    def _anchor_spillovers(self, point: Vector) -> None:
        self.say(f"Summing exact spillovers at {self._name(point)}")
        tables = [[each.jobs, each.homes] for each in self.surface.tables]
        for side, log_rate in enumerate(log_decays(self.surface.params(point))[1:]):
            anchors = self.anchors[side]
            if anchors and abs(log_rate - anchors[-1]) <= _NEARBY_REACH:
                continue
            anchors.append(log_rate)
            for period, rows, own in zip(self.sample.periods, self.rows, tables, strict=True):
                density = period.densities()[side]
                own[side] = anchor_nearby(period, rows, density, own[side], anchors)
        pairs = zip(self.surface.tables, tables, strict=True)
        self._use(Tables(old.commuting, *new) for old, new in pairs)

    def _explain_failure(self, period: int, params: Params) -> None:
        """Raise the inversion's own error, which names the blocks, if it fails here."""
        try:
            invert(self.sample.cities[period], params)
        except (InputError, ConvergenceError) as error:
            where = f"The model fails in period {period + 1} at nu = {params.nu:.6g}"
            raise type(error)(f"{where}, so there is no estimate. {error}") from None

    def _name(self, point: Vector) -> str:
        params = self.surface.params(point)
        return ", ".join(f"{name} = {getattr(params, name):.5g}" for name in self.surface.free)

    def _failure(self, cause: str, point: Vector) -> ConvergenceError:
        where = f" near {self._name(point)}" if is_finite(point) else ""
        return ConvergenceError(
            f"The optimiser ({self.method.optimiser}) {cause}{where}, so there is no estimate. Try "
            "another start or optimiser, tighter bounds, fewer free parameters or more max_steps."
        )
