"""Estimate by GMM."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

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
from .padding import padded, padded_pairs, trimmed
from .pooled import Surface
from .results import Estimate
from .sample import build_sample
from .search import Search
from .steps import Method

WEIGHTINGS = {"identity": 1, "two-step": 2}


def estimate(
    episodes: Sequence[Episode],
    targets: Targets | None = None,
    start: Params | Sequence[Params] | None = None,
    free: Sequence[str] | None = None,
    own_block: bool = False,
    weighting: Literal["two-step", "identity"] = "two-step",
    *,
    bounds: Mapping[str, Sequence[float]] | None = None,
    optimiser: Literal["optimistix", "optax", "jaxopt"] = "optimistix",
    conley: float = CUTOFF,
    max_steps: int = 500,
    progress: Callable[[str], None] | None = None,
) -> Estimate:
    """Estimate the city model's parameters by the generalised method of moments (GMM).

    The moments say that changes in fundamentals are unrelated to the distance from an event, such
    as the division of Berlin, and that the model matches any `targets`.

    Args:
        episodes: The changes that identify spillovers. It may be empty if there are `targets`.
        targets: Facts about commuting and wages, which identify nu and epsilon.
        start: Where the search begins, or several such places. The first also gives the parameters
            that are not `free`. The default is `Params()`.
        free: Some of "nu", "epsilon", "lambda_", "delta", "eta" and "rho". The default is all that
            have moments of their own.
        own_block: Whether a block's own density counts in its spillovers.
        weighting: "two-step" for efficient weights, or "identity" for one step.
        bounds: The lowest and highest value of any free parameter, by name.
        optimiser: "optimistix" (Levenberg-Marquardt), "optax" (L-BFGS) or "jaxopt" (L-BFGS-B).
        conley: The distance in metres within which residuals may be correlated. 0 gives White's
            standard errors.
        max_steps: The most steps that one run of the optimiser may take.
        progress: Called with a line of text at each stage of the work.

    Returns:
        The estimate, with its standard errors and tests. A doubtful parameter draws a `DataNotice`.

    Raises:
        InputError: If an argument cannot be used, or there are fewer moments than free parameters.
        ConvergenceError: If the optimiser, or the inversion of a city, does not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> targets = arsw.Targets(arsw.synthetic_city(40), short_commute_share=0.6, threshold=5)
        >>> fit = arsw.estimate([], targets, conley=0)
        >>> fit.free
        ('nu',)
    """
    starts = [Params()] if start is None else [start] if isinstance(start, Params) else list(start)
    if not starts or not all(isinstance(one, Params) for one in starts):
        raise InputError("start must be a Params, or a list of them.")
    require_main_model(starts[0])
    method = checked_method(weighting, optimiser, max_steps)
    sample = padded(build_sample(episodes, targets, own_block, starts[0]))
    names = free_names(free, sample.conditions)
    box = bounding_box(bounds, names, starts)
    pairs = padded_pairs(
        neighbour_pairs(sample.coordinates, conley), sample.conditions.observations
    )
    points = starting_points(starts, names, box)
    surface = Surface(sample.conditions, (), as_float64(starts[0]), names)

    search = Search(sample, surface, pairs, points, box, method, progress or (lambda _: None))
    last, inference = trimmed(*search.run(), len(sample.table))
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
        observations=len(sample.coordinates),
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
