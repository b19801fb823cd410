"""The minutes and directions of links, from the columns of their table."""

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from ...transport.network import Network, minutes_at
from ..blocks.places import Places
from ..tables.numbers import MISSING, read_numbers
from ..tables.table import Table, quoted

NUMBERS = {"minutes": ("minutes", "travel_time"), "speed": ("speed", "kmh"), "length": ("length",)}
PLAUSIBLE_KMH = (2, 400)
# OpenStreetMap's words, and Geofabrik's letters. F is forward, not false, when there is a B.
_DIRECTIONS = {
    **dict.fromkeys(("", "0", "no", "n", "false", "b"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "f"), 1),
    **dict.fromkeys(("-1", "t"), -1),
}


def read_words(table: Table, *names: str) -> pd.Series:
    column = table.find(*names)
    words = pd.Series([""] * len(table.rows) if column is None else table.cells(column).to_pylist())
    return words.mask(words.isin(MISSING), "")


def timed_network(
    table: Table,
    points: np.ndarray,
    links: pd.DataFrame,
    mode: pd.Series,
    usual_speed: pd.Series,
    places: Places,
) -> Network:
    """Give each link its minutes and its way back. `links.row` is its row in the table."""
    if links.empty:
        raise InputError(f"{table.source} has no link to travel on.")
    places.check_near(points, table.source)
    row = links.row.to_numpy()
    found = {name: at for name, names in NUMBERS.items() if (at := table.find(*names)) is not None}
    if "metres" in links:  # a shape's own length is in a known unit
        found.pop("length", None)
    given = dict.fromkeys(NUMBERS, np.full(len(row), np.nan))
    for name, values in zip(found, read_numbers(table, list(found.values())), strict=True):
        bad = np.isinf(values) | (values <= 0 if name == "speed" else values < 0)
        bad &= np.isin(np.arange(len(values)), row)
        table.refuse(bad, found[name], f"is not a possible {name}. Leave it empty if it is unknown")
        given[name] = values[row]
    straight = np.linalg.norm(points[links.start] - points[links.end], axis=1)
    if np.nansum(given["length"]) < straight[np.isfinite(given["length"])].sum() / 2:
        raise InputError(
            f"{table.source}: length is far below the straight line. Give it in metres."
        )
    metres = np.where(np.isnan(given["length"]), links.get("metres", straight), given["length"])
    speed = np.where(np.isnan(given["speed"]), usual_speed.to_numpy(float)[row], given["speed"])
    minutes = given["minutes"] * np.asarray(links.get("share", 1.0))
    minutes = np.where(np.isnan(minutes), minutes_at(metres, speed), minutes)
    if len(unknown := row[np.isnan(minutes)]):
        name = mode[unknown[0]]
        raise InputError(
            f"{table.source}, row {table.rows[unknown[0]]} has no speed or minutes, and "
            f"{quoted(name)} has no usual speed. Give one in km/h, as in --speed {name}=30."
        )
    mean = minutes_at(metres.sum(), 1) / max(minutes.sum(), 1e-9)
    if not PLAUSIBLE_KMH[0] < mean < PLAUSIBLE_KMH[1]:
        notice(f"{table.source}: the mean speed is {mean:.3g} km/h. Check its units.")
    links, direction = links.assign(minutes=minutes), _directions(table)[row]
    back = links.rename(
        columns={"start": "end", "end": "start", "board": "alight", "alight": "board"}
    )
    both = pd.concat([links[direction >= 0], back[direction <= 0]], ignore_index=True)
    return Network(points, both.filter(["start", "end", "minutes", "line", "board", "alight"]))


def _directions(table: Table) -> np.ndarray:
    """1 for one way as drawn, −1 for one way against that, and 0 for both ways."""
    words = read_words(table, "oneway").str.casefold().str.replace(r"[.,]0+$", "", regex=True)
    direction = words.str.replace("−", "-").map(_DIRECTIONS)
    if (column := table.find("oneway")) is not None:
        table.refuse(direction.isna().to_numpy(), column, "must be yes, no or -1")
        if not (words == "b").any():
            unclear = "could be true or false, or a direction. Write yes, no or -1"
            table.refuse(words.isin(["f", "t"]).to_numpy(), column, unclear)
    return direction.to_numpy()
