"""Measure jaxarsw on one city. Markdown goes to standard output, and progress to standard error."""

import argparse
import os
import platform
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

import jaxarsw as arsw

from . import gradients, plain_numpy, scenarios, solves, wage_step
from .cities import load_city, subset
from .timing import Stopwatch, progress

PARTS = ("solves", "growth", "gradients", "scenarios", "wages", "numpy")
BERLIN_BLOCKS = 12_309


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("city", nargs="?", type=Path, help="a .npz file of City's fields (default: synthetic)")
    add("--blocks", type=int, help=f"take a subset (default: all, or {BERLIN_BLOCKS} if synthetic)")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure (default: all)")
    add("--repeats", type=int, default=3, help="runs of each measurement (default: 3)")
    add("--budget", type=float, default=10, help="stop repeating after these seconds (default: 10)")
    add("--count-seconds", type=float, default=45, help="for counting NumPy's steps (default: 45)")
    arguments = parser.parse_args()
    if arguments.city and not arguments.city.is_file():
        parser.error(f"there is no file {arguments.city}")
    if "wages" in arguments.parts and not (find_spec("ot") and find_spec("ott")):
        parser.error('the part "wages" needs POT and OTT-JAX: pip install ".[bench]"')
    return arguments


def choose_city(path: Path | None, blocks: int | None) -> arsw.City:
    if path is None:
        return arsw.synthetic_city(blocks or BERLIN_BLOCKS)
    city = load_city(path)
    return subset(city, blocks) if blocks and blocks < city.size else city


def main() -> None:
    arguments = parse_arguments()
    parts = set(arguments.parts)
    progress("preparing the city")
    city = choose_city(arguments.city, arguments.blocks)
    watch = Stopwatch(city.travel_time, arguments.repeats, arguments.budget)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(
        f"# {arguments.city.name if arguments.city else 'Synthetic city'}, {city.size:,} blocks\n\n"
        f"jaxarsw {arsw.__version__}, JAX {jax.__version__} on {jax.default_backend()}, "
        f"NumPy {np.__version__}, {platform.machine()}, cores: {cores}. Times are medians. A pass "
        "is one jitted 64-bit product of the N×N matrix with a vector, timed beside each run."
    )
    if parts & {"solves", "growth", "numpy"}:
        solves.report(whole := solves.measure(city, watch))
    if "growth" in parts:
        solves.report_growth(city, watch, whole)
    if "gradients" in parts:
        gradients.report(city, watch)
    if "scenarios" in parts:
        scenarios.report(city, watch)
    if "wages" in parts:
        wage_step.report(city, watch)
    if "numpy" in parts:
        plain_numpy.report(city, watch, whole, arguments.count_seconds)
    progress("done")


if __name__ == "__main__":
    main()
