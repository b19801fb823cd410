"""Time the paper's Monte Carlo in batches, and in two loops over replications."""

import argparse
import multiprocessing
from time import perf_counter, process_time

import jax
import numpy as np

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.alone import replicate_alone
from jaxarsw.estimation.montecarlo.estimator import NAMES

from .timing import peak_gigabytes, print_table, progress, timed

METHODS = {
    "batches": "Batches",
    "ones": "The same program, one replication at a time",
    "loop": "A loop of `solve` and the search of `estimate`",
}
COSTS = ("Seconds each", "CPU seconds each", "Compilation (s)", "Peak (GB)")


def measure(method: str, grid: int, count: int) -> tuple[list[str], np.ndarray]:
    """Run in a fresh process, so that the peak and the compilation are the method's own."""
    jax.config.update("jax_enable_x64", True)
    design, start = arsw.Design.grid(grid), perf_counter()

    def replicate(count: int) -> np.ndarray:
        if method == "loop":
            fits = (replicate_alone(design, 0, at).params for at in range(count))
            return np.array([[getattr(params, name) for name in NAMES] for params in fits])
        result = arsw.monte_carlo(design, count, batch=1 if method == "ones" else None)
        return result.to_frame()[list(NAMES)].to_numpy()

    first = count if method == "batches" else 1
    replicate(first)
    cold = perf_counter() - start
    used = process_time()
    seconds, estimates = timed(lambda: replicate(count))
    each, used = seconds / count, (process_time() - used) / count
    compilation = cold - first * each
    cells = [f"{each:.2f}", f"{used:.2f}", f"{compilation:.0f}", f"{peak_gigabytes():.1f}"]
    return [METHODS[method], str(count), *cells], estimates


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.montecarlo", description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--grid", type=int, default=40)
    parser.add_argument("--replications", type=int, default=25, help="in batches")
    parser.add_argument("--looped", type=int, default=5, help="replications in each loop")
    arguments = parser.parse_args()
    rows, results = [], []
    for method in arguments.methods:
        progress(METHODS[method])
        count = arguments.replications if method == "batches" else arguments.looped
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row, estimates = pool.apply(measure, (method, arguments.grid, count))
        results.append(estimates[: min(arguments.replications, arguments.looped)])
        rows.append([*row, f"{np.abs(results[-1] / results[0] - 1).max():.0e}"])
    print_table(
        f"Monte Carlo on {arguments.grid**2:,} blocks",
        ["Method", "Replications", *COSTS, "Largest gap"],
        rows,
        "The gap is relative, between a row's estimates and the first row's.",
    )


if __name__ == "__main__":
    main()
