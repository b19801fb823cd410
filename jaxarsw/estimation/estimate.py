"""Estimate by GMM: search on interpolated moments, and finish on the exact ones."""

import math
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city.inversion import invert
from ..city.params import Params
from ..errors import ConvergenceError, InputError, notice
from ..numerics.arrays import as_float64
from ..numerics.least_squares import OPTIMISERS, Box
from .conley import CUTOFF, neighbour_pairs
from .gmm import Method, Steps, Surface, infer, run_steps
from .results import Estimate
from .sample import Sample, build_sample
from .space import bounding_box, free_names, log_decays, starting_points
from .study import Episode, Targets
from .tables import Tables, anchor, spillover_tables, tabulate_commuting

WEIGHTINGS = {"identity": 1, "two-step": 2}
# The table over nu reaches this far each way, in logs, and moves if the estimate meets its edge.
WINDOW = math.log(2)
COMMUTING_NODES = 5
MAX_ROUNDS = 40


def estimate(
    episodes: Sequence[Episode],
    targets: Targets | None = None,
    start: Params | Sequence[Params] | None = None,
    free: Sequence[str] | None = None,
    own_block: bool = False,
    weighting: str = "two-step",
    *,
    bounds: Mapping[str, Sequence[float]] | None = None,
    optimiser: str = "optimistix",
    conley: float = CUTOFF,
    max_steps: int = 500,
    progress: Callable[[str], None] | None = None,
) -> Estimate:
    """Estimate the parameters named in `free`, holding the others at the first `start`.

    `conley` is the distance in metres within which errors may be correlated. `progress` is called
    with a line about each stage. An optimiser that fails raises `ConvergenceError`.
    """
    starts = [Params()] if start is None else [start] if isinstance(start, Params) else list(start)
    if not starts or not all(isinstance(one, Params) for one in starts):
        raise InputError("start must be a Params, or a list of them.")
    method = checked_method(weighting, optimiser, max_steps)
    sample = build_sample(episodes, targets, own_block)
    names = free_names(free, sample.conditions)
    box = bounding_box(bounds, names, starts)
    pairs = jnp.asarray(neighbour_pairs(sample.coordinates, conley))
    points = starting_points(starts, names, box)
    surface = Surface(sample.conditions, (), as_float64(starts[0]), names)

    search = _Search(sample, surface, pairs, points, box, method, progress or (lambda _: None))
    steps = search.run()
    last = jax.tree.map(lambda leaf: leaf[-1], steps)
    inference = infer(search.surface, pairs, last.minima.point, last.weights)
    fit = Estimate.of(
        search.surface,
        last,
        inference,
        sample.table,
        search.window,
        settings={
            "weighting": weighting,
            "optimiser": optimiser,
            "own_block": bool(own_block),
            "conley": float(conley) if np.isfinite(sample.coordinates).all() else 0.0,
            "optimiser_steps": search.optimiser_steps,
            "exact_evaluations": search.exact_evaluations,
        },
    )
    for warning in fit.warnings:
        notice(warning)
    return fit


def checked_method(weighting: str, optimiser: str, max_steps: int) -> Method:
    for name, value, known in (
        ("weighting", weighting, WEIGHTINGS),
        ("optimiser", optimiser, OPTIMISERS),
    ):
        if not isinstance(value, str) or value not in known:
            raise InputError(f"{name} is {value!r}, but must be {' or '.join(map(repr, known))}.")
    if not isinstance(max_steps, int) or max_steps < 1:
        raise InputError(f"max_steps is {max_steps!r}, but must be a positive whole number.")
    return Method(WEIGHTINGS[weighting], optimiser, max_steps)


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


class _Search:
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
        self._tabulate_around(self.starts[0])
        unknown = jnp.full((self.method.steps, len(self.surface.free)), jnp.nan, dtype=float)
        previous, anchored_at = unknown, None
        for _ in range(MAX_ROUNDS):
            self.say("Searching" if previous is unknown else "Refining on the exact moments")
            starts = jnp.clip(self.starts, *self.window)
            steps = run_steps(self.surface, self.pairs, starts, self.window, self.method, previous)
            self.optimiser_steps += int(steps.minima.steps.sum())
            previous = steps.minima.point
            at_edge = ((previous == self.window.low) & (previous > self.box.low)) | (
                (previous == self.window.high) & (previous < self.box.high)
            )
            if at_edge[-1].any():
                self._tabulate_around(previous[-1])
                previous, anchored_at = unknown, None
            elif not steps.minima.converged.all():
                raise self._failure("stopped short of a minimum", previous[-1])
            elif anchored_at is not None and np.array_equal(previous[-1], anchored_at):
                return steps
            else:
                self._anchor(anchored_at := previous[-1])
        raise self._failure("did not settle on the exact moments", anchored_at)

    def _tabulate_around(self, point: Array) -> None:
        params = self.surface.params(point)
        # Where the model fails at the far end of the window, a narrower one may do.
        for reach in (WINDOW, WINDOW / 4, WINDOW / 32):
            self.window, ends, count = nu_window(self.surface, self.box, math.log(params.nu), reach)
            tables = []
            for number, period in enumerate(self.sample.periods, 1):
                self.say(f"Tabulating wages in period {number} of {len(self.sample.periods)}")
                series = tabulate_commuting(period, ends[0], ends[1], count)
                if not _is_finite(series):
                    self._explain_failure(number - 1, params)
                    break
                tables.append(Tables(series, *self.spillovers[number - 1]))
            else:
                self.surface = eqx.tree_at(lambda s: s.tables, self.surface, tuple(tables))
                return
        raise self._failure("met a nu at which the model has no solution", point)

    def _anchor(self, point: Array) -> None:
        params, tables = self.surface.params(point), []
        for index, period in enumerate(self.sample.periods):
            self.say(f"Evaluating the exact moments in period {index + 1} at {self._name(point)}")
            tables.append(anchor(period, self.surface.tables[index], log_decays(params)))
            if not _is_finite(tables[-1]):
                self._explain_failure(index, params)
                raise self._failure("met a point at which the moments have no derivative", point)
        self.surface = eqx.tree_at(lambda s: s.tables, self.surface, tuple(tables))
        self.exact_evaluations += 1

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
