"""The 2010 model's search: the parameters at which its fundamentals change least (section 3.2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..advice import worded
from ..city import estimable as space
from ..city.data import City
from ..city.estimable import require_measured
from ..city.inversion.inverse import ObservedBlocks
from ..city.params import FITTED, Params
from ..defaults import FREE_2010
from ..errors import ConvergenceError, InputError, notice
from ..inputs.limits import solver_limits
from ..inputs.names import find_names
from ..numerics.arrays import Vector, as_float64, masked_mean, safe_log
from ..numerics.least_squares import Box, Minimum, minimise
from ..result import Figure, Result, on_demand
from .equations import params_2010
from .identification import SHARES, curvatures, flat_names, require_shares_identified
from .inversion import calibrate, data_of, invert

_ALL = (*FREE_2010, *SHARES)
_BOUNDS = space.BOUNDS | dict.fromkeys(SHARES, (0.01, 0.99))
FUNDAMENTALS = ("production_fundamentals", "amenity", "land_services")
_LIMITS = (1e-12, 5_000)
_NO_CHANGE = 1e-22  # an objective that is rounding alone is a minimum, however flat


@dataclass(frozen=True, eq=False, repr=False)
class LeastChange(Result):
    """The parameters at which the 2010 model's fundamentals change least between two dates.

    Attributes:
        params: The parameters that the search found, with those that it held fixed.
        free: The names of those that it moved.
        on_bound: The names of those that ended on a bound.
        objective: The sum of the variances of the three log changes.
        changes: Each block's log change in each fundamental, less the mean change.
        steps: The number of steps that the search took.
        unidentified: The names of those in which the objective is flat. Their values in `params`
            are only where the search stopped.
    """

    params: Params
    free: tuple[str, ...]
    on_bound: tuple[str, ...]
    objective: float
    changes: pd.DataFrame
    steps: int
    unidentified: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Here, so that a result that is loaded from a file has its flags too.
        flags = dict.fromkeys(self.on_bound, "on a bound")
        flags |= dict.fromkeys(self.unidentified, "not identified")
        object.__setattr__(self, "params", self.params.marked(FITTED, *self.free).flagged(flags))

    @property
    def converged(self) -> bool:
        """Always true, since a search that does not converge raises an error."""
        return True

    @property
    def standard_errors(self) -> dict[str, float]:
        """NaN for each free parameter, since this search has no standard errors.

        The parameters absorb part of any true change in fundamentals, so the estimate is biased.
        For inference, use the main model's `estimate`.
        """
        return dict.fromkeys(self.free, float("nan"))

    def plot(self) -> Figure:
        """Draw a histogram of the blocks' changes in each fundamental.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.analysis", "least_change")(self)

    def to_frame(self) -> pd.DataFrame:
        """The changes as a table.

        Returns:
            One row for each block of both cities. NaN marks a fundamental that either one lacks.
        """
        return self.changes.copy()

    def summary(self) -> dict[str, Any]:
        """The figures that describe the search, as plain Python values.

        Returns:
            The objective, each fundamental's variance, the parameters and the steps, by name.
        """
        return {
            "converged": self.converged,
            "objective": self.objective,
            "variances": self.changes.var(ddof=0).to_dict(),
            "blocks": len(self.changes),
            "free": list(self.free),
            "on_bound": list(self.on_bound),
            "unidentified": list(self.unidentified),
            "steps": self.steps,
            "parameters": self.params.to_dict(),
        }

    def __repr__(self) -> str:
        lines = [f"Least change in {len(self.changes):,} blocks: objective {self.objective:.6g}"]
        for name in _ALL:
            note = " (on a bound)" * (name in self.on_bound) + " (fixed)" * (name not in self.free)
            value = (
                "not identified"
                if name in self.unidentified
                else f"{getattr(self.params, name):.6g}"
            )
            lines.append(f"  {name:<10}{value}{note}")
        other = worded(python="jaxarsw.estimate", command="jaxarsw estimate")
        return "\n".join([*lines, f"No standard errors: for inference, use {other}."])


def estimate(
    before: City,
    after: City,
    start: Params | None = None,
    *,
    free: Sequence[str] = FREE_2010,
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> LeastChange:
    """Minimise the sum of the variances, over blocks, of the log changes in a, B and phi.

    Blocks are matched by id, and each variance is over those that have the fundamental in both
    cities. The search is local.

    Args:
        before: The city at the first date, with floor prices and areas.
        after: The city at the second date.
        start: Where the search begins, and the values of the parameters that are not free.
        free: Which of nu, epsilon, lambda_, delta, alpha and beta to move.
        bounds: The lowest and the highest value, for any of those by name.

    Returns:
        The parameters, and the changes in fundamentals that remain at them.

    Raises:
        InputError: If a name is unknown, the cities share too few blocks, or they do not identify
            an alpha or beta that is free.
        ConvergenceError: If the search does not converge.
    """
    require_measured(before, after)
    start = params_2010(start)
    names = _free_names(free, bounds)
    box = space.bounding_box(bounds, names, [start], _BOUNDS)
    # Inverting first names the blocks at fault, which the compiled search cannot.
    frames = [invert(city, start).to_frame() for city in (before, after)]
    shared, rows, used = _match(before, after, frames)
    count = np.maximum(used.sum(axis=1) - 1, 0)
    if count.min() < 1 or count.sum() < len(names):
        raise InputError(
            f"The cities share {used[0].sum():,} blocks with jobs and {used[1].sum():,} with "
            "residents, which is too few to search on. Check that their ids match."
        )
    data = as_float64((data_of(before, start), data_of(after, start)))
    point = space.starting_points([start], names, box)[0]
    best, changes, jacobian = _search(data, rows, used, as_float64(start), point, box, names)
    found = {name: float(value) for name, value in space.to_values(best.point, names).items()}
    if not best.converged and not best.value < _NO_CHANGE:
        raise ConvergenceError(
            f"The search did not converge: after {int(best.steps):,} steps the objective is "
            f"{float(best.value):.3g}, at {', '.join(f'{n} = {v:.4g}' for n, v in found.items())}. "
            "Try another start, narrower bounds or fewer free parameters."
        )
    on_bound = tuple(name for name, hit in zip(names, best.on_bound, strict=True) if hit)
    curvature, objective = curvatures(np.asarray(jacobian), names), float(best.value)
    require_shares_identified(found, curvature, objective, on_bound)
    flat = flat_names(curvature, objective)
    if flat:
        notice(f"These cities do not identify {', '.join(flat)}: the objective is flat there.")
    if on_bound:
        notice(f"The search ended on a bound of {', '.join(on_bound)}.")
    table = pd.DataFrame(np.where(used, changes, np.nan).T, shared, list(FUNDAMENTALS))
    params = start.replace(**found)
    return LeastChange(params, names, on_bound, objective, table, int(best.steps), flat)


def _free_names(
    free: Sequence[str], bounds: Mapping[str, Sequence[float]] | None
) -> tuple[str, ...]:
    asked, bounded = (
        ["lambda_" if name == "lambda" else name for name in names]
        for names in ([free] if isinstance(free, str) else free, bounds or ())
    )
    unknown = [name for name in (*asked, *bounded) if name not in _ALL]
    if unknown:
        raise InputError(f"The 2010 model can search over {', '.join(_ALL)}, not {unknown[0]!r}.")
    if not asked:
        raise InputError(f"free is empty. Name some of {', '.join(_ALL)}.")
    return tuple(name for name in _ALL if name in asked)


def _match(
    before: City, after: City, frames: list[pd.DataFrame]
) -> tuple[pd.Index, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The shared blocks, their rows in each city, and which have each fundamental in both."""
    if (before.ids is None or after.ids is None) and (
        before.ids != after.ids or before.size != after.size
    ):
        raise InputError("Give both cities ids, or neither and the same blocks in the same order.")
    later = np.array(find_names(before.index, after.index))
    rows = np.flatnonzero(later >= 0), later[later >= 0]
    old, new = (f[list(FUNDAMENTALS)].to_numpy()[at].T for f, at in zip(frames, rows, strict=True))
    return before.index[rows[0]], rows, (old > 0) & (new > 0)


@partial(jax.jit, static_argnames="names")
def _search(
    cities: tuple[ObservedBlocks, ObservedBlocks],
    rows: tuple[Array, Array],
    used: Array,
    start: Params,
    point: Vector,
    box: Box,
    names: tuple[str, ...],
) -> tuple[Minimum, Array, Array]:
    def changes(point: Vector) -> Array:
        params = as_float64(start.replace(**space.to_values(point, names)))
        old, new = (_log_fundamentals(c, params)[:, r] for c, r in zip(cities, rows, strict=True))
        return jnp.where(used, new - old - jax.vmap(masked_mean)(new - old, used)[:, None], 0.0)

    scale = jnp.sqrt(used.sum(axis=1, keepdims=True))
    best = minimise(lambda at: (changes(at) / scale).ravel(), point, box, "optimistix", 60)
    slopes, found = jax.jacfwd(lambda at: (changes(at),) * 2, has_aux=True)(best.point)
    return best, found, (slopes / scale[..., None]).reshape(-1, len(names))


def _log_fundamentals(city: ObservedBlocks, params: Params) -> Array:
    fields, _ = calibrate(city, params, *solver_limits(*_LIMITS))
    services = fields["floor_space"] / city.area
    return safe_log(jnp.stack([fields["production_fundamentals"], fields["amenity"], services]))
