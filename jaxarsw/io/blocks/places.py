"""Where the blocks are, which is all that travel times and grids need to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import pandas as pd

from ...advice import option
from ...city.data import City
from ...errors import InputError, first_few, notice
from ...inputs.names import loose_name
from ..tables.ids import loose_key, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import Source, read_table
from ..tables.table import Table, name_key, table_rows
from .coordinates import Plane, are_polygons, measure
from .files import COLUMNS, BlockFiles, BlockKeywords, check_unread

_ELSEWHERE_METRES = 20_000
_TOTAL_ROWS = ("total", "totals", "grandtotal", "sum")


@dataclass(frozen=True)
class Places:
    files: BlockFiles
    tables: list[Table]  # each in the order of the blocks
    located: Table  # the one that says where they are
    ids: list[str]
    points: np.ndarray
    plane: Plane

    def has(self, name: str) -> bool:
        return self.files.has(self.tables, name)

    def column(self, name: str) -> tuple[Table, int]:
        for table in self.tables:
            column = self.files.find(table, name)
            if column is not None:
                return table, column
        if name in COLUMNS:
            raise self.files.lacks(self.tables, name)
        first = self.tables[0]
        raise InputError(f"{first.source} has no column {name}. {first.describe_header()}")

    def check_near(self, points: np.ndarray, source: str) -> None:
        check_near(self.points, points, source)


def check_near(blocks: np.ndarray, points: np.ndarray, source: str) -> None:
    """A network in other coordinates would otherwise leave everybody walking."""
    from scipy.spatial import KDTree

    gap = KDTree(blocks).query(points[:: 1 + len(points) // 10_000])[0].min()
    if gap > max(_ELSEWHERE_METRES, np.ptp(blocks, axis=0).max()):
        raise InputError(
            f"{source} lies {gap / 1000:,.0f} km from the nearest block. Check that both are "
            "in the same coordinate system, and that x and y are not swapped."
        )


def read_places(
    blocks: City | BlockFiles | Source | Sequence[Source],
    crs: str | None,
    others: Sequence[str] = (),
    **options: Unpack[BlockKeywords],
) -> Places:
    """`blocks` and `options` are as for `read_city`. `others` are more columns wanted."""
    if isinstance(blocks, City):
        if blocks.x is None:
            raise InputError("This needs the blocks' places. Give the City x and y in metres.")
        blocks = blocks.to_frame()
    files = blocks if isinstance(blocks, BlockFiles) else BlockFiles.of(blocks, **options)
    tables = [files.table(at, (*COLUMNS, *others)) for at in range(len(files.sources))]
    id_column = files.require(tables[0], "id")
    ids = read_unique_ids(tables[0], id_column)
    summed = np.array([name_key(name) in _TOTAL_ROWS for name in ids])
    tables[0].refuse(summed, id_column, "is a sum, not a block. Delete the row")
    tables[1:] = [table_rows(table, files.order_of(table, ids)) for table in tables[1:]]
    located = [table for table in tables if table.shapes is not None]
    pairs = [["x", "y"], ["longitude", "latitude"]]
    for pair in reversed(pairs) if "longitude" in files.columns else pairs:
        for table in tables:
            if files.find(table, pair[0]) is not None:
                columns = [files.require(table, name) for name in pair]
                located.append(replace(table.select(columns), header=pair))
    if not located:
        raise InputError(
            f"{tables[0].source} needs x and y in metres, lon and lat, or shapes. "
            f"{tables[0].describe_header()} Name them with "
            f"{option('columns', {'x': 'NAME', 'y': 'NAME'})}."
        )
    plane = Plane.of(located[0], crs)
    return Places(files, tables, located[0], ids, plane.points(located[0]), plane)


def read_areas(places: Places) -> np.ndarray | None:
    """Each block's area, from its column or else its polygon. None if there is neither."""
    if places.has("area") or any(places.files.columns.get("area", ())):
        table, column = places.column("area")
        (area,) = read_numbers(table, [column])
        table.refuse(~((area > 0) & np.isfinite(area)), column, "is not a positive area")
        return area
    table = places.located
    if not are_polygons(table):
        check_unread(places.files, places.tables, ["area"])
        return None
    area = measure(table.shapes, ["area"], table.source)["area"]
    flat = table.rows[~(area > 0)]
    if len(flat):
        raise InputError(f"{table.source}: the shapes in rows {first_few(flat)} have no area.")
    return area


def read_car_shares(source: Source, places: Places, heading: str) -> tuple[np.ndarray, pd.Series]:
    """Each block's position among the districts that have a share, or −1, and those shares."""
    districts = Table.cells(*places.column(heading)).to_pylist()
    table = read_table(source, ("district", heading, "car_share"))
    name, column = table.require("district", heading), table.require("car_share")
    names = read_unique_ids(table, name)
    (shares,) = read_numbers(table, [column])
    table.refuse(
        ~((shares > 0) & (shares < 1)), column, "is not between 0 and 1. Write a third as 0.33"
    )
    keys = pd.Index([loose_name(loose_key(each)) for each in names])
    table.refuse(keys.duplicated(), name, "is listed twice")
    district = keys.get_indexer([loose_name(loose_key(each)) for each in districts])
    known = f"is no block's district. Theirs are {first_few(dict.fromkeys(districts))}"
    table.refuse(~np.isin(np.arange(len(names)), district), name, known, districts)
    left = dict.fromkeys(districts[at] or "(empty)" for at in np.flatnonzero(district < 0))
    if left:
        notice(f"{table.source} has no share for district {first_few(left)}. It is not fitted.")
    return district, pd.Series(shares, pd.Index(names, name="district"))
