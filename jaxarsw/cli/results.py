"""`jaxarsw report` and `export`, which start from a finished run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..errors import InputError
from .incidence import ACCOUNT_FILES
from .run import Run, show

if TYPE_CHECKING:
    from geopandas import GeoSeries

    from ..io.results.finished import Finished

Source = Annotated[
    Path,
    Argument(
        metavar="DIR",
        help="The folder of demo, invert, counterfactual or appraise, or a file from --save.",
    ),
]
Shapes = Annotated[
    Path | None,
    Option(metavar="FILE", help="A GIS layer with the blocks' ids. By default, the run's BLOCKS."),
]
ShapesId = Annotated[
    str | None,
    Option(metavar="COLUMN", help="The column of ids in --shapes. By default, the one that fits."),
]
ShapesLayer = Annotated[
    str | None, Option(metavar="NAME", help="The layer of --shapes, if it has several.")
]


def check_target(target: Path, run: "Finished", source: Path, shapes: Path | None) -> None:
    """Refuse to write over the run, over what it was made from, or over the user's own file."""
    from ..io.results.atomic import check_output
    from ..io.results.owned import check_own_file

    inputs = [source, source / "blocks.csv", source / "summary.json", shapes or source]
    inputs += [source / name for name in ACCOUNT_FILES]
    inputs += [source / f"{name}.csv" for name in run.network]
    inputs += [Path(str(path)) for path in run.summary.get("inputs", {}).values()]
    check_output(target.parent, [target.name], inputs)
    check_own_file(target)


def outlines(
    run: "Finished", shapes: Path | None, column: str | None, layer: str | None
) -> "GeoSeries | None":
    from ..io.blocks.outlines import own_shapes, read_shapes

    ids = list(run.table.index)
    if shapes is not None:
        return read_shapes(shapes, ids, column, layer)
    if column or layer:
        raise InputError("--shapes-id and --shapes-layer need --shapes FILE.")
    return own_shapes(run.summary, ids)


_PAGE = Option(metavar="FILE", help="The page to write. By default, DIR/report.html.")
_CENTRE = Option(metavar="ID", help="Measure distance from this block, not the centre of jobs.")


def report(
    source: Source,
    out: Annotated[Path | None, _PAGE] = None,
    shapes: Shapes = None,
    shapes_id: ShapesId = None,
    shapes_layer: ShapesLayer = None,
    centre: Annotated[str | None, _CENTRE] = None,
) -> None:
    """Make one HTML page of a run's maps, which works offline."""
    from ..io.results.owned import PAGE, replacing_own, sealed
    from ..io.results.runs import read_run
    from ..report.page import page

    with Run("report", None, []).step("Drawing the report"):
        run = read_run(source, for_report=True)
        if not run.is_by_block or "population" not in run.summary:
            raise InputError(
                f"{source} is an estimate, or another result that is not by block, so it has "
                "no map. Use jaxarsw export."
            )
        out = out or (source / PAGE if source.is_dir() else source.with_suffix(".html"))
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out {out} is the page itself, so end its name in .html.")
        check_target(out, run, source, shapes)
        content = page(run, outlines(run, shapes, shapes_id, shapes_layer), centre)
        with replacing_own(out) as staged:
            staged.write_bytes(sealed(content))
    show(f"Wrote {out}")


_TABLE = Option(metavar="FILE", help="A name that ends in .gpkg, .parquet, .xlsx, .tex or .csv.")
_KEEP = Option(metavar="COLUMN", help="Write only this column, and the labels. May be repeated.")


def export(
    source: Source,
    out: Annotated[Path, _TABLE],
    keep: Annotated[list[str] | None, _KEEP] = None,
    shapes: Shapes = None,
    shapes_id: ShapesId = None,
    shapes_layer: ShapesLayer = None,
) -> None:
    """Write a run's table as GeoPackage, Parquet or Excel, or any CSV table as LaTeX."""
    from ..io.results.export import WITH_SHAPES, check_name, keeping, read_written, write_run
    from ..io.results.runs import read_run

    with Run("export", None, []).step("Exporting"):
        is_typeset = (source.suffix.lower(), out.suffix.lower()) == (".csv", ".tex")
        run = read_written(source) if is_typeset else read_run(source)
        run = keeping(run, keep) if keep else run
        check_name(out, run, shapes is not None)
        check_target(out, run, source, shapes)
        spatial = out.suffix.lower() in WITH_SHAPES
        drawn = outlines(run, shapes, shapes_id, shapes_layer) if spatial else None
        write_run(run, out, drawn)
    show(f"Wrote {out}")
