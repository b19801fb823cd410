"""Time travel times through a made-up transit network, beside a plain all-pairs Dijkstra."""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import jaxarsw as arsw
from jaxarsw.cli.main import app
from jaxarsw.transport.network import strips
from jaxarsw.transport.results import TravelTimes

from .feeds import CRS, made_up_feed, plain_search
from .timing import peak_gigabytes, print_table, progress

SPEEDS = {"rail": 25.0, "tram": 14.5, "bus": 14.3}
STOPS_A_LINE = 20
PARTS = ("command", "sizes", "dijkstra", "feed", "national")


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """CPU seconds, since routing uses one core."""
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def loading(times: TravelTimes) -> float:
    """Two layers of weights, as an appraisal has."""
    count = len(times.ids)
    layers = ((rows, np.ones((2, rows.stop - rows.start, count))) for rows in strips(count, count))
    return timed(lambda: times.load(layers))[0]


def made_up_lines(blocks: pd.DataFrame, stations: int, seed: int = 0) -> pd.DataFrame:
    """Straight lines between random blocks, with evenly spaced stops."""
    rng, points = np.random.default_rng(seed), blocks[["x", "y"]].to_numpy()
    lines = []
    for at in range(stations // STOPS_A_LINE):
        x, y = np.linspace(*rng.choice(points, 2, replace=False), STOPS_A_LINE).T
        mode = list(SPEEDS)[at % len(SPEEDS)]
        lines.append(pd.DataFrame({"line": f"{seed}-{at}", "mode": mode, "x": x, "y": y}))
    return pd.concat(lines, ignore_index=True)


def made_up_streets(blocks: pd.DataFrame, side: int) -> dict[str, pd.DataFrame]:
    """A lattice over the city, in which a fifth of the streets are one-way."""
    rng, ids = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    x, y = np.meshgrid(*(np.linspace(blocks[c].min(), blocks[c].max(), side) for c in "xy"))
    roads = pd.DataFrame(
        {
            "from_id": np.append(ids[:-1], ids[:, :-1]),
            "to_id": np.append(ids[1:], ids[:, 1:]),
        }
    )
    roads["speed"] = rng.uniform(20, 50, len(roads))
    roads["oneway"] = rng.choice([-1, 0, 1], len(roads), p=[0.1, 0.8, 0.1])
    junctions = pd.DataFrame({"id": ids.ravel(), "x": x.ravel(), "y": y.ravel()})
    return {"roads": roads, "junctions": junctions}


def plain_dijkstra(blocks: pd.DataFrame, stops: pd.DataFrame) -> np.ndarray:
    """One graph of homes, workplaces and stops, with every walk to, from and between stops."""
    points, places = blocks[["x", "y"]].to_numpy(), stops[["x", "y"]].to_numpy()
    count, stations = len(points), len(places)
    between = cdist(places, places)
    among = 0.012 * between + 3
    for at in np.flatnonzero(stops.line == stops.line.shift(-1)):
        ride = 0.06 * between[at, at + 1] / SPEEDS[stops["mode"][at]]
        among[at, at + 1] = among[at + 1, at] = ride
    edges = np.zeros((2 * count + stations,) * 2)
    homes, middle, works = slice(count), slice(count, -count), slice(-count, None)
    edges[homes, middle] = np.maximum(0.012 * cdist(points, places), 1e-300)  # 0 is no edge
    edges[middle, works], edges[middle, middle] = edges[homes, middle].T, among
    ridden = dijkstra(coo_array(edges).tocsr(), indices=np.arange(count))[:, works]
    return np.minimum(ridden, 0.012 * cdist(points, points))


def whole_command(blocks: pd.DataFrame, stations: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        tables = {"blocks": blocks, "lines": made_up_lines(blocks, stations)}
        tables["new-lines"] = made_up_lines(blocks, STOPS_A_LINE, seed=1)
        arguments = ["traveltimes", "--out", name]
        for option, table in tables.items():
            table.to_csv(path := Path(name, f"{option}.csv"), index=False)
            arguments += [str(path)] if option == "blocks" else [f"--{option}", str(path)]
        return timed(lambda: app(arguments, standalone_mode=False))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("blocks", nargs="?", help="CSV of id, x and y; or else a synthetic city")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", arsw.DataNotice)
    if arguments.blocks:
        blocks = pd.read_csv(arguments.blocks)[["id", "x", "y"]]
    else:
        x, y = np.random.default_rng(0).normal(0, 8000, (2, 12_309))
        blocks = pd.DataFrame({"id": range(len(x)), "x": x, "y": y})
    rows = []

    def record(job: str, count: int, seconds: float) -> None:
        progress(f"{job}: {seconds:.2f} s")
        rows.append([job, f"{count:,}", f"{seconds:.2f}"])

    def route(job: str, blocks: pd.DataFrame, **network: object) -> TravelTimes:
        seconds, times = timed(lambda: arsw.travel_times(blocks, **network))
        record(job, len(blocks), seconds)
        return times

    notes = []
    if "command" in arguments.parts:
        job = "The command: 400 stations, a new line, both matrices written"
        record(job, len(blocks), whole_command(blocks, 400))
        notes.append(f"The command's peak is {peak_gigabytes():.1f} GB.")
    if "sizes" in arguments.parts:
        route("3,000 stations", blocks, lines=made_up_lines(blocks, 3000))
        route("Roads with 10,000 junctions", blocks, **made_up_streets(blocks, 100))
        times = route("400 stations", blocks, lines=made_up_lines(blocks, 400))
        record("Loading two sets of weights onto them", len(blocks), loading(times))
        before = times.minutes
        line = made_up_lines(blocks, STOPS_A_LINE, seed=1)
        route("A line of 20 stations on a given matrix", blocks, minutes=before, new_lines=line)
    if "dijkstra" in arguments.parts:
        few = blocks.sample(min(2000, len(blocks)), random_state=0)
        lines = made_up_lines(few, 400)
        ours = route("400 stations", few, lines=lines).minutes
        seconds, plain = timed(lambda: plain_dijkstra(few, lines))
        record("The same by a plain all-pairs Dijkstra", len(few), seconds)
        notes.append(f"The two differ by at most {np.abs(ours - plain).max():.1e} minutes.")
    if "feed" in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            homes, patterns = made_up_feed(Path(folder), routes=200)
            options = {"gtfs": folder, "crs": CRS}
            times = route("A feed of 4,000 stops", homes, **options)
            line = made_up_lines(homes, STOPS_A_LINE).assign(speed=40, headway=5)
            route("The same, before and after a new line", homes, new_lines=line, **options)
            route("The same, by the paper's rule", homes, new_lines=line, rule="paper", **options)
        record("Loading two sets of weights onto the feed", len(homes), loading(times))
        seconds, plain = plain_search(homes, patterns, 20)
        record("The feed by a plain Dijkstra, scaled from 20 homes", len(homes), seconds)
        gap = np.abs(times.minutes[:20] - plain).max()
        notes.append(f"On the feed, the two differ by at most {gap:.1e} minutes.")
    if "national" in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            homes, _ = made_up_feed(Path(folder), routes=200, cities=13)
            route("That city in a feed of 21 million stop times", homes, gtfs=folder, crs=CRS)
        notes.append(f"The peak so far is {peak_gigabytes():.1f} GB.")
    print_table("Travel times", ("Job", "Blocks", "CPU seconds"), rows, " ".join(notes))


if __name__ == "__main__":
    main()
