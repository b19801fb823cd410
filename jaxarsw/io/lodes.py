"""A city's zones and commuters from the US Census Bureau's LODES files and their crosswalk."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from ..errors import InputError, first_few, notice
from .pairs.matrix import Progress
from .tables.delimited import glimpse, text_pieces
from .tables.numbers import read_numbers
from .tables.read import read_table
from .tables.table import Table, name_key

BLOCK_DIGITS, COUNTY_DIGITS = 15, 5
# Each level's column, and the digits of its codes.
LEVELS = {"tract": ("trct", 11), "block-group": ("bgrp", 12)}
_BLOCK = ("tabblk2020", "tabblk2010")
_PLACE = {"lon": ("blklondd", 180), "lat": ("blklatdd", 90)}
# Each type's column. Earnings part at $1,250 and $3,333 a month, and ages at 30 and 55.
SEGMENTS = {
    "earnings": {"low": "SE01", "middle": "SE02", "high": "SE03"},
    "age": {"young": "SA01", "middle": "SA02", "older": "SA03"},
    "industry": {"goods": "SI01", "trade": "SI02", "services": "SI03"},
}
_ASSUMED_WAGES = {"low": 9_000.0, "middle": 27_000.0, "high": 75_000.0}


def segment_wages(segments: str, stated: Mapping[str, float]) -> tuple[dict[str, float], str]:
    """Each type's yearly wage, and what the user must know of any that is assumed."""
    names = SEGMENTS[segments]
    for name, wage in stated.items():
        if name not in names or not 0 < wage < np.inf:
            raise InputError(
                f"--wage {name}={wage:g}: give one of {', '.join(names)}, and a positive wage."
            )
    absent = [name for name in names if name not in stated]
    fix = " ".join(f"--wage {name}=NUMBER" for name in absent)
    if absent and (stated or segments != "earnings"):
        raise InputError(f"LODES has no wages, and each type needs one. Add {fix}.")
    if stated:
        return {name: stated[name] for name in names}, ""
    shown = ", ".join(f"{name} {wage:,.0f}" for name, wage in _ASSUMED_WAGES.items())
    return _ASSUMED_WAGES, (
        f"LODES has only bands of earnings, so the wages are assumed, in dollars a year: {shown}. "
        f"Every amount of money rests on them. State your own with {fix}."
    )


class Crosswalk(NamedTuple):
    blocks: pd.DataFrame  # of the chosen counties, by code: zone, name, county, lon and lat
    others: np.ndarray  # the codes of all other blocks, sorted


def read_codes(table: Table, column: int, digits: int) -> np.ndarray:
    """Census codes as integers, so that a leading zero may have been lost."""
    cells = table.cells(column)
    valid = pc.match_substring_regex(cells, rf"^[0-9]{{{digits - 1},{digits}}}$").to_numpy()
    table.refuse(
        ~valid,
        column,
        f"is not a census code of {digits} digits. Use the file as it was published, since a "
        "spreadsheet rounds long codes",
    )
    return cells.cast(pa.int64()).to_numpy()


def read_crosswalk(
    paths: Sequence[Path], counties: Sequence[str], level: str, progress: Progress = None
) -> Crosswalk:
    """`counties` are codes or names. With none, every block is chosen."""
    heading, digits = LEVELS[level]
    chosen, others = [], [np.empty(0, np.int64)]
    names: dict[int, str] = {}
    for path in paths:
        for table in text_pieces(path, (*_BLOCK, "cty", "ctyname", heading), progress):
            block = read_codes(table, table.require(*_BLOCK), BLOCK_DIGITS)
            county = read_codes(table, table.require("cty"), COUNTY_DIGITS)
            codes, first = np.unique(county, return_index=True)
            labels = _text(table, "ctyname")[first]
            names |= dict(zip(codes.tolist(), labels, strict=True))
            wanted = [code for code in codes if any(_means(c, code, names[code]) for c in counties)]
            kept = np.isin(county, wanted if counties else codes)
            others.append(block[~kept])
            if kept.any():
                zone = read_codes(table, table.require(heading), digits)
                columns = {"zone": zone, "name": _text(table, f"{heading}name"), "county": county}
                chosen.append(pd.DataFrame(columns | _places(table, kept), block)[kept])
    if not names:
        raise InputError(f"{first_few(paths)} has no rows below its header.")
    _check_counties(counties, names, paths)
    blocks = pd.concat(chosen)
    twice = blocks.index[blocks.index.duplicated()]
    if len(twice):
        raise InputError(
            f"{first_few(paths)}: block {twice[0]:015} is listed twice. "
            "Give each state's crosswalk once."
        )
    return Crosswalk(blocks, np.sort(np.concatenate(others)))


def _text(table: Table, name: str) -> np.ndarray:
    column = table.find(name)
    if column is None:
        return np.full(len(table.rows), "", object)
    return table.cells(column).to_numpy()


def _places(table: Table, kept: np.ndarray) -> dict[str, np.ndarray]:
    columns = [table.require(heading) for heading, _ in _PLACE.values()]
    values = read_numbers(table, columns)
    for column, degrees, (_, limit) in zip(columns, values, _PLACE.values(), strict=True):
        table.refuse(kept & ~(np.abs(degrees) <= limit), column, "is not a place in degrees")
    return dict(zip(_PLACE, values, strict=True))


def _means(given: str, code: int, name: str) -> bool:
    """17031, Cook, Cook County and "Cook County, IL" all mean the same."""
    if given.strip().isdecimal():
        return given.strip().lstrip("0") == str(code)
    county = name.partition(",")[0]
    return name_key(given) in {*map(name_key, (name, county, county.rpartition(" ")[0]))} - {""}


def _check_counties(counties: Sequence[str], names: dict[int, str], paths: Sequence[Path]) -> None:
    known = {code: f"{code:05} {name}".strip() for code, name in names.items()}
    for given in counties:
        found = [known[code] for code, name in names.items() if _means(given, code, name)]
        if not found:
            raise InputError(
                f"{first_few(paths)} has no county {given}. It has {first_few(known.values(), 4)}. "
                "Give one code or name to each --county, and a --crosswalk for each state."
            )
        if len(found) > 1:
            raise InputError(f"--county {given} could be {' or '.join(found)}. Give its code.")


_ENDS = ("h_geocode", "w_geocode")
# A block's code begins with its state's, and goes on to make its county's.
_STATE, _COUNTY = 10 ** (BLOCK_DIGITS - 2), 10 ** (BLOCK_DIGITS - COUNTY_DIGITS)
_ZONE_IDS, _LAND = ("GEOID", "GEOID20", "GEOID10"), ("ALAND", "ALAND20", "ALAND10")


class Lodes(NamedTuple):
    blocks: pd.DataFrame
    flows: pd.DataFrame
    commuting_in: float
    commuting_out: float


def read_lodes(
    files: Sequence[Path],
    crosswalks: Sequence[Path],
    counties: Sequence[str] = (),
    level: str = "tract",
    jobs: str = "S000",
    areas: Path | None = None,
    progress: Progress = None,
    without_aux: bool = False,
    segments: str | None = None,
) -> Lodes:
    """The commuters who both live and work in these counties, and the zones that hold them.

    With `segments`, the flows have a column for each type too, and commuters are their sum.
    """
    types = SEGMENTS[segments] if segments else {}
    digits = LEVELS[level][1]
    for path in (*files, *crosswalks):  # before any long work
        if not glimpse(path)[0]:
            raise InputError(f"{path} is empty. Download it again.")
    crosswalk = read_crosswalk(crosswalks, counties, level, progress)
    land = None if areas is None else _read_land(areas, digits)
    if land is not None:
        crosswalk = _without_water(crosswalk, land, areas, digits)
    tally = _Tally(crosswalk, [*types.values()] or [jobs])
    for number, path in enumerate(files):
        for table in text_pieces(path, (*_ENDS, *tally.by_column), progress):
            tally.add(table, number)
    if not tally.flows.sum():
        raise InputError(
            f"Nobody in {first_few(files)} both lives and works in these counties. "
            "Give the od_main file of each of their states."
        )
    tally.check_states(without_aux)
    zones, pairs = tally.zones(), tally.flows.tocoo()
    if land is not None:
        zones["area"] = land.reindex(zones.index)
        absent = zones.index[zones.area.isna()]
        if len(absent):
            raise InputError(
                f"{areas} has no area for {first_few(_ids(absent, digits))}. Give a file of the "
                "same level and census as the crosswalk, which covers all these counties."
            )
    zones.index = pd.Index(_ids(zones.index, digits), name="id")
    zones["county"] = _ids(zones.county, COUNTY_DIGITS)
    ids = np.array(_ids(tally.codes, digits), object)
    flows = pd.DataFrame({"from_id": ids[pairs.row], "to_id": ids[pairs.col]})
    flows["commuters"] = pairs.data
    for name, column in types.items():
        flows[name] = tally.by_column[column][pairs.row, pairs.col]
        if not flows[name].any():
            raise InputError(
                f"{first_few(files)} has no jobs under {column} in these counties, so there is no "
                f"type {name}. Choose other --types, or another type of job."
            )
    return Lodes(zones, flows, tally.inward, tally.outward)


def _without_water(crosswalk: Crosswalk, land: pd.Series, source: object, digits: int) -> Crosswalk:
    water = crosswalk.blocks.zone[crosswalk.blocks.zone.map(land) == 0]
    if water.empty:
        return crosswalk
    zones = first_few(_ids(water.unique(), digits))
    notice(f"{source}: zones with no land count as outside the city: {zones}.")
    return Crosswalk(crosswalk.blocks.drop(water.index), np.union1d(crosswalk.others, water.index))


def _ids(codes: Sequence[int] | np.ndarray, digits: int) -> list[str]:
    return [f"{code:0{digits}}" for code in codes]


def _read_land(path: Path, digits: int) -> pd.Series:
    table = read_table(path, (*_ZONE_IDS, *_LAND))
    ids, column = table.require(*_ZONE_IDS), table.require(*_LAND)
    codes = pd.Index(read_codes(table, ids, digits))
    table.refuse(codes.duplicated(), ids, "is listed twice")
    (land,) = read_numbers(table, [column])
    table.refuse((land < 0) | np.isinf(land), column, "is not an area")
    return pd.Series(land, codes)


class _Tally:
    """Sums by pair of zones, so that no more than a piece of a file is ever held."""

    def __init__(self, crosswalk: Crosswalk, columns: Sequence[str]) -> None:
        self.blocks, self.others = crosswalk
        self.codes, self.zone = np.unique(self.blocks.zone, return_inverse=True)
        self.counties = np.unique(self.blocks.index // _COUNTY)
        self.by_column = {name: csr_array((len(self.codes),) * 2) for name in columns}
        self.people = np.zeros(len(self.blocks))
        self.inward = self.outward = 0.0
        self.file_of_states: dict[int, tuple[int, str]] = {}

    @property
    def flows(self) -> csr_array:
        first, *others = self.by_column.values()
        return sum(others, first)

    def add(self, table: Table, file_number: int) -> None:
        if sum(table.find(name) is None for name in _ENDS) == 1:
            raise InputError(
                f"{table.source} has only one of h_geocode and w_geocode, like a wac or rac file. "
                "Give the od files, whose sums are the workers and residents."
            )
        (home, homes), (work, works) = (self._locate(table, name) for name in _ENDS)
        columns = [table.require(name) for name in self.by_column]
        counts = read_numbers(table, columns)
        for column, jobs in zip(columns, counts, strict=True):
            table.refuse(~(np.isfinite(jobs) & (jobs >= 0)), column, "is not a number of jobs")
        count = counts.sum(axis=0)
        for states in np.unique(100 * (homes // _STATE) + works // _STATE).tolist():
            number, source = self.file_of_states.setdefault(states, (file_number, table.source))
            if number != file_number:
                raise InputError(
                    f"{source} and {table.source} both hold commuters from state "
                    f"{states // 100:02} to state {states % 100:02}, who would be counted twice. "
                    "Give one year and one type of job."
                )
        self.inward += count[(home < 0) & (work >= 0)].sum()
        self.outward += count[(home >= 0) & (work < 0)].sum()
        inside = (home >= 0) & (work >= 0) & (count > 0)
        home, work, count = home[inside], work[inside], count[inside]
        for (name, flows), jobs in zip(self.by_column.items(), counts[:, inside], strict=True):
            more = csr_array((jobs, (self.zone[home], self.zone[work])), flows.shape)
            self.by_column[name] = flows + more
        for end in (home, work):
            self.people += np.bincount(end, count, len(self.people))

    def _locate(self, table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position among the chosen blocks, or −1, and its block's code."""
        column = table.require(name)
        codes = read_codes(table, column, BLOCK_DIGITS)
        at = self.blocks.index.get_indexer(codes)
        lost = (at < 0) & np.isin(codes // _COUNTY, self.counties)
        if lost.any():
            lost[lost] = ~np.isin(codes[lost], self.others)
        table.refuse(
            lost,
            column,
            "is not in the crosswalk. Take both files from one version: LODES 8 has the blocks of "
            "2020, and LODES 7 those of 2010",
        )
        return at, codes

    def check_states(self, without_aux: bool) -> None:
        """A state's main file has those who live there, and its aux file all who come in."""
        states = np.unique(self.blocks.index // _STATE).tolist()
        found = {(pair % 100, pair // 100 == pair % 100) for pair in self.file_of_states}
        absent = [
            f"od_{kind} of state {state:02}"
            for state in states
            for kind in ("main", "aux")[: len(states)]
            if (state, kind == "main") not in found
        ]
        if absent and not without_aux:
            raise InputError(
                f"The zones lie in {len(states)} states, and need the od_main and the od_aux file "
                f"of each. Add {first_few(absent)}, or choose one state's counties with --county. "
                "To go without the commuters in those files, give --without-aux."
            )
        if absent:
            notice(f"The commuters in {first_few(absent)} are not counted.")

    def zones(self) -> pd.DataFrame:
        """Those with anybody in them, each placed where its workers and residents are."""
        zones = self.blocks.groupby("zone")[["name", "county"]].first()
        zones["workers"], zones["residents"] = self.flows.sum(axis=0), self.flows.sum(axis=1)
        people = (zones.workers + zones.residents).where(lambda count: count > 0)
        for name in ("lon", "lat"):
            zones[name] = np.bincount(self.zone, self.people * self.blocks[name]) / people
        empty = int(people.isna().sum())
        if empty:
            notice(f"{empty:,} zones have none of these commuters, and are left out.")
        return zones[people.notna()]
