"""Solve a city and its roads together: in turn, the city at given times and the roads for it."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..advice import option
from ..errors import ConvergenceError, InputError
from ..numerics.arrays import Scalar, Vector, as_float64, is_traced, on_host
from ..numerics.compiling.programs import program
from ..numerics.roots import constant
from ..progress import announce, waiting
from ..transport.traffic.equilibrium import Assigned, between_zones, check_joined, equilibrium
from ..transport.traffic.network import Bushes, RoadNetwork
from ..transport.traffic.results import Solved, Traffic
from ..transport.traffic.routes import Routes, routes_at
from .by_mode import ByMode, outcomes_of
from .data import altered, without_ids
from .economy import Economy
from .equilibrium import Limits, follow, settle
from .on_roads import Joint, OnRoads, Travelling, at_root
from .params import Params
from .parts.budget import NO_WAGES
from .parts.variant import Fields
from .results import Counterfactual, Equilibrium, Inversion, fields_of
from .ridership import at_fixed_revenue
from .road_changes import RoadChanges
from .shock import Shock

_MOST_TURNS, _MEMORY = 200, 12
_FINEST_GAP, _GAP_PER_RESIDUAL = 1e-14, 1e-6
_LEAST_TOLERANCE = 1e-10  # link times at the finest gap are no more exact


def on_roads(
    base: Equilibrium,
    shock: Shock,
    closure: str,
    supply_elasticity: ArrayLike = 0.0,
    params: Params | None = None,
    population: Scalar | None = None,
    utility: Scalar | None = None,
) -> tuple[OnRoads, RoadNetwork]:
    """The checked inputs of a joint solve, and the network after the shock."""
    if not isinstance(base, Inversion) or base.traffic is None:
        raise InputError(
            "A counterfactual with roads starts from an observed city and its traffic: pass it "
            "invert(city, params, traffic=assign(roads, trips))."
        )
    modes = ByMode.of(base, shock)
    if shock.travel_time is not None:
        raise InputError("This city's travel times come from its roads, so change those instead.")
    if modes is not None and modes.choice.car in modes.changes.minutes:
        raise InputError(
            f"The minutes by {modes.choice.car} come from the roads, so change those instead."
        )
    traffic, changes = base.traffic, shock.roads or RoadChanges.of()
    if changes.toll is not None and not base.has_wages:
        raise InputError(f"A road_toll is money, but the city has no wages. {NO_WAGES}")
    base, shock = altered(base, traffic=None, modes=None), altered(shock, roads=None, modes=None)
    economy = Economy.after(base, shock, closure, supply_elasticity, params, population, utility)
    network = changes.network(traffic.network)
    curves, toll = changes.curves(network, len(traffic.network.links))
    given = as_float64((curves, toll, traffic.minutes, traffic.trips, economy.floor.elasticity))
    targets = as_float64((economy.params, population, utility))
    return OnRoads(base, shock, *given, *targets, closure, modes), network  # type: ignore[call-arg]


def with_traffic(
    base: Equilibrium, shock: Shock, closure: str, how: tuple[Any, ...], limits: Limits
) -> Counterfactual:
    """The counterfactual in which no household, firm or driver can gain by a change."""
    (roads, network), new_params = on_roads(base, shock, closure, *how), how[1]
    known, before = constant((roads, cast(Inversion, base).traffic))
    if before is None or is_traced((known, before)):
        raise InputError("A city with traffic is solved outside jit and vmap. grad and jvp work.")
    with waiting("Solving for the city and its traffic"):
        known, found, turns, residual = _fixed_point(known, network, before, limits)
        costs = _zone_costs(known, network, found.flow)
        economy = known.economy(_shock_at(known, costs, _toll_share(_shared(known), found.flow)))
        new = cast(
            Counterfactual, follow(economy, known.base, roads.closure, constant(new_params), limits)
        )
        trips, riders, _ = _travel(known, economy, fields_of(new), costs)
    solved = Solved(found.gap, found.rounds, found.bushes)
    curves, toll = on_host((known.curves, known.toll))
    all_trips = np.sum(np.asarray(trips), axis=0)
    traffic = Traffic(costs[0], all_trips, found.flow, curves, network, solved, toll)
    status = jax.device_put((np.maximum(residual, new.residual), np.int64(turns)))
    new = dataclasses.replace(new, residual=status[0], steps=status[1])
    new = dataclasses.replace(new, traffic=traffic, traffic_before=before, modes=riders)
    return _with_derivatives(new, roads) if is_traced(roads) else new


def routes_of(roads: OnRoads, traffic: Traffic) -> Routes:
    """Those in use in the `traffic` of a joint solve."""
    assert traffic.solved.bushes is not None
    flow, curves = on_host((traffic.flow, traffic.curves))
    costs = _link_costs(constant(roads), flow)
    return routes_at(traffic.network, curves, flow, costs, traffic.solved.bushes)


def at_fixed_times(roads: OnRoads, network: RoadNetwork, flow: np.ndarray) -> Shock:
    """The shock that `roads.base` meets at these flows, with no traffic to respond."""
    return _shock_at(roads, _zone_costs(roads, network, flow), _toll_share(_shared(roads), flow))


def as_settled(base: Equilibrium, shock: Shock, new: Counterfactual) -> tuple[Equilibrium, Shock]:
    """A baseline and a shock with neither traffic nor modes, which also lead to `new`."""
    if new.traffic is not None:
        roads, network = on_roads(base, shock, new.closure, params=new.params)
        return roads.base, at_fixed_times(roads.settled(new), network, np.asarray(new.traffic.flow))
    modes = ByMode.of(base, shock)
    if modes is None:
        return base, shock
    plain, shock = altered(cast(Inversion, base), modes=None), altered(shock, modes=None)
    return plain, at_fixed_revenue(modes.settled(plain, new), plain, shock, new.params)


def _fixed_point(
    roads: OnRoads, network: RoadNetwork, before: Traffic, limits: Limits
) -> tuple[OnRoads, Assigned, int, float]:
    """Anderson's method on link times and on what tolls and fares raise, in logs of commuters."""
    curves, shared = on_host(roads.curves), _shared(roads)
    extra = np.asarray(_toll_minutes(shared))
    drivers = slice(roads.toll is not None, None)
    check_joined(network, curves, np.asarray(roads.old_trips))
    bushes = _start(before, network, curves.fixed_minutes, len(extra[drivers]))
    nu = max(float(each.params.nu) for each in roads.base.groups())
    unit = np.append(np.full(len(curves.b), nu), [float(roads.params.epsilon)] * 2)
    lowest = np.append(curves.minutes(np.zeros(len(curves.b))), [0, -np.inf])

    def assigned(travel: Travelling, gap: float) -> tuple[Assigned, np.ndarray]:
        nonlocal bushes
        trips = np.asarray(travel.trips)
        found = equilibrium(
            network, curves, trips[drivers], gap, extra=extra[drivers], start=bushes
        )
        bushes = found.bushes
        money = [float(_toll_share(shared, found.flow)), float(travel.fare_rise)]
        return found, np.append(curves.minutes(found.flow), money)

    old, point, residual = roads.base, assigned(_unmoved(roads), 1e-9)[1], 1e-3
    tolerance, mixing = max(limits[0], _LEAST_TOLERANCE), _Anderson()
    for turn in range(1, min(_MOST_TURNS, limits[1]) + 1):
        roads = roads.with_fare_rise(as_float64(point[-1]))
        costs = point[:-2] + curves.fixed_minutes + extra
        minutes = np.array([between_zones(network, each) for each in costs])
        economy = roads.economy(_shock_at(roads, minutes, point[-2]))
        fields = settle(economy, economy.unknowns_at(old), old, (tolerance / 10, limits[1]))
        gap = min(1e-9, max(_FINEST_GAP, _GAP_PER_RESIDUAL * residual))
        found, image = assigned(_travel(roads, economy, fields, minutes), gap)
        # A choked link's time grows too fast to be mixed as it is.
        mixed = np.arcsinh(unit * point)
        drift = np.arcsinh(unit * image) - mixed
        residual = float(np.abs(drift).max())
        announce(f"Solving for the city and its traffic: turn {turn}, residual {residual:.0e}")
        if residual <= tolerance and found.gap <= tolerance:
            return roads.with_fare_rise(as_float64(image[-1])), found, turn, residual
        point = np.maximum(np.sinh(mixing.after(mixed, drift)) / unit, lowest)
    worst = network.name(int(np.abs(drift)[:-2].argmax()))
    raise ConvergenceError(
        f"The city and its traffic did not settle together: after {turn} turns the residual is "
        f"{residual:.3g}, above {tolerance:g}. The worst is {worst}. Check its capacity and the "
        f"units of trips, or raise {option('tolerance')}."
    )


class _Anderson:
    def __init__(self) -> None:
        self.points: list[np.ndarray] = []
        self.drifts: list[np.ndarray] = []
        self.damping = 0.5

    def after(self, point: np.ndarray, drift: np.ndarray) -> np.ndarray:
        sizes = [np.linalg.norm(each) for each in self.drifts]
        if len(sizes) > 2 and np.linalg.norm(drift) > 4 * min(sizes):  # a kink has misled it
            best = int(np.argmin(sizes))
            point, drift = self.points[best], self.drifts[best]
            self.points, self.drifts, self.damping = [], [], self.damping / 2
        self.points = [*self.points[-_MEMORY:], point]
        self.drifts = [*self.drifts[-_MEMORY:], drift]
        moves, changes = np.diff(self.points, axis=0), np.diff(self.drifts, axis=0)
        scale = 1 / np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
        weights = scale * np.linalg.lstsq(scale * changes.T, drift, rcond=1e-7)[0]
        step = self.damping * drift - weights @ (moves + self.damping * changes)
        return point + step / max(1.0, np.abs(step).max())


def _start(before: Traffic, network: RoadNetwork, fixed: np.ndarray, classes: int) -> Bushes | None:
    """A copy of the baseline's bushes for each class, if every link and node is still there."""
    bushes = before.solved.bushes
    if bushes is None or network is not before.network or np.isinf(fixed).any():
        return None
    link, flow, size = (np.concatenate([each] * classes) for each in bushes)
    return Bushes(link, flow / classes, size)


def _shared(roads: OnRoads) -> OnRoads:
    return altered(roads, base=without_ids(roads.base))


def _link_costs(roads: OnRoads, flow: np.ndarray) -> np.ndarray:
    return on_host(roads.curves).costs(flow) + np.asarray(_toll_minutes(_shared(roads)))


def _zone_costs(roads: OnRoads, network: RoadNetwork, flow: np.ndarray) -> np.ndarray:
    return np.array([between_zones(network, each) for each in _link_costs(roads, flow)])


def _shock_at(roads: OnRoads, minutes: np.ndarray, toll_share: Scalar) -> Shock:
    return _shock(_shared(roads), *as_float64((minutes, toll_share)))


def _unmoved(roads: OnRoads) -> Travelling:
    """That of today's commuters, at today's times on the roads."""
    old, classes = roads.base, 1 if roads.toll is None else 1 + len(roads.base.groups())
    costs = np.array([roads.old_minutes] * classes)
    return _travel(roads, Economy.after(old, None, "closed"), fields_of(old), costs)


def _travel(roads: OnRoads, economy: Economy, fields: Fields, costs: np.ndarray) -> Travelling:
    return _travel_at(_shared(roads), outcomes_of(fields), *as_float64((economy, costs)))


@program
def _toll_minutes(roads: OnRoads) -> Array:
    return roads.toll_minutes()


@program
def _toll_share(roads: OnRoads, flow: Vector) -> Array:
    return roads.toll_share(flow)


@program
def _shock(roads: OnRoads, costs: Array, toll_share: Array) -> Shock:
    return roads.shock_at(costs, toll_share)


@program
def _travel_at(roads: OnRoads, outcomes: Fields, economy: Economy, costs: Array) -> Travelling:
    return roads.travel(outcomes, economy, costs)


def _with_derivatives(new: Counterfactual, roads: OnRoads) -> Counterfactual:
    assert new.traffic is not None
    known = without_ids(Equilibrium(**fields_of(new)))
    joint: Joint = at_root(_shared(roads), routes_of(roads, new.traffic), known)
    traffic = dataclasses.replace(
        new.traffic, flow=joint.flow, minutes=joint.minutes, trips=joint.trips, curves=roads.curves
    )
    baseline = Equilibrium(**fields_of(roads.base))
    kept: Fields = {"pair_factors": baseline.pair_factors, "worker_types": baseline.worker_types}
    kept |= {"baseline": baseline, "traffic": traffic, "modes": joint.riders}
    return dataclasses.replace(new, **joint.fields, **kept)


def at_fixed_trips(roads: OnRoads, network: RoadNetwork, before: Traffic) -> Shock:
    """The shock that `roads.base` meets if drivers change their routes, and nobody moves."""
    curves, drivers = on_host(roads.curves), slice(roads.toll is not None, None)
    extra = np.asarray(_toll_minutes(_shared(roads)))[drivers]
    trips = np.asarray(_unmoved(roads).trips)
    start = _start(before, network, curves.fixed_minutes, len(extra))
    found = equilibrium(network, curves, trips[drivers], _LEAST_TOLERANCE, extra=extra, start=start)
    return at_fixed_times(roads, network, found.flow)
