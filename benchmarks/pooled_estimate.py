"""One checkout's pooled estimates from saved periods, for `benchmarks.estimation`.

It runs as a script with that checkout on the path, so it uses the released interface alone.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxarsw as arsw

METRES_FROM_THE_WALL = [0, 150, 300, 500, 800, 1200, 2000, 4000, 1e6]


def measure(folder: Path, calls: int) -> dict[str, Any]:
    """The first two calls have 50 rings as instruments, and the third 8 cells from the wall."""
    facts = json.loads((folder / "facts.json").read_text())
    distance = pd.Series(facts["distance"])
    cities = [
        arsw.City(**np.load(folder / f"{period}.npz"), ids=distance.index if period == 1 else None)
        for period in range(3)
    ]
    targets = arsw.Targets(cities[1], *facts["targets"])
    # A ring around the centre meets the wall only at its ends, so it is a weak instrument.
    metres = pd.Series(np.max(cities[1].x) - np.asarray(cities[1].x), distance.index)
    found = []
    for cells in [(distance, 50), (distance, 50), (metres, METRES_FROM_THE_WALL)][:calls]:
        episodes = [arsw.Episode(*cities[first : first + 2], *cells) for first in (0, 1)]
        wall, cpu = time.perf_counter(), time.process_time()
        fit = arsw.estimate(episodes, targets)
        call = {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        table = fit.to_frame().join(fit.intervals())
        table = table.join(fit.robust_intervals()[["low", "high"]].add_prefix("robust_"))
        found.append(call | {"table": table.to_dict()})
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return {"blocks": [city.size for city in cities], "calls": found, "peak": peak}


if __name__ == "__main__":
    warnings.simplefilter("ignore", arsw.DataNotice)
    with tempfile.TemporaryDirectory() as cache:
        arsw.setup(cache)
        print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2])) | {"code": arsw.__file__}))
