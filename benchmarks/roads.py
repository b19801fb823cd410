"""Routing and loading on roads, beside SciPy's Dijkstra alone: python -m benchmarks.roads"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import jaxarsw as arsw

BLOCKS, SIDE, METRES = 2000, 100, 200.0


def main() -> None:
    warnings.simplefilter("ignore", arsw.DataNotice)
    rng, count = np.random.default_rng(0), SIDE**2
    node = np.arange(count).reshape(SIDE, SIDE)
    ends = np.hstack([[grid[:-1].ravel(), grid[1:].ravel()] for grid in (node, node.T)])
    start, end = np.hstack([ends, ends[::-1]])
    x, y = METRES * np.array(np.divmod(node.ravel(), SIDE))
    junctions = pd.DataFrame({"id": node.ravel(), "x": x, "y": y})
    blocks, weights = junctions.sample(BLOCKS, random_state=0), rng.random((2, BLOCKS, BLOCKS))
    cases = {"no ties": rng.uniform(0.2, 0.6, len(start)), "all tied": np.full(len(start), 0.4)}
    for name, minutes in cases.items():
        roads = pd.DataFrame({"from_id": start, "to_id": end, "minutes": minutes})
        graph = csr_array((minutes, (start.astype(np.int32), end.astype(np.int32))))
        clock = [time.process_time()]
        peer = dijkstra(graph, indices=blocks.id)[:, blocks.id]
        clock.append(time.process_time())
        times = arsw.travel_times(blocks, roads=roads, junctions=junctions)
        clock.append(time.process_time())
        times.load([(slice(BLOCKS), weights)])
        clock.append(time.process_time())
        seconds = "SciPy {:.1f}, routing {:.1f}, loading {:.1f}".format(*np.diff(clock))
        print(f"{name}: {seconds} CPU seconds; gap {np.abs(times.minutes - peer).max():.0e}")


if __name__ == "__main__":
    main()
