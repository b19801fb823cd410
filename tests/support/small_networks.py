"""Small networks and feeds."""

import numpy as np
import pandas as pd
from pyproj import Transformer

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


UTM, ORIGIN = "EPSG:32633", np.array([390_000, 5_820_000])


def clock(minutes):
    return (
        ""
        if minutes is None
        else "{:02}:{:02}:{:02}".format(int(minutes // 60), *divmod(round(minutes % 60 * 60), 60))
    )


def write_feed(folder, stops, trips, **others):
    """`stops` has metres by id. A trip is its route, its service and its calls.

    A call is a stop with its minutes since midnight, or with those of arrival and of departure.
    `others` are more files, as lines of text.
    """
    degrees = Transformer.from_crs(UTM, 4326, always_xy=True)
    placed = {name: degrees.transform(*(ORIGIN + point)) for name, point in stops.items()}
    files = {
        "stops": ["stop_id,stop_lat,stop_lon,parent_station"]
        + [f"{name},{lat:.13f},{lon:.13f}," for name, (lon, lat) in placed.items()],
        "routes": ["route_id,route_type", *dict.fromkeys(f"{route},2" for route, *_ in trips)],
        "trips": ["trip_id,route_id,service_id"]
        + [f"t{at},{route},{service}" for at, (route, service, _) in enumerate(trips)],
        "stop_times": ["trip_id,stop_id,stop_sequence,arrival_time,departure_time"]
        + [
            f"t{at},{stop},{number},{clock(times[0])},{clock(times[-1])}"
            for at, (*_, calls) in enumerate(trips)
            for number, (stop, *times) in enumerate(calls)
        ],
    }
    folder.mkdir(exist_ok=True)
    for name, rows in (files | others).items():
        (folder / f"{name}.txt").write_text("\n".join(rows) + "\n")
    return folder


def every(headway, route, *calls, service="s", first=300, last=720):
    """Trips from 05:00 to 12:00. The calls' minutes count from each trip's start."""
    return [
        (
            route,
            service,
            [(stop, *(t if t is None else start + t for t in times)) for stop, *times in calls],
        )
        for start in np.arange(first, last, headway)
    ]
