"""The trips of the Transportation Networks for Research collection, and its files' metadata."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from ..tables.table import name_key, quoted
from ..tables.text import read_utf8
from .matrix import Matrix, require_room

_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d+)(?:[eE][-+]?\d+)?"
_TAG = re.compile(rf"\s*<([^>]*)>\s*({_NUMBER})[\s;]*(~.*)?")
_ORIGIN = re.compile(r"\s*origin\s+(\d{1,9})\b\s*", re.IGNORECASE)
_ENTRIES = re.compile(rf"(?:\d{{1,9}}+\s*+:\s*+{_NUMBER}(?:[\s;]++|$))++", re.ASCII)
_ROUNDED_TOTAL = 1e-3


def metadata(lines: Iterable[str]) -> dict[str, float]:
    """The numbers in lines such as <NUMBER OF ZONES> 24, by the keys of their names."""
    tags = filter(None, map(_TAG.match, lines))
    return {name_key(tag[1]): float(tag[2]) for tag in tags if math.isfinite(float(tag[2]))}


def is_trips_file(path: Path, start: str) -> bool:
    return path.suffix.lower() == ".tntp" or "<NUMBER OF ZONES>" in start[:1024].upper()


def read_trips(path: Path) -> Matrix:
    """Zones are numbered from 1, and a pair that is not listed has no trips."""
    lines = read_utf8(path).decode().splitlines()
    about = metadata(line for line in lines if "<" in line)
    zones = int(about.get("numberofzones", 0))
    if zones < 1 or "numberoflinks" in about:
        raise InputError(
            f"{path} is not a TNTP file of trips, which starts with <NUMBER OF ZONES> and then "
            "lists each Origin. Name the one that ends in _trips.tntp."
        )
    require_room(zones, str(path))
    rows, origins, ends, values = _entries(path, lines)
    pairs = (origins - 1) * zones + ends - 1
    outside = (np.minimum(origins, ends) < 1) | (np.maximum(origins, ends) > zones)
    for bad, problem in (
        (
            outside,
            f"name an unknown zone. The <NUMBER OF ZONES> says that they run from 1 to {zones}",
        ),
        (pd.Index(pairs).duplicated(), "are listed twice. Keep one"),
        ((values < 0) | np.isinf(values), "must be 0 or more"),
    ):
        if bad.any():
            at = bad.argmax()
            raise InputError(
                f"{path}, row {rows[at]}: the trips from {origins[at]} to {ends[at]} {problem}."
            )
    _check_total(path, values.sum(), about.get("totalodflow"))
    ids = [str(zone + 1) for zone in range(zones)]
    return Matrix(str(path), np.bincount(pairs, values, zones**2).reshape(zones, zones), ids, ids)


def _entries(path: Path, lines: list[str]) -> tuple[np.ndarray, ...]:
    """The row, the origin, the destination and the trips of each."""
    origin, kept, places = None, [], []
    for row, whole in enumerate(lines, 1):
        line = whole.partition("~")[0].strip()
        head = _ORIGIN.match(line)
        if head:
            origin, line = int(head[1]), line[head.end() :]
        if not line or line.startswith("<"):
            continue
        if origin is None or not _ENTRIES.fullmatch(line):
            raise InputError(
                f"{path}, row {row}: {quoted(line)} cannot be read. Write a line such as Origin 1, "
                "and under it each destination with its trips, as in 2 : 100.5;"
            )
        kept.append(line)
        places.append((row, origin, line.count(":")))
    rows, origins, counts = np.array(places, int).reshape(-1, 3).T
    numbers = np.fromstring(" ".join(kept).replace(":", " ").replace(";", " "), sep=" ")
    return rows.repeat(counts), origins.repeat(counts), numbers[::2].astype(int), numbers[1::2]


def _check_total(path: Path, total: float, stated: float | None) -> None:
    if stated is None or math.isclose(total, stated, rel_tol=_ROUNDED_TOTAL):
        return
    problem = f"{path} says that it has {stated:,.10g} trips, but has {total:,.10g}."
    if total < stated:
        raise InputError(f"{problem} If it is not cut short, correct its <TOTAL OD FLOW>.")
    notice(f"{problem} All are used.")
