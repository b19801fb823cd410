"""The work that `benchmarks.gpu` gives to a device, and to the CPU to check it.

The CPU takes another road to each answer, so that the comparison means something even where the
device is the CPU: blocks in reverse order, differences for a gradient, shocks one at a time, and a
Monte Carlo with twice the people, which changes no estimate.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.history import simulate_history

from .cities import with_new_line

NAMES = ["nu", "epsilon", "lambda_", "delta", "eta", "rho"]
TRUTH = arsw.Params(nu=0.07, epsilon=5, lambda_=0.09, delta=0.15, eta=0.1, rho=0.25)
_COLUMNS = ("floor_price", "workers", "residents", "area", "x", "y")
_FUNDAMENTALS = ("wage", "production_fundamentals", "residential_fundamentals", "floor_space")
_OUTCOMES = ("floor_price", "wage", "workers", "residents")
_STEP = 1e-3


class Size(NamedTuple):
    blocks: int
    shocks: int
    estimated_blocks: int
    grid: int
    replications: int
    compared: int  # the replications that the CPU repeats


FULL, SMALL = Size(12_309, 8, 4_000, 40, 1_000, 16), Size(128, 2, 128, 12, 2, 2)


@dataclass
class Inputs:
    """The made-up data. Each array goes to the device that is the default when it is first used."""

    size: Size
    order: slice  # of the blocks

    def reordered(self, city: arsw.City) -> arsw.City:
        columns = {name: np.asarray(getattr(city, name))[self.order] for name in _COLUMNS}
        minutes = np.asarray(city.travel_time)[self.order, self.order]
        return arsw.City(**columns, travel_time=minutes, ids=city.index[self.order])

    @cached_property
    def city(self) -> arsw.City:
        return self.reordered(arsw.synthetic_city(self.size.blocks))

    @cached_property
    def base(self) -> Any:
        return arsw.invert(self.city, arsw.Params())

    @cached_property
    def sectors(self) -> np.ndarray:
        """For each shock, 1 in a slice of the round city and 0 elsewhere."""
        turn = np.arctan2(np.asarray(self.city.y), np.asarray(self.city.x)) / (2 * np.pi) % 1
        return 1.0 * (np.arange(self.size.shocks)[:, None] == np.floor(turn * self.size.shocks))

    def values(self, result: Any, names: tuple[str, ...]) -> np.ndarray:
        return np.stack([np.asarray(getattr(result, name))[self.order] for name in names])

    def outcomes(self, result: Any) -> np.ndarray:
        return np.append(self.values(result, _OUTCOMES), result.utility)


def on_cpu() -> AbstractContextManager[Any]:
    """Naming the CPU where it is the default already would compile everything again."""
    return jax.default_device(None if jax.default_backend() == "cpu" else jax.devices("cpu")[0])


# It does the work that is timed, and returns numbers on the host.
Call = Callable[[], np.ndarray]


def invert(inputs: Inputs) -> Call:
    city = inputs.city
    return lambda: inputs.values(arsw.invert(city, arsw.Params()), _FUNDAMENTALS)


def line(inputs: Inputs) -> Call:
    base, shock = inputs.base, arsw.Shock(travel_time=with_new_line(inputs.city))
    return lambda: inputs.outcomes(arsw.counterfactual(base, shock))


def _utility(productivity: Any, base: Any) -> Any:
    return arsw.counterfactual(base, arsw.Shock(productivity=productivity)).utility


def gradient(inputs: Inputs) -> Call:
    """By every block's productivity. Its sums over two sectors are compared."""
    base, sectors, slopes = inputs.base, inputs.sectors[:2], jax.jit(jax.grad(_utility))
    boost = jnp.asarray(1 + 0.05 * sectors[0])
    return lambda: sectors @ np.asarray(slopes(boost, base))


def differences(inputs: Inputs) -> Call:
    sectors = inputs.sectors[:2]

    def moved(step: float) -> np.ndarray:
        return np.array([_utility(1 + 0.05 * sectors[0] + step * s, inputs.base) for s in sectors])

    return lambda: (moved(_STEP) - moved(-_STEP)) / (2 * _STEP)


def _shocks(inputs: Inputs) -> dict[str, arsw.Shock]:
    return {str(at): arsw.Shock(productivity=1 + 0.05 * s) for at, s in enumerate(inputs.sectors)}


def batch(inputs: Inputs) -> Call:
    base, shocks = inputs.base, _shocks(inputs)

    def call() -> np.ndarray:
        solved = arsw.scenarios(base, shocks, progress=lambda _: None)
        if solved.failures:
            raise arsw.ConvergenceError(str(solved.failures))
        return np.stack([inputs.outcomes(solved.results[name]) for name in shocks])

    return call


def one_by_one(inputs: Inputs) -> Call:
    solved = (arsw.counterfactual(inputs.base, shock) for shock in _shocks(inputs).values())
    return lambda: np.stack([inputs.outcomes(result) for result in solved])


def gmm(inputs: Inputs) -> Call:
    """Two steps and six parameters, on a division and a reunification."""
    with on_cpu():
        city = arsw.synthetic_city(inputs.size.estimated_blocks)
        x, y = np.asarray(city.x), np.asarray(city.y)
        *events, facts = simulate_history(city, x < 0, np.hypot(x, y), TRUTH, 0.002, 8, 15.0)
    cities = [inputs.reordered(c) for c in (events[0].before, events[0].after, events[1].after)]
    episodes = [arsw.Episode(*cities[at : at + 2], events[at].distance, 8) for at in (0, 1)]
    targets = arsw.Targets(cities[1], facts.short_commute_share, facts.log_wage_variance, 15.0)

    def call() -> np.ndarray:
        fit = arsw.estimate(episodes, targets, own_block=True, progress=lambda _: None)
        if not fit.converged:
            raise arsw.ConvergenceError("The search did not reach a minimum.")
        return fit.to_frame().loc[NAMES, ["estimate", "standard_error"]].to_numpy().T[:, None]

    return call


def _replicate(design: arsw.Design, count: int) -> np.ndarray:
    table: pd.DataFrame = arsw.monte_carlo(design, count, progress=lambda _: None).to_frame()
    # One that is redone alone has the right answer, but would hide a fault in the batches.
    if (lost := ~table["converged"] | table["note"].str.contains("Redone")).mean() > 0.01:
        raise arsw.ConvergenceError(f"{lost.sum()} replications failed or were redone alone.")
    errors = [f"{name.rstrip('_')}_standard_error" for name in NAMES]
    return np.stack([table[NAMES], table[errors]])


def _design(size: Size) -> arsw.Design:
    """The paper's. Fewer blocks need less noise."""
    return arsw.Design.grid(size.grid).replace(noise=0.025 * (size.grid / 40) ** 2)


def montecarlo(inputs: Inputs) -> Call:
    design, size = _design(inputs.size), inputs.size
    return lambda: _replicate(design, size.replications)[:, : size.compared]


def doubled_montecarlo(inputs: Inputs) -> Call:
    design = _design(inputs.size)
    design = design.replace(population=2 * design.population)
    return lambda: _replicate(design, inputs.size.compared)


def relative_gap(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1e-300)))


def gap_in_errors(found: np.ndarray, expected: np.ndarray) -> float:
    """Between the estimates, and between their standard errors, in standard errors."""
    return float(np.max(np.abs(found - expected) / expected[1]))


class Part(NamedTuple):
    on_device: Callable[[Inputs], Call]
    reference: Callable[[Inputs], Call]
    gap: Callable[[np.ndarray, np.ndarray], float]
    limit: float


PARTS = {
    "invert": Part(invert, invert, relative_gap, 1e-7),
    "line": Part(line, line, relative_gap, 1e-6),
    "gradient": Part(gradient, differences, relative_gap, 1e-4),
    "batch": Part(batch, one_by_one, relative_gap, 1e-6),
    "gmm": Part(gmm, gmm, gap_in_errors, 0.01),
    "montecarlo": Part(montecarlo, doubled_montecarlo, gap_in_errors, 0.01),
}
