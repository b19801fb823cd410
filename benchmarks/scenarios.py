"""Ten shocks that keep the travel times, beside one."""

import numpy as np

import jaxarsw as arsw

from .timing import TIMING_COLUMNS, Stopwatch, peak_gigabytes, print_table, progress


def report(city: arsw.City, watch: Stopwatch) -> None:
    base, bearing = arsw.invert(city), np.arctan2(*(v - np.median(v) for v in (city.y, city.x)))
    sectors = np.digitize(bearing, np.linspace(-np.pi, np.pi, 11)[1:-1])
    shocks = {str(n): arsw.Shock(floor_space=np.where(sectors == n, 1.1, 1.0)) for n in range(10)}
    calls = {
        "One": lambda: arsw.counterfactual(base, shocks["0"]).utility,
        "Ten": lambda: [new.utility for new in arsw.scenarios(base, shocks).results.values()],
    }
    rows = []
    for name, call in calls.items():
        progress(f"scenarios: {name}")
        compilation, timing, solved = watch.measure_warm(call)
        cells = (f"{compilation:.1f}", str(np.size(solved)), f"{peak_gigabytes():.2f}")
        rows.append([name, *timing.cells(), *cells])
    print_table(
        "Scenarios",
        ["Shocks", *TIMING_COLUMNS, "Compilation (s)", "Solved", "Peak so far (GB)"],
        rows,
        "Each shock adds a tenth to the floor space in one of ten sectors around the middle.",
    )
