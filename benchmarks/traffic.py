"""Assignment beside AequilibraE, and on growing networks: python -m benchmarks.traffic FOLDER

FOLDER holds Chicago Sketch from Transportation Networks for Research. All times are CPU seconds.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from timeit import repeat

import numpy as np
import pandas as pd

import jaxarsw as arsw
from jaxarsw.transport.traffic.results import traffic_of

from .timing import alone, peak_gigabytes, print_table, progress

COSTS = {"toll_minutes": 0.02, "distance_minutes": 0.04}
PEER_GAP, GAPS = 1e-6, (1e-6, 1e-10, 1e-12)
SIZES = {250: 34, 500: 48, 1000: 67, 2000: 95}  # zones, and junctions along a side
TRIPS_PER_ZONE = 900


def process_seconds(*command: object, variables: Mapping[str, str] | None = None) -> float:
    before = sum(os.times()[2:4])
    environment = os.environ | dict(variables or {})
    subprocess.run([*map(str, command)], check=True, capture_output=True, env=environment)
    return sum(os.times()[2:4]) - before


def beside_peer(folder: Path, peer_python: Path, scratch: Path) -> None:
    roads, trips, best = (folder / f"ChicagoSketch_{n}.tntp" for n in ("net", "trips", "flow"))
    traffic, costs = arsw.assign(roads, trips, **COSTS), pd.read_csv(best, sep=r"\s+")["Cost"]
    network, given, answer = traffic.network, scratch / "given.npz", scratch / "answer.npz"

    def row(name: str, gap: float, rounds: int, seconds: float, flow: np.ndarray) -> list[str]:
        error = np.abs(network.curves.costs(flow) - costs).max()
        return [name, f"{gap:.0e}", f"{rounds}", f"{seconds:.2f}", f"{error:.0e}"]

    progress("the peer")
    links = network.links.rename(columns={"from_id": "a_node", "to_id": "b_node"})
    columns = {name: links[name].to_numpy(int) for name in ("a_node", "b_node")}
    columns |= network.curves._asdict()
    np.savez(given, **columns, trips=traffic.trips, blocked=bool(network.no_through))
    script = Path(__file__).with_name("aequilibrae_script.py")
    whole = {"AequilibraE, to 1e-6": process_seconds(peer_python, script, given, PEER_GAP, answer)}
    peer = np.load(answer)
    rows = [row("AequilibraE", *(peer[name] for name in ("gap", "rounds", "seconds", "flow")))]
    for gap in GAPS:
        seconds = []
        for _ in range(3):
            started = time.process_time()
            found = traffic_of(network, traffic.trips, gap)
            seconds.append(time.process_time() - started)
        rows.append(row("jaxarsw", found.gap, found.solved.rounds, median(seconds), found.flow))
    header = ["", "Gap reached", "Rounds", "Seconds", "Largest error in a link (minutes)"]
    print_table("Chicago Sketch, from arrays", header, rows, "Errors are from the best known.")

    code = f"import sys, jaxarsw; jaxarsw.assign(*sys.argv[1:], **{COSTS})"
    cache = {"NUMBA_CACHE_DIR": str(scratch / "numba")}
    for name in ("first run ever", "later"):
        progress(name)
        whole[f"jaxarsw, to 1e-10, {name}"] = process_seconds(
            sys.executable, "-c", code, roads, trips, variables=cache
        )
    rows = [[name, f"{seconds:.1f}"] for name, seconds in whole.items()]
    note = "jaxarsw reads and checks the TNTP files, and the peer loads ready arrays."
    print_table("In a new process", ["", "Seconds"], rows, note)


def with_city(folder: Path) -> None:
    """The trips are the commuters, and the twenty links that lose most hours are widened."""
    warnings.simplefilter("ignore", arsw.DataNotice)
    arsw.setup()
    files = [folder / f"ChicagoSketch_{name}.tntp" for name in ("net", "trips")]
    traffic = arsw.assign(*files, **COSTS)
    flows = traffic.trips + np.diag(traffic.trips.sum(axis=1) / 10 + 1)
    city = arsw.City(None, flows.sum(axis=0), flows.sum(axis=1), None, traffic.minutes, traffic.ids)
    params = arsw.Params(nu=0.05, lambda_=0, eta=0)
    base = arsw.invert(city, params, flows=flows, flow_weight=1, traffic=traffic)
    lost = traffic.links["flow"] * traffic.links["delay"]
    wider = arsw.Shock(capacity=np.where(lost.rank(ascending=False) <= 20, 1.3, 1))
    jobs = {
        "An assignment from cold": lambda: traffic_of(traffic.network, traffic.trips),
        "A joint counterfactual": lambda: arsw.counterfactual(base, wider),
        "The same, with every link's values": lambda: arsw.appraise(base, shock=wider),
    }
    rows = []
    for name, job in jobs.items():
        progress(name)
        first, *later = repeat(job, timer=time.process_time, repeat=4, number=1)
        rows.append([name, f"{first:.2f}", f"{median(later):.2f}"])
    print_table("Chicago Sketch and its city", ["", "First call", "Later"], rows, "")


def made_up(zones: int, side: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, np.ndarray]:
    """A grid with a fast road every fifth street, blocks on it, and trips by gravity."""
    random, node = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    ends = np.hstack([[each[:, :-1].ravel(), each[:, 1:].ravel()] for each in (node, node.T)])
    is_fast = np.tile(np.repeat(np.arange(side) % 5 == 2, side - 1), 4)
    start, end = np.hstack([ends, ends[::-1]])
    roads = pd.DataFrame({"from_id": start, "to_id": end, "oneway": "yes"}).assign(
        minutes=np.where(is_fast, 0.5, 1) * random.uniform(0.8, 1.2, len(start)),
        capacity=np.where(is_fast, 3000, 800) * random.uniform(0.8, 1.2, len(start)),
    )
    points = 500.0 * np.column_stack(np.divmod(node.ravel(), side))
    places = points[random.choice(len(points), zones, replace=False)] + 50
    kilometres = np.abs(places[:, None] - places).sum(axis=2) / 1000
    weights = random.gamma(2, size=zones) * np.exp(-kilometres / 4) * ~np.eye(zones, dtype=bool)
    trips = TRIPS_PER_ZONE * weights / weights.sum(axis=1, keepdims=True)
    located = [pd.DataFrame(xy, columns=["x", "y"]).rename_axis("id") for xy in (points, places)]
    return roads, *(each.reset_index() for each in located), trips


def grown(zones: int, side: int) -> list[str]:
    warnings.simplefilter("ignore", arsw.DataNotice)
    for size in ((4, 3), (zones, side)):  # the first loads the solver
        roads, junctions, blocks, trips = made_up(*size)
        started = time.process_time()
        about = arsw.assign(roads, trips, blocks=blocks, junctions=junctions).summary()
    return [
        *(f"{about[name]:,}" for name in ("zones", "links", "links_over_capacity", "rounds")),
        f"{time.process_time() - started:.1f}",
        f"{peak_gigabytes():.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.traffic", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, nargs="?", help="without it, only the made-up networks are run")
    add("--peer-python", type=Path, default=sys.executable, help="one that has AequilibraE")
    add("--zones", type=int, nargs="*", choices=SIZES, default=SIZES, help="of made-up networks")
    arguments = parser.parse_args()
    if arguments.folder:
        with TemporaryDirectory() as scratch:
            beside_peer(arguments.folder, arguments.peer_python, Path(scratch))
        with_city(arguments.folder)
    rows = []
    for zones in arguments.zones:
        progress(f"{zones:,} zones")
        rows.append(alone(grown, zones, SIZES[zones]))
    header = ["Zones", "Links", "Over capacity", "Rounds", "Seconds", "Peak (GB)"]
    note = "Each is a whole call of assign to a gap of 1e-10, in a process of its own."
    if rows:
        print_table("Made-up networks", header, rows, note)


if __name__ == "__main__":
    main()
