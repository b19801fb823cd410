"""A model's fit in the folder of a run."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.fit import BAND_ROWS, COLUMNS, POINT_COLUMNS, ModelFit, no_points
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from .archive import damaged
from .encode import table_csv

FIT_FILES = ("fit.csv", "fit_points.csv")


def fit_files(fit: ModelFit) -> dict[str, bytes]:
    return dict(zip(FIT_FILES, map(table_csv, (fit.table, fit.points)), strict=True))


def read_fit(folder: Path, summary: dict[str, Any]) -> ModelFit | None:
    """The table is the summary's, since another command may have used the folder since."""
    if not (rows := summary.get("fit")):
        return None
    try:
        table = pd.DataFrame.from_dict(rows, "index", float).reindex(list(rows), columns=COLUMNS)
        table.loc[list(BAND_ROWS)]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise damaged(folder / "summary.json", "fit is unreadable") from None
    if table["observed"].isna().all():
        return ModelFit(table, no_points())
    found = read_table(folder / FIT_FILES[1], POINT_COLUMNS)
    texts, numbers = POINT_COLUMNS[:3], POINT_COLUMNS[3:]
    points = {name: found.cells(found.require(name)).to_numpy() for name in texts}
    columns = [found.require(name) for name in numbers]
    for name, column, values in zip(numbers, columns, read_numbers(found, columns), strict=True):
        found.refuse(~(np.isfinite(values) & (values > 0)), column, "is not a positive number")
        points[name] = values
    return ModelFit(table, pd.DataFrame(points))
