"""What every result can do. Files and figures build on the models, so they are found when used."""

from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    # matplotlib is slow to import, so until something is drawn a name stands in for its class.
    Figure = NewType("Figure", object)

# A GIS file, a GeoDataFrame or a GeoSeries. The last two derive from pandas' classes.
Shapes: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series


def on_demand(module: str, name: str) -> Any:
    """A function of `io` or `report`, such as ("report.blocks", "plot"), which no model imports."""
    return getattr(import_module(f"{__package__}.{module}"), name)


class Result:
    """A result, which can be exported for other programs, or saved whole for `jaxarsw.load`."""

    def export(self, path: str | PathLike[str], shapes: Shapes | None = None) -> None:
        """Write `to_frame()` in the format that the name ends in, as `jaxarsw.export` does.

        Args:
            path: A file whose name ends in .csv, .xlsx, .tex, .parquet or .gpkg.
            shapes: A GIS file or a GeoDataFrame with the blocks' ids, for a result by block.

        Raises:
            InputError: If the format is unknown, or the file cannot be written.
            ConvergenceError: If the result did not converge.
        """
        on_demand("io.results.export", "export")(self, path, shapes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole result as a zip of JSON and .npy files, as `jaxarsw.save` does.

        Args:
            path: The file to write. An earlier one is replaced once the new one is whole.

        Raises:
            InputError: If the result is traced or a batch, or the file cannot be written.
            ConvergenceError: If the result did not converge.
        """
        on_demand("io.results.save", "save")(self, path)
