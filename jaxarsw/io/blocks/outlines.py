"""The blocks' outlines, matched to a result by id."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...advice import worded
from ...errors import InputError, first_few, notice
from ..tables.formats import SeveralParts, format_of, need
from ..tables.gis import LAYER_FORMATS, read_layer
from ..tables.ids import find_ids
from ..tables.table import name_key

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

_LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json")
_ROW_NUMBERS = ("fid", "ogcfid", "objectid")  # they can look like ids, so they are never guessed
_OF_BLOCKS = ("id", "floor_price", "workers", "residents")  # the columns that mark the right layer


def read_shapes(
    source: "str | Path | GeoDataFrame | GeoSeries",
    ids: Sequence[object],
    column: str | None = None,
    layer: str | None = None,
) -> "GeoSeries":
    """A GeoSeries in the order of `ids`, with None for a block that has no shape.

    `source` is a GIS file, a GeoDataFrame, or a GeoSeries that is indexed by id.
    """
    geopandas, shapely = need("geopandas", "Using shapes"), need("shapely", "Using shapes")
    if isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoDataFrame(geometry=source.rename_axis("id"))
    if isinstance(source, geopandas.GeoDataFrame):
        name, frame = "shapes", source
        if frame.index.name is not None and frame.index.name not in frame:
            frame = frame.reset_index()
    elif isinstance(source, str | Path):
        try:
            name, frame = str(source), read_layer(source, layer, _OF_BLOCKS)
        except SeveralParts as error:
            fix = worded(
                python="Or pass that layer as a GeoDataFrame.",
                command="Or name it with --shapes-layer.",
            )
            raise InputError(f"{error} {fix}") from None
    else:
        raise InputError(f"shapes must be a GIS file or a GeoDataFrame, not {type(source)}.")
    if not isinstance(frame, geopandas.GeoDataFrame):
        raise InputError(f"{name} is a table without shapes.")
    frame = frame[~(frame.geometry.is_empty | frame.geometry.isna())]
    places = _match(frame, list(map(str, ids)), column, name)
    outlines = np.full(len(ids), None)
    for place, parts in pd.Series(np.asarray(frame.geometry)).groupby(places).agg(list).items():
        if place >= 0:
            # A block in several rows, such as an island and its shore, is one shape.
            whole = parts[0] if len(parts) == 1 else shapely.union_all(shapely.make_valid(parts))
            outlines[place] = whole
    absent = [block for block, shape in zip(ids, outlines, strict=True) if shape is None]
    if absent:
        notice(f"{name} has no shape for {len(absent):,} of the blocks: {first_few(absent)}.")
    return geopandas.GeoSeries(outlines, crs=frame.crs)


def own_shapes(summary: Mapping[str, Any], ids: Sequence[object]) -> "GeoSeries | None":
    """The shapes in the file that a run took its blocks from, or None if it has none."""
    path = Path(str(summary.get("inputs", {}).get("blocks", "")))
    if not path.is_file() and path.suffix.lower() not in _LAYER_SUFFIXES:
        return None
    try:
        kind = format_of(path)
        if kind in LAYER_FORMATS or (kind == "parquet" and _is_geoparquet(path)):
            reading = summary.get("reading", {})
            column, layer = reading.get("columns", {}).get("id"), reading.get("layer")
            if isinstance(column, list):  # of several, only one is this file's
                column = column[0] if len(column) == 1 else None
            is_joined = "join_1" in summary["inputs"]
            return read_shapes(path, ids, None if is_joined else column, layer)
    except InputError as error:
        notice(f"The run's own blocks give no shapes, so name a file with --shapes. {error}")
    return None


def _is_geoparquet(path: Path) -> bool:
    from pyarrow import parquet

    try:
        return b"geo" in (parquet.read_schema(path).metadata or {})
    except (OSError, ValueError):
        return False


def _match(frame: "GeoDataFrame", ids: list[str], column: str | None, source: str) -> np.ndarray:
    """Each row's place among the blocks, or -1. The ids are in the column that holds most."""
    names = [name for name in frame.columns if name != frame.geometry.name]
    named = [name for name in names if name_key(str(name)) == name_key(column or "id")]
    if column is not None and not named:
        raise InputError(f"{source} has no column {column}. It has {first_few(names, 12)}.")
    fix = worded(
        python="Pass the shapes as frame.set_index(column).geometry.",
        command="Name the column with --shapes-id.",
    )
    guesses = [name for name in names if name_key(str(name)) not in _ROW_NUMBERS]
    found = {name: find_ids(map(str, frame[name]), ids) for name in (named if column else guesses)}
    counts = {name: len(set(rows) - {-1}) for name, rows in found.items()}
    most = max(counts.values(), default=0)
    if not most:
        raise InputError(
            f"{source} has no column with the blocks' ids, which are {first_few(ids, 3)}. "
            f"Tried: {first_few(found, 12) or 'none'}. {fix}"
        )
    best = [name for name in found if counts[name] == most]
    chosen = [name for name in best if name in named]
    if chosen:
        return found[chosen[0]]
    # Row numbers can pass for ids, so a guess must be the only one.
    rivals = [name for name in named if counts[name]]
    rivals += [name for name in best if (found[name] != found[best[0]]).any()]
    if rivals:
        raise InputError(f"{source}: the ids could be in {best[0]} or {rivals[0]}. {fix}")
    notice(f"{source}: the blocks' ids are taken from the column {best[0]}.")
    return found[best[0]]
