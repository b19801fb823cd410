"""One-step and two-step GMM on the tables (supplement A.5.3). All of it runs under `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...city.estimable import to_values
from ...numerics.arrays import Vector, library_for, safe_divide
from ...numerics.compiling.programs import program
from ...numerics.least_squares import Box, Minimum, Residuals, minimise
from ..conley import matrix_roots, spatial_covariance
from .conditions import Conditions, TargetCondition
from .free import SPILLOVERS
from .pooled import Pooled, Surface

# No moment is weighted as if known to better than the solver's own precision.
_VARIANCE_FLOOR = 1e-18
_SCAN_POINTS = 24
# A parameter that moves the moments by less than this, once the others adjust, is not identified.
_FLAT = 1e-9


class Steps(NamedTuple):
    """Each step of GMM along the first axis. A step minimises |weights @ moments|^2."""

    minima: Minimum
    weights: Array


class Method(NamedTuple):
    steps: int = 2
    optimiser: str = "optimistix"
    max_steps: int = 500


class Noise(NamedTuple):
    """The covariance of the moments at some point."""

    conley: Array
    white: Array
    repaired: Array
    efficient_weights: Array


@program
def noise_at(surface: Surface, pairs: Array, point: Vector) -> Noise:
    contributions = surface.contributions(point)
    conley, repaired = spatial_covariance(contributions, pairs)
    weights = matrix_roots(conley, _VARIANCE_FLOOR)[1]
    return Noise(conley, contributions.T @ contributions, repaired, weights)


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
    return lax.fori_loop(0, jnp.where(searching, len(starts) + 1, 1), attempt, blank)


def first_weights(conditions: Conditions, method: Method) -> Array:
    """The identity, but before a second step each target's gap counts as a share of the target.

    In levels, a small variance of wages counts for so little that epsilon runs off to its bound,
    where it shrinks the noise in the cells.
    """
    xp = library_for(*(group.moment for group in conditions.groups))
    scales = xp.zeros(conditions.size)
    for group in conditions.groups:
        own = np.arange(conditions.size)[:, None] == group.moment
        is_relative = isinstance(group, TargetCondition) and method.steps > 1
        scales += own @ (1 / group.scale) if is_relative else own.any(axis=1)  # type: ignore[attr-defined]
    return xp.diag(scales)


def run_steps(
    surface: Surface, pooled: Pooled, pairs: Array, starts: Array, box: Box, method: Method
) -> tuple[Steps, Noise]:
    """All steps on the same tables, and the noise at the minimum of each."""
    unknown = jnp.full(len(surface.free), jnp.nan, dtype=float)

    def step(carry: tuple[Array, Vector], _: None) -> tuple[tuple[Array, Vector], Any]:
        weights, first_guess = carry
        best = run_step(pooled, weights, starts.at[0].set(first_guess), box, unknown, method=method)
        noise = noise_at(surface, pairs, best.point)
        return (noise.efficient_weights, best.point), (Steps(best, weights), noise)

    # A carry that is batched from the outset spares `vmap` a second pass over the whole search.
    zero = 0 * surface.conditions.blocks[0].workers[0]
    first = (first_weights(surface.conditions, method) + zero, starts[0] + zero)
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


class Inference(NamedTuple):
    moments: Vector
    covariance: Array  # of the parameters themselves, not their logs
    white_covariance: Array
    moment_errors: Vector
    repaired: Array
    flat: Array
    j_statistic: Array
    freedom: Array  # independent moments, less the directions that they identify


@program
def infer(surface: Pooled, noise: Noise, point: Vector, weights: Array) -> Inference:
    """The sandwich covariance, and Hansen's J."""
    jacobian, moments = jax.jacfwd(lambda at: (surface.moments(at),) * 2, has_aux=True)(point)
    _, sizes, axes = jnp.linalg.svd(jacobian, full_matrices=False)
    flat = jnp.sum((axes / jnp.maximum(sizes, 1e-30)[:, None]) ** 2, axis=0) > _FLAT**-2
    conley, white, repaired, efficient = noise

    def fitted(weights: Array) -> Array:
        """How the estimate answers the moments. Flat directions are left out."""
        identified = jacobian @ (axes.T * (sizes > _FLAT / 10)) @ axes
        return jnp.linalg.pinv(weights @ identified, rtol=1e-13) @ weights

    slopes = jax.jacfwd(lambda at: jnp.stack(list(to_values(at, surface.free).values())))(point)
    response = slopes @ fitted(weights)

    def sandwich(covariance: Array) -> Array:
        unknown = jnp.where(jnp.eye(len(point)) > 0, jnp.inf, jnp.nan)
        return jnp.where(flat[:, None] | flat, unknown, response @ covariance @ response.T)

    # What the efficient step from here would leave, so that J is valid after either weighting.
    left = efficient @ (moments - jacobian @ fitted(efficient) @ moments)
    return Inference(
        moments=moments,
        covariance=sandwich(conley),
        white_covariance=sandwich(white),
        moment_errors=jnp.sqrt(jnp.diag(conley)),
        repaired=repaired,
        flat=flat,
        j_statistic=left @ left,
        freedom=jnp.sum(jnp.any(efficient != 0, axis=1)) - jnp.sum(sizes > _FLAT / 10),
    )
