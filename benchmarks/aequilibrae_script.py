"""The peer of benchmarks.traffic: python aequilibrae_script.py NETWORK.npz GAP ANSWER.npz"""

import sys
import time

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr

LEAST_MINUTES = 1e-9  # it refuses links that take no time


def main(source: str, gap: str, answer: str) -> None:
    given = dict(np.load(source))
    trips, blocked = given.pop("trips"), bool(given.pop("blocked"))
    started = time.process_time()
    links, zones = pd.DataFrame(given), np.arange(1, len(trips) + 1)
    links = links.assign(link_id=links.index + 1, direction=1, modes="c")
    links["free_minutes"] = links["free_minutes"].clip(lower=LEAST_MINUTES)
    demand = AequilibraeMatrix(index=zones)
    demand["trips"] = trips
    cars = TrafficClass(
        mode="c",
        cost="free_minutes",
        demand=demand,
        fixed_cost_field="fixed_minutes",
        graph_options={"block_centroid_flows": blocked},
    )
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones),
        classes=[cars],
        time_field="free_minutes",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    found = assignment.execute(max_iterations=100_000, rgap=float(gap), cores=1)
    flow = found["PCE_AB"].loc[links["link_id"]].to_numpy()
    seconds, report = time.process_time() - started, assignment.assignment.convergence_report
    np.savez(answer, flow=flow, seconds=seconds, gap=report["rgap"][-1], rounds=len(report["rgap"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
