"""Square and hexagonal cells, and the move of block data onto them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import is_number

SHAPES = ("square", "hexagon")
LARGEST_CELL = 10_000_000
MAX_PIECES = 2_000_000
# A polygon that only touches a cell can leave a sliver of rounding error in it.
_SLIVER = 1e-9


@dataclass(frozen=True)
class Grid:
    """Cells numbered by column and row from the origin, with centres `size` metres apart."""

    size: float
    shape: str = "square"

    def __post_init__(self) -> None:
        if self.shape not in SHAPES:
            raise InputError(f"shape is {self.shape!r}, but must be {' or '.join(SHAPES)}.")
        if not is_number(self.size) or not 1 <= self.size <= LARGEST_CELL:
            raise InputError(
                f"The cells' size is {self.size!r}, but must be 1 or more, in metres, "
                f"and at most {LARGEST_CELL:,}."
            )

    @property
    def _steps(self) -> np.ndarray:
        return self.size * np.array([1, 1 if self.shape == "square" else np.sqrt(3) / 2])

    def centres(self, cells: np.ndarray) -> np.ndarray:
        if self.shape == "square":
            return (cells + 0.5) * self._steps
        return (cells + np.outer(cells[:, 1] % 2, [0.5, 0])) * self._steps

    def corners(self, cells: np.ndarray) -> np.ndarray:
        sides = 4 if self.shape == "square" else 6
        angles = np.pi * (2 * np.arange(sides) + 1) / sides
        radius = self.size / 2 / np.cos(np.pi / sides)
        return self.centres(cells)[:, None] + radius * np.c_[np.cos(angles), np.sin(angles)]

    def cells_of(self, points: np.ndarray) -> np.ndarray:
        below = np.floor(points / self._steps).astype(np.int64)
        if self.shape == "square":
            return below
        # A hexagon holds the points nearest to its centre, which is in one of two rows.
        options = [
            np.c_[np.round(points[:, 0] / self.size - row % 2 / 2).astype(np.int64), row]
            for row in (below[:, 1], below[:, 1] + 1)
        ]
        low, high = (np.linalg.norm(self.centres(cells) - points, axis=1) for cells in options)
        return np.where((low <= high)[:, None], *options)

    def point_shares(self, points: np.ndarray) -> pd.DataFrame:
        """Each block wholly in the cell of its point: the columns block, column, row and share."""
        return _shares(np.arange(len(points)), self.cells_of(points), np.ones(len(points)))

    def polygon_shares(self, polygons: np.ndarray) -> pd.DataFrame:
        """Each block split among cells by area."""
        import shapely  # whoever has polygons has it

        bounds = shapely.bounds(polygons)
        margin = int(self.shape == "hexagon")
        first = np.floor(bounds[:, :2] / self._steps).astype(np.int64) - margin
        spans = np.floor(bounds[:, 2:] / self._steps).astype(np.int64) + margin + 1 - first
        total = spans.prod(axis=1, dtype=float).sum()
        if total > MAX_PIECES:
            raise InputError(
                f"Cells of {self.size:g} m would cut the blocks into up to {total:,.0f} pieces, "
                f"and the limit is {MAX_PIECES:,}. Choose a larger size."
            )
        counts = spans.prod(axis=1)
        block = np.repeat(np.arange(len(polygons)), counts)
        within = np.arange(len(block)) - (counts.cumsum() - counts)[block]
        cells = first[block] + np.column_stack(np.divmod(within, spans[block, 1]))
        outlines = shapely.polygons(self.corners(cells))
        area = shapely.area(shapely.intersection(polygons[block], outlines))
        kept = area > _SLIVER * np.bincount(block, area)[block]
        block, cells, area = block[kept], cells[kept], area[kept]
        return _shares(block, cells, area / np.bincount(block, area)[block])

    def gather(
        self, values: pd.DataFrame, shares: pd.DataFrame, means: Collection[str]
    ) -> pd.DataFrame:
        """One row for each cell that holds anything: totals, but weighted `means` of some columns.

        The weight is workers plus residents, or area in a cell that has neither.
        """
        pieces = values.iloc[shares.block].reset_index(drop=True)
        share = shares.share
        by_cell = [shares.row, shares.column]
        table = pieces.mul(share, axis=0).groupby(by_cell).sum()
        people = pieces.filter(["workers", "residents"]).sum(axis=1) * share
        land = pieces.get("area", 1) * share
        for name in means:
            known = pieces[name].notna()
            by_people, by_land = (
                (pieces[name] * weight).groupby(by_cell).sum()
                / (known * weight).groupby(by_cell).sum()
                for weight in (people, land)
            )
            table[name] = by_people.fillna(by_land)
        cells = table.index.to_frame()[["column", "row"]].to_numpy()
        table[["x", "y"]] = self.centres(cells)
        return table.set_axis(pd.Index(cell_ids(cells), name="id"))


def cell_ids(cells: np.ndarray) -> list[str]:
    """Names that stay the same from one data set to the next, and that no spreadsheet alters."""
    return [f"c{column}r{row}" for column, row in cells.tolist()]


def _shares(block: np.ndarray, cells: np.ndarray, share: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"block": block, "column": cells[:, 0], "row": cells[:, 1], "share": share})
