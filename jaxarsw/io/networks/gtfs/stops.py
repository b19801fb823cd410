"""A feed's stops, and its rules for changing between them."""

import numpy as np
import pandas as pd

from ....errors import InputError, first_few, notice
from ....transport.network import minutes_at
from ...blocks.coordinates import DEGREES, reprojected
from ...blocks.places import Places
from ...tables.numbers import read_numbers
from .files import Feed, Keys, filled, numbers

MARGIN_METRES = 20_000
_PARTICULAR = ("from_route_id", "to_route_id", "from_trip_id", "to_trip_id")
_TIMED, _MINIMUM, _FORBIDDEN, _IN_SEAT = 1, 2, 3, 4


class Stops:
    """`station` is the row at which each stop stands: its parent's, if that has a place.

    `points` are NaN for a row with no place. `near` marks the places within reach of the blocks.
    """

    def __init__(self, feed: Feed, places: Places) -> None:
        table = feed.table("stops.txt", ("stop_id", "stop_lat", "stop_lon", "parent_station"))
        self.table, self.keys = table, Keys(table, "stop_id")
        degrees = read_numbers(table, [table.require("stop_lon"), table.require("stop_lat")]).T
        placed = (np.abs(degrees) <= (180, 90)).all(axis=1) & (degrees != 0).any(axis=1)
        if not placed.any():
            raise InputError(
                f"{table.source} gives no stop a possible place. Write stop_lat and stop_lon in "
                "degrees, and check that they are not swapped."
            )
        if (metric := places.plane.metric) is None:
            places.plane.place(degrees[placed], DEGREES, table.source)  # says what is missing
        self.points = np.full(degrees.shape, np.nan)
        # A projection has no place for the far side of the earth.
        self.points[placed] = reprojected(degrees[placed], DEGREES, metric, table.source).clip(
            -1e8, 1e8
        )
        low, high = places.points.min(axis=0), places.points.max(axis=0)
        inside = (self.points >= low - MARGIN_METRES) & (self.points <= high + MARGIN_METRES)
        self.placed, self.near = placed, inside.all(axis=1)
        if not self.near.any():
            places.check_near(self.points[placed], table.source)
        parent = self.keys.find(table, "parent_station")
        if len(orphans := table.rows[(parent < 0) & filled(table, "parent_station")]):
            notice(
                f"{table.source}: the parent_station of rows {first_few(orphans)} is not in the "
                "file. Those stops keep their own places."
            )
        self.station = np.where((parent >= 0) & placed[parent], parent, np.arange(len(parent)))

    def report(self, served: np.ndarray) -> None:
        """Say which of the stops that trips call at are left out."""
        used = np.unique(self.station[served])
        if len(lost := self.table.rows[used[~self.placed[used]]]):
            notice(
                f"{self.table.source}: the stops in rows {first_few(lost)} have no place, or are "
                "at 0,0. Trips ride through them, and nobody gets on or off there."
            )
        if far := np.count_nonzero(self.placed[used] & ~self.near[used]):
            notice(
                f"{self.table.source}: {far:,} of {len(used):,} stops lie over "
                f"{MARGIN_METRES / 1000:g} km outside the blocks' bounds, and are left out."
            )


def read_transfers(
    feed: Feed, stops: Stops, served: np.ndarray, walk: float
) -> pd.DataFrame | None:
    """A network's `changes`, between rows of stops. Rules for platforms hold for their stations."""
    names = ("transfer_type", "from_stop_id", "to_stop_id", "min_transfer_time", *_PARTICULAR)
    if (table := feed.optional("transfers.txt", names)) is None:
        return None
    kind, least = np.nan_to_num(numbers(table, names[0])), numbers(table, names[3]) / 60
    table.refuse(~np.isin(kind, range(6)), table.require(names[0]), "must be from 0 to 5")
    if (wrong := (least < 0) | np.isinf(least)).any():
        table.refuse(wrong, table.require(names[3]), "must be seconds, 0 or more")
    off, on = (stops.keys.find(table, name) for name in names[1:3])
    binding = np.isin(kind, (_TIMED, _FORBIDDEN, _IN_SEAT)) | (kind == _MINIMUM) & (least >= 0)
    general = ~filled(table, *_PARTICULAR) & (off >= 0) & (on >= 0) & (kind != _IN_SEAT)
    if len(unused := table.rows[binding & ~general]):
        notice(
            f"{table.source}: {len(unused):,} rules are for particular routes or trips, or for "
            f"unknown stops, and are not used. The first is in row {unused[0]}."
        )
    start, end = stops.station[off], stops.station[on]
    walks = minutes_at(np.linalg.norm(stops.points[start] - stops.points[end], axis=1), walk)
    # How many served platforms each row stands for.
    is_station = stops.station == np.arange(len(served))
    platforms = np.where(is_station, np.bincount(stops.station, served, len(served)), served)
    rules = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "minutes": np.where(np.isnan(least), walks, least),
            "timed": kind == _TIMED,
            "barred": (kind == _FORBIDDEN) * platforms[off] * platforms[on],
        }
    )
    rules["minutes"] = rules.minutes.mask(kind == _FORBIDDEN)
    rules = rules[binding & general & (platforms[off] * platforms[on] > 0)]
    summed = {"minutes": "mean", "timed": "all", "barred": "sum"}
    rules = rules.groupby(["start", "end"], as_index=False).agg(summed)
    barred = rules.pop("barred") >= platforms[rules.start] * platforms[rules.end]
    return rules.assign(
        minutes=rules.minutes.fillna(pd.Series(np.inf, rules.index[barred]))
    ).dropna()
