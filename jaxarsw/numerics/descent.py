"""Bounded least squares around costly compiled solves, run from the host to show progress."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .compiling.programs import program
from .least_squares import Box, Minimum, judge

Progress = Callable[[str], None] | None


@program
def _judge(*arguments: Any) -> Minimum:
    return judge(*arguments)


def descend(
    evaluate: Callable[[Any], tuple[Any, Any]],
    start: Any,
    box: Box,
    max_steps: int,
    progress: Progress = None,
) -> Minimum:
    """`evaluate` gives the gaps and their exact Jacobian, or NaN where nothing solves."""
    from scipy.optimize import least_squares

    steps = 0

    @lru_cache(maxsize=2)
    def at(*point: float) -> tuple[np.ndarray, np.ndarray]:
        nonlocal steps
        gaps, jacobian = map(np.asarray, evaluate(np.array(point)))
        gaps, steps = gaps * (1.0 if np.isfinite(jacobian).all() else np.nan), steps + 1
        if progress and steps % 5 == 1:
            progress(f"Evaluation {steps}: loss {gaps @ gaps:.6g}")
        return gaps, jacobian

    def verdict(point: np.ndarray) -> Minimum:
        return _judge(*at(*point), point, box, np.asarray(steps))

    best = verdict(point := np.asarray(start, float))
    # The first method is the surer, but only nears a bound. The second lands on it.
    for method in ("trf", "dogbox", "trf", "dogbox"):
        if best.converged or not np.isfinite(best.value) or steps >= max_steps:
            break
        point = least_squares(
            lambda x: at(*x)[0],
            point,
            lambda x: at(*x)[1],
            (np.asarray(box.low), np.asarray(box.high)),
            method,
            ftol=1e-11,
            xtol=1e-10,
            gtol=None,
            x_scale="jac",
            max_nfev=max(min(max_steps - steps, max_steps // 2), 1),
        ).x
        snapped = np.asarray(verdict(point).point)
        point = snapped if np.isfinite(at(*snapped)[0]).all() else point
        best = verdict(point)
    return best
