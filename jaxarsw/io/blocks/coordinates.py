"""Coordinates and areas in metres, on one plane for the blocks and all that is laid over them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...advice import offers, option, worded
from ...errors import InputError, first_few, notice
from ..tables.formats import need
from ..tables.numbers import read_numbers
from ..tables.table import Table

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from pyproj import CRS

System: TypeAlias = "CRS | str | None"

DEGREES = "EPSG:4326"
_ZONE_REACH = 12  # degrees of longitude, over which one UTM zone is true to about 1%
_TRUE_SCALE = 0.02


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """In either order. As metres, these would make a city 360 metres wide at most."""
    small, large = sorted(np.nanmax(np.abs(values), initial=0) for values in (x, y))
    return bool(small <= 90 and 0 < large <= 180)


def is_on_earth(crs: "CRS | None") -> bool:
    """Not so for a site plan, or a GeoPackage's "undefined" system."""
    return crs is not None and bool(crs.is_projected or crs.is_geographic)


def reprojected(points: np.ndarray, old: System, new: System, source: str) -> np.ndarray:
    """Rows of x and y, or of longitude and latitude, in another coordinate system."""
    pyproj = need("pyproj", source)
    if pyproj.CRS(old) == new:
        return points
    move = pyproj.Transformer.from_crs(old, new, always_xy=True).transform
    return np.column_stack(move(*points.T.tolist()))


def from_degrees(longitude: np.ndarray, latitude: np.ndarray, source: str) -> dict[str, np.ndarray]:
    need("pyproj", f"{source}: converting longitude and latitude")
    target, name = local_projection(longitude, latitude)
    x, y = reprojected(np.column_stack([longitude, latitude]), DEGREES, target, source).T
    notice(f"{source}: longitude and latitude are converted to x and y in metres ({name}).")
    return {"x": x, "y": y}


def has_polygons(shapes: "GeoSeries") -> bool:
    return bool(shapes[~shapes.is_empty].geom_type.isin(["Polygon", "MultiPolygon"]).any())


def measure(shapes: "GeoSeries", wanted: list[str], source: str) -> dict[str, np.ndarray]:
    """Those of area, x and y that are `wanted`. They are NaN where there is no shape."""
    shapes = shapes.where(~shapes.is_empty)
    absent = np.flatnonzero(shapes.isna())
    if len(absent):
        notice(f"{source}: there is no readable shape in rows {first_few(absent + 1)}.")
    if shapes.isna().all():
        return {}
    if not has_polygons(shapes):
        wanted = [name for name in wanted if name != "area"]
    if not wanted:
        return {}
    broken = np.flatnonzero(shapes.notna() & ~shapes.is_valid)
    if len(broken):
        notice(f"{source}: invalid shapes are repaired, in rows {first_few(broken + 1)}.")
        shapes = shapes.make_valid()
    flat, equal_area, how = _in_metres(shapes, source)
    centres = flat.centroid
    found = {"area": equal_area.area, "x": centres.x, "y": centres.y}
    notice(f"{source}: the shapes give {', '.join(wanted)}, in metres ({how}).")
    return {name: found[name].to_numpy() for name in wanted}


def _in_metres(shapes: "GeoSeries", source: str) -> tuple["GeoSeries", "GeoSeries", str]:
    """The shapes for distances, the shapes for areas, and the projection in words."""
    bounds, crs = shapes.total_bounds, shapes.crs
    if not is_on_earth(crs):
        if could_be_degrees(bounds[::2], bounds[1::2]):
            raise InputError(
                f"{source} has no coordinate system, and its coordinates could be degrees. "
                "Set one in a GIS, or put the shapefile's .prj beside it."
            )
        return shapes, shapes, "assumed, since there is no coordinate system"
    # GeoJSON counts as degrees unless it says otherwise, whatever its numbers.
    if crs.is_geographic and (np.abs(bounds) > [360, 90, 360, 90]).any():
        raise InputError(
            f"{source} should be in longitude and latitude, but has coordinates as large as "
            f"{np.abs(bounds).max():,.0f}. Set its true coordinate system in a GIS."
        )
    degrees = shapes.to_crs(DEGREES)
    points = degrees.dropna().representative_point()
    longitude, latitude = points.x.to_numpy(), points.y.to_numpy()
    if not np.isfinite([longitude, latitude]).all():
        raise InputError(f"{source} has shapes outside {crs.name}. Set its true coordinate system.")
    if is_true_to_scale(crs, longitude, latitude):
        return shapes, shapes, crs.name
    target, name = local_projection(longitude, latitude)
    equal_area = degrees.to_crs(_equal_area(*_middle(longitude, latitude)))
    return degrees.to_crs(target), equal_area, f"converted from {crs.name} to {name}"


def is_true_to_scale(crs: "CRS", longitude: np.ndarray, latitude: np.ndarray) -> bool:
    """Not so in degrees, in feet, or in Web Mercator, whose metres are 0.6 of a metre in Berlin."""
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        return False
    factors = need("pyproj", crs.name).Proj(crs).get_factors(longitude, latitude)
    scales = np.array([factors.meridional_scale, factors.parallel_scale])
    return bool(np.abs(scales - 1).max() < _TRUE_SCALE)


def _middle(longitude: np.ndarray, latitude: np.ndarray) -> tuple[float, float]:
    """By direction, since a region may lie across the date line."""
    direction = np.nanmean(np.exp(1j * np.radians(longitude)))
    return float(np.angle(direction, deg=True)), float(np.nanmean(latitude))


def _equal_area(longitude: float, latitude: float) -> str:
    return f"+proj=laea +lon_0={longitude:.0f} +lat_0={latitude:.0f} +datum=WGS84 +units=m"


def local_projection(longitude: np.ndarray, latitude: np.ndarray) -> tuple[str, str]:
    east, north = _middle(longitude, latitude)
    if np.nanmax(np.abs((longitude - east + 180) % 360 - 180)) > _ZONE_REACH / 2:
        return _equal_area(east, north), f"Lambert's equal area about {east:.0f}, {north:.0f}"
    zone = int((east + 180) // 6) % 60 + 1
    code = f"EPSG:{(32600 if north >= 0 else 32700) + zone}"
    return code, f"UTM zone {zone}, {code}"


LONGITUDE = ("lon", "longitude", "lng", "long", "stop_lon")
LATITUDE = ("lat", "latitude", "stop_lat")
PLACE_COLUMNS = ("x", "y", *LONGITUDE, *LATITUDE)


@dataclass(frozen=True)
class Plane:
    """`given` is the system of the blocks' own coordinates, and `metric` the one to work in."""

    given: "CRS | None" = None
    metric: "CRS | None" = None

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

    def place(self, points: np.ndarray, crs: System, source: str) -> np.ndarray:
        """Coordinates that name no system are taken to be in the blocks'."""
        if not (isinstance(crs, str) or is_on_earth(crs)):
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
    none = table.rows[(table.shapes.isna() | table.shapes.is_empty).to_numpy()]
    if len(none):
        raise InputError(f"{table.source}, row {none[0]} has no shape. Draw it, or delete the row.")
    return table.shapes.to_numpy()


def _coordinates(table: Table) -> tuple[np.ndarray, System]:
    """Points as they are written, and their system if the table says."""
    if table.shapes is not None:
        shapely = need("shapely", table.source)
        return shapely.get_coordinates(shapely.centroid(_shapes(table))), table.shapes.crs
    degrees = table.find("x") is None and table.find(*LONGITUDE) is not None
    if not degrees and table.find("x") is None:
        raise InputError(
            f"{table.source} needs x and y in metres, or lon and lat. {table.describe_header()}"
        )
    axes = (LONGITUDE, LATITUDE) if degrees else (("x",), ("y",))
    columns = [table.require(*names) for names in axes]
    values = read_numbers(table, columns)
    for column, numbers, limit in zip(columns, values, (180, 90), strict=True):
        table.refuse(~np.isfinite(numbers), column, "is not a coordinate")
        table.refuse(degrees & (np.abs(numbers) > limit), column, f"is beyond {limit} degrees")
    return values.T, DEGREES if degrees else None


def _moved(points: np.ndarray, old: System, new: System, source: str) -> np.ndarray:
    pyproj, points = need("pyproj", source), reprojected(points, old, new, source)
    if not np.isfinite(points).all() or (new == DEGREES and (np.abs(points) > (360, 90)).any()):
        raise InputError(
            f"{source} has coordinates that are impossible in {pyproj.CRS(old).name}. "
            "Check its coordinate system. GeoJSON that names none must be in degrees."
        )
    return points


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


def are_polygons(table: Table) -> bool:
    return table.shapes is not None and has_polygons(table.shapes)


def polygons_of(plane: Plane, layer: Table, apart: bool = False) -> np.ndarray:
    if not are_polygons(layer):
        raise InputError(f"{layer.source} holds no polygons. Give a GIS layer of areas.")
    shapely = need("shapely", layer.source)
    regions = shapely.make_valid(plane.shapes(layer))
    flat = layer.rows[shapely.area(regions) <= 0]
    if len(flat):
        raise InputError(f"{layer.source}: the shapes in rows {first_few(flat)} have no area.")
    whole = shapely.union_all(regions)
    if apart and shapely.area(regions).sum() > 1.001 * whole.area:
        raise InputError(
            f"{layer.source}: polygons overlap, so a place would have two factors. Cut them apart, "
            f"or give them all one with {option('factor')}."
        )
    return regions if apart else np.array([whole])
