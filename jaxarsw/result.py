"""What every result can do. Files and figures build on the models, so they are found when used."""

from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any  # matplotlib is slow to import, so it waits until something is drawn


def on_demand(module: str, name: str) -> Any:
    """A function of `io` or `report`, such as ("report.blocks", "plot"), which no model imports."""
    return getattr(import_module(f"{__package__}.{module}"), name)


class Exportable:
    """A result whose `to_frame()` and `summary()` can be written for other programs."""

    def export(self, path: str | PathLike[str], shapes: Any = None) -> None:
        """Write `to_frame()` in the format that the name ends in, as `jaxarsw.export` does.

        Args:
            path: A file whose name ends in .csv, .xlsx, .parquet or .gpkg.
            shapes: A GIS file or a GeoDataFrame with the blocks' ids, for a result by block.

        Raises:
            InputError: If the format is unknown, or the file cannot be written.
            ConvergenceError: If the result did not converge.
        """
        on_demand("io.results.export", "export")(self, path, shapes)


class Result(Exportable):
    """A result that can also be saved whole, and read again by `jaxarsw.load`."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole result as a zip of JSON and .npy files, as `jaxarsw.save` does.

        Args:
            path: The file to write. An earlier one is replaced once the new one is whole.

        Raises:
            InputError: If the result is traced or a batch, or the file cannot be written.
            ConvergenceError: If the result did not converge.
        """
        on_demand("io.results.save", "save")(self, path)
