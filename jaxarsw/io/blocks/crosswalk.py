"""The crosswalk of LODES, which says in which county and zone each US census block lies."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, first_few
from ..pairs.matrix import Progress
from ..pairs.stream import text_pieces
from ..tables.numbers import read_numbers
from ..tables.table import Table, name_key

BLOCK_DIGITS, COUNTY_DIGITS = 15, 5
# Each level's column, and the digits of its codes.
LEVELS = {"tract": ("trct", 11), "block-group": ("bgrp", 12)}
_BLOCK = ("tabblk2020", "tabblk2010")
_PLACE = {"lon": ("blklondd", 180), "lat": ("blklatdd", 90)}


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
    if len(twice := blocks.index[blocks.index.duplicated()]):
        raise InputError(
            f"{first_few(paths)}: block {twice[0]:015} is listed twice. "
            "Give each state's crosswalk once."
        )
    return Crosswalk(blocks, np.sort(np.concatenate(others)))


def _text(table: Table, name: str) -> np.ndarray:
    if (column := table.find(name)) is None:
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
