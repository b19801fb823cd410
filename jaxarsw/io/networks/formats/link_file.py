"""A table of links, with what its format says about its columns, units and nodes."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ....advice import option
from ....errors import InputError
from ....inputs.names import loose_name, spelt_as
from ...blocks.coordinates import PLACE_COLUMNS
from ...tables.formats import format_of
from ...tables.frames import frame_table
from ...tables.gis import read_layer
from ...tables.numbers import MISSING
from ...tables.read import Source, read_table, source_name
from ...tables.table import Table, name_key

NAMES = {
    "from": ("from_id", "from", "source"),
    "to": ("to_id", "to", "target"),
    "minutes": ("minutes", "travel_time"),
    "speed": ("speed", "kmh"),
    "length": ("length",),
    "class": ("class", "fclass", "highway"),
    "link": ("link_id", "id", "osm_id"),
    "sequence": ("sequence", "stop_sequence"),
    **{name: (name,) for name in ("line", "mode", "oneway", "headway")},
}
NODE_IDS = ("id", "node_id", "osmid", "node")

_FOOT, _MILE = 0.3048, 1609.344
# In minutes, metres and km/h. The first spelling is the one that messages use.
UNITS = {
    "minutes": {
        "minutes minute min mins": 1.0,
        "seconds second sec secs s": 1 / 60,
        "hours hour hr hrs h": 60.0,
        "hundredths": 0.01,
    },
    "length": {
        "m metre metres meter meters": 1.0,
        "km kilometre kilometres kilometer kilometers": 1000.0,
        "ft foot feet": _FOOT,
        "mi mile miles": _MILE,
    },
    "speed": {
        "km/h kph kmph km/hr km/hour kilometersperhour kilometresperhour": 1.0,
        "mph mi/h mi/hr mile/hour miles/hour milesperhour": _MILE / 1000,
        "m/s mps meterspersecond metrespersecond": 3.6,
    },
}


@dataclass(frozen=True)
class LinkFile:
    """A plain table has only `table`, and perhaps `nodes`.

    `names` are the file's own for the columns in `NAMES`, and `units` its factors to minutes,
    metres and km/h. `direction` is 1 for a row that runs one way, and 0 for one that runs both.
    `closed` marks the rows that are not for cars, and `zones` the nodes not to be passed through.
    `crs` is the system of the nodes' x and y, which `crs_source` states if `table` does not.
    `shapes` are the links' own in that system, as well-known text.
    """

    table: Table
    nodes: Table | None = None
    format: str = ""
    names: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Mapping[str, float] = field(default_factory=dict)
    direction: np.ndarray | None = None
    closed: np.ndarray | None = None
    zones: np.ndarray | None = None
    crs: str | None = None
    crs_source: str = ""
    shapes: np.ndarray | None = None

    def spellings(self, name: str) -> tuple[str, ...]:
        return self.names.get(name, NAMES[name])

    def find(self, name: str) -> int | None:
        return self.table.find(*self.spellings(name))


def open_table(source: Source, names: tuple[str, ...]) -> Table:
    """Unlike other tables, a drawing may have shapes and no columns."""
    frame = source
    if isinstance(source, str | os.PathLike) and format_of(source) == "geojson":
        frame = read_layer(source)
    if isinstance(frame, pd.DataFrame):
        return frame_table(
            frame.assign(**{"#": 0}) if frame.shape[1] == 1 else frame, source_name(source)
        )
    return read_table(source, names)


def open_nodes(source: Source | None) -> Table | None:
    names = (*NODE_IDS, "line", "mode", "x_coord", "y_coord", *PLACE_COLUMNS)
    return None if source is None else open_table(source, names)


def first_of(table: Table, *names: str) -> tuple[str]:
    """The first of these columns that the table has, where several may stand side by side."""
    return (next((name for name in names if table.find(name) is not None), names[0]),)


def read_words(table: Table, *names: str) -> pd.Series:
    column = table.find(*names)
    cells = [""] * len(table.rows) if column is None else table.cells(column).to_pylist()
    words = pd.Series(cells if "".join(cells).isascii() else spelt_as(cells, MISSING))
    return words.mask(words.isin(MISSING), "")


def read_loose_words(table: Table, *names: str) -> pd.Series:
    """Without case or spacing, for modes, classes and other words with a fixed meaning."""
    words = read_words(table, *names)
    return words.map({word: loose_name(word) for word in words.unique()})


def read_flags(table: Table, name: str, known: Collection[str]) -> pd.Series:
    """A column such as yes and no, in small letters. Labels that are not `known` give way."""
    labels = {
        column: each
        for column, each in table.labels.items()
        if all(loose_name(label) in known for label in each.shown.values())
    }
    words = read_loose_words(replace(table, labels=labels), name)
    return words.str.replace(r"[.,]0+$", "", regex=True)


def unit_named(kind: str, word: str) -> float | None:
    spelt = {name_key(name): size for names, size in UNITS[kind].items() for name in names.split()}
    return spelt.get(name_key(word))


def unit_names(kind: str) -> dict[float, str]:
    return {size: names.split()[0] for names, size in UNITS[kind].items()}


def read_units(words: str | None) -> dict[str, float]:
    """The user's `road_units`, such as "ft,mph". Each word shows which column it is for."""
    units: dict[str, float] = {}
    for word in re.split(r"[,\s]+", str(words).strip(", ")) if words is not None else ():
        found = {kind: size for kind in UNITS if (size := unit_named(kind, word))}
        if not found or found.keys() & units.keys():
            known = "; ".join(", ".join(unit_names(kind).values()) for kind in UNITS)
            raise InputError(
                f"{option('road_units')} is {words!r}, but must name at most one unit each of "
                f"time, length and speed, as in ft,mph. They are: {known}."
            )
        units |= found
    return units
