"""The part of each block that lies in some polygons or near a point, and shocks by place."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, Unpack

import numpy as np
import pandas as pd

from ..advice import option
from ..city.data import City
from ..city.shock import FACTORS
from ..city.travel import Cordon
from ..errors import InputError, first_few, notice
from ..io.blocks.coordinates import DEGREES, are_polygons, could_be_degrees, polygons_of
from ..io.blocks.files import BlockKeywords
from ..io.blocks.places import Places, read_places
from ..io.blocks.shock import factor_values, refuse_like_factors
from ..io.tables.formats import need
from ..io.tables.ids import match_ids
from ..io.tables.read import Source, read_table
from ..io.tables.table import Table
from ..numerics.arrays import is_number, is_pair

if TYPE_CHECKING:
    from scipy import sparse

Point: TypeAlias = Sequence[float] | str  # its coordinates, or a block's id

_SLIVER = 1e-6  # of a block, from rounding along a shared boundary


def share_within(
    blocks: City | Source | Sequence[Source],
    polygons: Source | None = None,
    *,
    point: Point | None = None,
    radius: float | None = None,
    crs: str | None = None,
    **options: Unpack[BlockKeywords],
) -> pd.Series:
    """The share of each block that lies in a layer's polygons, or within a radius of a point.

    `Shock(productivity=1 + 0.1 * share)` then raises productivity there by a tenth.

    Args:
        blocks: A `City`, or tables as for `read_city`, of which only ids and places are needed.
        polygons: A GIS file or a GeoDataFrame.
        point: x and y in the blocks' own coordinates, longitude and latitude, or a block's id.
        radius: The distance from the point, in metres.
        crs: The coordinate system of the blocks' x and y, as in "EPSG:3068".
        **options: `columns`, `sheet` and `layer`, as for `read_city`.

    Returns:
        By id, the share of the block's area if the blocks are polygons, and otherwise 1 or 0.

    Raises:
        InputError: The place is not given in exactly one way, or holds no block.
    """
    places = read_places(blocks, crs, **options)
    shares, _ = region_shares(places, polygons, point, radius)
    return pd.Series(shares.sum(axis=1), pd.Index(places.ids, name="id"), name="share")


def cordon_around(
    blocks: City | Source | Sequence[Source],
    polygons: Source,
    amount: float,
    *,
    crs: str | None = None,
    **options: Unpack[BlockKeywords],
) -> Cordon:
    """A toll on commuters who live outside a layer's polygons and work inside them.

    Args:
        blocks: A `City`, or tables as for `read_city`. A block that is a polygon counts by the
            share of its area that is inside.
        polygons: A GIS file or a GeoDataFrame.
        amount: What each such commuter pays, in the unit and period of wages.
        crs: The coordinate system of the blocks' x and y, as in "EPSG:3068".
        **options: `columns`, `sheet` and `layer`, as for `read_city`.

    Returns:
        The `toll` of a `Shock`.

    Raises:
        InputError: The polygons hold no block.
    """
    return Cordon(share_within(blocks, polygons, crs=crs, **options).clip(upper=1), amount)


def share_near(places: Places, stations: np.ndarray, radius: float, source: str) -> np.ndarray:
    """The share of each block within so many metres of any of these points."""
    places.check_near(stations, source)
    shares = _in_circles(places, stations, radius)
    _report(places, shares, f"The land within {radius:,g} metres of {source}")
    return shares.sum(axis=1)


def region_shares(
    places: Places,
    polygons: Source | None,
    point: Point | None,
    radius: float | None,
    apart: bool = False,
) -> "tuple[sparse.csr_array, Table | None]":
    """Blocks by regions, and the layer if any. Its polygons are one region unless kept `apart`."""
    if (polygons is None) == (point is None) or (point is None) != (radius is None):
        raise InputError(
            f"Give either {option('polygons')}, or {option('point')} and {option('radius')}."
        )
    if polygons is None:
        layer, name = None, "The circle"
        shares = _in_circles(places, _centre(places, point)[None], radius)
    else:
        layer = read_table(polygons, FACTORS)
        shares, name = _in_polygons(places, polygons_of(places.plane, layer, apart)), layer.source
    _report(places, shares, name)
    return shares, layer


def _report(places: Places, shares: "sparse.csr_array", name: str) -> None:
    inside = np.flatnonzero(shares.sum(axis=1))
    if not len(inside):
        raise InputError(
            f"{name} holds no block. Check that it is large enough, that it is in the blocks' "
            "coordinate system, and that x or longitude comes first."
        )
    partly = np.count_nonzero(shares.sum(axis=1)[inside] < 1 - _SLIVER)
    held = f"{name} holds {len(inside):,} of {len(places.ids):,} blocks"
    held += f" ({first_few(places.ids[at] for at in inside)})."
    if partly:
        held += f" Of these, {partly:,} count by the share of their area that is inside."
    notice(held)


def _centre(places: Places, point: Point | None) -> np.ndarray:
    if isinstance(point, str):
        return places.points[match_ids([point], places.ids, "The point")[0]]
    if not is_pair(point):
        raise InputError(f"The point is {point!r}, but must be two numbers or a block's id.")
    plane, points = places.plane, np.array([point], float)
    if plane.given is None:
        lowest, highest = places.points.min(axis=0), places.points.max(axis=0)
        if not could_be_degrees(*points.T) or ((lowest <= points) & (points <= highest)).all():
            return points[0]
    return plane.place(points, DEGREES if could_be_degrees(*points.T) else None, "The point")[0]


def _in_circles(places: Places, centres: np.ndarray, radius: float | None) -> "sparse.csr_array":
    from scipy import sparse
    from scipy.spatial import KDTree

    if radius is None or not is_number(radius) or radius <= 0:
        raise InputError(f"The radius is {radius!r}, but must be a positive number of metres.")
    if are_polygons(places.located):
        circles = need("shapely", "A layer").MultiPoint(centres).buffer(radius, quad_segs=256)
        return _in_polygons(places, np.array([circles]))
    return sparse.csr_array(1.0 * (KDTree(centres).query(places.points)[0] <= radius)[:, None])


def _in_polygons(places: Places, regions: np.ndarray) -> "sparse.csr_array":
    from scipy import sparse

    shapely = need("shapely", "A layer")
    blocks = shapely.points(places.points)
    if are_polygons(places.located):
        blocks = shapely.make_valid(places.plane.shapes(places.located))
    region, block = shapely.STRtree(blocks).query(regions, "intersects")
    inside = shapely.area(shapely.intersection(blocks[block], regions[region]))
    area = shapely.area(blocks[block])
    share = np.divide(inside, area, out=np.ones(len(block)), where=area > 0)
    share[share < _SLIVER] = 0
    # A point on the line between two regions is half in each.
    share /= np.maximum(np.bincount(block, share), 1)[block]
    return sparse.csr_array((share, (block, region)), shape=(len(blocks), len(regions)))


def local_factors(
    places: Places,
    given: dict[str, float],
    polygons: Source | None,
    point: Point | None,
    radius: float | None,
    large: bool,
) -> dict[str, np.ndarray]:
    """Arguments for `Shock`, with the `given` factors or else those in the layer's own columns.

    A block that is partly inside gets that part of the change.
    """
    shares, layer = region_shares(places, polygons, point, radius, apart=not given)
    columns = {n: layer.require(n) for n in FACTORS if layer and layer.find(n) is not None}
    if given:
        if layer and columns:
            notice(f"{layer.source}: its {first_few(columns)} is not used, because of --factor.")
        factors = {name: np.array([factor]) for name, factor in given.items()}
    elif layer and columns:
        refuse_like_factors(layer, columns)
        factors = factor_values(layer, columns, large)
        others = [name for at, name in enumerate(layer.header) if at not in columns.values()]
        if others:
            notice(f"{layer.source}: of its columns, {first_few(others, 12)} is not a factor.")
    else:
        layers = f", or give {layer.source} a column such as productivity" if layer else ""
        raise InputError(f"Say what changes there: add --factor productivity=1.1, say{layers}.")
    return {name: np.maximum(1 + shares @ (factor - 1), 0) for name, factor in factors.items()}
