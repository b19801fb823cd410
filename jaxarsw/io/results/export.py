"""A result's table as a GeoPackage, a Parquet file, an Excel workbook, LaTeX or CSV."""

import contextlib
import json
import math
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from ... import latex
from ...city.lines import ENDS
from ...errors import InputError, notice
from ...inputs.labels import counts_rows
from ...result import Result, Shapes
from ..blocks.outlines import read_shapes
from ..tables.formats import need
from ..tables.ids import from_text
from ..tables.read import read_table
from ..tables.text import FilePath
from .encode import summary_json, table_csv
from .finished import Finished
from .owned import replacing_own

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from openpyxl.worksheet.worksheet import Worksheet

WITH_SHAPES = (".gpkg", ".parquet")
_SUFFIXES = (*WITH_SHAPES, ".xlsx", ".tex", ".csv")
# What a workbook must spell as _x0001_: control characters, and text that looks so spelt.
_NOT_IN_WORKBOOKS = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def export(
    result: Result | pd.DataFrame | pd.Series, path: FilePath, shapes: Shapes | None = None
) -> None:
    """Write `result.to_frame()` for other programs, in the format that the name ends in.

    Every format but CSV and LaTeX holds `result.summary()` too. For an appraisal, a workbook and
    LaTeX have all its tables, and a GeoPackage has layers of links, stations and blocks.

    Args:
        result: A result of any model, estimator or analysis, or any table, such as some of a
            result's columns.
        path: A file whose name ends in .csv, .xlsx, .tex, .parquet or .gpkg. If it exists, it
            must be an earlier export that is unchanged since.
        shapes: A GIS file or a GeoDataFrame with the blocks' ids, for a GeoPackage or GeoParquet.
            Without it, a GeoPackage has a point for each block.

    Raises:
        InputError: If the format is unknown, the shapes do not fit, or the file cannot be written.
        ConvergenceError: If the result did not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> arsw.export(arsw.invert(arsw.synthetic_city(40)), "blocks.parquet")
    """
    is_table = isinstance(result, pd.DataFrame | pd.Series)
    run = Finished(_labelled(pd.DataFrame(result)), {}) if is_table else Finished.of(result)
    check_name(path, run, shapes is not None)
    write_run(run, path, None if shapes is None else read_shapes(shapes, list(run.table.index)))


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    """With text for headings, and with labels kept that an unnamed index would lose."""
    flat = table.columns.to_flat_index()
    names = (" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in flat)
    table = table.set_axis([*names], axis=1)
    return table if any(table.index.names) or counts_rows(table.index) else table.reset_index()


def check_name(path: FilePath, run: Finished, has_shapes: bool) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"Cannot export to {path}: end the name in one of {', '.join(_SUFFIXES)}.")
    if run.roads is not None and suffix == ".gpkg" and not has_shapes:
        if "from_x" not in run.roads.links:
            raise InputError(f"{path} needs coordinates, but the roads have none. Use .xlsx.")
    elif (has_shapes or suffix == ".gpkg") and not run.is_by_block:
        raise InputError(f"{path}: this result is not by block, so it has no shapes. Use .xlsx.")
    if has_shapes and run.network and suffix != ".gpkg":
        raise InputError(f"{path} would hold no blocks. For shapes, end the name in .gpkg.")
    if has_shapes and suffix not in WITH_SHAPES:
        raise InputError(f"{path} cannot hold shapes. End the name in .gpkg or .parquet.")


def write_run(run: Finished, path: FilePath, shapes: "GeoSeries | None") -> None:
    suffix, summary = Path(path).suffix.lower(), summary_json(run.summary)
    table = run.table.reset_index(drop=not any(run.table.index.names))
    if suffix == ".gpkg":
        layers = _layers(run, table, shapes, path)
    elif run.network:
        table = next(iter(run.network.values()))
    elif shapes is not None:
        table = _with_geometry(table, shapes, path)
    with replacing_own(path) as staged:
        if suffix == ".gpkg":
            _write_geopackage(layers, summary, staged)
        elif suffix == ".parquet":
            _write_parquet(table, summary, staged)
        elif suffix == ".xlsx":
            _write_workbook(run.network or {"results": table}, summary, staged)
        elif suffix == ".tex":
            text = latex.tables(run.network.values() or [table])
            staged.write_bytes(text.encode(errors="replace"))
        else:
            staged.write_bytes(table_csv(table))


def keeping(run: Finished, names: Sequence[str]) -> Finished:
    """Only these columns of its table, beside the labels of the rows."""
    unknown = [name for name in names if name not in (*run.table, *run.table.index.names)]
    if unknown:
        raise InputError(f"There is no column {unknown[0]!r}. Use {', '.join(run.table)}.")
    kept = [name for name in dict.fromkeys(["name", *names]) if name in run.table]
    return Finished(run.table[kept], run.summary, roads=run.roads)


def read_written(path: Path) -> Finished:
    """Any CSV table that a command wrote. Its labels stay text, even if they look like numbers."""
    table = read_table(path, ())
    columns = []
    for at, name in enumerate(table.header):
        cells = pd.Series(map(from_text, table.cells(at).to_pylist()), name=from_text(name))
        is_label = at == 0 or name.rpartition("_")[2] in ("id", "name")
        with contextlib.suppress(ValueError):
            cells = cells if is_label else pd.to_numeric(cells)
        columns.append(cells)
    return Finished(pd.concat(columns, axis=1).set_index(columns[0].name), {})


def geopackage(run: Finished, name: str) -> bytes:
    """For a command that writes several files together."""
    with tempfile.TemporaryDirectory() as folder:
        layers = _layers(run, run.table.reset_index(), None, name)
        path = Path(folder, name)
        _write_geopackage(layers, summary_json(run.summary), path)
        return path.read_bytes()


def _layers(
    run: Finished, blocks: pd.DataFrame, shapes: "GeoSeries | None", path: FilePath
) -> dict[str, "GeoDataFrame"]:
    if run.roads is not None:
        return {"links": _with_geometry(blocks, _lines(run.roads.links, run.roads.crs, path), path)}
    if "links" not in run.network:
        return {"blocks": _with_geometry(blocks, shapes, path)}
    geopandas = need("geopandas", path)
    crs, links = run.summary["appraisal"].get("crs"), run.network["links"]
    if not set(ENDS) <= set(links):
        raise InputError(f"{path} needs coordinates, but the roads have none. Give their nodes.")
    layers = {"links": _with_geometry(links, _lines(links[ENDS], crs, path), path)}
    for name, table in (("stations", run.network.get("stations")), ("blocks", blocks)):
        if table is not None and "x" in table:
            points = geopandas.GeoSeries.from_xy(table["x"], table["y"], crs=crs)
            outlines = shapes if name == "blocks" and shapes is not None else points
            layers[name] = geopandas.GeoDataFrame(table, geometry=outlines)
    return layers


def _lines(links: pd.DataFrame, crs: str | None, path: FilePath) -> "GeoSeries":
    """Each link's own shape, or else a straight line, or None if it has no place."""
    ends = links[ENDS].to_numpy().reshape(-1, 2, 2)
    straight = need("shapely", path).linestrings(np.nan_to_num(ends))
    lines = np.where(np.isfinite(ends).all(axis=(1, 2)), straight, np.array(None))
    if "shape" in links:
        lines = np.where(links["shape"].isna(), lines, links["shape"])
    return need("geopandas", path).GeoSeries(lines, crs=crs)


def _with_geometry(
    table: pd.DataFrame, shapes: "GeoSeries | None", path: FilePath
) -> "GeoDataFrame":
    geopandas = need("geopandas", path)
    if shapes is None:
        if "x" not in table:
            raise InputError(f"{path} needs shapes, since the blocks have no x and y. Give some.")
        points = geopandas.GeoSeries.from_xy(table["x"], table["y"])
        shapes = points.where(table["x"].notna() & table["y"].notna(), None)
    if shapes.crs is None:
        notice(f"{path} has no coordinate system, since none is known. Set it in your GIS.")
    return geopandas.GeoDataFrame(table, geometry=shapes)


def _write_geopackage(layers: dict[str, "GeoDataFrame"], summary: bytes, path: Path) -> None:
    about = {"jaxarsw": summary.decode()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            for name, table in layers.items():
                table.to_file(path, driver="GPKG", layer=name, engine="pyogrio", metadata=about)
        except RuntimeError as error:  # how GDAL reports a full disk
            raise OSError(str(error)) from None


def _write_parquet(table: pd.DataFrame, summary: bytes, path: Path) -> None:
    from pyarrow import parquet

    table.to_parquet(path, index=False)
    # Neither pandas nor geopandas takes metadata.
    with pa.OSFile(str(path)) as file:
        written = parquet.read_table(file)
    about = written.schema.metadata | {b"jaxarsw": summary}
    parquet.write_table(written.replace_schema_metadata(about), path)


def _write_workbook(tables: Mapping[str, pd.DataFrame], summary: bytes, path: Path) -> None:
    book = need("openpyxl", path.name).Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        _fill(sheet, [tuple(table.columns), *table.itertuples(index=False, name=None)])
    _fill(book.create_sheet("summary"), [("field", "value"), *_flattened(json.loads(summary))])
    book.save(path)


def _fill(sheet: "Worksheet", rows: list[tuple[object, ...]]) -> None:
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, float) and not math.isfinite(value):
                value = None if math.isnan(value) else str(value)
            if isinstance(value, str):
                text = _NOT_IN_WORKBOOKS.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
                cell = sheet.cell(row, column, text)
                # openpyxl takes "=1+1" for a formula. The prefix keeps it text when it is edited.
                cell.data_type, cell.quotePrefix = "s", True
            else:
                sheet.cell(row, column, None if value is pd.NA else value)
    for top, *cells in sheet.iter_cols(max_row=50):
        texts = (cell.value for cell in (top, *cells) if isinstance(cell.value, str))
        longest = max(map(len, texts), default=0)
        sheet.column_dimensions[top.column_letter].width = min(max(longest + 2, 12), 40)


def _flattened(value: object, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flattened(item, f"{name}.{key}" if name else str(key))
    else:
        yield name, value
