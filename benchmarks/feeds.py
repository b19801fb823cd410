"""Made-up GTFS feeds, and their minutes by one graph of all walks and rides."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from pyproj import Transformer
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

CRS, CORNER, SIDE_METRES = "EPSG:32633", np.array([390_000, 5_800_000]), 22_000
STOPS, BLOCKS = 4000, 1200


def made_up_feed(folder: Path, routes: int, cities: int = 1) -> tuple[pd.DataFrame, dict]:
    """Routes across a square, both ways and all day. Further cities are copies to its south."""
    rng = np.random.default_rng(0)
    points, homes = (CORNER + rng.uniform(0, SIDE_METRES, (n, 2)) for n in (STOPS, BLOCKS))
    patterns, unserved = [], np.ones(STOPS, bool)
    for route in range(routes):
        angle = rng.uniform(0, np.pi)
        apart = points - points[rng.choice(np.flatnonzero(unserved) if unserved.any() else STOPS)]
        along, across = (apart @ [np.cos(a), np.sin(a)] for a in (angle, angle + np.pi / 2))
        stops = np.argsort((np.abs(across) + 0.01 * np.abs(along)) / (1 + 3 * unserved))[:36]
        stops, unserved[stops] = stops[np.argsort(along[stops])], False
        metres = np.linalg.norm(np.diff(points[stops], axis=0), axis=1)
        rides = np.round(3.6 * metres / (20 if route % 10 else 35))
        headway = rng.choice([300, 600, 900, 1200])
        patterns += [(route, stops[::way], rides[::way], headway) for way in (1, -1)]
    trips, calls, first = [], [], 0
    for route, stops, rides, headway in patterns:
        starts = np.arange(4 * 3600, 22 * 3600, headway)
        trip = np.repeat(first + np.arange(len(starts)), len(stops))
        seconds = np.add.outer(starts, np.append(0, rides.cumsum())).ravel().astype(int)
        calls.append([trip, np.tile(stops, len(starts)), np.arange(len(trip)), seconds])
        trips, first = trips + [route] * len(starts), first + len(starts)
    trip, stop, sequence, seconds = np.concatenate(calls, axis=1)
    clock = pa.array(f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(100_000))
    names = ["trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"]
    with (folder / "stop_times.txt").open("wb") as file:
        for city in range(cities):
            columns = [
                trip + city * first,
                stop + city * STOPS,
                sequence,
                *[clock.take(seconds)] * 2,
            ]
            options = csv.WriteOptions(include_header=not city, quoting_style="none")
            csv.write_csv(pa.table(columns, names), file, options)
    every = np.concatenate([points - [0, 60_000 * city] for city in range(cities)])
    lon, lat = Transformer.from_crs(CRS, 4326, always_xy=True).transform(*every.T)
    route_ids = np.add.outer(routes * np.arange(cities), trips).ravel()
    for name, columns in (
        ("stop", {"stop_lon": lon, "stop_lat": lat}),
        ("route", {"route_type": np.full(routes * cities, 3)}),
        ("trip", {"route_id": route_ids, "service_id": "all"}),
    ):
        pd.DataFrame(columns).to_csv(folder / f"{name}s.txt", index_label=f"{name}_id")
    blocks = pd.DataFrame({"id": range(BLOCKS), "x": homes[:, 0], "y": homes[:, 1]})
    return blocks, {"points": points, "patterns": patterns}


def plain_search(blocks: pd.DataFrame, feed: dict, homes: int) -> tuple[float, np.ndarray]:
    """The minutes from the first few homes, and the CPU seconds that all of them would take."""
    offers: dict[tuple[int, int], list[tuple[float, float]]] = {}
    for _, stops, rides, headway in feed["patterns"]:
        clock = np.append(0, rides.cumsum()) / 60
        for on, off in zip(*np.triu_indices(len(stops), 1), strict=True):
            ride = clock[off] - clock[on], 60 / headway
            offers.setdefault((stops[on], stops[off]), []).append(ride)
    edges, points = np.zeros((2 * STOPS + homes,) * 2), feed["points"]
    for (on, off), rides in offers.items():
        minutes, frequency = np.transpose(sorted(rides))
        edges[on, STOPS + off] = np.min((0.5 + np.cumsum(frequency * minutes)) / frequency.cumsum())
    places = blocks[["x", "y"]].to_numpy()
    walks = 0.012 * cdist(places, points)
    edges[STOPS:-homes, :STOPS], edges[-homes:, :STOPS] = (
        0.012 * cdist(points, points) + 3,
        walks[:homes],
    )
    graph, start = coo_array(edges).tocsr(), time.process_time()
    alighted = dijkstra(graph, indices=2 * STOPS + np.arange(homes))[:, STOPS:-homes]
    ridden = [(row + walks).min(axis=1) for row in alighted]
    seconds = (time.process_time() - start) * len(places) / homes
    return seconds, np.minimum(ridden, 0.012 * cdist(places[:homes], places))
