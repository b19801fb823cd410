"""Time a pooled estimate, and the same objective under searches that have no exact gradient."""

import argparse
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import jaxarsw as arsw
from jaxarsw.city import estimable as space
from jaxarsw.estimation.montecarlo.history import History, simulate_history

from .cities import load_city, save_city
from .timing import peak_gigabytes, print_table, progress, timed

TRUTH = arsw.Params(
    nu=0.08, epsilon=6, lambda_=0.09, delta=0.25, eta=0.12, rho=0.5, own_block=False
)
NAMES = tuple(space.BOUNDS)
WESTERN_SHARE = 0.57
METRES_FROM_THE_WALL = [0, 150, 300, 500, 800, 1200, 2000, 4000, 1e6]


def divide(city: arsw.City, noise: float, cells: int) -> History:
    wall = np.quantile(city.x, WESTERN_SHARE)
    distance = np.hypot(city.x - wall, city.y - np.median(city.y))
    return simulate_history(city, city.x < wall, distance, TRUTH, noise, cells)


def _estimate_alone(folder: Path, distance: pd.Series, facts: tuple[float, float]) -> list[Any]:
    """Run in a fresh process, so that the peak and the compilation are the estimate's own."""
    warnings.simplefilter("ignore", arsw.DataNotice)
    cities = [load_city(folder / f"{period}.npz") for period in range(3)]
    cities[1] = cities[1].replace(ids=distance.index)
    episodes = [arsw.Episode(*cities[first : first + 2], distance, 50) for first in (0, 1)]
    targets = arsw.Targets(cities[1], *facts)
    first, fit = timed(lambda: arsw.estimate(episodes, targets, progress=progress))
    second, _ = timed(lambda: arsw.estimate(episodes, targets, progress=progress))
    sizes = ", ".join(f"{city.size:,}" for city in cities)
    row = [sizes, f"{second:.0f}", f"{first - second:.0f}", f"{peak_gigabytes():.1f}"]
    # A ring around the centre meets the wall only at its ends, so it is a weak instrument.
    metres = pd.Series(np.max(cities[1].x) - np.asarray(cities[1].x), distance.index)
    episodes = [arsw.Episode(e.before, e.after, metres, METRES_FROM_THE_WALL) for e in episodes]
    nearer = arsw.estimate(episodes, targets, progress=progress)
    return [[*row, str(fit.summary()["exact_evaluations"])], _judged(fit), _judged(nearer)]


def _judged(fit: arsw.Estimate) -> list[list[str]]:
    table = fit.to_frame().join(fit.intervals())
    columns = ["estimate", "standard_error", "low", "high"]
    return [
        [
            name,
            *(f"{x:.4f}" for x in (getattr(TRUTH, name), *table.loc[name, columns])),
            table.loc[name, "flag"],
        ]
        for name in NAMES
    ]


def report_pooled(city: arsw.City) -> None:
    progress("simulating a division and a reunification")
    division, reunification, targets = divide(city.replace(ids=None), noise=0.02, cells=50)
    facts = (targets.short_commute_share, targets.log_wage_variance)
    with tempfile.TemporaryDirectory() as folder:
        for period, one in enumerate((division.before, division.after, reunification.after)):
            save_city(one, Path(folder) / f"{period}.npz")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row, *results = pool.apply(_estimate_alone, (Path(folder), division.distance, facts))
    header = ["Blocks", "Seconds", "Compilation (s)", "Peak (GB)", "Exact evaluations"]
    print_table("Pooled two-step estimate", header, [row], "Six parameters, with Conley errors.")
    header = ["Parameter", "Truth", "Estimate", "Standard error", "Low", "High", "Flag"]
    titles = (
        "Its result",
        "With 8 cells of distance from the wall, in place of 50 from the centre",
    )
    for title, rows in zip(titles, results, strict=True):
        print_table(title, header, rows, "Low and High are the ends of the 95% interval.")


def report_peers(blocks: int, limit: int) -> None:
    division, _, targets = divide(arsw.synthetic_city(blocks), noise=0.005, cells=20)
    moments, start = arsw.Moments([division], targets), arsw.Params()
    box = space.bounding_box(None, NAMES, [start])
    first, bounds = np.asarray(space.to_point(start.to_dict(), NAMES)), optimize.Bounds(*box)

    def ours() -> Any:
        return arsw.estimate([division], targets, weighting="identity")

    progress("one-step estimate: jaxarsw")
    cold, fit = timed(ours)
    seconds, _ = timed(ours)
    best = np.array([getattr(fit.params, name) for name in NAMES])
    count = fit.summary()["exact_evaluations"]
    rows = [
        ["jaxarsw", f"{seconds:.1f}", f"{cold - seconds:.0f}", f"{count}, and tables", "1", "0"]
    ]

    def gaps(point: np.ndarray) -> np.ndarray:
        calls.append(point)
        return (
            np.asarray(moments(start.replace(**space.to_values(point, NAMES)))) / fit.objective**0.5
        )

    def objective(point: np.ndarray) -> float:
        return float(np.sum(gaps(point) ** 2))

    simplex = {"maxfev": limit, "xatol": 1e-4, "fatol": 1e-8, "adaptive": True}
    searches: dict[str, Callable[[], Any]] = {
        "Least squares, finite differences": lambda: optimize.least_squares(
            gaps, first, bounds=bounds, diff_step=1e-6, x_scale="jac", max_nfev=limit // 7
        ),
        "L-BFGS-B, finite differences": lambda: optimize.minimize(
            objective, first, method="L-BFGS-B", bounds=bounds, options={"maxfun": limit}
        ),
        "Nelder-Mead": lambda: optimize.minimize(
            objective, first, method="Nelder-Mead", bounds=bounds, options=simplex
        ),
    }
    calls: list[np.ndarray] = []
    compilation, _ = timed(lambda: gaps(first))
    for name, search in searches.items():
        progress(f"one-step estimate: {name}")
        calls.clear()
        seconds, found = timed(search)
        error = np.abs(np.array(list(space.to_values(found.x, NAMES).values())) / best - 1).max()
        cells = [f"{seconds:.1f}", f"{compilation:.0f}", f"{len(calls):,}"]
        rows.append([name, *cells, f"{objective(found.x):.6g}", f"{error:.1e}"])
    print_table(
        f"One-step estimate on {blocks:,} blocks",
        ["Method", "Seconds", "Compilation (s)", "Evaluations", "Objective", "Largest gap"],
        rows,
        "SciPy's searches call jaxarsw's exact moments, and stop at about "
        f"{limit:,} evaluations. The objective and the parameters are relative to jaxarsw's.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.estimation", description=__doc__)
    parser.add_argument("city", nargs="?", type=Path, help="a .npz file (default: synthetic)")
    parser.add_argument(
        "--parts", nargs="+", choices=["pooled", "peers"], default=["pooled", "peers"]
    )
    parser.add_argument("--peer-blocks", type=int, default=800)
    parser.add_argument("--evaluations", type=int, default=2000, help="the peers' limit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", arsw.DataNotice)
    if "pooled" in arguments.parts:
        report_pooled(load_city(arguments.city) if arguments.city else arsw.synthetic_city(12_309))
    if "peers" in arguments.parts:
        report_peers(arguments.peer_blocks, arguments.evaluations)


if __name__ == "__main__":
    main()
