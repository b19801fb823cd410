"""A table of links, with what its format says about its columns, units and nodes."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.names import loose_name, spelt_as
from ..blocks.coordinates import PLACE_COLUMNS
from ..tables.formats import format_of
from ..tables.frames import frame_table
from ..tables.gis import read_layer
from ..tables.numbers import MISSING
from ..tables.read import Source, read_table, source_name
from ..tables.table import Table, lookalikes, name_key, quoted, words_of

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

# For each quantity: the kind of its unit, and the words that may stand before a unit in a header.
_MEASURED = {
    "headway": ("minutes", "headway"),
    "minutes": ("minutes", "|minutes|(travel|run|running|ride)? ?time|duration"),
    "speed": ("speed", "|speed"),
    "length": ("length", "|length|dist|distance"),
}
_LOOKS_LIKE = {
    "headway": r"headway|hdwy|freq|interval|\b(takt|tph|(trains|buses|trips|vehicles) per h)",
    "minutes": r"\b(times?|tim|runtime|traveltime|duration|tt|minutes|seconds)\b|\b(min|sec)s?$",
    "speed": r"speed|velocity|\b(spd|kmh|km h|kph|mph)\b",
    "length": r"leng|\b(len|dist|distance)\b",
    "line": r"^(line|route)s? ?(id|name|no|nr|num|number|code|ref|short name)?$",
    "mode": r"\bmodes?\b|^(route|vehicle) type$",
    "oneway": r"one ?way|^dir(ection)?$",
    "sequence": r"\b(seq|sequence|order)\b",
}
_MEANINGS = {
    "headway": "minutes between vehicles",
    "minutes": "minutes that a link takes",
    "speed": "speed in km/h",
    "length": "length in metres",
    "oneway": "direction, as yes, no or -1",
}

PLAUSIBLE_KMH = (2, 400)

# By these a header is told from the titles above it.
LINK_COLUMNS = (
    *(name for names in NAMES.values() for name in names),
    *PLACE_COLUMNS,
    *("link_id", "from_node_id", "to_node_id", "directed", "free_speed", "allowed_uses"),  # GMNS
    *("u", "v", "key", "osmid", "speed_kph"),  # OSMnx
    "capacity",
    *("init_node", "term_node", "free_flow_time"),  # TNTP
)


@dataclass(frozen=True)
class LinkFile:
    """A plain table has only `table`, and perhaps `nodes`.

    `names` are the file's own for the columns in `NAMES`, and `units` its factors to minutes,
    metres and km/h. `direction` is 1 for a row that runs one way, and 0 for one that runs both.
    `closed` marks the rows that are not for cars, and `zones` the nodes not to be passed through.
    `crs` is the system of the nodes' x and y, which `crs_source` states if `table` does not.
    `shapes` are the links' own in that system, as well-known text.
    `metadata` are the numbers at the head of a TNTP file.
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
    metadata: Mapping[str, float] = field(default_factory=dict)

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
        sizes = {kind: unit_named(kind, word) for kind in UNITS}
        found = {kind: size for kind, size in sizes.items() if size}
        if not found or found.keys() & units.keys():
            known = "; ".join(", ".join(unit_names(kind).values()) for kind in UNITS)
            raise InputError(
                f"{option('road_units')} is {words!r}, but must name at most one unit each of "
                f"time, length and speed, as in ft,mph. They are: {known}."
            )
        units |= found
    return units


class LinkColumns:
    """The user's `link_columns`, each of which holds in the files that have that column."""

    def __init__(self, chosen: Mapping[str, str] | None = None) -> None:
        self._chosen = dict(chosen) if isinstance(chosen, Mapping) else {}
        known = all(
            name in _LOOKS_LIKE and isinstance(own, str) for name, own in self._chosen.items()
        )
        if not known or not isinstance(chosen, Mapping | None):
            raise InputError(
                f"{option('link_columns')} gives your names for {', '.join(_LOOKS_LIKE)}, as in "
                f"{option('link_columns', {'speed': 'v_mean'})}."
            )
        self._unused = {name for name, own in self._chosen.items() if own}

    def check_used(self) -> None:
        lost = sorted(self._chosen[name] for name in self._unused)
        if lost:
            raise InputError(
                f"{option('link_columns')} names {first_few(map(quoted, lost))}, which no table of "
                "lines or roads has as a column that it could use."
            )

    def read(self, file: LinkFile, is_road: bool) -> LinkFile:
        """The file with its own name and unit for each column."""
        table, names, units = file.table, dict(file.names), dict(file.units)
        wanted, open_to_doubt = list(_applying(file, is_road)), []
        for name in wanted:
            own = self._chosen.get(name)
            column = table.find(own) if own else None
            if own and column is not None:
                self._unused.discard(name)
                names[name] = (own,)
                if name in _MEASURED:
                    units[name] = _unit(name, table.header[column], ".*") or 1.0
            elif own != "" and not file.format:  # the other formats name their own columns
                open_to_doubt.append(name)
                header = _with_unit(file, name)
                if header:
                    names[name], units[name] = (header,), _unit(name, header) or 1.0
        file = replace(file, names=names, units=units)
        taken = {file.find(name) for name in wanted}
        for name in open_to_doubt:
            if _would_matter(file, name):
                _refuse_look_alike(table, name, taken, is_road)
        return file


def _applying(file: LinkFile, is_road: bool) -> Iterator[str]:
    shapes = file.table.shapes
    is_drawn = shapes is not None and not (shapes.geom_type == "Point").all()
    if not is_road:
        yield from ("headway", "line", "mode")
        yield from ["sequence"] * (not is_drawn and file.find("from") is None)
    yield from ("minutes", "speed", "oneway")
    yield from ["length"] * (not is_drawn)


def _unit(name: str, header: str, stems: str | None = None) -> float | None:
    """The size of the unit with which this header ends, if it is one of the quantity `name`."""
    (kind, usual), words = _MEASURED[name], words_of(header)
    for cut in range(len(words)):
        stem, unit = " ".join(words[:cut]).removesuffix(" in"), "".join(words[cut:])
        is_clear = stem or len(unit) > 3 or (kind == "speed" and len(unit) > 2)  # not a lone m or h
        size = unit_named(kind, unit)
        if is_clear and re.fullmatch(stems or usual, stem) and size:
            return size
    return None


def _with_unit(file: LinkFile, name: str) -> str | None:
    """The header that has this quantity with its unit, as `speed_kmh` and `Headway (min)` do."""
    if name not in _MEASURED:
        return None
    usual = set(map(name_key, file.spellings(name)))
    found = [each for each in file.table.header if name_key(each) in usual or _unit(name, each)]
    if len(found) > 1:
        raise InputError(
            f"{file.table.source} has {len(found)} columns for {name}: "
            f"{first_few(map(quoted, found))}. Choose one, as in "
            f"{option('link_columns', {name: found[0]})}."
        )
    return found[0] if found and name_key(found[0]) not in usual else None


def _would_matter(file: LinkFile, name: str) -> bool:
    """Stated minutes come before a speed and a length, and a stated speed before the mode's."""
    before = {"speed": ["minutes"], "length": ["minutes"], "mode": ["minutes", "speed"]}
    if name == "oneway" and file.table.find("directed") is not None:
        return False
    return all(file.find(each) is None for each in (name, *before.get(name, ())))


def _refuse_look_alike(table: Table, name: str, taken: set[int | None], is_road: bool) -> None:
    misspelt = lookalikes(table, [name]) if name in _MEASURED else []
    for column, header in enumerate(table.header):
        words = " ".join(words_of(header))
        if column in taken or not (column in misspelt or re.search(_LOOKS_LIKE[name], words)):
            continue
        values = [cell for cell in pc.unique(table.cells(column)).to_pylist() if cell]
        if name in _MEASURED:
            values = [cell for cell in values if re.match(r"[.,]?\d", cell)]
        if len(values) <= (name in ("line", "sequence")):
            continue
        if is_road and name == "speed" and re.search("max|limit", words):
            notice(f"{table.source}: {quoted(header)} is not used, since a limit is no average.")
            continue
        raise InputError(
            f"{table.source} has no column {name}, but {quoted(header)} looks like one. If it is "
            f"the {_MEANINGS.get(name, name)}, give "
            f"{option('link_columns', {name: header})}. If it is not, give "
            f"{option('link_columns', {name: ''})}."
        )
