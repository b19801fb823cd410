"""Areas and coordinates in metres, from shapes or from longitude and latitude."""

from typing import Any

import numpy as np

from ...errors import InputError, first_few, notice
from ..tables.extras import need

DEGREES = "EPSG:4326"
_ZONE_REACH = 12  # degrees of longitude, over which one UTM zone is true to about 1%
_TRUE_SCALE = 0.02


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """In either order. As metres, these would make a city 360 metres wide at most."""
    small, large = sorted(np.nanmax(np.abs(values), initial=0) for values in (x, y))
    return bool(small <= 90 and 0 < large <= 180)


def is_on_earth(crs: Any) -> bool:
    """Not so for a site plan, or a GeoPackage's "undefined" system."""
    return crs is not None and bool(crs.is_projected or crs.is_geographic)


def reprojected(points: np.ndarray, old: Any, new: Any, source: str) -> np.ndarray:
    """Rows of x and y, or of longitude and latitude, in another coordinate system."""
    pyproj = need("pyproj", source)
    if pyproj.CRS(old) == new:
        return points
    move = pyproj.Transformer.from_crs(old, new, always_xy=True).transform
    return np.column_stack(move(*points.T.tolist()))


def from_degrees(longitude: np.ndarray, latitude: np.ndarray, source: str) -> dict[str, Any]:
    need("pyproj", f"{source}: converting longitude and latitude")
    target, name = local_projection(longitude, latitude)
    x, y = reprojected(np.column_stack([longitude, latitude]), DEGREES, target, source).T
    notice(f"{source}: longitude and latitude are converted to x and y in metres ({name}).")
    return {"x": x, "y": y}


def has_polygons(shapes: Any) -> bool:
    return bool(shapes[~shapes.is_empty].geom_type.isin(["Polygon", "MultiPolygon"]).any())


def measure(shapes: Any, wanted: list[str], source: str) -> dict[str, np.ndarray]:
    """Those of area, x and y that are `wanted`. They are NaN where there is no shape."""
    shapes = shapes.where(~shapes.is_empty)
    if len(absent := np.flatnonzero(shapes.isna())):
        notice(f"{source}: there is no readable shape in rows {first_few(absent + 1)}.")
    if shapes.isna().all():
        return {}
    if not has_polygons(shapes):
        wanted = [name for name in wanted if name != "area"]
    if not wanted:
        return {}
    if len(broken := np.flatnonzero(shapes.notna() & ~shapes.is_valid)):
        notice(f"{source}: invalid shapes are repaired, in rows {first_few(broken + 1)}.")
        shapes = shapes.make_valid()
    flat, equal_area, how = _in_metres(shapes, source)
    centres = flat.centroid
    found = {"area": equal_area.area, "x": centres.x, "y": centres.y}
    notice(f"{source}: the shapes give {', '.join(wanted)}, in metres ({how}).")
    return {name: found[name].to_numpy() for name in wanted}


def _in_metres(shapes: Any, source: str) -> tuple[Any, Any, str]:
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


def is_true_to_scale(crs: Any, longitude: np.ndarray, latitude: np.ndarray) -> bool:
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
