"""The units of a format that leaves them unstated, or whose files often state them wrongly."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....advice import option
from ....errors import InputError, notice
from ....transport.network import minutes_at
from ...tables.numbers import read_numbers
from .link_file import LinkFile, unit_names

PLAUSIBLE_KMH = (2, 400)
_DETOUR = (0.9, 1.45)  # a usual link's length over its line on the map; a mile is 1.6 km
_ABSURD = 20
_WORDS = {"minutes": "time", "length": "length", "speed": "speed"}


def with_units(
    file: LinkFile, given: Mapping[str, float], drawn: np.ndarray | None = None
) -> LinkFile:
    """`given` are the user's units. `drawn` is each row's metres on the map, if it links ids."""
    for kind in given:
        if file.find(kind) is None or (kind == "length" and drawn is None):
            raise InputError(
                f"{option('road_units')} names a unit of {_WORDS[kind]}, but no {_WORDS[kind]} is "
                f"read from {file.table.source}. Leave it out."
            )
    units = {**file.units, **given}
    if drawn is not None and file.format == "TNTP" and "minutes" not in units:
        _check_minutes(file, drawn)
    if drawn is not None and file.format == "GMNS":
        if "length" not in given and (size := _length_unit(file, drawn)):
            units["length"] = size
        if "speed" not in units and file.spellings("speed") == ("free_speed",):
            units["speed"] = _speed_unit(file, units.get("length", 1.0))
    return replace(file, units=units)


def _check_minutes(file: LinkFile, drawn: np.ndarray) -> None:
    (times,) = read_numbers(file.table, [file.table.require(*file.spellings("minutes"))])
    if not (timed := (times > 0) & np.isfinite(times)).any():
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


def _length_unit(file: LinkFile, drawn: np.ndarray) -> float | None:
    """The standard's own examples have lengths in feet, under a config.csv that says miles."""
    source, stated, names = file.table.source, file.units.get("length"), unit_names("length")
    if (column := file.find("length")) is None:
        return None
    (lengths,) = read_numbers(file.table, [column])
    if not (known := (lengths > 0) & (drawn > 0)).any():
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


def _speed_unit(file: LinkFile, length_unit: float) -> float:
    name = "km/h" if unit_names("length")[length_unit] in ("m", "km") else "mph"
    if file.find("speed") is not None:
        notice(
            f"{file.table.source} has no config.csv with the unit of free_speed. It is taken as "
            f"{name}. {option('road_units', 'mph' if name == 'km/h' else 'km/h')} states the other."
        )
    return next(size for size, own in unit_names("speed").items() if own == name)
