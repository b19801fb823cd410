"""The results in `stored/`, which cost no solve, and shapes to go with them.

Those files are the first of their format. Never write them again: add others beside them.
"""

import dataclasses
from pathlib import Path

import geopandas
import pytest
import shapely

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.cli.run import Run
from jaxarsw.io.results.encode import table_csv

STORED = Path(__file__).parents[1] / "stored"
AWKWARD = ("</script><script>alert(1)</script>", "=1+1", r"$\nosuch{$ <!--", "<b>Mitte</b>")
EAST, NORTH = 390_000, 5_820_000  # Berlin, in UTM zone 33


def stored(kind, **changes):
    return dataclasses.replace(arsw.load(STORED / f"{kind}-1.zip"), **changes)


def squares(ids):
    """One around each block's x and y, in reverse order. The first block's has a hole."""
    centres = [(EAST + x, NORTH + y) for x, y in [(0, 0), (1000, 0), (2000, 0), (2000, 1000)]]
    shapes = [shapely.box(x - 500, y - 500, x + 500, y + 500) for x, y in centres]
    hole = shapely.box(EAST - 100, NORTH - 100, EAST + 100, NORTH + 100)
    shapes[0] = shapely.Polygon(shapes[0].exterior, [hole.exterior])  # both run the same way
    return geopandas.GeoDataFrame({"id": list(ids)}, geometry=shapes, crs=32633).iloc[::-1]


def write_folder(result, folder, blocks=None):
    """As `jaxarsw counterfactual` does."""
    run = Run("counterfactual", folder, ["blocks.csv"], blocks=blocks)
    summary = result.summary() | {"tolerance": 1e-10, "inversion": {"steps": 8, "residual": 4e-13}}
    run.finish(result, summary, {"blocks.csv": table_csv(result.to_frame())})
    return folder


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code
