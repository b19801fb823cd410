"""Run the bushes to a relative gap."""

import importlib
import sys
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...advice import option
from ...defaults import GAP, MAX_ROUNDS
from ...errors import ConvergenceError, InputError
from ...numerics import memory
from ...numerics.arrays import Numeric
from ...progress import announce
from ..network import Progress, silent
from .network import Bushes, Curves, Load, RoadNetwork, Stretches

_MOST_SWEEPS = 96
_WATCHED = 4  # sweeps in a stage: one settles steep links, and the next one's moves go on
_LONG = 6  # stages whose moves are continued together
_ENOUGH = 0.01  # of a round's excess cost: what its pairs may keep
_ROUNDING = 2e-16
_PATIENCE = 60  # rounds without a new least gap
_SMALLER = "Merge zones, or leave out minor roads."


class Assigned(NamedTuple):
    flow: np.ndarray  # of the trips, without the background
    gap: float
    rounds: int
    bushes: Bushes


def compiled() -> ModuleType:
    name = f"{__package__}.bushes"
    if name not in sys.modules:
        announce("Loading the solver. At its first use it is compiled, in about ten seconds")
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"Traffic needs Numba, which is not installed ({error}). Install the extra: "
            'pip install "jaxarsw[traffic]".'
        ) from None


def between_zones(network: RoadNetwork, costs: Numeric) -> np.ndarray:
    """The least cost from each zone to each, and 0 within one."""
    return compiled().between_zones(network.graph, np.array(costs, float))


def check_joined(network: RoadNetwork, curves: Curves, trips: np.ndarray) -> None:
    apart = np.isinf(between_zones(network, curves.fixed_minutes)) & (trips > 0)
    if apart.any():
        home, work = np.argwhere(apart)[0]
        others = f", nor for {apart.sum() - 1:,} more such pairs" if apart.sum() > 1 else ""
        raise InputError(
            f"{network.source}: there are {trips[home, work]:.6g} trips from zone "
            f"{network.zones[home]} to zone {network.zones[work]}, but no road leads there"
            f"{others}. Add or open a link, check the links' directions, or drop those trips."
        )


def equilibrium(
    network: RoadNetwork,
    curves: Curves,
    trips: np.ndarray,
    gap: float = GAP,
    *,
    extra: np.ndarray | float = 0.0,
    start: Bushes | None = None,
    max_rounds: int = MAX_ROUNDS,
    progress: Progress = silent,
) -> Assigned:
    """Flows at which no driver can gain by another route. It changes `start`.

    `trips` has a matrix for each class of driver, and `extra` each class's own minutes by link.
    """
    code, graph, count = compiled(), network.graph, len(network.links)
    fixed = np.zeros((len(trips), 1)) + curves.fixed_minutes + extra
    by_origin = np.array(trips, float).reshape(-1, len(network.zones))
    nodes = len(graph.first_out) - 1
    bushes = start or _with_room(None, len(by_origin), min(count, nodes + nodes // 4 + 8))
    is_constant = (curves.power == 0) | (curves.b == 0)
    shape = (
        curves.minutes(-curves.background),
        np.where(is_constant, 0, curves.free_minutes * curves.b),
        np.where(is_constant, 4, curves.power),
        curves.capacity,
    )
    load = Load(*(np.array(each, float) for each in shape), *np.zeros((3, count)))
    # Origins that find no room for their pairs lose a round.
    pairs, least, best = _room_for_pairs((len(by_origin) + 64) * (nodes + 64)), np.inf, 0
    flow = code.total_flow(bushes, count)
    for rounds in range(1, max_rounds + 1):
        code.set_flow(load, flow + curves.background)
        excess = code.one_round(graph, bushes, load, fixed, by_origin, pairs)
        total = float(load.minutes @ (load.flow - curves.background)) or 1.0
        smallest = _ROUNDING * total / max(by_origin.sum(), 1e-300)
        _settle(code, bushes, load, pairs, smallest, _ENOUGH * excess)
        flow, found = code.total_flow(bushes, count), excess / total
        if found <= 30 * gap or rounds == max_rounds or rounds - best >= _PATIENCE:
            above, total = code.excess_cost(graph, bushes, curves.minutes(flow) + fixed)
            found = max(above, 0.0) / (total or 1.0)
            if found <= gap:
                return Assigned(flow, found, rounds, bushes)
        progress(f"Round {rounds}, relative gap about {found:.0e}")
        if found < least:
            least, best = found, rounds
        elif rounds - best >= _PATIENCE or np.isnan(found):
            break
        if bushes.size.max() == bushes.link.shape[1] < count:
            bushes = _with_room(bushes, len(by_origin), min(count, bushes.size.max() * 3 // 2))
        if pairs.listed[0] == len(pairs.origin) or (
            pairs.bounds[2 * pairs.listed[0]] + 2 * nodes > len(pairs.link)
        ):
            pairs = _room_for_pairs(3 * len(pairs.link))
    fix = (
        f"raise {option('max_rounds')}"
        if rounds == max_rounds
        else f"allow a larger {option('gap')}"
    )
    fullest = network.name(int(np.argmax((flow + curves.background) / curves.capacity)))
    raise ConvergenceError(
        f"{network.source}: after {rounds:,} rounds the relative gap is {found:.3g}, above "
        f"{gap:g}. The fullest is {fullest}. Check the units of trips and capacities, or {fix}."
    )


def _settle(
    code: ModuleType, bushes: Bushes, load: Load, pairs: Stretches, least: float, enough: float
) -> None:
    """Sweep the pairs, and press on along their last few moves, and at times along many more."""
    late, earlier = pairs.shifted[: pairs.listed[0]], np.zeros(pairs.listed[0])
    for stage in range(_MOST_SWEEPS // _WATCHED):
        for _ in range(_WATCHED):
            if code.balance(bushes, load, pairs, 0, least) <= enough:
                return
        if stage % 2 == 0:
            earlier += late * (stage % _LONG > 0)
            late[:] = 0
            continue
        if stage % _LONG == _LONG - 1:
            late += earlier
            earlier[:] = 0
        code.press_on(bushes, load, pairs)


def _with_room(old: Bushes | None, origins: int, width: int) -> Bushes:
    job = f"Assigning the trips of {origins:,} origins"
    memory.require_on_host(12 * origins * int(width), job, _SMALLER)
    shape = origins, width
    new = Bushes(np.zeros(shape, np.int32), np.zeros(shape), np.zeros(origins, np.int32))
    if old is not None:
        used = old.link.shape[1]
        new.link[:, :used], new.flow[:, :used], new.size[:] = old
    return new


def _room_for_pairs(entries: int) -> Stretches:
    memory.require_on_host(17 * entries, "Balancing the routes in use", _SMALLER)
    most = entries // 4
    whole = [np.zeros(size, np.int32) for size in (most, entries, entries)]
    bounds, count = np.zeros(2 * most + 1, np.int64), np.zeros(1, np.int64)
    return Stretches(bounds, whole[0], np.zeros(most), whole[1], whole[2], count, np.zeros(most))
