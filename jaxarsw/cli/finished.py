"""The arguments and options of the commands that start from a finished run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import InputError

if TYPE_CHECKING:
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
    inputs += [source / f"{name}.csv" for name in run.network]
    inputs += [Path(str(path)) for path in run.summary.get("inputs", {}).values()]
    check_output(target.parent, [target.name], inputs)
    check_own_file(target)


def outlines(run: "Finished", shapes: Path | None, column: str | None, layer: str | None) -> Any:
    from ..io.blocks.outlines import own_shapes, read_shapes

    ids = list(run.table.index)
    if shapes is not None:
        return read_shapes(shapes, ids, column, layer)
    if column or layer:
        raise InputError("--shapes-id and --shapes-layer need --shapes FILE.")
    return own_shapes(run.summary, ids)
