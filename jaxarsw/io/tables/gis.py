"""Layers of GeoPackages, GeoJSON, shapefiles, Esri's geodatabases and GeoParquet."""

import contextlib
import json
import re
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from ...errors import InputError
from .formats import check_bytes, check_cells, choose_part, format_of, need, reading, unpacked_size
from .text import MAX_BYTES, FilePath

_ZIPPED = {
    "zipped shapefile": (".shp", ".shx", ".dbf", ".prj", ".cpg"),
    "zipped geodatabase": (".gdbtable", ".gdbtablx"),
}
LAYER_FORMATS = ("geopackage", "geojson", "shapefile", "geodatabase", *_ZIPPED)
MAX_FEATURES = 5_000_000


def read_layer(
    path: FilePath, layer: str | None = None, names: Collection[str] = ()
) -> pd.DataFrame:
    """A GeoDataFrame, or a plain data frame if the layer has no shapes.

    Of several layers, the one with most of the columns `names` is taken unless `layer` is given.
    """
    kind = format_of(path)
    if kind not in (*LAYER_FORMATS, "parquet"):
        raise InputError(
            f"{path} is not a GeoPackage, GeoJSON, a shapefile, a geodatabase or GeoParquet."
        )
    geopandas = need("geopandas", path)
    with reading(path, "GeoJSON file in UTF-8" if kind == "geojson" else "GIS layer"):
        if kind == "parquet":
            return geopandas.read_parquet(path)
        with _unzipped(path, kind) as local:
            return _read(path, local, kind, layer, names)


@contextlib.contextmanager
def _unzipped(path: FilePath, kind: str) -> Iterator[Path]:
    """An absolute path, which GDAL cannot take for an address."""
    if kind not in _ZIPPED:
        if kind == "geojson":  # the others are read one layer at a time
            check_bytes(path, Path(path).stat().st_size, MAX_BYTES)
        yield Path(path).absolute()
        return
    check_bytes(path, unpacked_size(path), MAX_BYTES)
    suffix = ".gdb" * (kind == "zipped geodatabase")  # by which GDAL knows one
    with tempfile.TemporaryDirectory(suffix) as folder, zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = Path(member).name
            if name.lower().endswith(_ZIPPED[kind]) and not name.startswith("._"):
                target = Path(folder, name)
                if target.exists():
                    raise InputError(f"{path} holds {name} twice. Unpack it, and name one.")
                target.write_bytes(archive.read(member))
        yield Path(folder)


def _read(
    path: FilePath, local: Path, kind: str, layer: str | None, names: Collection[str]
) -> pd.DataFrame:
    pyogrio = need("pyogrio", path)
    if kind == "shapefile" and local.suffix.lower() == ".shp":
        for suffix in (".shx", ".dbf"):
            if not any(local.with_suffix(s).exists() for s in (suffix, suffix.upper())):
                raise InputError(
                    f"{path} needs {local.stem}{suffix} beside it. Copy all its files."
                )
    for shapes in local.glob("*.[sS][hH][pP]") if local.is_dir() else [local]:
        _check_whole(path, shapes)
    layers = {
        name: pyogrio.read_info(local, layer=name)
        for name, _ in pyogrio.list_layers(local)
        if name != "layer_styles"  # QGIS's own
    }
    headers = {name: [about["fid_column"], *about["fields"]] for name, about in layers.items()}
    layer = choose_part(path, "layer", headers, names, layer)
    about = layers[layer]
    if about["features"] > MAX_FEATURES:
        raise InputError(
            f"{path} has {about['features']:,} features, and the limit is {MAX_FEATURES:,}."
        )
    check_cells(path, about["features"] * len(about["fields"]))
    # GDAL would turn an id such as 2020-01-02 into a date.
    options = {"DATE_AS_STRING": "YES"} if kind == "geojson" else {}
    frame = pyogrio.read_dataframe(local, layer=layer, fid_as_index=True, **options)
    # A GeoPackage's key is not among its fields, though it is often the id.
    key = about["fid_column"]
    if key and key not in frame:
        frame.insert(0, key, frame.index)
    ids = _feature_ids(local) if kind == "geojson" and "id" not in frame else []
    if any(name is not None for name in ids):
        frame.insert(0, "id", ids)
    return frame.reset_index(drop=True)


def _check_whole(path: FilePath, shapes: Path) -> None:
    """GDAL reads the shapes that a cut shapefile has lost as empty."""
    with shapes.open("rb") as file:
        header = file.read(28)
    declared = 2 * int.from_bytes(header[24:], "big")
    if shapes.suffix.lower() == ".shp" and shapes.stat().st_size < declared:
        raise InputError(f"{path} is cut short. Copy it again.")


def _feature_ids(path: Path) -> list[object]:
    """GDAL makes no field of ids that are whole numbers, and renumbers those that repeat."""
    text = path.read_bytes()
    if not re.search(rb'"id"\s*:\s*\d', text):
        return []
    return [feature.get("id") for feature in json.loads(text).get("features", [])]
