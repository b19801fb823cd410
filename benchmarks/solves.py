"""Calls from Python, once they are compiled. Each function is for a process of its own."""

import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxarsw as arsw

from . import numpy_types
from .cities import CityFiles, eastern_boost
from .commands import Answer
from .timing import compile_ahead, median_seconds, peak_gigabytes, timed


def _read(files: CityFiles, cache: Path) -> arsw.City:
    arsw.setup(cache)
    warnings.simplefilter("ignore", arsw.DataNotice)
    return arsw.read_city(files.blocks, files.minutes)


def _compiled(call: Callable[[], Any]) -> tuple[float, Any]:
    timed(call)
    return median_seconds(call)


def three_types(city: arsw.City) -> dict[str, arsw.WorkerType]:
    people = zip(
        *numpy_types.split(np.asarray(city.workers), np.asarray(city.residents)), strict=True
    )
    kinds = zip(numpy_types.TYPES.items(), people, strict=True)
    return {name: arsw.WorkerType(None, jobs, homes, *own) for (name, own), (jobs, homes) in kinds}


def invert_and_line(
    files: CityFiles, cache: Path, has_types: bool = False
) -> tuple[dict[str, float], Answer]:
    """Seconds and gigabytes beyond the times, and the answer."""
    city, params, types = _read(files, cache), arsw.Params.borrowed(), None
    if has_types:
        params, types = params.replace(substitution=numpy_types.SUBSTITUTION), three_types(city)
    matrix = 8 * city.size**2 / 1e9
    inverting, base = _compiled(lambda: arsw.invert(city, params, types=types))
    beyond = peak_gigabytes() - matrix
    after = arsw.read_city(files.blocks, files.new_minutes, baseline=city)
    shock = arsw.Shock(travel_time=after.travel_time)
    solving, new = _compiled(lambda: arsw.counterfactual(base, shock))
    beyond = max(beyond, peak_gigabytes() - 2 * matrix)
    utility = np.array([each.ratio("utility") for each in new.groups()])
    answer = Answer(utility, np.asarray(new.ratio("floor_price")))
    return {"invert": inverting, "line": solving, "memory": beyond}, answer


def _gain(productivity: jax.Array, base: arsw.Inversion) -> jax.Array:
    return arsw.counterfactual(base, arsw.Shock(productivity=productivity)).ratio("utility")


def gradient_and_solve(files: CityFiles, cache: Path) -> list[float]:
    """Seconds under `jit`: a gain with its gradient by every block's productivity, and alone."""
    city = _read(files, cache)
    boost, base = jnp.asarray(eastern_boost(city)), arsw.invert(city, arsw.Params())
    calls = [compile_ahead(each, boost, base)[1] for each in (jax.value_and_grad(_gain), _gain)]
    runs = [[timed(call) for call in calls] for _ in range(3)]
    (_, (value, slopes)), (_, plain) = runs[-1]
    # A factor on all productivity multiplies utility by that factor to the power beta.
    expected = [plain, base.params.beta * plain]
    np.testing.assert_allclose([value, slopes @ boost], expected, rtol=1e-6, equal_nan=False)
    return [median(run[at][0] for run in runs) for at in range(2)]
