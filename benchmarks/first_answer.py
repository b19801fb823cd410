"""The wait for a first answer, whole process against whole process.

The unit is a start: a new process that imports jax.numpy and pandas, and makes one array.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
import pandas as pd

import jaxarsw as arsw

from .cities import eastern_boost
from .timing import print_table, progress

START = ("-c", "import jax.numpy as jnp, pandas; jnp.ones(1)")
SCRIPT = Path(__file__).with_name("numpy_script.py")
FEWER = 7
_AGREEMENT = 1e-7


def seconds(*arguments: object, cache: Path | str = "off") -> float:
    environment = os.environ | {"JAXARSW_CACHE": str(cache)}
    started = perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return perf_counter() - started


def write_city(blocks: int, folder: Path) -> list[Path]:
    city = arsw.synthetic_city(blocks, seed=blocks)
    files = [folder / f"{blocks}-{name}" for name in ("blocks.csv", "minutes.npy", "shock.csv")]
    city.to_frame().to_csv(files[0])
    np.save(files[1], city.travel_time)
    pd.DataFrame({"productivity": eastern_boost(city)}, city.index).to_csv(files[2])
    return files


def measure(blocks: int, folder: Path, repeats: int) -> tuple[dict[str, list[float]], float]:
    """The seconds of each task in each round, and the largest gap between the two answers."""
    first, second = (write_city(count, folder) for count in (blocks, blocks - FEWER))
    times: dict[str, list[float]] = {}

    def command(files: list[Path], cache: Path) -> float:
        options = (*files[:2], "--shock", files[2], "--out", folder)
        return seconds("-m", "jaxarsw", "counterfactual", *options, cache=cache)

    for repeat in range(repeats):
        progress(f"{blocks:,} blocks, round {repeat + 1}")
        cache = Path(tempfile.mkdtemp(dir=folder))
        measured = {
            "A start": seconds(*START),
            "`--help`": seconds("-m", "jaxarsw", "--help"),
            "First run": command(first, cache),
            f"Again, with {FEWER} blocks fewer": command(second, cache),
            "NumPy script": seconds(SCRIPT, *second, folder / "plain.csv"),
        }
        for task, elapsed in measured.items():
            times.setdefault(task, []).append(elapsed)
    own, plain = (pd.read_csv(folder / f)["floor_price_ratio"] for f in ("blocks.csv", "plain.csv"))
    if not (gap := np.abs(np.log(own / plain)).max()) < _AGREEMENT:
        raise RuntimeError(f"The two answers differ by {gap:.1e}.")
    return times, gap


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_answer", description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="+", default=[400, 2000], help="the sizes")
    parser.add_argument("--repeats", type=int, default=3, help="rounds (default: 3)")
    arguments = parser.parse_args()
    arsw.setup(False)
    for blocks in arguments.blocks:
        with tempfile.TemporaryDirectory() as folder:
            times, gap = measure(blocks, Path(folder), arguments.repeats)
        start = median(times["A start"])
        print_table(
            f"`jaxarsw counterfactual`, {blocks:,} blocks",
            ["Whole process", "Seconds", "Starts"],
            ([task, f"{median(t):.2f}", f"{median(t) / start:.2f}"] for task, t in times.items()),
            f"Times are medians (rounds: {arguments.repeats}). A first run has an empty cache. The "
            "NumPy script reads the second run's files and has its tolerance, but checks no input, "
            f"and tests neither fit nor stability. Their floor prices differ by {gap:.0e} in logs.",
        )


if __name__ == "__main__":
    main()
