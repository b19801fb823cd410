"""Time a pooled estimate, and the same objective under searches that have no exact gradient."""

import argparse
import json
import os
import subprocess
import sys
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
from .timing import alone, print_table, progress, timed

TRUTH = arsw.Params(
    nu=0.08, epsilon=6, lambda_=0.09, delta=0.25, eta=0.12, rho=0.5, own_block=False
)
NAMES = tuple(space.BOUNDS)
WESTERN_SHARE = 0.57


def divide(city: arsw.City, noise: float, cells: int) -> History:
    wall = np.quantile(city.x, WESTERN_SHARE)
    distance = np.hypot(city.x - wall, city.y - np.median(city.y))
    return simulate_history(city, city.x < wall, distance, TRUTH, noise, cells)


def save_periods(path: Path | None, folder: Path) -> None:
    warnings.simplefilter("ignore", arsw.DataNotice)
    city = load_city(path) if path else arsw.synthetic_city(12_309).replace(ids=None)
    division, reunification, targets = divide(city, noise=0.02, cells=50)
    folder.mkdir(parents=True, exist_ok=True)
    for period, one in enumerate((division.before, division.after, reunification.after)):
        save_city(one, folder / f"{period}.npz")
    facts = {
        "distance": division.distance.to_dict(),
        "targets": [targets.short_commute_share, targets.log_wage_variance],
    }
    (folder / "facts.json").write_text(json.dumps(facts))


def estimate_alone(checkout: Path, folder: Path, calls: int) -> dict[str, Any]:
    """In a fresh process, so that the peak and the compilation are the estimate's own."""
    progress(f"estimating with {checkout}")
    script = Path(__file__).with_name("pooled_estimate.py")
    command = [sys.executable, "-P", str(script), str(folder), str(calls)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    found = json.loads(subprocess.check_output(command, env=environment))
    if not Path(found["code"]).is_relative_to(checkout):
        sys.exit(f"{checkout} holds no jaxarsw.")
    return found


def report_pooled(city: Path | None, folder: Path, other: Path | None, calls: int) -> None:
    """All the work is in child processes, one at a time, so each has the device to itself."""
    if not (folder / "facts.json").exists():
        progress("simulating a division and a reunification")
        alone(save_periods, city, folder)
    checkouts = {"This one": Path(__file__).parents[1]} | ({str(other): other} if other else {})
    runs = {name: estimate_alone(path.resolve(), folder, calls) for name, path in checkouts.items()}
    ours, *others = runs.values()
    rows = [
        [
            name,
            *(f"{run['calls'][0][kind]:.1f}" for kind in ("seconds", "cpu")),
            f"{run['calls'][1]['seconds']:.1f}" if calls > 1 else "",
            f"{run['peak']:.1f}",
        ]
        for name, run in runs.items()
    ]
    header = ["Checkout", "First call (s)", "Its CPU (s)", "Second call (s)", "Peak (GB)"]
    sizes = ", ".join(f"{size:,}" for size in ours["blocks"])
    note = f"Six parameters with Conley errors. Blocks by period: {sizes}."
    for theirs in others:
        ratio = ours["calls"][0]["seconds"] / theirs["calls"][0]["seconds"]
        note += f" The first call, from an empty cache, takes {ratio:.2f} of the other's."
    print_table("Pooled two-step estimate", header, rows, note)
    header = ["Parameter", "Truth", "Estimate", "Standard error", "Low", "High", "Flag"]
    titles = {0: "With 50 rings", 2: "With 8 cells of distance from the wall"}
    for call in range(0, calls, 2):
        table, *more = (pd.DataFrame(run["calls"][call]["table"]) for run in runs.values())
        notes = ["Low and High are the ends of the 95% interval."]
        notes += [_compared(table, theirs) for theirs in more]
        print_table(titles[call], header, _judged(table), " ".join(notes))


def _judged(table: pd.DataFrame) -> list[list[str]]:
    columns = ["estimate", "standard_error", "low", "high"]
    return [
        [
            name,
            *(f"{x:.4f}" for x in (getattr(TRUTH, name), *table.loc[name, columns])),
            table.loc[name, "flag"],
        ]
        for name in NAMES
    ]


def _compared(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    def gap(*columns: str) -> float:
        one, other = (table[list(columns)].to_numpy(float) for table in (ours, theirs))
        is_same = np.isclose(one, other, rtol=0, atol=0, equal_nan=True)
        moved = np.subtract(one, other, out=np.zeros_like(one), where=~is_same)
        return float(np.max(np.abs(moved) / ours[["standard_error"]].to_numpy()))

    return (
        f"In standard errors, the other's estimates differ by up to {gap('estimate'):.0e}, its "
        f"errors by {gap('standard_error'):.0e} and the ends of its robust intervals by "
        f"{gap('robust_low', 'robust_high'):.0e}. "
        f"Its flags {'are the same' if ours['flag'].equals(theirs['flag']) else 'DIFFER'}."
    )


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
    parser.add_argument("--against", type=Path, help="another checkout, to time and compare")
    parser.add_argument("--periods", type=Path, help="a folder of periods, simulated if it is new")
    parser.add_argument(
        "--calls", type=int, choices=[1, 2, 3], default=3, help="first, second, and with 8 cells"
    )
    parser.add_argument("--peer-blocks", type=int, default=800)
    parser.add_argument("--evaluations", type=int, default=2000, help="the peers' limit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", arsw.DataNotice)
    if "pooled" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            folder = arguments.periods or Path(scratch)
            report_pooled(arguments.city, folder, arguments.against, arguments.calls)
    if "peers" in arguments.parts:
        report_peers(arguments.peer_blocks, arguments.evaluations)


if __name__ == "__main__":
    main()
