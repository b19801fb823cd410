"""The routes in use at an equilibrium: a tree for each origin, and the circles between routes."""

import numpy as np

from .bushes import compiled, quickest
from .network import Graph

_TIED = 1e-6  # minutes, within which a used link counts as on a quickest route


@compiled
def routes_from(
    graph: Graph, zone: int, costs: np.ndarray, links: np.ndarray, flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's last link, a used one if it has any, and the other links that are used."""
    reached, last, _ = quickest(graph, costs, graph.origins[zone])
    most, is_used = np.zeros(len(last)), np.zeros(len(links), np.bool_)
    for place in range(len(links)):
        link, head = links[place], graph.head[links[place]]
        is_tied = reached[graph.tail[link]] + costs[link] - reached[head] < _TIED
        is_used[place] = flows[place] > 0 and is_tied
        if flows[place] > most[head]:
            most[head], last[head] = flows[place], link
    for place in range(len(links)):
        is_used[place] &= last[graph.head[links[place]]] != links[place]
    return last, links[is_used]


@compiled
def walk_round(
    graph: Graph, zone: int, last: np.ndarray, tour: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """Go down and up every link of a tree, and note the step at which each zone is reached.

    A step is 1 + the link, with a minus for the way back. It returns each node's depth.
    """
    child, sibling = np.full(len(last), -1, np.int32), np.full(len(last), -1, np.int32)
    for node in range(len(last)):
        if last[node] >= 0:
            parent = graph.tail[last[node]]
            sibling[node], child[parent] = child[parent], node
    arrival, depth = np.full(len(last), -1, np.int32), np.zeros(len(last), np.int32)
    node, step = graph.origins[zone], 1
    while child[node] >= 0 or last[node] >= 0:
        if child[node] >= 0:
            below = child[node]
            child[node], depth[below] = sibling[below], depth[node] + 1
            tour[step], arrival[below], node = last[below] + 1, step, below
        else:
            tour[step], node = -last[node] - 1, graph.tail[last[node]]
        step += 1
    for other in range(len(stops)):
        stops[other] = 0 if other == zone else arrival[graph.destinations[other]]
    return depth


@compiled
def circle(graph: Graph, last: np.ndarray, depth: np.ndarray, link: int) -> np.ndarray:
    """The steps along a link and back by the tree, in one order and sense for each circle."""
    steps, near, far = [link + 1], graph.tail[link], graph.head[link]
    while near != far:
        if depth[near] > depth[far]:
            steps.append(last[near] + 1)
            near = graph.tail[last[near]]
        else:
            steps.append(-last[far] - 1)
            far = graph.tail[last[far]]
    found = np.array(steps)
    found = found[np.argsort(np.abs(found))]
    return found * np.sign(found[0])
