"""Search on interpolated moments, and finish on the exact ones."""

import math
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.inversion import invert
from ...city.params import Params
from ...errors import ConvergenceError, InputError
from ...numerics.least_squares import Box, Minimum
from .free import log_decays
from .interpolation import (
    Tables,
    anchor_commuting,
    anchor_nearby,
    fineness,
    spillover_tables,
    tabulate_commuting,
)
from .sample import Sample
from .steps import Method, Steps, Surface, first_weights, next_weights, run_step

# The table over nu reaches this far each way, in logs, and moves if the estimate meets its edge.
WINDOW = math.log(2)
COMMUTING_NODES = 5
MAX_ROUNDS = 40
_ANCHOR_REACH = 0.05  # in log nu


def nu_window(surface: Surface, box: Box, centre: float, reach: float) -> tuple[Box, Array, int]:
    """The box cut down to a window of log nu, that window, and the nodes that it needs."""
    if "nu" not in surface.free:
        return box, jnp.array([centre - 1e-3, centre + 1e-3]), 2
    ends = jnp.clip(jnp.array([centre - reach, centre + reach]), box.low[0], box.high[0])
    return Box(box.low.at[0].set(ends[0]), box.high.at[0].set(ends[1])), ends, COMMUTING_NODES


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
        pairs: Array,
        starts: Array,
        box: Box,
        method: Method,
        say: Callable[[str], None],
    ) -> None:
        self.sample, self.surface, self.pairs, self.starts = sample, surface, pairs, starts
        self.box, self.window, self.method, self.say = box, box, method, say
        self.optimiser_steps = self.exact_evaluations = 0
        self.spillovers = []
        for number, period in enumerate(sample.periods, 1):
            say(f"Tabulating spillovers in period {number} of {len(sample.periods)}")
            self.spillovers.append(spillover_tables(period, spillover_ranges(surface, box)))
            jax.block_until_ready(self.spillovers)

    def run(self) -> Steps:
        """The last step. Each step settles before the next, whose weights then stay fixed."""
        self._tabulate_around(self.starts[0])
        weights, starts = first_weights(self.surface, self.method), self.starts
        for step in range(1, self.method.steps + 1):
            minimum = self._settle(weights, starts, step)
            if step < self.method.steps:
                weights = next_weights(self.surface, self.pairs, minimum.point)
                starts = starts.at[0].set(minimum.point)
        return Steps(minimum, weights)

    def _settle(self, weights: Array, starts: Array, step: int) -> Minimum:
        unknown = last = jnp.full(len(self.surface.free), jnp.nan, dtype=float)
        # An anchor bends a table far from itself, so each search begins on fresh ones.
        self.spillovers_anchored_at = jnp.full(3, jnp.nan, dtype=float)
        self._use(
            Tables(tables.commuting, *fresh)
            for tables, fresh in zip(self.surface.tables, self.spillovers, strict=True)
        )
        for _ in range(MAX_ROUNDS):
            self.say(f"Step {step}: {'searching' if last is unknown else 'refining'}")
            inside = jnp.clip(starts, *self.window)
            minimum = run_step(self.surface, weights, inside, self.window, self.method, last)
            self.optimiser_steps += int(minimum.steps)
            point, settled = minimum.point, np.array_equal(minimum.point, last)
            at_edge = ((point == self.window.low) & (point > self.box.low)) | (
                (point == self.window.high) & (point < self.box.high)
            )
            if at_edge.any():
                self._tabulate_around(point)
                last = unknown
                continue
            if not minimum.converged:
                raise self._failure("stopped short of a minimum", point)
            # Wages cost far more than spillovers, and their table is far better. So they are
            # solved again only after a long move, and for the final estimate.
            moved = abs(float(log_decays(self.surface.params(point))[0]) - self.wages_anchored_at)
            if moved > (0 if settled and step == self.method.steps else _ANCHOR_REACH):
                self._anchor_wages(point)
            elif settled:
                return minimum
            if not settled:
                self._anchor_spillovers(last := point)
        raise self._failure("did not settle on the exact moments", point)

    def _use(self, tables: Iterable[Tables]) -> None:
        self.surface = eqx.tree_at(lambda s: s.tables, self.surface, tuple(tables))

    def _tabulate_around(self, point: Array) -> None:
        params = self.surface.params(point)
        # Where the model fails at the far end of the window, a narrower one may do.
        for reach in (WINDOW, WINDOW / 4, WINDOW / 32):
            self.window, ends, count = nu_window(self.surface, self.box, math.log(params.nu), reach)
            tables = []
            for number, period in enumerate(self.sample.periods, 1):
                self.say(f"Tabulating wages in period {number} of {len(self.sample.periods)}")
                series = tabulate_commuting(period, ends[0], ends[1], fineness(period) * count)
                if not _is_finite(series):
                    self._explain_failure(number - 1, params)
                    break
                tables.append(Tables(series, *self.spillovers[number - 1]))
            else:
                self._use(tables)
                self.wages_anchored_at = math.inf
                self.spillovers_anchored_at = jnp.full(3, jnp.nan, dtype=float)
                return
        raise self._failure("met a nu at which the model has no solution", point)

    def _anchor_wages(self, point: Array) -> None:
        params, tables = self.surface.params(point), list(self.surface.tables)
        log_nu = log_decays(params)[0]
        for index, period in enumerate(self.sample.periods):
            self.say(f"Solving for exact wages in period {index + 1} at nu = {params.nu:.6g}")
            series = anchor_commuting(period, tables[index].commuting, log_nu)
            if not _is_finite(series):
                self._explain_failure(index, params)
                raise self._failure("met a point at which the moments have no derivative", point)
            tables[index] = Tables(series, tables[index].jobs, tables[index].homes)
        self._use(tables)
        self.wages_anchored_at = float(log_nu)
        self.exact_evaluations += 1

    def _anchor_spillovers(self, point: Array) -> None:
        self.say(f"Summing exact spillovers at {self._name(point)}")
        at, last = log_decays(self.surface.params(point)), self.spillovers_anchored_at
        self.spillovers_anchored_at = at
        self._use(
            Tables(
                tables.commuting,
                anchor_nearby(period, period.workers, tables.jobs, at[1], last[1]),
                anchor_nearby(period, period.residents, tables.homes, at[2], last[2]),
            )
            for period, tables in zip(self.sample.periods, self.surface.tables, strict=True)
        )
        jax.block_until_ready(self.surface)

    def _explain_failure(self, period: int, params: Params) -> None:
        """Raise the inversion's own error, which names the blocks, if it fails here."""
        try:
            invert(self.sample.cities[period], params)
        except (InputError, ConvergenceError) as error:
            where = f"The model fails in period {period + 1} at nu = {params.nu:.6g}"
            raise type(error)(f"{where}, so there is no estimate. {error}") from None

    def _name(self, point: Array) -> str:
        params = self.surface.params(point)
        return ", ".join(f"{name} = {getattr(params, name):.5g}" for name in self.surface.free)

    def _failure(self, cause: str, point: Array | None) -> ConvergenceError:
        where = f" near {self._name(point)}" if point is not None and _is_finite(point) else ""
        return ConvergenceError(
            f"The optimiser ({self.method.optimiser}) {cause}{where}, so there is no estimate. Try "
            "another start or optimiser, tighter bounds, fewer free parameters or more max_steps."
        )


def _is_finite(tree: object) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
