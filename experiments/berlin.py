"""The city that the experiments run on: a made-up one, or a file of blocks such as Berlin's.

A file gives the blocks' places, areas and districts. Prices, people and travel times are always
drawn at random, so no result says anything about Berlin itself.
"""

import argparse
import heapq
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxarsw import City, InputError, synthetic_city
from jaxarsw.city.synthetic import WALK_MINUTES_PER_KM, simulated_economy
from jaxarsw.io.tables.ids import read_unique_ids
from jaxarsw.io.tables.numbers import read_numbers
from jaxarsw.io.tables.read import read_table

jax.config.update("jax_enable_x64", True)

SYNTHETIC = "synthetic"
LABEL = "real geometry, simulated economy"
BLOCKS = 1500
COLUMNS = ("x", "y", "area", "west", "district", "cbd_km")
# The mean distance between two points of a disc, over the root of its area.
TRIP_WITHIN = 128 / (45 * np.pi**1.5)


class Berlin(NamedTuple):
    """A city, and arrays in the order of its blocks. Distances are to the pre-war centre."""

    city: City
    west: np.ndarray
    distance_km: np.ndarray
    district: np.ndarray


def berlin(blocks: int | None = None, geometry: str | Path = SYNTHETIC) -> Berlin:
    """The whole city in at most `blocks` blocks, by merging neighbours. None or 0 merges none.

    The geometry "synthetic" needs no file: it is `synthetic_city`, cut into sides and districts.
    """
    if str(geometry) == SYNTHETIC:
        return _made_up(blocks or BLOCKS)
    places = _read_geometry(Path(geometry))
    if blocks and blocks < len(places):
        places = _merged(places, blocks)
    x, y, km = (places[name].to_numpy() for name in ("x", "y", "cbd_km"))
    area = places["area"].to_numpy() / 1e6
    economy = simulated_economy(x, y, km / km.max(), np.random.default_rng(0))
    # Were a trip within a large block free, its own spillover would swamp its neighbours'.
    np.fill_diagonal(economy["travel_time"], WALK_MINUTES_PER_KM * TRIP_WITHIN * np.sqrt(area))
    city = City(**economy, area=area, ids=places.index, x=x, y=y)
    return Berlin(city, places["west"].to_numpy() == 1, km, places["district"].to_numpy(int))


def label(geometry: str | Path) -> str:
    """What every output must say of its data."""
    return "made-up geometry, simulated economy" if str(geometry) == SYNTHETIC else LABEL


def arguments(description: str | None, argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The options `geometry`, `blocks` and `out`, and the `label` that goes with them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--geometry",
        default=SYNTHETIC,
        help=f"a CSV with id, {', '.join(COLUMNS)}; or '{SYNTHETIC}' for a made-up city "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--blocks",
        type=int,
        default=BLOCKS,
        help="the city's size; a file's blocks are merged to it, or 0 keeps all (%(default)s)",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out/experiments"), help="folder (default: %(default)s)"
    )
    options = parser.parse_args(argv)
    if options.blocks < 0:
        parser.error(f"--blocks is {options.blocks}, but must be a number of blocks, or 0 for all.")
    if str(options.geometry) != SYNTHETIC and not Path(options.geometry).exists():
        parser.error(_absent(options.geometry))
    options.label = label(options.geometry)
    return options


def _absent(path: str | Path) -> str:
    return (
        f"There is no file {path}. Give --geometry a CSV with the columns id, "
        f"{', '.join(COLUMNS)}, or run on a made-up city with --geometry {SYNTHETIC}."
    )


def _read_geometry(path: Path) -> pd.DataFrame:
    if not path.exists():
        raise InputError(_absent(path))
    table = read_table(path, ("id", *COLUMNS))
    ids = read_unique_ids(table, table.require("id"))
    at = {name: table.require(name) for name in COLUMNS}
    values = dict(zip(at, read_numbers(table, list(at.values())), strict=True))
    for name in COLUMNS:
        table.refuse(~np.isfinite(values[name]), at[name], "must be a finite number")
    table.refuse(values["area"] <= 0, at["area"], "must be a positive number of square metres")
    table.refuse(values["cbd_km"] < 0, at["cbd_km"], "is negative")
    table.refuse(values["district"] % 1 != 0, at["district"], "must be a whole number")
    table.refuse(~np.isin(values["west"], (0, 1)), at["west"], "must be 1 (West) or 0 (East)")
    if len(set(values["west"])) < 2:
        raise InputError(f"{table.source}: west must be 1 for some blocks and 0 for others.")
    return pd.DataFrame(values, ids)


def _merged(places: pd.DataFrame, blocks: int) -> pd.DataFrame:
    """Halve the fullest zone across its longer side, from districts on, until there are enough.

    A sample of blocks would instead leave gaps that no spillover crosses. No zone spans the Wall
    or two districts, and each takes the id of its first block.
    """
    points = places[["x", "y"]].to_numpy()
    districts = places.groupby(["west", "district"]).indices.values()
    if blocks < len(districts):
        raise InputError(
            f"{blocks} blocks are too few for {len(districts)} districts. Ask for more."
        )
    zones = sorted((-len(rows), rows.min(), rows) for rows in districts)
    while len(zones) < blocks:
        rows = heapq.heappop(zones)[2]
        along = points[rows, np.ptp(points[rows], axis=0).argmax()]
        for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
            heapq.heappush(zones, (-len(half), half.min(), half))
    first = np.empty(len(places), dtype=int)
    for _, lowest, rows in zones:
        first[rows] = lowest
    merged = places.groupby(first).agg(dict.fromkeys(COLUMNS, "mean") | {"area": "sum"})
    return merged.set_axis(places.index[merged.index])


def _made_up(blocks: int) -> Berlin:
    city = synthetic_city(blocks)
    x, y = np.asarray(city.x), np.asarray(city.y)
    km = np.hypot(x, y) / 1000
    wedge = (np.arctan2(y, x) // (np.pi / 4)).astype(int) % 8
    return Berlin(city, x < 0, km, 1 + wedge + 8 * (km > np.median(km)))
