"""Two lines that cross in the tests' city of 40 blocks, with every minute stated."""

import numpy as np
import pandas as pd

import jaxarsw as arsw

STATIONS = pd.DataFrame(
    {"id": [*"WCENS"], "x": [-710.0, 20, 690, 130, -160], "y": [-90.0, 10, 150, 720, -680]}
)
ENDS = ["WC", "CE", "CW", "EC", "NC", "CS", "CN", "SC"]
LINKS = pd.DataFrame(
    {
        "line": ["U1"] * 4 + ["U2"] * 4,
        "from_id": [start for start, _ in ENDS],
        "to_id": [end for _, end in ENDS],
        "minutes": [1.3, 1.1, 1.7, 1.2, 1.9, 1.5, 1.4, 1.6],
        "headway": [3.0] * 4 + [2.0] * 4,
    }
)
NEW_LINE = pd.DataFrame(
    {"line": "U3", "id": [*"PQR"], "x": [-560, 280, 590], "y": [510, 330, -540], "speed": 45}
).assign(headway=0)


def routed(city, links=LINKS, **others):
    return arsw.travel_times(city, lines=links, stations=STATIONS, transfer=1, **others)


def baseline(city, times, params=None, **observed):
    return arsw.invert(city.replace(travel_time=times.minutes), params, **observed)


def slope(base, minutes_at, closure="closed", step=1e-4, **how):
    """Central differences of welfare, where `minutes_at(saved)` routes the city again."""
    name = "utility" if closure == "closed" else "population"
    shocks = (arsw.Shock(travel_time=minutes_at(saved)) for saved in (step, -step))
    up, down = (arsw.counterfactual(base, s, closure, tolerance=1e-13, **how) for s in shocks)
    return float(up.ratio(name) - down.ratio(name)) / (2 * step)


def quicker(links, saved):
    return links.assign(minutes=links["minutes"] - np.asarray(saved))
