"""The JSON that OSRM and Valhalla return, and whether their points are the blocks'."""

import json
from collections.abc import Sequence
from typing import Annotated, TypeAlias

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from ...advice import offers, option
from ...errors import InputError, complain, first_few, notice
from ...numerics import memory
from ..tables.formats import reading
from ..tables.text import FilePath, read_utf8
from .matrix import Matrix, Waypoints

# The blocks' x and y in any projection. Either may be None.
XY: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | np.ndarray | None

_BYTES_PER_CHARACTER = 10  # as Python's objects
FAR = 500  # metres between a block and the point that stands for it

_SAME = 25  # metres
_RADIUS = 6_371_000
_DISTORTION = 0.05  # of the region's radius, which an unknown projection may account for
_MANY = 20

_Index: TypeAlias = Annotated[float, msgspec.Meta(ge=0, multiple_of=1)]  # some programs write 1.0


class _Entry(msgspec.Struct):
    """Of Valhalla's verbose form."""

    from_index: _Index
    to_index: _Index
    time: float | None


class _Concise(msgspec.Struct):
    durations: list[list[float | None]] | None = None


class _Times(_Concise):
    sources_to_targets: list[_Entry | list[_Entry]] | _Concise | None = None


def read_response(path: FilePath) -> Matrix:
    text = read_utf8(path)
    memory.require_on_host(
        _BYTES_PER_CHARACTER * len(text), f"Reading {path}", "Save it as Parquet."
    )
    with reading(path, "reply of a router"):
        reply = msgspec.convert(json.loads(text), dict[str, object])
        if "error" in reply or reply.get("code", "Ok") != "Ok":
            reason = reply.get("error") or reply.get("message") or reply.get("code")
            raise InputError(f"{path} holds the router's error instead of times: {reason!r}.")
        seconds = _seconds(reply, path)
        waypoints = read_waypoints(reply, seconds.shape, str(path))
    guessed, warned = reply.get("fallback_speed_cells"), reply.get("warnings")
    if isinstance(guessed, list) and guessed:
        notice(f"{path}: {len(guessed):,} pairs have no route, and OSRM took a straight line.")
    if isinstance(warned, list) and warned:
        texts = (each.get("text", each) if isinstance(each, dict) else each for each in warned)
        notice(f"{path}: the router warns {first_few((f'{text!r:.200}' for text in texts), 3)}.")
    return Matrix(str(path), seconds, unit="seconds", waypoints=waypoints)


def _seconds(reply: dict[str, object], path: FilePath) -> np.ndarray:
    times = msgspec.convert(reply, _Times)
    if isinstance(times.sources_to_targets, list):
        return _by_index(times.sources_to_targets, path)
    rows = (times.sources_to_targets or times).durations
    if not rows:
        raise InputError(
            f"{path} has neither OSRM's durations nor Valhalla's sources_to_targets. "
            f"Its keys are: {first_few(reply) or 'none'}."
        )
    for number, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: durations[{number}] has {len(row):,} times, but the first row has "
                f"{len(rows[0]):,}."
            )
    return np.array(rows, float)


def _by_index(rows: list[_Entry | list[_Entry]], path: FilePath) -> np.ndarray:
    entries = [entry for row in rows for entry in (row if isinstance(row, list) else [row])]
    homes = np.array([entry.from_index for entry in entries], int)
    works = np.array([entry.to_index for entry in entries], int)
    height, width = int(homes.max(initial=0)) + 1, int(works.max(initial=0)) + 1
    if height * width != len(entries) or len(np.unique(homes * width + works)) != len(entries):
        raise InputError(
            f"{path}: sources_to_targets must list each pair of {height:,} sources and {width:,} "
            "targets once. Each response counts from 0, so add the offsets if several were joined."
        )
    matrix = np.empty((height, width))
    matrix[homes, works] = np.array([entry.time for entry in entries], float)
    return matrix


def read_waypoints(
    reply: dict[str, object], shape: tuple[int, ...], source: str
) -> Waypoints | None:
    """Rows and columns are matched by position, so both must be the same places."""
    sides = {}
    for name, count in (("sources", shape[0]), ("destinations", shape[1]), ("targets", shape[1])):
        listed = reply.get(name)
        if isinstance(listed, list) and len(listed) == 1 and isinstance(listed[0], list):
            listed = listed[0]  # as older versions of Valhalla have it
        if isinstance(listed, list) and any(isinstance(each, dict) for each in listed):
            if len(listed) != count:
                raise InputError(
                    f"{source} lists {len(listed):,} {name}, but has times for {count:,}."
                )
            sides[name] = np.array([_waypoint(each) for each in listed]).T
    if not sides:
        return None
    found = list(sides.items())
    (start, first), (end, last) = found[0], found[-1]
    if first.shape != last.shape:
        raise _different(source, end, f"There are {shape[0]:,} {start} and {shape[1]:,} {end}")
    with np.errstate(invalid="ignore"):
        homes, works = np.split(_on_plane(*np.hstack([first, last])[:2]), 2)
    gaps = np.abs(homes - works)
    apart = np.flatnonzero(gaps > _SAME)
    if len(apart):
        at = apart[0]
        raise _different(source, end, f"{start}[{at}] is {_length(gaps[at])} from {end}[{at}]")
    return Waypoints(homes, np.fmax(first[2], last[2]))


def _different(source: str, end: str, fact: str) -> InputError:
    return InputError(
        f"{source}: its sources are not its {end}. {fact}. Ask the router for all the blocks as "
        "both, in one order. If you must ask in parts, join them into a table of from_id, to_id "
        "and travel_time."
    )


def _waypoint(entry: object) -> list[float]:
    """Longitude, latitude and the distance moved, from OSRM, Valhalla or openrouteservice."""
    entry = entry if isinstance(entry, dict) else {}
    place = entry.get("location")
    if not (isinstance(place, list) and len(place) >= 2):
        place = [entry.get("lon"), entry.get("lat")]
    values = (*place[:2], entry.get("distance", entry.get("snapped_distance")))
    return [
        float(value) if isinstance(value, int | float) and abs(value) <= limit else np.nan
        for value, limit in zip(values, (360, 90, 1e9), strict=True)
    ]


def _on_plane(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Stereographic, about the middle of the points."""
    east, north = np.radians(longitude), np.radians(latitude)
    known = np.isfinite(east + north)
    if not known.any():
        return east + 1j * north
    east, middle = east - np.angle(np.exp(1j * east[known]).sum()), north[known].mean()
    up = np.cos(middle) * np.sin(north) - np.sin(middle) * np.cos(north) * np.cos(east)
    towards = np.sin(middle) * np.sin(north) + np.cos(middle) * np.cos(north) * np.cos(east)
    return 2 * _RADIUS * (np.cos(north) * np.sin(east) + 1j * up) / np.maximum(1 + towards, 1e-9)


def _length(metres: float) -> str:
    return f"{metres:,.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"


def _farthest(ids: Sequence[str], metres: np.ndarray, chosen: np.ndarray) -> str:
    order = [at for at in np.argsort(-metres) if chosen[at]]
    return first_few(f"block {ids[at]} by {_length(metres[at])}" for at in order)


def moved_fix(metres: float) -> str:
    allowed = option("max_moved", int(np.ceil(metres / 100)) * 100)
    return (
        "Check those coordinates, and that the router's map covers them. If the zones are so large "
        f"that this is meant, give {allowed}."
    )


def check_waypoints(
    points: Waypoints, ids: Sequence[str], xy: XY, source: str, max_moved: float | None
) -> None:
    limit = FAR if max_moved is None else max_moved
    far = points.moved > limit
    if far.any():
        complain(
            f"{source}: to reach its network, the router moved "
            f"{_farthest(ids, points.moved, far)}, and the times leave out that way. "
            + moved_fix(points.moved[far].max())
        )
    if xy is None or xy[0] is None or xy[1] is None:
        return
    own = np.asarray(xy[0], float) + 1j * np.asarray(xy[1], float)
    usable = np.flatnonzero(np.isfinite(points.places) & (np.abs(own) < 1e12) & ~far)
    seen, own = points.places[usable], own[usable]
    if len(usable) > 1 and seen.std() > _SAME and own.std() > _SAME:
        slack = np.nan_to_num(points.moved[usable]) + _SAME + _DISTORTION * own.std()
        names = [ids[at] for at in usable.tolist()]
        _check_order(seen - seen.mean(), own - own.mean(), slack, limit, names, source)


def _check_order(
    seen: np.ndarray,
    own: np.ndarray,
    slack: np.ndarray,
    limit: float,
    ids: Sequence[str],
    source: str,
) -> None:
    """Refuse the blocks' own places in another order, and places that are far off."""
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([own.real, own.imag]))
    upright = seen * own.std() / seen.std()
    laid = min(_overlays(seen, own), key=lambda each: np.median(np.abs(each - own)))
    for places in (upright, laid):
        distance, nearest = tree.query(np.column_stack([places.real, places.imag]))
        wrong = np.flatnonzero(np.abs(places - own) > 3 * distance + slack)
        if len(wrong) and np.array_equal(np.sort(nearest[wrong]), wrong):
            fact = f"The one for block {ids[wrong[0]]} lies at block {ids[nearest[wrong[0]]]}"
            raise _misordered(source, fact)
    agreement = max(abs(np.vdot(each, own)) for each in (upright, upright.conj()))
    is_unrelated = agreement < 0.5 * np.vdot(own, own).real
    if is_unrelated and len(own) >= _MANY and abs(own.std() / seen.std() - 1) < 0.1:
        raise _misordered(source, "They cover as large an area, but few lie at their own block")
    gaps, spacing = np.abs(laid - own), tree.query(tree.data, [2])[0][:, 0]
    # In a large zone, the router's point may fairly be far from the centre.
    far = gaps > np.maximum(limit + slack, 0.7 * spacing)
    if far.any():
        complain(
            f"{source}: the router's points miss the blocks' own coordinates, for "
            f"{_farthest(ids, gaps, far)}. {moved_fix(gaps[far].max())}"
        )


def _overlays(seen: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """The router's points moved onto the blocks: as they are, turned and scaled, and mirrored."""

    def middle(values: np.ndarray) -> complex:
        return complex(np.median(values.real), np.median(values.imag)) if len(values) else 1

    overlays, half = [seen], len(seen) // 2
    for points in (seen, seen.conj()):
        steps, own_steps = points - np.roll(points, half), own - np.roll(own, half)
        long = np.abs(steps) > _SAME
        turn = middle(own_steps[long] / steps[long])
        overlays += [points * turn] * (0.9 < abs(turn) < 4)  # in metres, feet or Web Mercator
    return [points + middle(own - points) for points in overlays]


def _misordered(source: str, fact: str) -> InputError:
    blank = option("columns", dict.fromkeys(("x", "y", "longitude", "latitude"), ""))
    other = f" If the blocks' coordinates are at fault, leave them out with {blank}."
    return InputError(
        f"{source}: the router's points are not in the order of the blocks. {fact}. A reply has "
        f"no ids, so put the blocks in the order of the request.{other * offers('columns')}"
    )
