"""Time a replication of the paper's Monte Carlo and its compilation, beside another checkout's."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .timing import print_table, progress

# Only the released interface, so that any checkout can run it. The second call compiles nothing.
_CHILD = """
import json, resource, sys, time
import jaxarsw as arsw

arsw.setup(False)
design, calls = arsw.Design.grid(int(sys.argv[1])), []
for _ in range(2):
    clocks = time.perf_counter(), time.process_time()
    result = arsw.monte_carlo(design, int(sys.argv[2]), progress=lambda _: None)
    calls.append([time.perf_counter() - clocks[0], time.process_time() - clocks[1]])
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
rows = result.to_frame().to_dict("list")
print(json.dumps({"code": arsw.__file__, "calls": calls, "peak": peak, "rows": rows}))
"""
NAMES = ("nu", "epsilon", "lambda_", "delta", "eta", "rho")


def measure(checkout: Path, grid: int, count: int) -> dict[str, Any]:
    """In a fresh process with no cache. This one never touches a device."""
    progress(f"replicating with {checkout}")
    command = [sys.executable, "-P", "-c", _CHILD, str(grid), str(count)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    found = json.loads(subprocess.check_output(command, env=environment))
    if not Path(found["code"]).is_relative_to(checkout):
        sys.exit(f"{checkout} holds no jaxarsw.")
    first, second = np.array(found["calls"])
    return found | {"costs": np.r_[second / count, first - second]}


def compared(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    errors = [f"{name.rstrip('_')}_standard_error" for name in NAMES]
    gaps = [(ours[c] - theirs[c]).abs() / ours[errors].to_numpy() for c in (list(NAMES), errors)]
    verdicts = ours.select_dtypes(exclude="number")
    differ = (verdicts != theirs[verdicts.columns]).any(axis=1).sum()
    return (
        f" In standard errors, the estimates differ by up to {gaps[0].max().max():.0e} and their "
        f"errors by {gaps[1].max().max():.0e}. Notes, flags or tests differ in {differ} rows."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.montecarlo", description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, to time and compare")
    parser.add_argument("--grid", type=int, default=40)
    parser.add_argument("--replications", type=int, default=50)
    arguments = parser.parse_args()
    checkouts = {"This one": Path(__file__).parents[1]}
    if arguments.against:
        checkouts[str(arguments.against)] = arguments.against
    size = arguments.grid, arguments.replications
    runs = {name: measure(path.resolve(), *size) for name, path in checkouts.items()}
    rows = [
        [name, *(f"{cost:.3g}" for cost in run["costs"]), f"{run['peak']:.1f}"]
        for name, run in runs.items()
    ]
    note = f"{arguments.replications} replications. Compilation is the first call's extra time."
    if arguments.against:
        ours, theirs = runs.values()
        rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in ours["costs"] / theirs["costs"]), ""])
        note += compared(pd.DataFrame(ours["rows"]), pd.DataFrame(theirs["rows"]))
    costs = ["A replication (s)", "Its CPU (s)", "Compilation (s)", "Its CPU (s)", "Peak (GB)"]
    print_table(f"Monte Carlo on {arguments.grid**2:,} blocks", ["Checkout", *costs], rows, note)


if __name__ == "__main__":
    main()
