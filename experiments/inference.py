"""How often intervals cover the truth, and Hansen's J rejects, in the designs that users have.

docs/monte-carlo.md quotes its tables. An interrupted run goes on where it stopped.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import jaxarsw as arsw
from jaxarsw.cli.run import Run
from jaxarsw.estimation.montecarlo.history import simulate_history

TRUTH = arsw.Params(
    nu=0.07, epsilon=5, lambda_=0.09, delta=0.15, eta=0.1, rho=0.25, own_block=False
)
CELLS = 8
# Each case's title, and its number of replications.
CASES = {
    "paper": ("The paper's design", 1000),
    "wall-quiet": ("Wall, 0.3% noise", 200),
    "wall-2": ("Wall, 2% noise", 500),
    "wall-20": ("Wall, 20% noise", 500),
    "rail-2": ("Rail line, 2% noise", 500),
    "rail-20": ("Rail line, 20% noise", 500),
    "predicted-2": ("Rail line, predicted instruments, 2% noise", 200),
    "predicted-20": ("Rail line, predicted instruments, 20% noise", 200),
    "correlated": ("Wall, correlated noise, no spillovers", 200),
    "wide-cutoff": ("The same, with a cutoff of 2 km", 100),
    "controlled": ("Rail line, a trend and its control", 200),
    "trend": ("False: the trend without its control", 100),
    "ring": ("False: a wall, and a ring that gains 20%", 100),
    "large-default": ("Large wall, default cells", 100),
    "large-equal": ("Large wall, 40 equal cells", 25),
    "wall-default": ("Wall, 2% noise, default cells", 50),
    "rail-default": ("Rail line, 2% noise, default cells", 50),
    "ring-default": ("False: the ring, default cells", 25),
}
SHARES = {
    "coverage": "Coverage",
    "flagged": "Flagged",
    "unflagged_coverage": "If unflagged",
    "robust_coverage": "Robust",
}


def study_designs(blocks: int) -> dict[str, arsw.StudyDesign]:
    """The events happen once without noise, which each replication then adds."""
    city = arsw.synthetic_city(blocks)
    places = city.to_frame()
    km = np.hypot(places.x, places.y).rename("km") / 1000
    division, _, targets = simulate_history(city, places.x < 0, km, TRUTH, 0, CELLS, threshold=15)
    wall = arsw.StudyDesign([division], targets, truth=TRUTH, noise=0.02, reach=0)

    stops = np.linspace(0.9 * places.x.min(), 0.9 * places.x.max(), 9)
    line = pd.DataFrame({"x": stops, "y": 0.0, "speed": 40})
    minutes = arsw.travel_times(city, minutes=city.travel_time, new_lines=line).new_minutes
    new = arsw.counterfactual(arsw.invert(city, TRUTH), arsw.Shock(travel_time=minutes))
    seen = {name: getattr(new, name) for name in ("floor_price", "workers", "residents")}
    after = city.replace(**seen, travel_time=minutes)

    def rail(**identification: object) -> arsw.StudyDesign:
        episode = arsw.Episode(city, after, **identification)
        return wall.replace(episodes=[episode], targets=None, options={"start": TRUTH})

    cells = {"distance": places.y.abs(), "cells": CELLS}
    correlated = wall.replace(truth=TRUTH.replace(lambda_=0.0, eta=0.0), noise=0.2, reach=500)
    ring = wall.replace(violation=0.2 * (abs(km / km.median() - 1.1) < 0.2))
    graded = [dataclasses.replace(division, cells=None)]
    return {
        "wall-quiet": wall.replace(noise=0.003),
        "wall-2": wall,
        "wall-20": wall.replace(noise=0.2),
        "rail-2": rail(**cells),
        "rail-20": rail(**cells).replace(noise=0.2),
        "predicted-2": rail(instruments="predicted"),
        "predicted-20": rail(instruments="predicted").replace(noise=0.2),
        "correlated": correlated,
        "wide-cutoff": correlated.replace(options={"conley": min(2000, 800 * km.max())}),
        "controlled": rail(**cells, controls=km).replace(violation=0.03 * km),
        "trend": rail(**cells).replace(violation=0.03 * km),
        "ring": ring,
        "wall-default": wall.replace(episodes=graded),
        "rail-default": rail(distance=places.y.abs()),
        "ring-default": ring.replace(episodes=graded),
    }


def large_designs(blocks: int) -> dict[str, arsw.StudyDesign]:
    """A sound design: many blocks, and their distance from the wall itself."""
    city = arsw.synthetic_city(blocks)
    division, _, targets = simulate_history(city, city.x < 0, -city.x, TRUTH, threshold=15)
    wall = arsw.StudyDesign([division], targets, truth=TRUTH, noise=0.02, reach=0)
    return {
        name: wall.replace(episodes=[dataclasses.replace(division, cells=cells)])
        for name, cells in (("large-default", None), ("large-equal", 40))
    }


def markdown(results: dict[str, arsw.MonteCarlo]) -> str:
    """One table of the tests, and one of the intervals with a column for each parameter."""
    names = ["nu", "epsilon", "lambda_", "delta", "eta", "rho"]
    tests = [["Design", "Replications", "Failed", "J rejects", "Robust test rejects the truth"]]
    intervals = [["Design", "", *"νελδηρ"]]
    for case, result in results.items():
        title, counts = CASES[case][0], (len(result.to_frame()), len(result.failed))
        rejected = map(_percent, result.rejections().values())
        tests.append([title, *(f"{count:,}" for count in counts), *rejected])
        table = result.statistics().reindex(names)
        for column, label in SHARES.items():
            intervals.append([title * (column == "coverage"), label, *map(_percent, table[column])])
    return "\n\n".join(_lines(*table) for table in ((tests, 1), (intervals, 2)))


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def _lines(rows: list[list[str]], labels: int) -> str:
    rule = ["---"] * labels + ["---:"] * (len(rows[0]) - labels)
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--replications", type=int, help="of every case, in place of its own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--blocks", type=int, default=400, help="of the wall's and the line's city")
    parser.add_argument("--grid", type=int, default=40, help="blocks along a side of the paper's")
    parser.add_argument("--out", type=Path, default=Path("out/experiments"))
    options = parser.parse_args()
    arsw.setup()
    out, results = options.out / "inference", {}
    run = Run(
        "inference", out, ["statistics.csv", "tables.md", *(f"{c}.png" for c in options.cases)]
    )
    with run.step("Building the designs"):
        designs = study_designs(options.blocks) if options.cases != ["paper"] else {}
        if any(case.startswith("large") for case in options.cases):
            designs |= large_designs(5 * options.blocks)
    for case in options.cases:
        title, count = CASES[case]
        design = arsw.Design.grid(options.grid) if case == "paper" else designs[case]
        with run.step(title) as say:
            count = options.replications or count
            results[case] = arsw.monte_carlo(design, count, options.seed, folder=out, progress=say)
    table = pd.concat({case: each.statistics() for case, each in results.items()}, names=["case"])
    report = markdown(results)
    files = {"statistics.csv": table.reset_index(1), "tables.md": report.encode()}
    files |= {f"{case}.png": each.plot("coverage") for case, each in results.items()}
    run.finish(report, {case: each.summary() for case, each in results.items()}, files)


if __name__ == "__main__":
    main()
