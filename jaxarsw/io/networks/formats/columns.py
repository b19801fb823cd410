"""The columns of a plain table of links. One that looks like ours is read or refused."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyarrow.compute as pc

from ....advice import option
from ....errors import InputError, first_few, notice
from ...tables.table import Table, lookalikes, name_key, quoted, words_of
from .link_file import LinkFile, unit_named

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
        if lost := sorted(self._chosen[name] for name in self._unused):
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
            if own and (column := table.find(own)) is not None:
                self._unused.discard(name)
                names[name] = (own,)
                if name in _MEASURED:
                    units[name] = _unit(name, table.header[column], ".*") or 1.0
            elif own != "" and not file.format:  # the other formats name their own columns
                open_to_doubt.append(name)
                if header := _with_unit(file, name):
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
        if is_clear and re.fullmatch(stems or usual, stem) and (size := unit_named(kind, unit)):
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
