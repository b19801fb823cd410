"""The net and node files of the Transportation Networks for Research collection."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, notice
from ...transport.network import minutes_at
from ..pairs.tntp import metadata
from ..tables.frames import typed_table
from ..tables.numbers import read_numbers
from ..tables.read import Source
from ..tables.table import Table, name_key, quoted
from ..tables.text import FilePath, read_utf8
from .link_file import (
    NODE_IDS,
    PLAUSIBLE_KMH,
    LinkFile,
    first_of,
    open_nodes,
    read_words,
    unit_named,
)

_COLUMNS = {"from": "init_node", "to": "term_node", "minutes": "free_flow_time"}
_ORDER = (
    "init_node",
    "term_node",
    "capacity",
    "length",
    "free_flow_time",
    "b",
    "power",
    "speed",
    "toll",
)
_NET = re.compile(r"[_-]net(work)?\.\w+$", re.IGNORECASE)
_TIME = re.compile(r"(?:free.?flow.?time|fftt)\s*\(([^)]*)\)", re.IGNORECASE)


def is_net_file(path: Path) -> bool:
    return bool(_NET.search(path.name)) and path.suffix.lower() in (".tntp", ".txt")


def tntp_file(table: Table, nodes: Table | None) -> LinkFile:
    """Times are the free-flow times: lengths and speeds have no fixed unit or meaning."""
    table.require("free_flow_time")
    names: dict[str, tuple[str, ...]] = {"speed": (), "length": (), "class": ()}
    names |= {name: (own,) for name, own in _COLUMNS.items()}
    return LinkFile(table, nodes, "TNTP", names, direction=np.ones(len(table.rows), int))


def read_tntp(path: FilePath, junctions: Source | None, needs_nodes: bool) -> LinkFile:
    """Rows are the lines of the file."""
    remarks, rows = _lines(path)
    about = metadata(remarks)
    if "totalodflow" in about:
        raise InputError(f"{path} holds trips, not roads. Name the file that ends in _net.tntp.")
    table = _table(
        path, rows, _columns(remarks, max(map(len, rows.values()), default=0), needs_nodes)
    )
    stated = int(about.get("numberoflinks", len(rows)))
    if stated != len(rows):
        problem = f"{path} says that it has {stated:,} links, but has {len(rows):,}."
        if stated > len(rows):
            raise InputError(f"{problem} If it is not cut short, correct its <NUMBER OF LINKS>.")
        notice(f"{problem} All are used.")
    located, nodes, zones = _beside(Path(path)) if junctions is None else junctions, None, None
    if located is not None:
        nodes = _read_nodes(located)
        number = pd.to_numeric(read_words(nodes, *first_of(nodes, *NODE_IDS)), errors="coerce")
        zones = (number < about.get("firstthrunode", 0)).to_numpy()
    elif needs_nodes:
        raise InputError(
            f"{path} does not say where its nodes are, and there is no "
            f"{_NET.sub('', Path(path).name)}_node.tntp beside it. Give their id, x and y as "
            "junctions."
        )
    sizes = [unit_named("minutes", unit) for unit in _TIME.findall("\n".join(remarks))]
    units = {"minutes": sizes[-1]} if sizes and sizes[-1] else {}
    return replace(tntp_file(table, nodes), zones=zones, units=units, metadata=about)


def _lines(path: FilePath) -> tuple[list[str], dict[int, list[str]]]:
    """The lines of metadata and comments, and the cells of the others by their number."""
    remarks, rows = [], {}
    for number, line in enumerate(read_utf8(path).decode().splitlines(), 1):
        cells = line.replace(";", " ").split()
        if line.lstrip().startswith(("<", "~")):
            remarks.append(line.strip())
        elif cells:
            rows[number] = cells
    return remarks, rows


def _columns(remarks: list[str], width: int, times_alone: bool) -> dict[str, int]:
    """In the usual order, unless a header of names without spaces has another."""
    headers = ([name_key(name) for name in line.lstrip("~").split()] for line in remarks)
    names = next(
        (each for each in headers if each[:1] == ["initnode"] and "freeflowtime" in each),
        [*map(name_key, _ORDER)],
    )
    found = {name: names.index(name_key(name)) for name in _ORDER if name_key(name) in names}
    found |= {"term_node": 1}
    kept = [
        name
        for name in found
        if name in _COLUMNS.values() or not (times_alone or found[name] >= width)
    ]
    return {name: found[name] for name in sorted(kept, key=found.__getitem__)}


def _table(path: FilePath, rows: dict[int, list[str]], columns: dict[str, int]) -> Table:
    needed = max(columns.values()) + 1
    for number, cells in rows.items():
        if len(cells) < needed:
            raise InputError(
                f"{path}, row {number} ({quoted(' '.join(cells))}) has {len(cells)} values, but "
                f"{list(columns)[-1]} is value {needed}. Complete the row, or start it with ~ if "
                "it is a comment."
            )
    values = [[cells[at] for cells in rows.values()] for at in columns.values()]
    return replace(typed_table(str(path), list(columns), values), rows=np.array(list(rows)))


def _beside(net: Path) -> Path | None:
    stem = _NET.sub("", net.name).casefold()
    files = {path.name.casefold(): path for path in net.parent.iterdir()}
    for suffix in (".tntp", ".txt", ".geojson", ".csv"):
        for name in (f"{stem}_node{suffix}", f"{stem}_nodes{suffix}"):
            if name in files:
                return files[name]
    return None


def _read_nodes(source: Source) -> Table:
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".tntp", ".txt"):
        rows = _lines(source)[1]
        first = next(iter(rows), 0)
        if rows and not rows[first][0].isdigit():
            del rows[first]  # the header, which has no mark
        if not any("," in cells[0] for cells in rows.values()):
            return _table(source, rows, {"node": 0, "x": 1, "y": 2})
    nodes = open_nodes(source)
    assert nodes is not None
    return nodes


def check_minutes(file: LinkFile, drawn: np.ndarray) -> None:
    (times,) = read_numbers(file.table, [file.table.require(*file.spellings("minutes"))])
    timed = (times > 0) & np.isfinite(times)
    if not timed.any():
        return
    speed = minutes_at(drawn[timed].sum(), 1) / times[timed].sum()
    found = (
        f"{file.table.source} does not state the unit of its times. As minutes, they give a mean "
        f"speed of {speed:,.0f} km/h"
    )
    advice = f"as in {option('road_units', 'hours')}. The network's README may say which it is."
    if not PLAUSIBLE_KMH[0] < speed < PLAUSIBLE_KMH[1]:
        raise InputError(f"{found}. State the unit, {advice}")
    notice(f"{found}, and are taken so. If that is wrong, state the unit, {advice}")
