"""One plane in metres for the blocks and for every file that is laid over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...advice import offers, option, worded
from ...errors import InputError, notice
from ..tables.extras import need
from ..tables.numbers import read_numbers
from ..tables.table import Table
from .projection import (
    DEGREES,
    could_be_degrees,
    is_on_earth,
    is_true_to_scale,
    local_projection,
    reprojected,
)

LONGITUDE, LATITUDE = (
    ("lon", "longitude", "lng", "long", "stop_lon"),
    ("lat", "latitude", "stop_lat"),
)
PLACE_COLUMNS = ("x", "y", *LONGITUDE, *LATITUDE)


@dataclass(frozen=True)
class Plane:
    """`given` is the system of the blocks' own coordinates, and `metric` the one to work in."""

    given: Any = None
    metric: Any = None

    @classmethod
    def of(cls, table: Table, crs: str | None) -> "Plane":
        """The blocks' own system if it measures true metres, and otherwise a local one."""
        points, stated = _coordinates(table)
        if crs is None and stated is None:
            return cls()
        pyproj = need("pyproj", f"The coordinate system of {table.source}")
        try:
            given = pyproj.CRS(stated if crs is None else crs)
        except pyproj.exceptions.CRSError:
            raise InputError(f"crs is {crs!r}, but must be a system such as EPSG:3068.") from None
        if not is_on_earth(given):
            return cls()
        lon, lat = _moved(points, given if stated is None else stated, DEGREES, table.source).T
        if is_true_to_scale(given, lon, lat):
            return cls(given, given)
        metric, name = local_projection(lon, lat)
        notice(f"{table.source}: distances are measured in metres ({name}).")
        return cls(given, pyproj.CRS(metric))

    def points(self, table: Table) -> np.ndarray:
        """Each row's x and y, its lon and lat, or the centroid of its shape."""
        if table.shapes is None:
            return self.place(*_coordinates(table), table.source)
        shapely = need("shapely", table.source)
        return shapely.get_coordinates(shapely.centroid(self.shapes(table)))

    def shapes(self, table: Table) -> np.ndarray:
        return need("shapely", table.source).transform(
            _shapes(table), lambda points: self.place(points, table.shapes.crs, table.source)
        )

    def place(self, points: np.ndarray, crs: Any, source: str) -> np.ndarray:
        """Coordinates that name no system are taken to be in the blocks'."""
        if not (crs == DEGREES or is_on_earth(crs)):
            crs = self.given
            if (crs is None or crs.is_projected) and could_be_degrees(*points.T):
                raise InputError(
                    f"{source}: x and y look like degrees or kilometres, not metres. "
                    "If they are degrees, name the columns lon and lat, or give the layer a system."
                )
        if crs is None:
            return points
        if self.metric is None:
            raise InputError(
                f"{source} is in a known coordinate system, but the blocks' x and y are not. "
                f"Name theirs, as in {option('crs', 'EPSG:3068')}"
                + worded(python=" in travel_times" * (not offers("crs")), command="")
                + ", or give the blocks lon and lat."
            )
        return _moved(points, crs, self.metric, source)


def _shapes(table: Table) -> np.ndarray:
    if len(none := table.rows[(table.shapes.isna() | table.shapes.is_empty).to_numpy()]):
        raise InputError(f"{table.source}, row {none[0]} has no shape. Draw it, or delete the row.")
    return table.shapes.to_numpy()


def _coordinates(table: Table) -> tuple[np.ndarray, Any]:
    """Points as they are written, and their system if the table says."""
    if table.shapes is not None:
        shapely = need("shapely", table.source)
        return shapely.get_coordinates(shapely.centroid(_shapes(table))), table.shapes.crs
    degrees = table.find("x") is None and table.find(*LONGITUDE) is not None
    if not degrees and table.find("x") is None:
        raise InputError(
            f"{table.source} needs x and y in metres, or lon and lat. {table.describe_header()}"
        )
    columns = [
        table.require(*names) for names in ((LONGITUDE, LATITUDE) if degrees else (["x"], ["y"]))
    ]
    values = read_numbers(table, columns)
    for column, numbers, limit in zip(columns, values, (180, 90), strict=True):
        table.refuse(~np.isfinite(numbers), column, "is not a coordinate")
        table.refuse(degrees & (np.abs(numbers) > limit), column, f"is beyond {limit} degrees")
    return values.T, DEGREES if degrees else None


def _moved(points: np.ndarray, old: Any, new: Any, source: str) -> np.ndarray:
    pyproj, points = need("pyproj", source), reprojected(points, old, new, source)
    if not np.isfinite(points).all() or (new == DEGREES and (np.abs(points) > (360, 90)).any()):
        raise InputError(
            f"{source} has coordinates that are impossible in {pyproj.CRS(old).name}. "
            "Check its coordinate system. GeoJSON that names none must be in degrees."
        )
    return points
