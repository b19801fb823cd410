"""A plain search of a feed's timetable, vehicle by vehicle, with nothing from the package."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Transformer
from scipy.spatial.distance import cdist


def _table(feed, name):
    if Path(feed).is_dir():
        return pd.read_csv(Path(feed, name), dtype=str) if Path(feed, name).exists() else None
    with zipfile.ZipFile(feed) as archive:
        return pd.read_csv(io.BytesIO(archive.read(name)), dtype=str)


def _minutes(times):
    return pd.to_timedelta(times).dt.total_seconds().to_numpy() / 60


def earliest_arrivals(feed, crs, homes, blocks, leaving, services=None, transfer=3.0):
    """Minutes by time of leaving, home and block, by a scan of all hops in order of time."""
    stops, calls = _table(feed, "stops.txt"), _table(feed, "stop_times.txt")
    trips, repeats = _table(feed, "trips.txt"), _table(feed, "frequencies.txt")
    metres = Transformer.from_crs(4326, crs, always_xy=True)
    points = np.transpose(
        metres.transform(stops.stop_lon.astype(float), stops.stop_lat.astype(float))
    )
    calls["stop"] = pd.Index(stops.stop_id).get_indexer(calls.stop_id)
    calls["arrives"], calls["leaves"] = _minutes(calls.arrival_time), _minutes(calls.departure_time)
    running = trips.trip_id if services is None else trips.trip_id[trips.service_id.isin(services)]
    hops = []
    for trip, own in calls[calls.trip_id.isin(running)].groupby("trip_id"):
        own = own.sort_values("stop_sequence", key=lambda numbers: numbers.astype(int))
        stop, arrives, leaves = (own[name].to_numpy() for name in ("stop", "arrives", "leaves"))
        shifts = [0]
        if repeats is not None and len(rows := repeats[repeats.trip_id == trip]):
            spans = (
                _minutes(rows.start_time),
                _minutes(rows.end_time),
                rows.headway_secs.astype(int) / 60,
            )
            shifts = np.concatenate(list(map(np.arange, *spans))) - leaves[0]
        hops += [
            (leaves[at] + shift, at, arrives[at + 1] + shift, stop[at], stop[at + 1], (trip, shift))
            for shift in shifts
            for at in range(len(stop) - 1)
        ]
    starts = np.repeat(leaving, len(homes))
    ready = np.tile(0.012 * cdist(points, homes), len(leaving)) + starts
    alighted, aboard = np.full(ready.shape, np.inf), {}
    changes = 0.012 * cdist(points, points) + transfer
    for leaves, _, arrives, here, there, vehicle in sorted(hops):
        if leaves < starts.min() or leaves > starts.max() + 200:
            continue
        aboard[vehicle] = aboard.get(vehicle, False) | (ready[here] <= leaves)
        if len(new := np.flatnonzero(aboard[vehicle] & (arrives < alighted[there]))):
            alighted[there, new] = arrives
            ready[:, new] = np.minimum(ready[:, new], arrives + changes[there, :, None])
    ridden = np.array(
        [(alighted + walks[:, None]).min(axis=0) for walks in 0.012 * cdist(blocks, points)]
    )
    ridden = (ridden - starts).T.reshape(len(leaving), len(homes), len(blocks))
    return np.minimum(ridden, 0.012 * cdist(homes, blocks))
