"""A variable by distance from the centre or, where blocks have no place, by rank."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, first_few
from ..inputs.names import find_names, near_miss
from .geometry import Geometry

BAND_NOTE = "Lines show the median of the values, and bands their middle half."
_MOST_BANDS = 30


class Centre(NamedTuple):
    point: np.ndarray
    name: str
    distances: np.ndarray  # of all blocks, in kilometres


def find_centre(table: pd.DataFrame, geometry: Geometry, block: object = None) -> Centre | None:
    """The block that is named, or else the mean place of jobs. None if no block has a place."""
    placed, ids = geometry.placed, [str(name) for name in table.index]
    if block is not None:
        at = find_names([block], ids)[0]
        if at < 0:
            known = f"The ids are {first_few(ids, 3)}.{near_miss([block], ids)}"
            raise InputError(f"The centre {block} is no block. {known}")
        if not placed[at]:
            raise InputError(f"The centre {block} has no coordinates and no shape. Give shapes.")
        called = table["name"].iloc[at] if "name" in table else ""
        point, name = geometry.points[at], called or f"block {ids[at]}"
    elif placed.any():
        jobs = np.nan_to_num(table["workers"].to_numpy(float)[placed])
        point = np.average(geometry.points[placed], axis=0, weights=jobs if jobs.any() else None)
        name = "the centre of jobs" if jobs.any() else "the middle of the map"
    else:
        return None
    return Centre(point, name, np.hypot(*(geometry.points - point).T))


def gradient(values: np.ndarray, distances: np.ndarray) -> pd.DataFrame:
    """Quartiles in bands of distance with equally many blocks, each at its median distance."""
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(distances))
    order = known[np.argsort(distances[known], kind="stable")]
    bands = np.array_split(order, int(np.clip(len(order) ** 0.5 / 1.5, 1, _MOST_BANDS)))
    rows = [
        [np.median(distances[band]), *np.quantile(values[band], [0.25, 0.5, 0.75])]
        for band in bands
        if len(band)
    ]
    return pd.DataFrame(rows, columns=["at", "lower", "median", "upper"], dtype=float)


def ranked(values: np.ndarray) -> pd.DataFrame:
    """The value at each percentile of blocks, in the form of `gradient`."""
    known = values[np.isfinite(values)]
    at = np.linspace(0, 100, min(len(known), 101))
    found = np.percentile(known, at) if len(known) else at
    return pd.DataFrame({"at": at, "lower": found, "median": found, "upper": found})


def profile(values: np.ndarray, centre: Centre | None) -> pd.DataFrame:
    return ranked(values) if centre is None else gradient(values, centre.distances)


def axis_label(centre: Centre | None) -> str:
    return "Blocks from lowest to highest, %" if centre is None else f"km from {centre.name}"
