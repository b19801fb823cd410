"""`jaxarsw grid`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from . import options
from .reading import Reading, reads_blocks
from .run import Run


class Shape(StrEnum):
    square = "square"
    hexagon = "hexagon"


@reads_blocks
def grid(
    blocks: options.Blocks,
    size: Annotated[float, Option(metavar="METRES", help="From one cell's centre to the next.")],
    out: options.Out,
    reading: Reading,
    shape: Annotated[Shape, Option(help="The cells' shape.")] = Shape.square,
    total: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to add up. May be repeated."),
    ] = None,
    mean: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to average. May be repeated."),
    ] = None,
    crs: options.Crs = None,
) -> None:
    """Move block data onto square or hexagonal cells, keeping the totals."""
    from ..io.blocks.places import read_places
    from ..io.results.encode import table_csv
    from ..transport.grid import Grid
    from ..workflows.grid import move_to_grid

    cells, totals, means = Grid(size, shape.value), total or [], mean or []
    run = Run("grid", out, ["blocks.csv", "shares.csv"], blocks=blocks, **reading.inputs)
    with run.step("Moving the blocks"):
        places = read_places(reading.files(blocks), crs, [*totals, *means])
        moved = move_to_grid(places, cells, totals, means)
    counts = {"blocks": len(places.ids), "cells": len(moved.cells)}
    run.finish(
        f"{counts['blocks']:,} blocks in {counts['cells']:,} cells",
        counts | {"size": size, "shape": shape.value, "crs": moved.crs},
        {"blocks.csv": table_csv(moved.cells), "shares.csv": table_csv(moved.shares)},
    )
