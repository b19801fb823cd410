"""Write SIMULATED years in the layout of the Berlin paper's MATLAB files, with a study of them.

Then run: jaxarsw experiments OUT/toolkit_data/toolkit.toml --out OUT/tables --set accept_flags=true
"""

import io
from pathlib import Path
from typing import Any

import history
import numpy as np
from berlin import Berlin
from exercise import started
from scipy.io import savemat
from scipy.spatial import KDTree

from jaxarsw import City

STUDY = Path(__file__).parent / "study" / "toolkit.toml"
# Each year has a currency of its own.
PRICE_LEVELS = {"36": 0.05, "86dw": 1.96, "86rw": 1.96, "06": 1.0}


def _year(city: City, ending: str, district: np.ndarray) -> dict[str, Any]:
    vectors = {
        "floor": PRICE_LEVELS[ending] * city.floor_price,
        "empwpl": city.workers,
        "emprsd": city.residents,
        "bzk": district,
        "tt": city.travel_time,
    } | ({} if ending.startswith("86") else {"area": 1e6 * city.area})
    return {f"{stem}{ending}": np.asarray(values) for stem, values in vectors.items()}


def _places(town: Berlin, ending: str) -> dict[str, Any]:
    """Statistical areas are squares, and the second centre lies west of the first."""
    points = np.column_stack([town.city.x, town.city.y])
    km, centre = points / 1000, points[np.argmin(town.distance_km)] / 1000
    outwards = np.linalg.norm(km - km.mean(axis=0), axis=1)
    vectors = {
        "X": points[:, 0],
        "Y": points[:, 1],
        "dummywest": 1.0 * town.west,
        "areaid": np.unique(km // (outwards.max() / 8), axis=0, return_inverse=True)[1],
        "distCBD": town.distance_km,
        "distWALL": KDTree(km[~town.west]).query(km)[0],
        "distOUT": outwards.max() - outwards,
        "distKU": np.linalg.norm(km - centre + [outwards.max() / 4, 0], axis=1),
    }
    return {f"{stem}{ending}": values for stem, values in vectors.items()}


def files(town: Berlin, drift: float = history.DRIFT) -> dict[str, bytes]:
    west, western = history.in_1986(town, drift), town.district[town.west]
    early = _year(town.city, "36", town.district) | _year(west, "86dw", western)
    late = _year(history.in_2006(town, drift), "06", town.district)
    early["block36"] = late["block06"] = 1001.0 + np.arange(town.city.size)
    workspaces = {
        "division.mat": early | _places(town, "d"),
        "prepdata_big_TD86.mat": _year(west, "86rw", western) | {"dummywestr": 1.0 * town.west},
        "prepdata_big_TD.mat": late | _places(town, "r"),
        "ttpublic_2006_ren.mat": {"ttpub06": history.transit_times(town)},
    }
    written = {STUDY.name: STUDY.read_bytes() + b"simulated = true\n"}
    for name, variables in workspaces.items():
        file = io.BytesIO()
        savemat(file, variables, oned_as="column")
        written[name] = file.getvalue()
    return written


if __name__ == "__main__":
    with started("toolkit_data", __doc__) as (job, town, label):
        with job.step("Simulating the years"):
            made = files(town)
        job.finish(f"Three years ({label})", {"data": label, "blocks": town.city.size}, made)
