"""Small networks and feeds."""

import numpy as np
import pandas as pd

from jaxarsw.transport import network, paths, routing
from jaxarsw.transport.transit import router, walks


def places(points):
    x, y = np.transpose(points)
    return pd.DataFrame({"id": [f"p{at}" for at in range(len(x))], "x": x, "y": y})


def retune(patch, seed):
    """Settings that affect only the speed, so that small cities go the ways of large ones."""
    rng = np.random.default_rng(seed)
    for module, name, values in (
        (walks, "_NEAR", [1, 8]),
        (network, "_STRIP_CELLS", [400, 1 << 22]),
        (router, "_FEWEST_HUBS", [3, 400]),
        (routing, "_FEW_STATIONS", [0, 2]),
        (paths, "_SWEEP_FROM", [(0, 0), (50, 2e7)]),
        (paths, "_SWEEP_SEARCHES", [7, 1500]),
    ):
        patch.setattr(module, name, values[rng.integers(2)])
