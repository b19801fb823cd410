"""Trade and migration at the papers' sizes, beside NumPy's damped iteration and differences."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxarsw as arsw
from jaxarsw import migration, trade
from jaxarsw.migration import costs

from .timing import peak_gigabytes, print_table, progress, timed

THETA, TOLERANCE = 4.0, 1e-10


def damped(flows: np.ndarray, make: trade.Sectors, cut: np.ndarray, damping: float) -> np.ndarray:
    """Wages after a shock. All unknowns move in one loop, which is quicker than nesting them."""
    beta, alpha = make.value_added_share[:, None], make.labour_share[:, None]
    gamma, output = make.input_shares * (1 - beta.T), flows.sum(axis=2)
    weights = flows / flows.sum(axis=1, keepdims=True) * cut**-THETA
    final, uses = flows.sum(axis=1) - gamma @ output, np.array([alpha * beta, (1 - alpha) * beta])
    final, bills = final / final.sum(axis=0), (uses * output).sum(axis=1)
    prices, factors = np.ones_like(output), np.ones_like(bills)
    for _ in range(20_000):
        log_cost = (uses * np.log(factors)[:, None]).sum(axis=0) + gamma.T @ np.log(prices)
        supply = np.exp(-THETA * log_cost)
        access = (supply[:, None] @ weights)[:, 0]
        tastes = final[:-1] * prices[:-1] ** (1 - make.eta)
        shares = np.vstack([(1 - final[-1]) * tastes / tastes.sum(axis=0), final[-1]])
        spending = shares * (factors * bills).sum(axis=0) + gamma @ output
        sales = supply * (weights @ (spending / access)[:, :, None])[:, :, 0]
        excess = (uses * sales).sum(axis=1) / (factors * bills)
        gaps = np.log([*(sales / output), *(access ** (-1 / THETA) / prices), *excess])
        if not np.abs(gaps).max() > TOLERANCE:
            break
        prices, output, factors = access ** (-1 / THETA), sales, factors * excess**damping
        factors *= bills.sum() / (factors * bills).sum()
    return factors[0] if np.abs(gaps).max() <= TOLERANCE else np.full(len(bills[0]), np.nan)


def scaled_in_numpy(problem: costs.Problem) -> Callable[[np.ndarray], np.ndarray]:
    """The estimator's predictions, with inner loops that each start from their last answer."""
    p, is_trade = jax.device_get(problem), isinstance(problem, costs.TradeProblem)
    rows, columns = (p.output, p.spending) if is_trade else (p.workers[None], p.origin[None])
    pulls, borders = rows.copy(), np.full(3, 0.05)

    def predict(coefficients: np.ndarray) -> np.ndarray:
        inside = np.exp(
            -(p.theta if is_trade else p.epsilon) * np.tensordot(coefficients, p.terms, 1)
        )
        kernel, total = (np.pad(inside, (0, 1), constant_values=1) if is_trade else inside.T), 0
        for at, (chosen, choosers) in enumerate(zip(rows, columns, strict=True)):
            gaps = np.ones(1)
            while np.abs(np.log(gaps)).max() > 1e-12 or gaps.size == 1:
                if is_trade:
                    kernel[-1, :-1] = kernel[:-1, -1] = (
                        borders[at] * inside[range(len(inside)), p.port]
                    )
                demand = choosers / (pulls[at] @ kernel)
                gaps = chosen / (pulls[at] * (kernel @ demand))
                if is_trade:
                    across = pulls[at, -1] * demand[:-1] + demand[-1] * pulls[at, :-1]
                    gaps = np.append(gaps, p.foreign_trade[at] / (across @ kernel[-1, :-1]))
                    borders[at] *= gaps[-1]
                pulls[at] *= gaps[: len(chosen)]
            total = total + pulls[at][:, None] * kernel * demand
        if not is_trade:
            return (total @ p.membership).T.ravel()
        provinces = p.membership.T @ total[:-1, :-1] @ p.membership
        return np.concatenate([provinces.ravel(), total[:-1, -1], total[-1, :-1]])

    return predict


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", arsw.DataNotice)
    rows: list[list[str]] = []

    def record(name: str, job: Callable[[], Any], expected: Any = None) -> Any:
        first, found = timed(job)
        seconds = min(timed(job)[0] for _ in range(7))
        gap = "" if expected is None else f"{np.abs(found - expected).max():.0e}"
        rows.append([name, f"{seconds:.3g}", f"{max(first - seconds, 0):.0f}", gap])
        progress(" ".join(rows[-1]))
        return found

    economy, flows, *_ = trade.simulate()
    make = economy.sectors
    for factor in (2.0, 0.8):
        cut = np.where(np.eye(72), 1, factor)
        solve = partial(trade.counterfactual, flows, cut, sectors=make)
        wages = record(f"Trade costs times {factor:g}", lambda solve=solve: solve().wage_ratio)
        iterate = partial(damped, flows.values, make, cut)
        with np.errstate(all="ignore"):
            trials = {x: timed(partial(iterate, x)) for x in (0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)}
        best = min(
            (seconds, x) for x, (seconds, found) in trials.items() if np.isfinite(found).all()
        )
        record(f"NumPy, at its best damping ({best[1]})", partial(iterate, best[1]), wages)

    def welfare(exporters: Any, flows: trade.Flows) -> Any:
        ratios = 1 + (cut - 1) * exporters[:, None]
        return trade.counterfactual(flows, ratios, sectors=make, tolerance=1e-13).welfare_ratio[0]

    value, gradient, at = jax.jit(welfare), jax.jit(jax.grad(welfare)), np.ones(72)
    slopes = record("Gradient by 72 countries' export costs", lambda: gradient(at, flows))

    def differences() -> np.ndarray:
        centre = value(at, flows)
        return np.array([(value(at + step, flows) - centre) / 1e-6 for step in 1e-6 * np.eye(72)])

    record("Finite differences of jaxarsw", differences, slopes)

    country, params = migration.simulate(noise=0.2).country, migration.Params()
    for name, job, problem, observed in [
        (
            "Trade costs",
            lambda: migration.estimate_trade_costs(country),
            costs.TradeProblem.of(country, params),
            costs.observed_trade(country),
        ),
        (
            "Migration costs, one skill",
            lambda: migration.estimate_migration_costs(country, "low"),
            costs.MigrationProblem.of(country, params, "low"),
            costs.observed_migrants(country, "low"),
        ),
    ]:
        found = record(name, lambda job=job: job().coefficients.to_numpy())

        def search(problem: costs.Problem = problem, observed: np.ndarray = observed) -> np.ndarray:
            predict, start = scaled_in_numpy(problem), costs.starting_point(country)
            return least_squares(lambda x: np.log(predict(x) / observed), start, x_scale="jac").x

        record("NumPy's iteration, and finite differences", search, found)
    header = ["Job", "Seconds", "Compilation (s)", "Gap from jaxarsw"]
    print_table("Trade and migration", header, rows, f"Peak memory: {peak_gigabytes():.1f} GB.")


if __name__ == "__main__":
    main()
