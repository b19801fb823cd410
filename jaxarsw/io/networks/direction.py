"""Which way each link runs."""

import numpy as np
import pandas as pd

from ...errors import notice
from ..tables.table import Table
from .formats.link_file import LinkFile, read_flags

# OpenStreetMap's words, and Geofabrik's letters. F is forward, not false, when there is a B.
_DIRECTIONS = {
    **dict.fromkeys(("0", "no", "n", "false", "b"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "f"), 1),
    **dict.fromkeys(("-1", "t"), -1),
    # OSMnx merges the tags of a street's stretches. It is one-way if any is.
    **dict.fromkeys(("[false, true]", "[true, false]"), 1),
}


def stated_directions(file: LinkFile) -> np.ndarray:
    """For each row, 1 for one way as given, −1 for against that, 0 for both, and NaN if unsaid."""
    if file.direction is not None:
        return file.direction.astype(float)
    oneway = _column(file.table, *file.spellings("oneway"))
    directed = _column(file.table, "directed")
    return np.where(np.isnan(oneway) | ((oneway == 0) & (directed == 1)), directed, oneway)


def listed_back(
    start: np.ndarray, end: np.ndarray, line: np.ndarray, among: np.ndarray
) -> np.ndarray:
    """Which of the links `among` have another of them that runs the other way on the same line."""
    size = int(max(start.max(initial=0), end.max(initial=0))) + 1
    nodes = pd.factorize((np.stack([start, end]) + line.astype(np.int64) * size).ravel())[0]
    tail, head = nodes.reshape(2, -1).astype(np.int64)
    there, back = tail * len(nodes) + head, head * len(nodes) + tail
    return among & (start != end) & pd.Index(back).isin(there[among])


def one_way_links(file: LinkFile, links: pd.DataFrame) -> pd.DataFrame:
    """A link for each direction that is open. `back` marks those that run against their row.

    A link whose direction is not stated runs both ways, unless its way back is listed too.
    """
    source, direction = file.table.source, stated_directions(file)[links.row]
    unsaid = np.isnan(direction)
    start, end = links.start.to_numpy(), links.end.to_numpy()
    line = pd.factorize(links.service)[0] if "service" in links else np.zeros(len(links), int)
    twin = links.twin.to_numpy() if "twin" in links else listed_back(start, end, line, unsaid)
    rows, once = links.row.nunique(), np.setdiff1d(links.row[unsaid], links.row[twin])
    if twin.any() and len(once) and not _has_column(file):
        notice(
            f"{source}: {links.row[twin].nunique():,} of {rows:,} links are listed both ways, and "
            f"each direction keeps its time. The other {len(once):,}, from row "
            f"{file.table.rows[once[0]]}, run both ways. If they are one-way, add a column oneway "
            "that says yes."
        )
    if not file.format and "twin" not in links:
        doubled = listed_back(start, end, line, direction == 0)
        keys = [np.minimum(start, end)[doubled], np.maximum(start, end)[doubled], line[doubled]]
        differs = links.minutes[doubled].groupby(keys).transform("nunique") > 1
        if differs.any():
            notice(
                f"{source}, row {file.table.rows[links.row[doubled][differs].iloc[0]]} is listed "
                "back with another time, but both rows are marked as two-way, so the quicker "
                "serves both directions. To keep each, set oneway to yes."
            )
    direction = np.where(unsaid, twin, direction)
    swapped = {"start": "end", "end": "start", "board": "alight", "alight": "board"}
    back = links.rename(columns=swapped).assign(back=True)
    ways = [links.assign(back=False)[direction >= 0], back[direction <= 0]]
    return pd.concat(ways, ignore_index=True)


def _column(table: Table, name: str) -> np.ndarray:
    words = read_flags(table, name, _DIRECTIONS)
    direction = words.str.replace("−", "-").map(_DIRECTIONS)
    if (column := table.find(name)) is not None:
        table.refuse((direction.isna() & (words != "")).to_numpy(), column, "must be yes, no or -1")
        if not (words == "b").any():
            unclear = "could be true or false, or a direction. Write yes, no or -1"
            table.refuse(words.isin(["f", "t"]).to_numpy(), column, unclear)
    return direction.to_numpy(float)


def _has_column(file: LinkFile) -> bool:
    return file.find("oneway") is not None or file.table.find("directed") is not None
