"""Wardrop's equilibrium by Dial's algorithm B, compiled by Numba.

Each origin keeps its trips on a *bush*: links without a circle that reach every node. Where two of
its routes meet, trips move from the dearer stretch to the cheaper by a Newton step. As in TAPAS,
those pairs of stretches are listed once in a round, and then balanced many times at little cost.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from .network import Bushes, Graph, Load, Stretches


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba keeps it beside this file, or else in the user's folder of caches."""
    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # it can write to neither
        return njit(function, error_model="numpy", nogil=True)


@compiled
def add_flow(load: Load, link: int, change: float) -> None:
    load.flow[link] += change
    ratio, power = max(load.flow[link], 0.0) / load.capacity[link], load.power[link]
    lower = load.scale[link] * (ratio * ratio * ratio if power == 4 else ratio ** (power - 1))
    load.minutes[link] = load.free[link] + lower * ratio
    load.slope[link] = power * lower / load.capacity[link]


@compiled
def quickest(graph: Graph, costs: np.ndarray, source: int) -> tuple[np.ndarray, ...]:
    """Dijkstra's method: each node's cost and last link, and the nodes in the order of reaching."""
    nodes = len(graph.first_out) - 1
    reached, last = np.full(nodes, np.inf), np.full(nodes, -1, np.int32)
    order, count = np.empty(nodes, np.int32), 0
    keys, heap = np.empty(len(costs) + 1), np.empty(len(costs) + 1, np.int32)
    reached[source], keys[0], heap[0], size = 0.0, 0.0, source, 1
    while size:
        key, node = keys[0], heap[0]
        size, at = size - 1, 0
        while 2 * at + 1 < size:
            child = 2 * at + 1 + (2 * at + 2 < size and keys[2 * at + 2] < keys[2 * at + 1])
            if keys[child] >= keys[size]:
                break
            keys[at], heap[at], at = keys[child], heap[child], child
        keys[at], heap[at] = keys[size], heap[size]
        if key > reached[node]:
            continue
        order[count], count = node, count + 1
        for entry in range(graph.first_out[node], graph.first_out[node + 1]):
            link = graph.out[entry]
            head, cost = graph.head[link], key + costs[link]
            if cost < reached[head]:
                reached[head], last[head] = cost, link
                at, size = size, size + 1
                while at and keys[(at - 1) // 2] > cost:
                    keys[at], heap[at], at = keys[(at - 1) // 2], heap[(at - 1) // 2], (at - 1) // 2
                keys[at], heap[at] = cost, head
    return reached, last, order[:count]


@compiled
def between_zones(graph: Graph, costs: np.ndarray) -> np.ndarray:
    found = np.empty((len(graph.origins), len(graph.origins)))
    for zone in range(len(found)):
        reached = quickest(graph, costs, graph.origins[zone])[0]
        for other in range(len(found)):
            found[zone, other] = 0.0 if other == zone else reached[graph.destinations[other]]
    return found


@compiled
def start_bush(graph: Graph, bushes: Bushes, origin: int, costs: np.ndarray) -> None:
    """A tree of quickest routes, with no trips yet."""
    _, last, order = quickest(graph, costs, graph.origins[origin % len(graph.origins)])
    bushes.size[origin] = len(order) - 1
    for place in range(len(order) - 1):
        bushes.link[origin, place], bushes.flow[origin, place] = last[order[place + 1]], 0.0


@compiled
def _cheapest(
    graph: Graph, links: np.ndarray, load: Load, fixed: np.ndarray, source: int
) -> tuple[np.ndarray, np.ndarray]:
    """Within a bush: each node's least cost, and the place of its last link."""
    least = np.full(len(graph.first_out) - 1, np.inf)
    last, least[source] = np.full(len(least), -1, np.int32), 0.0
    for place in range(len(links)):
        link = links[place]
        cost = least[graph.tail[link]] + load.minutes[link] + fixed[link]
        if cost < least[graph.head[link]] or last[graph.head[link]] < 0:
            least[graph.head[link]], last[graph.head[link]] = cost, place
    return least, last


@compiled
def load_bush(
    graph: Graph, bushes: Bushes, origin: int, load: Load, fixed: np.ndarray, trips: np.ndarray
) -> None:
    """Spread these trips as the bush's are spread now. That also clears what rounding has left."""
    links, flows = bushes.link[origin, : bushes.size[origin]], bushes.flow[origin]
    zone = origin % len(graph.origins)
    last = _cheapest(graph, links, load, fixed, graph.origins[zone])[1]
    needed, arriving = np.zeros(len(last)), np.zeros(len(last))
    for other in range(len(trips)):
        needed[graph.destinations[other]] += 0.0 if other == zone else trips[other]
    for place in range(len(links)):
        arriving[graph.head[links[place]]] += flows[place]
    for place in range(len(links) - 1, -1, -1):
        link, head = links[place], graph.head[links[place]]
        share = flows[place] / arriving[head] if arriving[head] > 0 else 1.0 * (last[head] == place)
        flow = share * needed[head]
        needed[graph.tail[link]] += flow
        if flow != flows[place]:
            add_flow(load, link, flow - flows[place])
            flows[place] = flow


@compiled
def improve_bush(graph: Graph, bushes: Bushes, origin: int, load: Load, fixed: np.ndarray) -> float:
    """Drop idle links and add short cuts. It returns a rough excess of the trips' cost."""
    links, flows, size = bushes.link[origin], bushes.flow[origin], bushes.size[origin]
    source = graph.origins[origin % len(graph.origins)]
    least, last = _cheapest(graph, links[:size], load, fixed, source)
    most, arriving = np.full(len(least), -np.inf), np.zeros(len(least))
    held, entering = np.full(len(graph.head), -1.0), np.zeros(len(least), np.int32)
    most[source], kept, excess = 0.0, 0, 0.0
    for place in range(size):
        link, flow = links[place], flows[place]
        tail, head, cost = graph.tail[link], graph.head[link], load.minutes[link] + fixed[link]
        if flow > 0 or last[head] == place:
            most[head] = max(most[head], most[tail] + cost)
            excess += flow * (least[tail] + cost - least[head])
            links[kept], flows[kept], held[link], kept = link, flow, flow, kept + 1
            arriving[head] += flow
            entering[head] += 1
    size = kept
    for link in range(len(held)):
        tail, head, cost = graph.tail[link], graph.head[link], load.minutes[link] + fixed[link]
        if least[tail] + cost < least[head] and held[link] < 0:
            excess += arriving[head] * (least[head] - least[tail] - cost)
            # The dearest cost rises along such a link, so it closes no circle.
            if most[tail] + cost < most[head] and size < len(links):
                held[link], size = 0.0, size + 1
                entering[head] += 1
    bushes.size[origin] = size
    if size > kept:
        _put_in_order(graph, source, held, entering, links, flows)
    return excess


@compiled
def _put_in_order(
    graph: Graph,
    source: int,
    held: np.ndarray,
    entering: np.ndarray,
    links: np.ndarray,
    flows: np.ndarray,
) -> None:
    """So that every link comes after all those that lead to it."""
    ready, count, place = np.empty(len(entering), np.int32), 1, 0
    ready[0] = source
    while count:
        count -= 1
        node = ready[count]
        for entry in range(graph.first_out[node], graph.first_out[node + 1]):
            link = graph.out[entry]
            if held[link] >= 0:
                links[place], flows[place], place = link, held[link], place + 1
                entering[graph.head[link]] -= 1
                if not entering[graph.head[link]]:
                    ready[count], count = graph.head[link], count + 1


@compiled
def list_pairs(
    graph: Graph, bushes: Bushes, origin: int, load: Load, fixed: np.ndarray, pairs: Stretches
) -> None:
    """For each used link off the cheapest routes: a used stretch that it ends, and the cheapest."""
    links, flows = bushes.link[origin, : bushes.size[origin]], bushes.flow[origin]
    last = _cheapest(graph, links, load, fixed, graph.origins[origin % len(graph.origins)])[1]
    busiest, rank = np.full(len(last), -1, np.int32), np.full(len(last), -1, np.int32)
    for place in range(len(links)):
        head = graph.head[links[place]]
        rank[head] = place
        if busiest[head] < 0 or flows[place] > flows[busiest[head]]:
            busiest[head] = place
    other = np.empty(len(last), np.int32)
    for place in range(len(links) - 1, -1, -1):
        if flows[place] <= 0 or last[graph.head[links[place]]] == place:
            continue
        pair = pairs.listed[0]
        end = pairs.bounds[2 * pair]
        if pair == len(pairs.origin) or end + 2 * len(last) > len(pairs.link):
            return
        pairs.place[end], other[0], end, length = place, last[graph.head[links[place]]], end + 1, 1
        while True:
            dear, cheap = (
                graph.tail[links[pairs.place[end - 1]]],
                graph.tail[links[other[length - 1]]],
            )
            if dear == cheap:
                break
            if rank[dear] > rank[cheap]:
                pairs.place[end], end = busiest[dear], end + 1
            else:
                other[length], length = last[cheap], length + 1
        for step in range(length):
            pairs.place[end + step] = other[step]
        pairs.bounds[2 * pair + 1], pairs.bounds[2 * pair + 2] = end, end + length
        pairs.origin[pair], pairs.fixed[pair], pairs.listed[0] = origin, 0.0, pair + 1
        for entry in range(pairs.bounds[2 * pair], end + length):
            pairs.link[entry] = links[pairs.place[entry]]
            pairs.fixed[pair] += fixed[pairs.link[entry]] * (1 if entry < end else -1)


@compiled
def balance(bushes: Bushes, load: Load, pairs: Stretches, first: int, least: float) -> float:
    """A step on each pair from `first` on whose costs differ by `least`. It returns the saving."""
    saved = 0.0
    for pair in range(first, pairs.listed[0]):
        start, middle, end = (
            pairs.bounds[2 * pair],
            pairs.bounds[2 * pair + 1],
            pairs.bounds[2 * pair + 2],
        )
        excess, flows = pairs.fixed[pair], bushes.flow[pairs.origin[pair]]
        for entry in range(start, middle):
            excess += load.minutes[pairs.link[entry]]
        for entry in range(middle, end):
            excess -= load.minutes[pairs.link[entry]]
        if abs(excess) <= least:
            continue
        low, high = (start, middle) if excess > 0 else (middle, end)
        moved, slope = np.inf, 0.0
        for entry in range(low, high):
            moved = min(moved, flows[pairs.place[entry]])
        if moved <= 0:
            continue
        saved += moved * abs(excess)
        for entry in range(start, end):
            slope += load.slope[pairs.link[entry]]
        moved = min(moved, abs(excess) / slope)
        pairs.shifted[pair] += moved if excess > 0 else -moved
        for entry in range(start, end):
            change = -moved if low <= entry < high else moved
            flows[pairs.place[entry]] += change
            add_flow(load, pairs.link[entry], change)
    return saved


@compiled
def _room(bushes: Bushes, pairs: Stretches, pair: int) -> float:
    """How many times over a pair can repeat its late move."""
    side, least = 2 * pair + (pairs.shifted[pair] < 0), np.inf
    for entry in range(pairs.bounds[side], pairs.bounds[side + 1]):
        least = min(least, bushes.flow[pairs.origin[pair], pairs.place[entry]])
    return least / abs(pairs.shifted[pair]) if pairs.shifted[pair] else 0.0


@compiled
def press_on(bushes: Bushes, load: Load, pairs: Stretches) -> None:
    """Continue the late moves of all pairs together, by one Newton step along them.

    Pairs that share a steep link undo each other's work on it, and so only creep when taken in
    turn. A pair with little room would hold back the rest, so the step may leave such pairs out.
    """
    count = pairs.listed[0]
    room = np.empty(count)
    for pair in range(count):
        room[pair] = _room(bushes, pairs, pair)
    needed, best, step, kept = 0.0, 0.0, 0.0, np.inf
    for _ in range(3):
        change, gain, most, bend = np.zeros(len(load.flow)), 0.0, np.inf, 0.0
        for pair in range(count):
            if room[pair] > needed:
                gain, most = gain + pairs.shifted[pair] * pairs.fixed[pair], min(most, room[pair])
                for entry in range(pairs.bounds[2 * pair], pairs.bounds[2 * pair + 2]):
                    sign = -1 if entry < pairs.bounds[2 * pair + 1] else 1
                    change[pairs.link[entry]] += sign * pairs.shifted[pair]
        for link in range(len(change)):
            gain -= change[link] * load.minutes[link]
            bend += change[link] ** 2 * load.slope[link]
        if not gain > 0:
            break
        times = min(gain / bend, most)
        if times * (gain - times * bend / 2) > best:
            best, step, kept = times * (gain - times * bend / 2), times, needed
        if times < most:
            break
        needed = np.sqrt(most * gain / bend)
    for pair in range(count):
        if room[pair] > kept:
            moved = min(step, _room(bushes, pairs, pair)) * pairs.shifted[pair]
            flows = bushes.flow[pairs.origin[pair]]
            pairs.shifted[pair] += moved
            for entry in range(pairs.bounds[2 * pair], pairs.bounds[2 * pair + 2]):
                place = pairs.place[entry]
                shift = max(-moved if entry < pairs.bounds[2 * pair + 1] else moved, -flows[place])
                flows[place] += shift
                add_flow(load, pairs.link[entry], shift)


@compiled
def one_round(
    graph: Graph, bushes: Bushes, load: Load, fixed: np.ndarray, trips: np.ndarray, pairs: Stretches
) -> float:
    """Improve every bush, and take a first step on its pairs. It returns a rough excess cost."""
    pairs.listed[0], excess = 0, 0.0
    for origin in range(len(trips)):
        own = fixed[origin // len(graph.origins)]
        if not bushes.size[origin]:
            start_bush(graph, bushes, origin, load.minutes + own)
        load_bush(graph, bushes, origin, load, own, trips[origin])
        excess += improve_bush(graph, bushes, origin, load, own)
        first = pairs.listed[0]
        list_pairs(graph, bushes, origin, load, own, pairs)
        balance(bushes, load, pairs, first, 0.0)
    return excess


@compiled
def excess_cost(graph: Graph, bushes: Bushes, costs: np.ndarray) -> tuple[float, float]:
    """What all trips cost beyond their quickest routes, and in all. `costs` are by class."""
    excess, total, zones = 0.0, 0.0, len(graph.origins)
    for origin in range(len(bushes.size)):
        own = costs[origin // zones]
        reached = quickest(graph, own, graph.origins[origin % zones])[0]
        for place in range(bushes.size[origin]):
            link, flow = bushes.link[origin, place], bushes.flow[origin, place]
            excess += flow * (reached[graph.tail[link]] + own[link] - reached[graph.head[link]])
            total += flow * own[link]
    return excess, total


@compiled
def total_flow(bushes: Bushes, count: int) -> np.ndarray:
    flow = np.zeros(count)
    for origin in range(len(bushes.size)):
        for place in range(bushes.size[origin]):
            flow[bushes.link[origin, place]] += bushes.flow[origin, place]
    return flow


@compiled
def set_flow(load: Load, flow: np.ndarray) -> None:
    for link in range(len(flow)):
        load.flow[link] = 0.0
        add_flow(load, link, flow[link])
