"""`jaxarsw report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import InputError
from . import finished
from .run import Run, show

_OUT = Option(metavar="FILE", help="The page to write. By default, DIR/report.html.")
_CENTRE = Option(metavar="ID", help="Measure distance from this block, not the centre of jobs.")


def report(
    source: finished.Source,
    out: Annotated[Path | None, _OUT] = None,
    shapes: finished.Shapes = None,
    shapes_id: finished.ShapesId = None,
    shapes_layer: finished.ShapesLayer = None,
    centre: Annotated[str | None, _CENTRE] = None,
) -> None:
    """Make one HTML page of a run's maps, which works offline."""
    from ..io.results.owned import PAGE, replacing_own
    from ..io.results.runs import read_run
    from ..io.results.seals import sealed
    from ..report.page import page

    with Run("report", None, []).step("Drawing the report"):
        run = read_run(source)
        if not run.is_by_block or "population" not in run.summary:
            raise InputError(
                f"{source} is an estimate, or another result that is not by block, so it has "
                "no map. Use jaxarsw export."
            )
        out = out or (source / PAGE if source.is_dir() else source.with_suffix(".html"))
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out {out} is the page itself, so end its name in .html.")
        finished.check_target(out, run, source, shapes)
        content = page(run, finished.outlines(run, shapes, shapes_id, shapes_layer), centre)
        with replacing_own(out) as staged:
            staged.write_bytes(sealed(content))
    show(f"Wrote {out}")
