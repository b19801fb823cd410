"""Networks in the General Modeling Network Specification: link.csv, node.csv and config.csv."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...advice import option
from ...errors import InputError, first_few, notice
from ..tables.ids import loose_key
from ..tables.numbers import read_numbers
from ..tables.read import Source, read_table
from ..tables.table import Table, name_key, quoted
from .link_file import (
    LinkFile,
    first_of,
    open_nodes,
    read_flags,
    read_loose_words,
    read_words,
    unit_named,
    unit_names,
)

_CONFIG = ("dataset_name", "short_length", "long_length", "speed", "crs")
_CARS = frozenset({"all", "auto", "car", "sov"})
_DIRECTED = {"": 1, "1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


_DETOUR = (0.9, 1.45)  # a usual link's length over its line on the map; a mile is 1.6 km
_ABSURD = 20


def beside(folder: Path | None, name: str) -> Path | None:
    files = folder.iterdir() if folder is not None else ()
    return next((path for path in files if path.name.casefold() == name), None)


def gmns_file(
    table: Table, source: Source, junctions: Source | None, needs_nodes: bool
) -> LinkFile:
    """`source` is that of the links, beside which the other tables are."""
    folder = Path(source).parent if isinstance(source, str | os.PathLike) else None
    nodes = open_nodes(beside(folder, "node.csv") if junctions is None else junctions)
    if nodes is None and needs_nodes:
        raise InputError(
            f"{table.source} links nodes by id, and has no node.csv beside it. Give their id, x "
            "and y as junctions."
        )
    names = {
        "from": ("from_node_id",),
        "to": ("to_node_id",),
        "speed": first_of(table, "speed", "free_speed"),
        "class": first_of(table, "facility_type", "link_type_name"),
    }
    zones = None
    if nodes is not None:
        zones = (read_loose_words(nodes, "node_type") == "centroid").to_numpy()
    file = LinkFile(
        table, nodes, "GMNS", names, {}, _direction(table), _closed(table, folder), zones
    )
    shapes = beside(folder, "geometry.csv")
    if shapes and table.find("geometry_id") is not None:
        file = _with_geometry(file, read_table(shapes, ("geometry_id", "geometry")))
    path = beside(folder, "config.csv")
    if path is None:
        return file
    config, units = read_table(path, _CONFIG), {}
    for kind, name in (("length", "long_length"), ("short", "short_length"), ("speed", "speed")):
        word = read_words(config, name)[0]
        size = unit_named("speed" if kind == "speed" else "length", word)
        if size:
            units[kind] = size
        elif word and kind != "short":
            raise InputError(
                f"{config.place(0, config.require(name))}: {quoted(word)} is not a known unit. "
                f"Write {'kph or mph' if kind == 'speed' else 'meter, km, foot or mile'}."
            )
    crs = read_words(config, "crs")[0].removesuffix(".0") or None
    return replace(file, units=units, crs=crs, crs_source=config.source)


def _direction(table: Table) -> np.ndarray:
    words = read_flags(table, "directed", _DIRECTED)
    direction = words.map(_DIRECTED)
    column = table.find("directed")
    if column is not None:
        table.refuse(direction.isna().to_numpy(), column, "must be true or false")
    blank = int((words == "").sum())
    if blank:
        notice(
            f"{table.source}: {blank:,} of {len(words):,} links do not say whether they are "
            "directed. They run one way, from from_node_id to to_node_id."
        )
    return direction.to_numpy()


def _closed(table: Table, folder: Path | None) -> np.ndarray:
    """A link that names no uses is open to all."""
    open_to = set(_CARS)
    path = beside(folder, "use_group.csv")
    if path:
        groups = read_table(path, ("use_group", "uses"))
        names = read_words(groups, "use_group").map(name_key)
        members = dict(zip(names, map(_uses, read_words(groups, "uses")), strict=True))
        for _ in members:  # groups may hold groups
            open_to |= {name for name, uses in members.items() if uses & open_to}
    cells = read_words(table, "allowed_uses")
    closed = cells.isin([cell for cell in cells.unique() if cell and not _uses(cell) & open_to])
    if closed.all():
        raise InputError(
            f"{table.source}: no link's allowed_uses include cars. They are "
            f"{first_few(map(quoted, cells.unique()))}. Add auto to those that do."
        )
    return closed.to_numpy()


def _uses(cell: str) -> set[str]:
    return {name_key(word) for word in re.split("[,;|]", cell)}


def _with_geometry(file: LinkFile, shapes: Table) -> LinkFile:
    shared, ids = (read_words(each, "geometry_id").map(loose_key) for each in (file.table, shapes))
    texts = dict(zip(ids, read_words(shapes, "geometry"), strict=True))
    own = read_words(file.table, "geometry")
    found = own.mask(own == "", shared.map(texts).fillna(""))
    lost = file.table.rows[((found == "") & (shared != "")).to_numpy()]
    if len(lost):
        notice(
            f"{file.table.source}: the geometry_id in rows {first_few(lost)} is not in "
            f"{shapes.source}. Those links are taken as straight."
        )
    return replace(file, shapes=found.to_numpy(object))


def length_unit(file: LinkFile, drawn: np.ndarray) -> float | None:
    """The standard's own examples have lengths in feet, under a config.csv that says miles."""
    source, stated, names = file.table.source, file.units.get("length"), unit_names("length")
    column = file.find("length")
    if column is None:
        return None
    (lengths,) = read_numbers(file.table, [column])
    known = (lengths > 0) & (drawn > 0)
    if not known.any():
        return stated
    ratio = float(np.median(lengths[known] / drawn[known]))
    if stated and 1 / _ABSURD < ratio * stated < _ABSURD:
        return stated
    fitting = [size for size in names if _DETOUR[0] < ratio * size < _DETOUR[1]]
    problem = (
        f"{source} has lengths that cannot be in {names[stated]}, as its config.csv says"
        if stated
        else f"{source} has no config.csv with the unit of its lengths"
    )
    if not fitting:
        raise InputError(
            f"{problem}, and the nodes' coordinates fit no unit. State it, as in "
            f"{option('road_units', 'km')}, or name the nodes' system with {option('road_crs')}."
        )
    notice(
        f"{problem}. They are taken as {names[fitting[0]]}, which fits the nodes' coordinates. "
        f"{option('road_units')} states another unit."
    )
    return fitting[0]


def speed_unit(file: LinkFile, length: float) -> float:
    name = "km/h" if unit_names("length")[length] in ("m", "km") else "mph"
    if file.find("speed") is not None:
        notice(
            f"{file.table.source} has no config.csv with the unit of free_speed. It is taken as "
            f"{name}. {option('road_units', 'mph' if name == 'km/h' else 'km/h')} states the other."
        )
    return next(size for size, own in unit_names("speed").items() if own == name)
