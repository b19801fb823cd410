"""`jaxarsw plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from .results import Shapes, ShapesId, ShapesLayer, Source, check_target, outlines
from .run import Run, show

_FORMATS = (".png", ".pdf", ".svg")
_NAMES = Argument(
    metavar="[COLUMN]...",
    help="What to map, such as amenity_ratio. By default, the three that say most.",
)
_OUT = Option(metavar="FILE", help="A name that ends in .png, .pdf or .svg.")
_CENTRE = Option(metavar="ID", help="Measure distance from this block, not the centre of jobs.")


def plot(
    source: Source,
    out: Annotated[Path, _OUT],
    names: Annotated[list[str] | None, _NAMES] = None,
    shapes: Shapes = None,
    shapes_id: ShapesId = None,
    shapes_layer: ShapesLayer = None,
    centre: Annotated[str | None, _CENTRE] = None,
) -> None:
    """Draw maps of a run's levels or ratios, as one figure."""
    from ..io.results.owned import replacing_own
    from ..io.results.runs import read_run
    from ..report.blocks import maps_of
    from ..report.geometry import Geometry

    suffix = out.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"Cannot draw {out}: end the name in one of {', '.join(_FORMATS)}.")
    with Run("plot", None, []).step("Drawing the maps"):
        run = read_run(source)
        if not run.is_by_block or "population" not in run.summary:
            raise InputError(f"{source} is not a result by block, so it has no map.")
        check_target(out, run, source, shapes)
        drawn = outlines(run, shapes, shapes_id, shapes_layer)
        geometry = Geometry.of(run.table, drawn, run.summary.get("new_lines"))
        figure = maps_of(run, names or (), geometry, centre)
        with replacing_own(out) as staged:
            figure.savefig(staged, format=suffix[1:], dpi=200)
    show(f"Wrote {out}")
