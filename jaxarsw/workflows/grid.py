"""A table or layer of blocks, moved onto a grid."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..city.data import City
from ..city.parts.built_in import FACTOR_COLUMNS
from ..errors import InputError, first_few, notice
from ..io.blocks.coordinates import are_polygons
from ..io.blocks.files import check_unread
from ..io.blocks.places import Places, read_places
from ..io.tables.formats import need
from ..io.tables.numbers import read_numbers
from ..io.tables.read import Source
from ..transport.grid import Grid, cell_ids

TOTALS, MEANS = ("workers", "residents", "area"), ("floor_price", *FACTOR_COLUMNS)


class Gridded(NamedTuple):
    cells: pd.DataFrame
    shares: pd.DataFrame  # of each block in each cell
    crs: str | None


def to_grid(
    blocks: City | Source | Sequence[Source],
    size: float,
    shape: Literal["square", "hexagon"] = "square",
    *,
    totals: Sequence[str] = (),
    means: Sequence[str] = (),
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    blanks_as_zero: bool = False,
) -> pd.DataFrame:
    """Move a table of blocks onto square or hexagonal cells.

    Polygons are split by area, and other blocks go whole to the cell of their point.

    Args:
        blocks: A `City`, or tables as for `read_city`.
        size: The distance between the centres of neighbouring cells, in metres.
        shape: "square" or "hexagon".
        totals: Columns that keep their sums, as workers, residents and area do.
        means: Columns that are averaged as the floor price is, weighted by workers plus residents.
        crs: The coordinate system of the blocks' x and y, as in "EPSG:3068".
        columns: Your names for the blocks' columns, as in {"floor_price": "rent"}.
        sheet: The sheet of the first file of blocks, or its table in a MATLAB file.
        layer: The layer of that file.
        blanks_as_zero: Whether a blank count of workers or residents is read as 0, and not refused.

    Returns:
        A table of blocks with a row for each cell, which `read_city` takes.

    Raises:
        InputError: If the blocks have no coordinates, or a cell of the table cannot be used.
    """
    grid = Grid(size, shape)
    totals, means = ([names] if isinstance(names, str) else names for names in (totals, means))
    places = read_places(
        blocks,
        crs,
        [*totals, *means],
        columns=columns,
        sheet=sheet,
        layer=layer,
        blanks_as_zero=blanks_as_zero,
    )
    return move_to_grid(places, grid, totals, means).cells


def move_to_grid(
    places: Places, grid: Grid, totals: Sequence[str], means: Sequence[str]
) -> Gridded:
    named = places.files.columns
    is_measured = are_polygons(places.located)
    wanted = [name for name in (*TOTALS, *MEANS) if name != "area" or not is_measured]
    check_unread(places.files, places.tables, wanted, read=[*totals, *means])
    totals, means = (
        [*(name for name in usual if places.has(name) or any(named.get(name, ()))), *more]
        for usual, more in ((TOTALS, totals), (MEANS, means))
    )
    clash = set(totals) & set(means) | {"id", "x", "y"} & {*totals, *means}
    if clash:
        raise InputError(
            f"{first_few(sorted(clash))} cannot be both a total and a mean, nor id, x or y."
        )
    values = pd.DataFrame(index=range(len(places.ids)))
    for name in (*means, *totals):
        table, column = places.column(name)
        values[name] = numbers = read_numbers(table, [column], dashes=True)[0]
        table.refuse(np.isinf(numbers), column, "is infinite")
        if name in ("workers", "residents"):
            values[name] = places.files.counts(table, column, numbers)
        elif name in totals:
            table.refuse(np.isnan(numbers), column, "is missing. Write 0 where there is none")
        if name in (*TOTALS, *MEANS):
            table.refuse(numbers < 0, column, "is negative")
        if name in MEANS:
            # Zero is how an empty block says that it has none.
            values[name] = values[name].mask(numbers == 0)
        absent = values[name].isna().sum()
        if name in means and absent:
            notice(f"{table.source}: {absent:,} blocks have no {name}, and are not in its means.")

    polygons = _polygons(places)
    if polygons is None:
        shares = grid.point_shares(places.points)
    else:
        shares = grid.polygon_shares(polygons)
        if "area" not in values:
            values["area"] = need("shapely", "A layer").area(polygons)
    if values.columns.empty:
        raise InputError(f"{places.located.source} has none of {first_few(MEANS[:1] + TOTALS)}.")
    pieces = {
        "block": np.array(places.ids, dtype=object)[shares.block],
        "cell": cell_ids(shares[["column", "row"]].to_numpy()),
        "share": shares.share,
    }
    crs = None if places.plane.metric is None else places.plane.metric.to_string()
    return Gridded(grid.gather(values, shares, means), pd.DataFrame(pieces), crs)


def _polygons(places: Places) -> np.ndarray | None:
    table = places.located
    if table.shapes is None:
        return None
    shapely, shapes = need("shapely", table.source), places.plane.shapes(table)
    if (shapely.get_dimensions(shapes) < 2).all():
        return None
    broken = ~shapely.is_valid(shapes)
    if broken.any():
        rows = first_few(table.rows[broken])
        notice(f"{table.source}: invalid shapes are repaired, in rows {rows}.")
        shapes[broken] = shapely.make_valid(shapes[broken])
    flat = table.rows[shapely.area(shapes) <= 0]
    if len(flat):
        raise InputError(
            f"{table.source}: the shapes in rows {first_few(flat)} have no area. "
            "Give every block a polygon, or every block a point."
        )
    return shapes
