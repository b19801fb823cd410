"""jaxarsw beside the codebook's algorithm in NumPy, whose time is extrapolated from a few steps."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

import jaxarsw as arsw
from jaxarsw.numerics.limits import TOLERANCE

from . import codebook
from .cities import eastern_boost
from .solves import Solves
from .timing import Stopwatch, Timing, print_table, progress
from .transport import MAX_STEPS, Transport

_WINDOW = 50  # steps over which the rate of convergence is taken


class Plain(NamedTuple):
    step: Timing
    counted: int
    projected: int  # further steps, if time ran out while counting
    gap: float  # the largest log difference from jaxarsw's answer


def plain_inversion(city: arsw.City, watch: Stopwatch) -> Plain:
    progress("NumPy: wages")
    base = arsw.invert(city)
    problem = Transport.of(city, base.params.nu)
    counts, omega = (problem.residents, problem.workers), problem.workers
    step, _ = watch.measure(lambda: codebook.wage_step(problem.kernel, *counts, omega))
    first = codebook.wage_step(problem.kernel, *counts, omega)
    cheap = omega * problem.shortage(omega)
    _check_same(first / first.sum(), cheap / cheap.sum())

    for steps in range(1, MAX_STEPS):
        shortage = problem.shortage(omega)
        if np.abs(np.log(shortage)).max() <= TOLERANCE:
            log_wage = (np.log(omega) - np.log(omega).mean()) / base.params.epsilon
            gap = np.abs(log_wage - np.log(base.wage[base.workers > 0])).max()
            return Plain(step, steps, 0, gap)
        omega = omega * shortage
    raise RuntimeError("The codebook's wages did not converge.")


def plain_counterfactual(city: arsw.City, watch: Stopwatch, seconds: float) -> Plain:
    progress("NumPy: equilibrium")
    base, boost = arsw.invert(city), eastern_boost(city)
    price = np.asarray(arsw.counterfactual(base, arsw.Shock(productivity=boost)).floor_price)
    model = codebook.ClosedCity(base, boost)
    guess = model.start
    step, (first, _) = watch.measure(lambda: model.step(model.start, codebook.by_flow_matrix))
    _check_same(np.concatenate(first), np.concatenate(model.step(guess, codebook.by_products)[0]))

    residuals: list[float] = []
    deadline = perf_counter() + seconds
    while len(residuals) < _WINDOW or perf_counter() < deadline:
        guess, residual = model.step(guess, codebook.by_products)
        residuals.append(residual)
        if not residual > TOLERANCE:
            break
        if len(residuals) % 200 == 0:
            progress(f"NumPy: step {len(residuals)}, residual {residual:.1e}")
    gap = np.abs(np.log(guess.floor_price / price[model.used])).max()
    return Plain(step, len(residuals), _steps_left(residuals), gap)


def _steps_left(residuals: list[float]) -> int:
    """How many more steps reach the tolerance, if the residual goes on falling as of late."""
    if residuals[-1] <= TOLERANCE:
        return 0
    recent = residuals[-_WINDOW:]
    if not recent[-1] < recent[0]:
        raise RuntimeError("The codebook's equilibrium is not converging. Raise --count-seconds.")
    rate = np.log(recent[-1] / recent[0]) / (len(recent) - 1)
    return int(np.log(TOLERANCE / recent[-1]) / rate)


def _check_same(with_matrix: np.ndarray, without: np.ndarray) -> None:
    np.testing.assert_allclose(with_matrix, without, rtol=1e-10, err_msg="The two steps differ.")


def report(city: arsw.City, watch: Stopwatch, solves: Solves, count_seconds: float) -> None:
    rows = []
    for name, own, plain in (
        ("`invert`", solves.invert.timing, plain_inversion(city, watch)),
        (
            "`counterfactual`",
            solves.counterfactual.timing,
            plain_counterfactual(city, watch, count_seconds),
        ),
    ):
        steps = plain.counted + plain.projected
        seconds, passes = steps * plain.step.seconds, steps * plain.step.passes
        measured = [f"{plain.step.seconds:.3f}", str(plain.counted), str(plain.projected)]
        totals = [f"{seconds:,.1f}", f"{passes:,.0f}", f"{passes / own.passes:.1f}"]
        rows.append([name, *measured, *totals, f"{plain.gap:.0e}"])
    step_columns = ["One step (s)", "Steps counted", "Steps projected"]
    extrapolated = ["Seconds, extrapolated", "Passes, extrapolated", "Over jaxarsw"]
    print_table(
        "The codebook's algorithm in NumPy",
        ["Task", *step_columns, *extrapolated, "Gap between answers"],
        rows,
        "Totals are the time of a step that builds the flow matrix, times the steps that the same "
        "iteration needs without it. NumPy is not charged for building kernels, nor for any of "
        f"the inversion but wages. Its equilibrium puts a weight of {codebook.WEIGHT} on new "
        "guesses. The gap is the largest log difference in wages, and in floor prices, at the "
        "last step counted. Steps beyond --count-seconds are projected at the latest rate.",
    )
