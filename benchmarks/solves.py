"""Time and peak memory of `invert` and `counterfactual`, each city in a fresh process."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jaxarsw as arsw

from .cities import eastern_boost, load_city, save_city, subset, with_new_line
from .timing import TIMING_COLUMNS, Stopwatch, Timing, peak_gigabytes, print_table, progress

CALLS = ("`invert`", "A productivity shock", "A new line", "The same without spillovers")
GROWTH_SIZES = (1200, 3000, 6000)


class Solve(NamedTuple):
    timing: Timing
    compilation: float
    steps: int
    residual: float
    peak: float  # of the process so far, in GB


class Solves(NamedTuple):
    blocks: int
    loading_peak: float
    invert: Solve
    counterfactual: Solve  # of a shock to productivity
    line: Solve
    line_without_spillovers: Solve


def measure(city: arsw.City, watch: Stopwatch) -> Solves:
    progress(f"invert and counterfactual, {city.size:,} blocks")
    with TemporaryDirectory() as folder:
        # The child reads this city alone, so that its peak owes nothing to a larger one.
        save_city(city, path := Path(folder) / "city.npz")
        child = subprocess.run(
            [sys.executable, "-m", __name__, str(path), str(watch.repeats), str(watch.budget)],
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            check=True,
        )
    blocks, loading_peak, *solves = json.loads(child.stdout)
    return Solves(blocks, loading_peak, *(Solve(Timing(*time), *rest) for time, *rest in solves))


def report(solves: Solves) -> None:
    rows = [
        [
            name,
            *solve.timing.cells(),
            f"{solve.compilation:.1f}",
            str(solve.steps),
            f"{solve.residual:.1e}",
            f"{solve.peak:.2f}",
        ]
        for name, solve in zip(CALLS, solves[2:], strict=True)
    ]
    print_table(
        "Solves",
        ["Call", *TIMING_COLUMNS, "Compilation (s)", "Steps", "Residual", "Peak so far (GB)"],
        rows,
        "Compilation is the first call's extra time. The peak is that of a fresh process which "
        f"loads the city ({solves.loading_peak:.2f} GB at that point) and makes these calls. "
        "From the line on, it holds two matrices of travel times.",
    )


def report_growth(city: arsw.City, watch: Stopwatch, whole: Solves) -> None:
    smaller = [measure(subset(city, size), watch) for size in GROWTH_SIZES if size < city.size]
    rows = []
    for solves in (*smaller, whole):
        invert, counterfactual = solves.invert.timing, solves.counterfactual.timing
        times = [*invert.cells()[:2], *counterfactual.cells()[:2]]
        rows.append([f"{solves.blocks:,}", *times, f"{solves.counterfactual.peak:.2f}"])
    print_table(
        "Growth",
        ["Blocks", "`invert` (s)", "Passes", "`counterfactual` (s)", "Passes", "Peak (GB)"],
        rows,
        "Smaller cities are evenly spaced subsets, each counted in passes of its own size.",
    )


def _measure_here(path: Path, repeats: int, budget: float) -> Solves:
    city = load_city(path)
    watch, loading_peak = Stopwatch(city.travel_time, repeats, budget), peak_gigabytes()

    def record(call: Any, is_compiled: bool = False) -> tuple[Solve, Any]:
        measured = (0.0, *watch.measure(call)) if is_compiled else watch.measure_warm(call)
        compilation, timing, result = measured
        status = int(result.steps), float(result.residual)
        return Solve(timing, compilation, *status, peak_gigabytes()), result

    invert, base = record(lambda: arsw.invert(city))
    shock = arsw.Shock(productivity=eastern_boost(city))
    counterfactual, _ = record(lambda: arsw.counterfactual(base, shock))
    plain = arsw.invert(city, arsw.Params(lambda_=0.0, eta=0.0))
    opened = arsw.Shock(travel_time=with_new_line(city))
    line, _ = record(lambda: arsw.counterfactual(base, opened))
    without, _ = record(lambda: arsw.counterfactual(plain, opened), is_compiled=True)
    return Solves(city.size, loading_peak, invert, counterfactual, line, without)


if __name__ == "__main__":
    print(json.dumps(_measure_here(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))))
