"""The quickest trip by car."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import notice
from .network import (
    Network,
    Progress,
    graph_of,
    minutes_at,
    shortest_paths,
    silent,
    straight_minutes,
    strips,
)

# Maps hold car parks and clipped one-way streets, which would trap the blocks next to them.
_SMALLEST_PART = 0.1
_FAR_METRES = 1000.0


def driving_minutes(
    blocks: np.ndarray, roads: Network, walk: float, progress: Progress = silent
) -> np.ndarray:
    """Walk to the nearest junction, drive and walk on; or walk all the way, if that is quicker."""
    start, end, minutes = (roads.links[name].to_numpy() for name in ("start", "end", "minutes"))
    graph = graph_of(start, end, minutes, len(roads.points))
    used = np.union1d(start, end)
    parts = connected_components(graph, connection="strong")[1][used]
    sizes = np.bincount(parts)
    large = sizes >= _SMALLEST_PART * sizes.max()
    junctions = used[large[parts]]
    if len(junctions) < len(used):
        notice(
            f"{len(used) - len(junctions):,} of {len(used):,} junctions cannot be both reached "
            "from the main roads and left for them. No trip starts or ends there."
        )
    if large.sum() > 1:
        notice(
            f"The roads form {large.sum():,} parts between which one cannot drive both ways, and "
            "walks instead. Roads meet only where they share a junction or a vertex."
        )
    metres, nearest = KDTree(roads.points[junctions]).query(blocks)
    if far := np.count_nonzero(metres > _FAR_METRES):
        notice(
            f"{far:,} of {len(blocks):,} blocks are over {_FAR_METRES:,.0f} m from a junction, up "
            f"to {metres.max():,.0f} m. That distance is walked."
        )
    nodes, walks = junctions[nearest], minutes_at(metres, walk)
    times = shortest_paths(graph, nodes, nodes, "blocks", progress)
    for rows in strips(*times.shape):
        on_foot = straight_minutes(blocks[rows], blocks, walk)
        times[rows] = np.minimum(walks[rows, None] + times[rows] + walks, on_foot)
    return times
