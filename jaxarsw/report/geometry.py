"""Where each block is drawn: as a polygon, as a point, or not at all."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..analysis.appraisal.results import load_of
from ..city.lines import ENDS, as_segments
from ..errors import notice
from ..io.blocks.outlines import read_shapes
from ..io.results.finished import Finished
from ..io.tables.formats import need
from ..result import Shapes

if TYPE_CHECKING:
    from geopandas import GeoSeries

# Outlines are simplified by this share of the map's width, which is under a pixel at tenfold zoom.
DETAIL = 1 / 30_000
_NO_LINES = np.empty((0, 2, 2))


class Geometry(NamedTuple):
    """In kilometres."""

    points: np.ndarray  # NaN for a block that has no place
    rings: list[list[np.ndarray]]  # each block's outlines and holes; none for a point
    lines: np.ndarray = _NO_LINES  # the two ends of each link of a new line
    links: np.ndarray = _NO_LINES  # the same for a whole network, which may run off the map
    in_use: np.ndarray = _NO_LINES  # those of its links that the map must hold
    has_unit: bool = True  # shapes with no coordinate system may be in any

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        shapes: "GeoSeries | None" = None,
        lines: object = None,
        links: pd.DataFrame | None = None,
    ) -> "Geometry":
        """`lines` and `links` are in the coordinates of the table's x and y."""
        points = table.reindex(columns=["x", "y"]).to_numpy(float, copy=True)
        points[~np.isfinite(points).all(axis=1)] = np.nan
        network = () if links is None else (links[ENDS], links.loc[links[load_of(links)] > 0, ENDS])
        ends = [np.asarray(each).reshape(-1, 2, 2) for each in (as_segments(lines), *network)]
        if shapes is None:
            ends = ends if np.isfinite(points).any() else []
            return cls(points / 1000, [[] for _ in points], *(each / 1000 for each in ends))
        shapely, (outlines, metres) = need("shapely", "Drawing shapes"), _flat(shapes)
        centres = shapely.centroid(outlines)
        centres = metres * np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
        if any(map(len, ends)) and not _same_system(points, centres):
            ends = _carried(ends, points, centres)
        bare = np.isnan(centres[:, 0])
        if np.isfinite(points[bare]).any():
            if _same_system(points, centres):
                centres[bare] = points[bare]
            else:
                notice("Blocks without a shape are left off: x and y are in other coordinates.")
        found = cls(
            centres / 1000, _rings(outlines, metres / 1000), *(each / 1000 for each in ends)
        )
        return found._replace(has_unit=shapes.crs is not None or _same_system(points, centres))

    @property
    def placed(self) -> np.ndarray:
        return np.isfinite(self.points[:, 0])

    @property
    def radius(self) -> float:
        """Of a disc for a block without an outline, such that neighbours about touch."""
        distinct = np.unique(self.points[self.placed], axis=0)
        if len(distinct) < 2:
            return 0.1
        # In a large city the first neighbour gives specks. On a grid the third is no farther.
        gaps = KDTree(distinct).query(distinct, k=4 if len(distinct) > 2000 else 2)[0][:, -1]
        spacing = float(np.median(gaps))
        return max(0.55 * spacing, float(np.ptp(distinct, axis=0).max()) / 800)

    @property
    def bounds(self) -> np.ndarray:
        """The lower left and upper right corners."""
        points, radius = self.points[self.placed], self.radius
        rings = (ring for block in self.rings for ring in block)
        ends = np.vstack([self.lines, self.in_use]).reshape(-1, 2)
        corners = np.vstack(
            [points - radius, points + radius, *rings, ends - radius, ends + radius]
        )
        return np.array([corners.min(axis=0), corners.max(axis=0)])


def geometry_of(
    run: Finished, shapes: Shapes | None, links: pd.DataFrame | None = None, lines: object = None
) -> Geometry:
    """From shapes as a user gives them. By default the lines are the run's new ones."""
    outlines = None if shapes is None else read_shapes(shapes, list(run.table.index))
    lines = run.summary.get("new_lines") if lines is None else lines
    return Geometry.of(run.table, outlines, lines, links)


def _flat(shapes: "GeoSeries") -> tuple[np.ndarray, float]:
    """Shapes on a plane, and the metres in its unit."""
    if shapes.crs is None:
        if np.all(np.abs(shapes.total_bounds) <= [180, 90, 180, 90]):
            notice("The shapes have no coordinate system, and are taken as metres, not degrees.")
        return np.asarray(shapes), 1.0
    # A web map's metres are too long by half in Berlin.
    operation = shapes.crs.coordinate_operation
    if shapes.crs.is_geographic or (operation and "Pseudo Mercator" in operation.method_name):
        shapes = shapes.to_crs(shapes.estimate_utm_crs())
    return np.asarray(shapes), shapes.crs.axis_info[0].unit_conversion_factor


def _same_system(points: np.ndarray, centres: np.ndarray) -> bool:
    both = np.isfinite(points + centres).all(axis=1)
    if not both.any():
        return False
    gap = np.median(np.hypot(*(points - centres)[both].T))
    return bool(gap <= 0.01 * np.ptp(centres[both], axis=0).max())


def _carried(ends: list[np.ndarray], points: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """By the affine map that takes the blocks' x and y closest to the centres of their shapes."""
    both = np.isfinite(points + centres).all(axis=1)
    if both.any():
        old, new = points[both].mean(axis=0), centres[both].mean(axis=0)
        turn, _, rank, _ = np.linalg.lstsq(points[both] - old, centres[both] - new)
        if rank == 2:
            return [(each - old) @ turn + new for each in ends]
    notice("The lines are left off: too few blocks have both a shape and x and y.")
    return []


def _rings(outlines: np.ndarray, unit: float) -> list[list[np.ndarray]]:
    """Holes run clockwise and outlines the other way, which is how both drawings tell them."""
    shapely = need("shapely", "Drawing shapes")
    width = np.ptp(shapely.total_bounds(outlines).reshape(2, 2), axis=0).max()
    parts, blocks = shapely.get_parts(shapely.simplify(outlines, DETAIL * width), return_index=True)
    rings, polygons = shapely.get_rings(parts, return_index=True)
    is_hole = np.diff(polygons, prepend=-1) == 0
    rings = np.where(shapely.is_ccw(rings) == is_hole, shapely.reverse(rings), rings)
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    corners = np.split(unit * shapely.get_coordinates(rings), ends)
    drawn: list[list[np.ndarray]] = [[] for _ in outlines]
    for block, ring in zip(blocks[polygons], corners, strict=False):
        drawn[block].append(ring)
    return drawn
