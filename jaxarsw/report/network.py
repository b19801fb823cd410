"""A network's links as they are drawn: one stroke for all the lines and both ways between stops."""

import numpy as np
import pandas as pd

from ..analysis.appraisal.results import leading
from ..city.lines import ENDS
from ..display import number
from ..errors import first_few
from ..io.results.finished import Finished
from .maps import Variable

_THINNEST, _THICKEST = 0.8, 5.0  # points or pixels


def strokes(run: Finished) -> pd.DataFrame | None:
    """The ends, a name and the sums of each, with the busiest last so that they lie on top."""
    if (links := run.network.get("links")) is None:
        return None
    ends = links[ENDS].to_numpy(float)
    is_turned = (ends[:, 0] > ends[:, 2]) | ((ends[:, 0] == ends[:, 2]) & (ends[:, 1] > ends[:, 3]))
    ends = np.where(is_turned[:, None], np.roll(ends, 2, axis=1), ends)
    _, first, which = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    table = links.filter(["commuters", "value", "money"]).groupby(which.ravel()).sum()
    table[ENDS] = ends[first]
    lines: list[dict[str, None]] = [{} for _ in first]
    for at, line in zip(which.ravel().tolist(), links["line"], strict=True):
        lines[at][line] = None
    table["name"] = [
        first_few(names, 3) + (f": {start} - {end}" if start or end else "")
        for names, (start, end) in zip(
            lines, links[["from_id", "to_id"]].to_numpy()[first], strict=True
        )
    ]
    return table.sort_values("commuters", kind="stable")


def link_variables(run: Finished, table: pd.DataFrame) -> dict[str, Variable]:
    """A link that nobody uses has no value."""
    value = ("money", 1) if "money" in table else ("value", 100)
    unit = "money" if "money" in table else f"% of {run.summary['appraisal']['value_of']}"
    shown = {
        "link_value": (f"Value of a minute saved, {unit}", value[1] * table[value[0]]),
        "link_commuters": ("Commuters on the link", table["commuters"]),
    }
    return {
        name: Variable(label, np.where(values == 0, np.nan, values), False)
        for name, (label, values) in shown.items()
    }


def widths(variable: Variable) -> np.ndarray:
    sizes = np.nan_to_num(np.abs(variable.values))
    return _THINNEST + (_THICKEST - _THINNEST) * np.sqrt(sizes / (sizes.max(initial=0) or 1))


def band_names(uplift: pd.DataFrame) -> list[str]:
    """In kilometres."""
    edges = uplift[["from_metres", "to_metres"]].to_numpy() / 1000
    return [f"{low:g}-{high:g}" if np.isfinite(high) else f"over {low:g}" for low, high in edges]


def shown_tables(run: Finished) -> dict[str, list[tuple[str, ...]]]:
    """By heading, a row of names and then the rows."""

    def cell(value: object) -> str:
        return (
            ("" if np.isnan(value) else number(value)) if isinstance(value, float) else str(value)
        )

    return {
        heading: [tuple(table), *(tuple(map(cell, row)) for row in table.itertuples(index=False))]
        for heading, table in leading(run.network, 10).items()
    }
