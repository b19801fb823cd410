"""Varied small cities with three types and every policy, against the tests' slow solver.

It exits with 1 if any city on which that solver settles is refused, or ends elsewhere unannounced.
"""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import jaxarsw as arsw
from jaxarsw.numerics.compiling.programs import repeated

from .timing import print_table, progress

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from plain_types import inverted, solve_many
from varied_cities import gap_with_types, solved, typed_case

TASTES = {"low": ["high", "low"], "middle": [], "high": ["high"]}
BLOCKS, SLOW_STEPS, AGREEMENT = 16, 30_000, 1e-5
FAULTS = ("Refused", "Elsewhere")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.varied_types", description=__doc__)
    parser.add_argument("--cities", type=int, default=500)
    cases = [typed_case(seed, BLOCKS, TASTES) for seed in range(parser.parse_args().cities)]
    arsw.setup()
    warnings.simplefilter("ignore", arsw.DataNotice)
    progress("the slow solver")
    ends = solve_many([case.problem for case in cases], SLOW_STEPS, 1e-10)
    progress("jaxarsw")
    seeds, steps = defaultdict(list), []
    for seed, (case, end) in enumerate(zip(cases, ends, strict=True)):
        if seed % 50 == 0:
            progress(f"city {seed}")
        if end is None:
            seeds["The slow solver does not settle"].append(seed)
            continue
        try:
            with repeated():
                new = solved(case, inverted(case.city, case.types, case.params))
        except arsw.ConvergenceError as error:
            progress(f"{seed}: {error}")
            seeds["Refused"].append(seed)
            continue
        elsewhere = "Elsewhere, with a notice of tipping" if new.tipped else "Elsewhere"
        seeds["The same" if gap_with_types(new, end) < AGREEMENT else elsewhere].append(seed)
        steps.append(int(new.steps))
    rows = [[end, str(len(own)), ", ".join(map(str, own[:8]))] for end, own in seeds.items()]
    note = f"Steps: a median of {np.median(steps):.0f}, and at most {max(steps):,}."
    print_table("Equilibria", ["", "Cities", "First seeds"], rows, note)
    sys.exit(any(fault in seeds for fault in FAULTS))


if __name__ == "__main__":
    main()
