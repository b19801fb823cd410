"""`jaxarsw grid`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from ..io.gridding import move_to_grid
from ..io.places import read_places
from ..io.results import table_csv
from ..io.time_options import AS_WRITTEN
from ..transport.grid import Grid
from . import options
from .reading import Columns, Join, Reading
from .run import Run
from .traveltimes import Crs


class Shape(StrEnum):
    square = "square"
    hexagon = "hexagon"


def grid(
    blocks: options.Blocks,
    size: Annotated[float, Option(metavar="METRES", help="From one cell's centre to the next.")],
    out: options.Out,
    shape: Annotated[Shape, Option(help="The cells' shape.")] = Shape.square,
    total: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to add up. May be repeated."),
    ] = None,
    mean: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to average. May be repeated."),
    ] = None,
    crs: Crs = None,
    join: Join = None,
    column: Columns = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of BLOCKS.")] = None,
    layer: Annotated[str | None, Option(metavar="NAME", help="The layer of BLOCKS.")] = None,
) -> None:
    """Move block data onto square or hexagonal cells, keeping the totals."""
    reading = Reading(AS_WRITTEN, join or [], column or [], sheet, layer)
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
