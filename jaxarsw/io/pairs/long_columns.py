"""Which columns of a long table hold the home, the workplace and the value."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ...advice import option
from ...errors import InputError, complain, first_few, notice
from ..tables.table import Table, name_key, quoted
from .options import TimeOptions
from .waypoints import moved_fix

ENDS = ("from_id", "to_id")
_OBJECT_IDS = ("OriginOID", "DestinationOID")
# What LODES is added up to, by the names of the R package lehdr and of the Bureau's crosswalk.
_LODES_ZONES = ("bg", "bgrp", "block_group", "tract", "trct", "zcta", "county", "cty", "state")
# In order of preference, since ArcGIS writes several.
_ENDS = (
    ENDS,  # also r5py and r5r
    ("h_geocode", "w_geocode"),  # the US Census Bureau's LODES
    *((f"h_{zone}", f"w_{zone}") for zone in _LODES_ZONES),
    ("OriginName", "DestinationName"),
    _OBJECT_IDS,
    ("origin_id", "destination_id"),  # QNEAT3, and as OriginID a layer of ArcGIS
)
_ARCGIS_TIMES = ("Total_Time", "Total_TravelTime", "Total_Minutes")
_QNEAT_COST = "total_cost"
_LONG_ACCESS = 360  # seconds, in which one walks 500 metres
_WALK, _TOO_FAR = 5 / 3.6, 2000  # metres a second, and metres
_FIRST_ROWS = 50_000
TIME_COLUMNS = ("travel_time", "travel_time_p50", "minutes", _QNEAT_COST, *_ARCGIS_TIMES)
FLOW_COLUMNS = ("commuters", "flow", "S000")
LODES_HOMES = tuple(home for home, _ in _ENDS if home.startswith("h_"))


def flow_fix(is_blank: bool = False) -> str:
    """The advice for a value that cannot be used."""
    blanks = f". If such cells mean none, give {option('blanks_as_zero', True)}"
    return "Write the number of commuters, or 0 if there are none" + blanks * is_blank


def time_fix() -> str:
    return f"Leave it empty, or give it as the option {option('unreachable')}"


class Columns(NamedTuple):
    home: int
    work: int
    value: int


def expected(values: Sequence[str], options: TimeOptions) -> list[str]:
    """The names by which a header is recognised."""
    ends = (name for pair in _ENDS for name in pair)
    return [*ends, *values, *options.id_names, *filter(None, [options.matrix])]


def find_columns(table: Table, values: Sequence[str], options: TimeOptions) -> Columns | None:
    """None if the table is not a long one."""
    keys = set(map(name_key, table.header))
    present = {pair: len(keys.intersection(map(name_key, pair))) for pair in _ENDS}
    whole = [pair for pair, count in present.items() if count == 2]
    if len(options.id_names) == 2:
        ends: Sequence[str] = options.id_names
    elif whole:
        ends = next((pair for pair in whole if _is_filled(table, pair)), whole[0])
    elif any(present.values()) and keys.intersection(map(name_key, (*values, *ENDS[1:]))):
        ends = max(present, key=lambda pair: present[pair])
    else:
        return None
    if len(options.id_names) == 1:
        raise InputError(
            f"{table.source} is a long table, so the option {option('ids')} needs two columns, "
            f"as in {','.join(ends)}."
        )
    alike = [at for at, name in enumerate(table.header) if name_key(name) == name_key(ends[0])]
    is_shared = len(alike) == 2 and name_key(ends[0]) == name_key(ends[1])
    home, work = alike if is_shared else (table.require(name) for name in ends)
    if home == work:
        raise InputError(
            f"The option {option('ids')} is {options.ids!r}, but needs two different columns."
        )
    return Columns(home, work, _value_column(table, values, options))


def explain(table: Table, columns: Columns, options: TimeOptions) -> str | None:
    """Say what these columns leave in doubt, and give their unit if their producer fixes one."""
    home, work, value = (table.header[at] for at in columns)
    if options.is_turned:
        notice(f"{table.source} is a long table, and is not transposed: {home} is the home.")
    is_arcgis = name_key(value) in map(name_key, _ARCGIS_TIMES)
    if name_key(home) == name_key(_OBJECT_IDS[0]) or (is_arcgis and name_key(home) == "originid"):
        notice(
            f"{table.source}: {home} and {work} are ArcGIS's own row numbers, and are taken as the "
            "blocks' ids. If they are not, solve again with the ids in the field Name."
        )
    if name_key(value) != name_key(_QNEAT_COST):
        return None
    if options.unit is None:
        notice(
            f"{table.source}: QNEAT3's {value} is seconds only for the fastest path. For the "
            "shortest, its default, it is a distance and must not be used."
        )
    _question_access(table, columns, options.max_moved)
    return "seconds"


def _question_access(table: Table, columns: Columns, max_moved: float | None) -> None:
    """QNEAT3 joins each point to the network in a straight line. Its first rows list them all."""
    top = replace(table, columns=[cells[:_FIRST_ROWS] for cells in table.columns])
    longest: dict[str, float] = {}
    for end, name in zip(columns, ("entry_cost", "exit_cost"), strict=False):
        if len(table.rows) and (at := top.find(name)) is not None:
            costs = top.cells(at)
            long = [
                cell
                for cell in costs.unique().to_pylist()
                if re.fullmatch(r"[0-9]{3,12}([.,][0-9]+)?", cell) and _cost(cell) > _LONG_ACCESS
            ]
            if long:
                rows = pc.is_in(costs, pa.array(long))
                pairs = (cells.filter(rows).to_pylist() for cells in (top.cells(end), costs))
                for block, cell in dict.fromkeys(zip(*pairs, strict=True)):
                    longest[block] = max(_cost(cell), longest.get(block, 0))
    if longest:
        order = sorted(longest.items(), key=lambda pair: -pair[1])
        listed = first_few(f"{cost / 60:,.0f} minutes from block {block}" for block, cost in order)
        doubt = f"{table.source}: the way to the network, in a straight line, takes {listed}."
        if (metres := order[0][1] * _WALK) > (_TOO_FAR if max_moved is None else max_moved):
            complain(f"{doubt} {moved_fix(metres)}")
        else:
            notice(f"{doubt} That is part of the times.")


def _cost(cell: str) -> float:
    return float(cell.replace(",", "."))


def _is_filled(table: Table, names: Sequence[str]) -> bool:
    """ArcGIS leaves the names empty, or makes some up, if the points have none."""
    if not len(table.rows) or names[0] != "OriginName":
        return True
    first = table.cell(0, table.require(names[0]))
    return bool(first) and not first.startswith("Location ")


def _value_column(table: Table, values: Sequence[str], options: TimeOptions) -> int:
    if options.matrix is not None:
        return table.require(options.matrix)
    keys = set(map(name_key, values))
    found = [at for at, name in enumerate(table.header) if name_key(name) in keys]
    if not found:
        raise InputError(
            f"{table.source} has no column {values[0]}. {table.describe_header()} "
            f"Name another with the option {option('matrix')}."
        )
    if len(found) > 1:
        raise InputError(
            f"{table.source} has {len(found)} columns for {values[0]}: "
            f"{first_few(quoted(table.header[at]) for at in found)}. Name one with the option "
            f"{option('matrix')}."
        )
    return found[0]
