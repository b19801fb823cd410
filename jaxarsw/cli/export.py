"""`jaxarsw export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import finished
from .run import Run, show

_OUT = Option(metavar="FILE", help="A name that ends in .gpkg, .parquet, .xlsx or .csv.")


def export(
    source: finished.Source,
    out: Annotated[Path, _OUT],
    shapes: finished.Shapes = None,
    shapes_id: finished.ShapesId = None,
    shapes_layer: finished.ShapesLayer = None,
) -> None:
    """Write a run's table as GeoPackage, Parquet or Excel."""
    from ..io.results.export import WITH_SHAPES, check_name, write_run
    from ..io.results.runs import read_run

    with Run("export", None, []).step("Exporting"):
        run = read_run(source)
        check_name(out, run, shapes is not None)
        finished.check_target(out, run, source, shapes)
        spatial = out.suffix.lower() in WITH_SHAPES
        outlines = finished.outlines(run, shapes, shapes_id, shapes_layer) if spatial else None
        write_run(run, out, outlines)
    show(f"Wrote {out}")
