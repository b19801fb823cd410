"""The area of a cell, if points are the centres of a regular grid."""

import numpy as np

_NEIGHBOURS = 6
_SLACK = 0.1  # of a step: grids on the globe are a little distorted in any plane


def cell_area(x: np.ndarray, y: np.ndarray) -> float | None:
    """For squares, rectangles or hexagons, with gaps or without. None if they form no grid."""
    from scipy.spatial import KDTree

    points = np.column_stack([x, y])
    if len(points) <= _NEIGHBOURS or not np.isfinite(points).all():
        return None
    distances, neighbours = (v[:, 1:] for v in KDTree(points).query(points, _NEIGHBOURS + 1))
    if not distances.all():
        return None
    steps = points[neighbours] - points[:, None]
    # The most crowded point is inside the grid, so its two shortest steps span a cell.
    first, *others = steps[distances.sum(axis=1).argmin()]
    across = [s for s in others if abs(np.linalg.det([first, s])) > np.hypot(*first) ** 2 / 2]
    if not across:
        return None
    cell = np.array([first, across[0]])
    counted = steps[:, :3] @ np.linalg.inv(cell)
    is_near = np.abs(counted).max(axis=2) < 2.5
    on_grid = (np.abs(counted - counted.round()).max(axis=2) < _SLACK)[is_near].all()
    # Rounded coordinates lie on a grid too, but few of them are adjacent.
    adjacent = distances[:, 0] < (1 + _SLACK) * np.hypot(*across[0])
    return float(abs(np.linalg.det(cell))) if on_grid and adjacent.mean() > 0.8 else None
