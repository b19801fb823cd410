"""Try the solvers on this machine's device, and check the answers in NumPy on the host."""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city.data import City
from ..city.equilibrium import counterfactual
from ..city.inversion import invert
from ..city.params import Params
from ..city.results import Equilibrium, Inversion
from ..city.shock import Shock

_BOOST, _STEP = 0.05, 1e-4
T = TypeVar("T")


class Trial(NamedTuple):
    task: str
    seconds: float
    compilation: float
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit


def run_trials(city: City, say: Callable[[str], None]) -> list[Trial]:
    minutes, trials = np.asarray(city.travel_time), []

    def attempt(task: str, call: Callable[[], T], error: Callable[[T], float], limit: float) -> T:
        say(task)
        first, _ = _timed(call)
        seconds, result = _timed(call)
        trials.append(Trial(task, seconds, max(first - seconds, 0.0), float(error(result)), limit))
        return result

    def cleared(result: Equilibrium) -> float:
        return _market_gap(result, minutes)

    def slope_gap(slope: Array) -> float:
        up, down = (_boosted(_BOOST + step, base).utility for step in (_STEP, -_STEP))
        return abs(float(slope * 2 * _STEP / (up - down)) - 1)

    attempt(
        "matrix times vector",
        lambda: jnp.matmul(city.travel_time, city.area),
        lambda product: np.max(np.abs(product / (minutes @ np.asarray(city.area)) - 1)),
        1e-12,
    )
    base = attempt("invert", lambda: invert(city, Params()), cleared, 1e-8)
    attempt("counterfactual", lambda: _boosted(_BOOST, base), cleared, 1e-8)
    attempt("with its gradient", lambda: _welfare_slope(_BOOST, base), slope_gap, 1e-4)
    return trials


def _timed(call: Callable[[], T]) -> tuple[float, T]:
    start = perf_counter()
    result = jax.block_until_ready(call())
    return perf_counter() - start, result


def _boosted(boost: float | Array, base: Inversion) -> Equilibrium:
    return counterfactual(base, Shock(1 + boost * (jnp.asarray(base.x) > 0)))


_welfare_slope = jax.jit(jax.grad(lambda boost, base: _boosted(boost, base).utility))


def _market_gap(result: Equilibrium, minutes: np.ndarray) -> float:
    """The largest relative gap between each block's jobs and the commuters that wages draw."""
    wage, workers, residents = map(np.asarray, (result.wage, result.workers, result.residents))
    kernel, omega = np.exp(-float(result.params.nu) * minutes), wage ** float(result.params.epsilon)
    drawn = omega * (residents / (kernel @ omega) @ kernel)
    return np.max(np.abs(drawn[workers > 0] / workers[workers > 0] - 1))
