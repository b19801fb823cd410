"""The JSON that OSRM's table service and Valhalla's matrix service return."""

import json
from typing import Any

import numpy as np

from ...errors import InputError, first_few, notice
from ...numerics import memory
from ..tables.formats import reading
from ..tables.text import FilePath, read_utf8
from .matrix import Matrix
from .waypoints import read_waypoints

_BYTES_PER_CHARACTER = 10  # as Python's objects


def read_response(path: FilePath) -> Matrix:
    text = read_utf8(path)
    memory.require_on_host(
        _BYTES_PER_CHARACTER * len(text), f"Reading {path}", "Save it as Parquet."
    )
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON: {error}. It must be one whole response of the router."
        ) from None
    answer = content if isinstance(content, dict) else {}
    if "error" in answer or answer.get("code", "Ok") != "Ok":
        reason = answer.get("error") or answer.get("message") or answer.get("code")
        raise InputError(f"{path} holds the router's error instead of times: {reason!r}.")
    with reading(path, "reply of a router"):
        seconds = _times(answer, path)
        waypoints = read_waypoints(answer, seconds.shape, str(path))
    if isinstance(guessed := answer.get("fallback_speed_cells"), list) and guessed:
        notice(f"{path}: {len(guessed):,} pairs have no route, and OSRM took a straight line.")
    if isinstance(warned := answer.get("warnings"), list) and warned:
        texts = (each.get("text", each) if isinstance(each, dict) else each for each in warned)
        notice(f"{path}: the router warns {first_few((f'{text!r:.200}' for text in texts), 3)}.")
    return Matrix(str(path), seconds, unit="seconds", waypoints=waypoints)


def _times(answer: dict[str, Any], path: FilePath) -> np.ndarray:
    table = answer.get("sources_to_targets", answer)
    if isinstance(table, list):
        return _by_index(table, path)
    if not isinstance(table, dict) or "durations" not in table:
        raise InputError(
            f"{path} has neither OSRM's durations nor Valhalla's sources_to_targets. "
            f"Its keys are: {first_few(answer) or 'none'}."
        )
    return _by_position(table["durations"], path)


def _by_position(rows: Any, path: FilePath) -> np.ndarray:
    if not (isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows)):
        raise InputError(f"{path}: durations must be a list of rows.")
    for number, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: durations[{number}] has {len(row):,} times, but the first row has "
                f"{len(rows[0]):,}."
            )
    return np.array([_seconds(row, f"{path}: durations[{at}]") for at, row in enumerate(rows)])


def _by_index(rows: list[Any], path: FilePath) -> np.ndarray:
    """Valhalla's verbose form."""
    place = f"{path}: sources_to_targets"
    cells = [cell for row in rows for cell in (row if isinstance(row, list) else [row])]
    try:
        ends = np.array([(cell["from_index"], cell["to_index"]) for cell in cells])
        times = _seconds([cell["time"] for cell in cells], place)
    except (KeyError, TypeError):
        raise InputError(f"{place} needs from_index, to_index and time in each entry.") from None
    if (
        ends.dtype.kind not in "if"
        or ends.ndim != 2
        or not np.isin(ends, np.arange(len(ends))).all()
    ):
        raise InputError(f"{place} needs entries whose indices count the places from 0.")
    ends = ends.astype(int)
    height, width = (int(last) + 1 for last in ends.max(axis=0))
    if height * width != len(cells) or len(np.unique(ends @ [width, 1])) != len(cells):
        raise InputError(
            f"{place} must list each pair of {height:,} sources and {width:,} targets once. Each "
            "response counts from 0, so add the offsets if several were joined."
        )
    matrix = np.empty((height, width))
    matrix[ends[:, 0], ends[:, 1]] = times
    return matrix


def _seconds(values: list[Any], place: str) -> np.ndarray:
    allowed = {int, float, type(None)}
    if not allowed.issuperset(map(type, values)):
        odd = next(value for value in values if type(value) not in allowed)
        raise InputError(f"{place} holds {odd!r:.40}, which is neither a number nor null.")
    return np.array(values, dtype=float)
