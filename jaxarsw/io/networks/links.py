"""The links of a table of lines or roads: their ends, their minutes and their directions."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.names import find_names
from ...transport.network import listed_back, minutes_at
from ..blocks.coordinates import Plane
from ..tables.formats import need
from ..tables.ids import loose_key, match_ids, read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.table import Table, quoted
from .link_file import NODE_IDS, PLAUSIBLE_KMH, LinkFile, first_of, read_flags

_FASTEST_TRAIN_KMH = 700


# OpenStreetMap's words, and Geofabrik's letters. F is forward, not false, when there is a B.
_DIRECTIONS = {
    **dict.fromkeys(("0", "no", "n", "false", "b"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "f"), 1),
    **dict.fromkeys(("-1", "t"), -1),
    # OSMnx merges the tags of a street's stretches. It is one-way if any is.
    **dict.fromkeys(("[false, true]", "[true, false]"), 1),
}


def linked_ids(file: LinkFile, what: str) -> tuple[list[str], pd.DataFrame]:
    """The nodes' ids, and each link's row, start and end. `what` is the option with the nodes."""
    table, nodes = file.table, file.nodes
    ends = {"start": file.spellings("from"), "end": file.spellings("to")}
    columns = {end: table.require(*names) for end, names in ends.items()}
    if nodes is None:
        raise InputError(f"{table.source} links {what} by id. Give their id, x and y as {what}.")
    ids = read_unique_ids(nodes, node_column(file))
    links = {"row": np.arange(len(table.rows))}
    for end, column in columns.items():
        names, codes = read_ids(table, column)
        at = np.array(find_names(names, ids))
        if (at < 0).any():
            known = set(map(loose_key, ids))
            lost = np.array([loose_key(name) not in known for name in names])
            if lost.any():
                table.refuse(
                    lost[codes],
                    column,
                    f"is not among the {what}: {_lost(names, lost, nodes)}",
                    ids,
                )
            try:
                at = match_ids(names, ids, table.source)
            except InputError as error:
                raise InputError(str(error).replace("blocks", what)) from None
        links[end] = at[codes]
    return ids, pd.DataFrame(links)


def node_column(file: LinkFile) -> int:
    """That of the nodes' ids."""
    assert file.nodes is not None
    own = {"OSMnx": ("osmid",), "GMNS": ("node_id",)}.get(file.format, ())
    return file.nodes.require(*first_of(file.nodes, *own, *NODE_IDS))


def _lost(names: list[str], lost: np.ndarray, nodes: Table) -> str:
    return f"{first_few(np.array(names)[lost])}. Add them to {nodes.source}, or correct the link"


def timed_links(
    file: LinkFile,
    points: np.ndarray,
    links: pd.DataFrame,
    mode: pd.Series,
    usual_speed: Callable[[np.ndarray], pd.Series],
) -> pd.DataFrame:
    """Give each link its minutes, and its pace if they follow from the straight line.

    `links.row` is its row in the table. `usual_speed` is asked only for the rows that need one.
    """
    table, row = file.table, links.row.to_numpy()
    given = _numbers(file, row, ("minutes", "speed") + ("length",) * ("piece" not in links))
    straight = np.linalg.norm(points[links.start] - points[links.end], axis=1)
    length = given.get("length", np.full(len(row), np.nan))
    if np.nansum(length) < straight[np.isfinite(length)].sum() / 2:
        other = f", or state its unit with {option('road_units')}" * ("line" not in links)
        raise InputError(
            f"{table.source}: length is far below the straight line. Give it in metres{other}."
        )
    metres = np.where(np.isnan(length), links.get("metres", straight), length)
    minutes, speed = given["minutes"] * np.asarray(links.get("share", 1.0)), given["speed"]
    untimed = np.isnan(minutes)
    if "line" in links:
        speed = _along_the_line(table, links, speed, untimed)
    needed = untimed & np.isnan(speed)
    speed[needed] = usual_speed(row[needed]).to_numpy(float)
    minutes = np.where(untimed, minutes_at(metres, speed), minutes)
    unknown = row[np.isnan(minutes)]
    if len(unknown):
        name = mode[unknown[0]]
        raise InputError(
            f"{table.source}, row {table.rows[unknown[0]]} has no speed or minutes, and "
            f"{quoted(name)} has no usual speed. Give one in km/h, as in "
            f"{option('speeds', {name: 30})}."
        )
    for name, rows in (("minutes", ~untimed), ("speed", untimed & ~needed)):
        if name not in file.units and minutes[rows].any() and np.isfinite(metres[rows]).all():
            mean = minutes_at(metres[rows].sum(), 1) / minutes[rows].sum()
            _check_speed(file, name, mean, "line" not in links)
    follows = untimed & np.isnan(length) & ("metres" not in links)
    pace = minutes_at(follows.astype(float), np.where(follows, speed, 1))
    return links.assign(minutes=minutes, pace=pace)


def _along_the_line(
    table: Table, links: pd.DataFrame, speed: np.ndarray, untimed: np.ndarray
) -> np.ndarray:
    """A line's one speed holds for its rows that give none, as when only the first has it."""
    by_line = pd.Series(speed).groupby(links.service.to_numpy())
    count = by_line.transform("nunique").to_numpy()
    for lacking, meaning in ((count == 1, "their line's"), (count > 1, "their mode's")):
        rows = np.unique(links.row[lacking & untimed & np.isnan(speed)])
        if len(rows):
            notice(f"{table.source}: rows {first_few(table.rows[rows])} take {meaning} speed.")
    return np.where(count == 1, by_line.transform("first"), speed)


def _check_speed(file: LinkFile, name: str, mean: float, is_road: bool) -> None:
    """For a column whose unit the user has not stated."""
    if PLAUSIBLE_KMH[0] < mean < (PLAUSIBLE_KMH[1] if is_road else _FASTEST_TRAIN_KMH):
        return
    header = file.table.header[file.table.require(*file.spellings(name))]
    usual, other = ("minutes", "seconds") if name == "minutes" else ("km/h", "mph")
    advice = (
        f"State its unit, as in {option('road_units', other)} or {option('road_units', usual)}"
        if is_road
        else f"Put its unit in the header, as in {'time' if name == 'minutes' else name}_{other}, "
        f"or confirm {usual} with {option('link_columns', {name: header})}"
    )
    raise InputError(
        f"{file.table.source}, column {header}: taken as {usual}, it gives a mean speed of "
        f"{mean:,.4g} km/h. {advice}."
    )


def read_headways(file: LinkFile) -> np.ndarray:
    """Each row's minutes between departures, or NaN."""
    column = file.find("headway")
    if column is None:
        return np.full(len(file.table.rows), np.nan)
    (minutes,) = read_numbers(file.table, [column])
    problem = "is not a number of minutes. Write 0 for no wait"
    file.table.refuse((minutes < 0) | np.isinf(minutes), column, problem)
    return minutes * file.units.get("headway", 1.0)


def _numbers(file: LinkFile, row: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """These columns in minutes, km/h and metres. A drawn line has its own length."""
    table = file.table
    columns = {name: file.find(name) for name in names}
    found = {name: at for name, at in columns.items() if at is not None}
    given = {name: np.full(len(row), np.nan) for name in names}
    for name, values in zip(found, read_numbers(table, list(found.values())), strict=True):
        bad = np.isinf(values) | (values <= 0 if name == "speed" else values < 0)
        bad &= np.isin(np.arange(len(values)), row)
        table.refuse(bad, found[name], f"is not a possible {name}. Leave it empty if it is unknown")
        given[name] = values[row] * file.units.get(name, 1.0)
    return given


def stated_directions(file: LinkFile) -> np.ndarray:
    """For each row, 1 for one way as given, −1 for against that, 0 for both, and NaN if unsaid."""
    if file.direction is not None:
        return file.direction.astype(float)
    oneway = _column(file.table, *file.spellings("oneway"))
    directed = _column(file.table, "directed")
    return np.where(np.isnan(oneway) | ((oneway == 0) & (directed == 1)), directed, oneway)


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
    column = table.find(name)
    if column is not None:
        table.refuse((direction.isna() & (words != "")).to_numpy(), column, "must be yes, no or -1")
        if not (words == "b").any():
            unclear = "could be true or false, or a direction. Write yes, no or -1"
            table.refuse(words.isin(["f", "t"]).to_numpy(), column, unclear)
    return direction.to_numpy(float)


def _has_column(file: LinkFile) -> bool:
    return file.find("oneway") is not None or file.table.find("directed") is not None


def drawn_pieces(table: Table, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Single lines, and the row of each."""
    shapes = plane.shapes(table)
    kinds = table.shapes.geom_type.to_numpy()
    bad = np.flatnonzero(~np.isin(kinds, ("LineString", "MultiLineString")))
    if len(bad):
        raise InputError(
            f"{table.source}, row {table.rows[bad[0]]} is a {kinds[bad[0]]}, not a line. Delete "
            "the row, or draw it as a line."
        )
    shapely = need("shapely", table.source)
    pieces, rows = shapely.get_parts(shapes, return_index=True)
    drawn = ~shapely.is_empty(pieces)
    return pieces[drawn], rows[drawn]
