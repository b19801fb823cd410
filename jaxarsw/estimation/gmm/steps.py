"""One-step and two-step GMM on the tables (supplement A.5.3). All of it runs under `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...numerics.arrays import Vector, safe_divide
from ...numerics.batches import by_member
from ...numerics.compiling.programs import program
from ...numerics.least_squares import Box, Minimum, Residuals, minimise
from .free import SPILLOVERS
from .inference.weighting import Weighting
from .pooled import Pooled, Surface

_SCAN_POINTS = 24


class Steps(NamedTuple):
    """Each step of GMM along the first axis. A step minimises |weights @ moments|^2."""

    minima: Minimum
    weights: Array


class Method(NamedTuple):
    steps: int = 2
    optimiser: str = "optimistix"
    max_steps: int = 500


@program(static_argnames="method")
def run_step(
    surface: Pooled, weights: Array, starts: Array, box: Box, last: Vector, method: Method
) -> Minimum:
    """`last` is an estimate to refine, or NaN to search from `starts` and over the decays."""
    searching, moments = jnp.isnan(last[0]), surface.function()

    def residuals(point: Vector) -> Vector:
        return weights @ moments(point)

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

    def step(carry: tuple[Array, Vector], _: None) -> tuple[tuple[Array, Vector], Steps]:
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

    def scan(point: Vector, pair: Any) -> tuple[Vector, None]:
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
