"""Ten shocks that keep the travel times, beside one."""

import numpy as np

import jaxarsw as arsw

from .cities import chosen_city
from .timing import median_seconds, peak_gigabytes, print_table, progress, timed


def report(city: arsw.City) -> None:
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
        (first, _), (seconds, solved) = timed(call), median_seconds(call)
        cells = (f"{max(first - seconds, 0):.1f}", str(np.size(solved)), f"{peak_gigabytes():.2f}")
        rows.append([name, f"{seconds:.2f}", *cells])
    print_table(
        "Scenarios",
        ["Shocks", "Seconds", "Compilation (s)", "Solved", "Peak so far (GB)"],
        rows,
        "Each shock adds a tenth to the floor space in one of ten sectors around the middle.",
    )


if __name__ == "__main__":
    report(chosen_city("scenarios", __doc__))
