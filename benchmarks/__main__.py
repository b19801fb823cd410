"""Time jaxarsw beside a NumPy script, on a city with a new line, and check that they agree.

Markdown goes to standard output, and progress to standard error. This process never uses a device.
"""

import argparse
import compileall
import os
import platform
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import jaxarsw as arsw

from . import commands, numpy_types, solves
from .cities import BERLIN_BLOCKS, CityFiles, write_city
from .timing import alone, print_table, progress

PARTS = ("command", "solves", "small", "gradient", "types")
SMALL, FEWER = (400, 2000), 7
FIRST, LATER = "Whole command, first run ever", "Whole command, later"
SOLVES = {"invert": "`invert`, compiled", "line": "The line, compiled"}
GRADIENT, MEMORY = "A gradient, over the solve", "Memory beyond the travel times"
TYPES_MEMORY = "Memory of three types, beyond that of one"

# For each row, and each time that it was measured: our seconds, and those they are divided by.
Rows = defaultdict[str, list[tuple[float, float]]]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, script = parser.add_argument, Path(__file__).with_name("numpy_script.py")
    add("--peer", type=Path, default=script, help="a script that is run as numpy_script.py is")
    add("--city", type=CityFiles.of, help="a folder with blocks.csv, minutes.npy and new.npy")
    add("--blocks", type=int, default=BERLIN_BLOCKS, help="of a synthetic city, without --city")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure (default: all)")
    add("--rounds", type=int, default=1, help="of all measurements, for medians (default: 1)")
    arguments = parser.parse_args()
    if absent := [path for path in (arguments.peer, *(arguments.city or ())) if not path.is_file()]:
        parser.error(f"there is no file {absent[0]}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


class Measurements:
    def __init__(self, peer: Path) -> None:
        self.peer = peer
        self.over_peer: Rows = defaultdict(list)
        self.others: Rows = defaultdict(list)
        self.gigabytes: defaultdict[str, list[float]] = defaultdict(list)
        self.gaps: list[float] = []

    def beside_peer(self, files: CityFiles, parts: set[str], folder: Path) -> None:
        progress("the peer")
        peer, expected = commands.peer(self.peer, files, folder / "peer.csv")
        for row in (FIRST, LATER, LATER, LATER) if "command" in parts else ():
            progress(row)
            seconds, answer = commands.ours(files, folder / "cache", folder / "out")
            self.over_peer[row].append((seconds, peer["whole"]))
            self.gaps.append(answer.gap(expected))
        if "solves" in parts:
            progress("the compiled solves")
            own, answer = alone(solves.invert_and_line, files, folder / "cache")
            for name, row in SOLVES.items():
                self.over_peer[row].append((own[name], peer[name]))
            self.gigabytes[MEMORY].append(own["memory"])
            self.gaps.append(answer.gap(expected))

    def with_types(self, files: CityFiles, folder: Path) -> None:
        progress("one type")
        one, _ = alone(solves.invert_and_line, files, folder / "cache")
        progress("three types")
        three, answer = alone(solves.invert_and_line, files, folder / "cache", True)
        progress("the peer with three types")
        peer, expected = alone(numpy_types.invert_and_line, files)
        for name, row in SOLVES.items():
            self.others[f"{row}, three types over one"].append((three[name], one[name]))
            self.others[f"{row}, three types over NumPy's"].append((three[name], peer[name]))
        self.gigabytes[TYPES_MEMORY].append(three["memory"] - one["memory"])
        self.gaps.append(answer.gap(expected))

    def in_starts(self, blocks: int, folder: Path) -> None:
        progress(f"{blocks:,} blocks")
        for row, size, runs in (("first run", blocks, 1), ("later", blocks - FEWER, 3)):
            files = alone(write_city, folder / str(size), size)
            _, expected = commands.peer(self.peer, files, folder / "peer.csv")
            for _ in range(runs):
                start = commands.start()
                seconds, answer = commands.ours(files, folder / f"{blocks}.cache", folder / "out")
                self.others[f"{blocks:,} blocks, {row}, in starts"].append((seconds, start))
                self.gaps.append(answer.gap(expected))

    def report(self) -> None:
        if self.over_peer:
            print_table(
                f"Over {self.peer.name}",
                ["", "Ratio", "jaxarsw (s)", "Peer (s)"],
                _cells(self.over_peer),
                "A first run has an empty cache. Only jaxarsw checks its input and tests for "
                "tipping, and only the peer's two solves include reading the mapped matrices.",
            )
        memory = [[row, f"{max(each):.2f} GB", "", ""] for row, each in self.gigabytes.items()]
        if self.others or memory:
            print_table(
                "Other ratios",
                ["", "Ratio", "Seconds", "Over (s)"],
                _cells(self.others) + memory,
                "A start is a process that imports jax.numpy and pandas and makes one array. The "
                f"small cities are synthetic, and a later run has {FEWER} blocks fewer. Memory is "
                "the host's peak after reading and solving, less 8 bytes for each travel time.",
            )
        if self.gaps:
            print(f"\nUtility and floor prices match the peer's to {max(self.gaps):.0e} in logs.")


def _cells(rows: Rows) -> list[list[str]]:
    medians = {name: list(map(median, zip(*runs, strict=True))) for name, runs in rows.items()}
    return [[name, f"{a / b:.2f}", f"{a:.2f}", f"{b:.2f}"] for name, (a, b) in medians.items()]


def main() -> None:
    arguments = parse_arguments()
    parts, files, found = set(arguments.parts), arguments.city, Measurements(arguments.peer)
    compileall.compile_dir(Path(arsw.__file__).parent, quiet=1)  # as an installation does
    with TemporaryDirectory() as kept:
        if files is None and parts != {"small"}:
            progress("making the city")
            files = alone(write_city, Path(kept), arguments.blocks)
        for _ in range(arguments.rounds):
            with TemporaryDirectory() as name:
                folder = Path(name)
                if parts & {"command", "solves"}:
                    found.beside_peer(files, parts, folder)
                for blocks in SMALL if "small" in parts else ():
                    found.in_starts(blocks, folder)
                if "types" in parts:
                    found.with_types(files, folder)
                if "gradient" in parts:
                    progress(GRADIENT)
                    seconds = alone(solves.gradient_and_solve, files, folder / "cache")
                    found.others[GRADIENT].append(seconds)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(
        f"jaxarsw {arsw.__version__}, JAX {version('jax')}, NumPy {version('numpy')}, "
        f"{platform.machine()}, cores: {cores}. Seconds are medians."
    )
    found.report()
    progress("done")


if __name__ == "__main__":
    main()
