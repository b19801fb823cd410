"""The minutes of links, from the columns of their table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...transport.network import minutes_at
from ..tables.numbers import read_numbers
from ..tables.table import Table, quoted
from .formats.link_file import LinkFile
from .formats.units import PLAUSIBLE_KMH

_FASTEST_TRAIN_KMH = 700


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
    if len(unknown := row[np.isnan(minutes)]):
        name = mode[unknown[0]]
        raise InputError(
            f"{table.source}, row {table.rows[unknown[0]]} has no speed or minutes, and "
            f"{quoted(name)} has no usual speed. Give one in km/h, as in "
            f"{option('speeds', {name: 30})}."
        )
    for name, rows in (("minutes", ~untimed), ("speed", untimed & ~needed)):
        if name not in file.units and minutes[rows].any():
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
        if len(rows := np.unique(links.row[lacking & untimed & np.isnan(speed)])):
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
    if (column := file.find("headway")) is None:
        return np.full(len(file.table.rows), np.nan)
    (minutes,) = read_numbers(file.table, [column])
    problem = "is not a number of minutes. Write 0 for no wait"
    file.table.refuse((minutes < 0) | np.isinf(minutes), column, problem)
    return minutes * file.units.get("headway", 1.0)


def _numbers(file: LinkFile, row: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """These columns in minutes, km/h and metres. A drawn line has its own length."""
    table = file.table
    found = {name: at for name in names if (at := file.find(name)) is not None}
    given = {name: np.full(len(row), np.nan) for name in names}
    for name, values in zip(found, read_numbers(table, list(found.values())), strict=True):
        bad = np.isinf(values) | (values <= 0 if name == "speed" else values < 0)
        bad &= np.isin(np.arange(len(values)), row)
        table.refuse(bad, found[name], f"is not a possible {name}. Leave it empty if it is unknown")
        given[name] = values[row] * file.units.get(name, 1.0)
    return given
