"""Traffic near an equilibrium as a smooth function, for derivatives. It holds the routes in use.

Trips follow one tree from each origin, and then move round circles, from route to route, until
the routes cost the same again. A route that is as quick but carries nobody counts as unused, so
where one is just coming into use, a derivative is that of the side on which it stays empty.
"""

import importlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from ...numerics import memory
from .network import Bushes, Curves, RoadNetwork

# Of the mean slope. Flows between routes without delay are not unique, and no time depends on them.
_LEAST_SLOPE = 1e-8
_BATCH = 1500


class Routes(NamedTuple):
    """By class of driver and origin. Arrays are padded, so that equilibria share their programs."""

    tours: Array  # as `trees.walk_round` gives them
    stops: Array
    circle: Array  # with `link`, `sign` and `driver`, the entries of independent circles
    link: Array
    sign: Array
    driver: Array
    inverse: Array  # of the circles' slopes
    slopes: Array
    least_slope: Array
    flow: Array

    def between_zones(self, costs: Array) -> Array:
        """Each class's least costs, from its costs by link. Pairs out of reach get 0."""

        def of_class(costs: Array, tours: Array, stops: Array) -> Array:
            steps = jnp.concatenate([jnp.zeros(1), costs, -costs[::-1]])[tours]
            return jnp.take_along_axis(jnp.cumsum(steps, axis=1), jnp.maximum(stops, 0), axis=1)

        return jax.vmap(of_class)(costs, self.tours, self.stops)

    def gap(self, flow: Array, costs: Array, trips: Array) -> Array:
        """Zero if `flow` carries each class's `trips`, and the routes in use cost the same."""
        (loads,) = jax.linear_transpose(self.between_zones, costs)(trips)
        missing = loads.sum(axis=0) - flow
        felt = self.slopes * missing + self.least_slope * (flow - self.flow) + costs
        excess = self.sign * felt[self.driver, self.link]
        moved = self.inverse @ jax.ops.segment_sum(excess, self.circle, len(self.inverse))
        return missing - jax.ops.segment_sum(self.sign * moved[self.circle], self.link, len(flow))


def routes_at(
    network: RoadNetwork, curves: Curves, flow: np.ndarray, costs: np.ndarray, bushes: Bushes
) -> Routes:
    """`costs` are by class. The bushes are the last classes', and any before have no trips."""
    code, graph = importlib.import_module(f"{__package__}.trees"), network.graph
    zones, steps = len(network.zones), 2 * len(graph.first_out)
    job = f"Derivatives of the traffic between {zones:,} zones"
    memory.require(64 * len(costs) * zones * steps, job, "Merge zones, or leave out minor roads.")
    tours, stops = (np.zeros((len(costs), zones, size), np.int32) for size in (steps, zones))
    circles: dict[bytes, tuple[np.ndarray, int]] = {}
    for driver, zone in np.ndindex(len(costs), zones):
        origin = (driver - len(costs)) * zones + zone + len(bushes.size)
        row, size = (origin, bushes.size[origin]) if origin >= 0 else (0, 0)
        used = bushes.link[row, :size], bushes.flow[row, :size]
        last, others = code.routes_from(graph, zone, costs[driver], *used)
        depth = code.walk_round(graph, zone, last, tours[driver, zone], stops[driver, zone])
        for link in others:
            found = code.circle(graph, last, depth, link)
            circles.setdefault(found.tobytes(), (found, driver))

    slopes = curves.slopes(flow)
    least = _LEAST_SLOPE * (slopes.mean() or 1.0)
    signs, drivers = _independent(list(circles.values()), len(flow), job)
    inverse = np.linalg.inv((signs.multiply(slopes + least) @ signs.T).toarray())
    entries = signs.tocoo()
    listed = (entries.row, entries.col, entries.data, drivers[entries.row])
    padded = map(_to_power_of_two, (*listed, inverse))
    return jax.device_put(Routes(tours, stops, *padded, slopes + least, least, flow))  # type: ignore[arg-type, call-arg]


def _independent(
    circles: list[tuple[np.ndarray, int]], links: int, job: str
) -> tuple[csr_array, np.ndarray]:
    """A row of signs for each of enough circles to make all the others, and its class."""
    if not circles:
        return csr_array((0, links)), np.zeros(0, int)
    steps = np.concatenate([found for found, _ in circles])
    starts = np.append(0, np.cumsum([len(found) for found, _ in circles]))
    signs = csr_array((1.0 * np.sign(steps), np.abs(steps) - 1, starts), (len(circles), links))
    # A busy grid has tens of circles for each that is needed, so they are taken a batch at a time.
    # Those that the kept ones make are at right angles to what the kept ones leave of any vector.
    probe, lengths = np.random.default_rng(0).standard_normal(links), np.diff(starts)
    kept, left = np.zeros(0, int), np.argsort(lengths, kind="stable")
    while len(left):
        batch, left = np.append(kept, left[:_BATCH]), left[_BATCH:]
        memory.require_on_host(24 * len(batch) ** 2, job, "Leave out minor roads.")
        factor, order, rank, _ = dpstrf((signs[batch] @ signs[batch].T).toarray(), tol=1e-7)
        kept = batch[order[:rank] - 1]
        weights = cho_solve((np.triu(factor[:rank, :rank]), False), signs[kept] @ probe)
        left = left[np.abs(signs[left] @ (probe - signs[kept].T @ weights)) > 1e-8]
    return signs[kept], np.array([driver for _, driver in circles])[kept]


def _to_power_of_two(array: np.ndarray) -> np.ndarray:
    size = max(256, 1 << (len(array) - 1).bit_length())
    return np.pad(
        array.astype(np.int32) if array.dtype.kind == "i" else array, (0, size - len(array))
    )
