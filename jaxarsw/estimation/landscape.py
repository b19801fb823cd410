"""The objective around an estimate (supplement A.5.5), from its tables: no N x N work."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .gmm import Surface
from .results import Estimate
from .space import IN_LOGS, SPILLOVERS

_POINTS_EACH_WAY = 24
_ERRORS_EACH_WAY = 4


def landscape(fit: Estimate) -> dict[str | tuple[str, str], pd.Series]:
    """The last step's objective along each free parameter, and over each free spillover pair.

    Keys are names, such as "nu", and pairs, such as ("lambda_", "delta"). Each series is indexed
    by the values of those parameters. All the others stay at the estimate.
    """
    centre = np.asarray(fit._step.minima.point)
    axes = {name: _axis(fit, name) for name in fit.free}
    groups: list[tuple[str, ...]] = [(name,) for name in fit.free]
    groups += [pair for pair in SPILLOVERS.values() if set(pair) <= set(fit.free)]
    grids = []
    for names in groups:
        moved = np.meshgrid(*(axes[name] for name in names), indexing="ij")
        grids.append(np.tile(centre, (moved[0].size, 1)))
        grids[-1][:, [fit.free.index(name) for name in names]] = np.stack(moved, -1).reshape(
            -1, len(names)
        )
    values = np.asarray(_objective(fit._surface, fit._step.weights, np.concatenate(grids)))
    parts = np.split(values, np.cumsum([len(grid) for grid in grids])[:-1])

    found: dict[str | tuple[str, str], pd.Series] = {}
    for names, part in zip(groups, parts, strict=True):
        levels = [pd.Index(np.exp(axes[n]) if n in IN_LOGS else axes[n], name=n) for n in names]
        index = levels[0] if len(names) == 1 else pd.MultiIndex.from_product(levels)
        # On a bound, one side of an axis repeats the estimate.
        series = pd.Series(part, index, name="objective")[~index.duplicated()]
        found[names[0] if len(names) == 1 else (names[0], names[1])] = series
    return found


def _axis(fit: Estimate, name: str) -> np.ndarray:
    """Points on both sides of the estimate, as far as the tables hold. They crowd near it."""
    at = fit.free.index(name)
    centre, error = float(fit._step.minima.point[at]), fit.standard_errors[name]
    if name in IN_LOGS:
        least, error = math.log(2), error / math.exp(centre)
    else:
        least = max(abs(centre) / 2, 0.01)
    reach = np.fmax(least, _ERRORS_EACH_WAY * error)
    down = min(reach, centre - float(fit._box.low[at]))
    up = min(reach, float(fit._box.high[at]) - centre)
    shares = np.linspace(0, 1, _POINTS_EACH_WAY + 1)[1:] ** 1.5
    return centre + np.concatenate([-down * shares[::-1], [0], up * shares])


@eqx.filter_jit
def _objective(surface: Surface, weights: Array, points: np.ndarray) -> Array:
    return jax.lax.map(lambda point: jnp.sum((weights @ surface.moments(point)) ** 2), points)
