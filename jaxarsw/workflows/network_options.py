"""Options of `travel_times` that do not apply to its networks are refused, never ignored."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pandas as pd

from ..advice import option
from ..defaults import TRANSFER_MINUTES
from ..errors import InputError, first_few, notice
from ..io.pairs.options import AS_WRITTEN, TimeOptions
from ..numerics.arrays import is_number
from ..transport.network import Speeds


def check_applicable(
    times: TimeOptions,
    *,
    matrix: bool,
    lines: bool,
    roads: bool,
    shares: bool,
    blend: bool,
    **given: float | str | None,
) -> None:
    """The flags say which inputs there are. `given` are options."""
    for name, most in (("road_reach", np.inf), ("least_minutes", np.inf), ("walked_share", 1)):
        value = given[name]
        if value is not None and not (is_number(value) and 0 <= float(value) <= most):
            allowed = "a share from 0 to 1" if most == 1 else "a number, 0 or more"
            raise InputError(f"{option(name)} is {value!r}, but must be {allowed}.")
    for name, value in asdict(times).items():
        if not matrix and name != "within_zone" and value != getattr(AS_WRITTEN, name):
            other = f" The roads' units are set by {option('road_units')}." * roads
            raise InputError(
                f"{option(name)} is for a matrix of minutes or of car minutes, and there is none. "
                f"Leave it out.{other if name == 'unit' else ''}"
            )
    for name, usual, applies, needed in (
        ("transfer", TRANSFER_MINUTES, lines, "lines"),
        ("district", "district", shares, "car shares"),
        ("least_minutes", None, blend, "trips by both car and transit"),
        ("road_reach", None, roads, "roads"),
        ("road_units", None, roads, "roads"),
        ("road_crs", None, roads, "roads"),
        ("free_flow", False, roads, "roads"),
    ):
        if given[name] != usual and not applies:
            raise InputError(
                f"{option(name)} applies to {needed}, and there are none. Leave it out."
            )


def check_snap(snap: float | None, used: bool) -> None:
    if snap is not None and not used:
        raise InputError(
            f"{option('snap')} joins the pieces of GIS lines, and there are none to join: links "
            "with ids meet by their ids. Leave it out."
        )


def check_speeds(speeds: Speeds, *, walks: bool, feeds: bool, lines: bool, roads: bool) -> None:
    """Once every network is read. A table of speeds may hold modes and classes that this lacks."""
    if "walk" in speeds.stated and not walks:
        raise InputError("The speed of walk does not apply, since no trip here has a walk.")
    unused = speeds.unused()
    if not unused:
        return
    problem = f"No line or road of the mode or class {first_few(unused)} takes a speed"
    usual = speeds.assumed()
    if usual and not roads:
        mode = usual[0]
        raise InputError(
            f"{problem}, while {mode} runs at its usual {speeds.known[mode]:g} km/h. Correct the "
            f"name, or state that speed too, as in {option('speeds', {mode: speeds.known[mode]})}."
        )
    if feeds:
        notice(f"{problem}. Timetabled rides take none, except with {option('rule', 'paper')}.")
    elif lines or roads:
        notice(f"{problem}: there is none, or each has its own minutes or speed. It is unused.")
    else:
        raise InputError(f"{problem}, since there are no lines or roads. Leave that speed out.")


def straight_driving(speeds: Speeds, blended: bool) -> float | None:
    """With no roads: the speed of the car, if one is given and no line has that mode."""
    if "car" not in (speeds.known if blended else speeds.unused()):
        return None
    speed = float(speeds.of(pd.Series(["car"]))[0])
    notice(f"With no roads, cars go in straight lines at {speed:g} km/h.")
    return speed


def check_timing(
    rule: str,
    wait: float | None,
    headways: Mapping[str, float],
    is_chosen: bool,
    has_feed: bool,
    changes_lines: bool,
) -> None:
    """Before any file is read. `changes_lines` is for a scenario that lacks today's lines."""
    if rule not in ("timetable", "paper"):
        raise InputError(f"The rule is {rule!r}, but must be timetable or paper.")
    if not isinstance(headways, Mapping):
        raise InputError('Give the headways as minutes by line, as in {"U1": 5}.')
    for line, minutes in headways.items():
        if not (is_number(minutes) and minutes > 0):
            raise InputError(f"The headway of {line} is {minutes!r}, but must be positive minutes.")
    if wait is not None and not (is_number(wait) and wait >= 0):
        raise InputError(f"The wait is {wait!r}, but must be a share of the headway, such as 0.5.")
    if rule == "paper" and (is_chosen or wait is not None or headways):
        raise InputError("The paper's rule has no day, hours, wait or headways. Leave them out.")
    if is_chosen and not has_feed:
        raise InputError("A day and hours choose trips from a GTFS feed, and there is none.")
    if changes_lines:
        raise InputError("To change a headway or close a line, give today's lines or a feed.")
