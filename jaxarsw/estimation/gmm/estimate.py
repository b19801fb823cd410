"""Estimate by GMM."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from ...city.estimable import bounding_box, starting_points
from ...city.params import Params
from ...errors import InputError, notice
from ...numerics.arrays import as_float64
from ...numerics.least_squares import OPTIMISERS
from ..conley import CUTOFF, neighbour_pairs
from .conditions import require_main_model
from .free import free_names
from .inputs import Episode, Targets
from .results import Estimate
from .sample import build_sample
from .search import Search
from .steps import Method, Surface, infer

WEIGHTINGS = {"identity": 1, "two-step": 2}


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
    require_main_model(starts[0])
    method = checked_method(weighting, optimiser, max_steps)
    sample = build_sample(episodes, targets, own_block)
    names = free_names(free, sample.conditions)
    box = bounding_box(bounds, names, starts)
    pairs = jnp.asarray(neighbour_pairs(sample.coordinates, conley))
    points = starting_points(starts, names, box)
    surface = Surface(sample.conditions, (), as_float64(starts[0]), names)

    search = Search(sample, surface, pairs, points, box, method, progress or (lambda _: None))
    last = search.run()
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
