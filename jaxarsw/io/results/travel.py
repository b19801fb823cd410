"""A result's traffic and riders, as a run's folder holds them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...city.lines import ENDS
from ..tables.ids import from_text
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from .archive import Stored, damaged

_COMPARED = ("flow", "minutes", "delay", "capacity")
_TEXTS = ("from_id", "to_id", "link", "mode")
_NEEDED = {"traffic": ("from_id", "to_id", *_COMPARED, "connector"), "riders": ("mode",)}
TOTALS = ("trips", "mean_minutes", "vehicle_hours", "hours_of_delay", "links_over_capacity")


class Travel(NamedTuple):
    """The tables traffic and riders, if the city has them, and the roads' totals by date."""

    tables: dict[str, pd.DataFrame]
    totals: dict[str, dict[str, float]]
    is_metres: bool = False  # whether the links' coordinates are

    @classmethod
    def of(cls, result: object) -> "Travel":
        tables, totals = {}, {}
        after, before = (getattr(result, name, None) for name in ("traffic", "traffic_before"))
        if after is not None:
            links = after.links.drop(columns="cost")
            if before is not None:
                old = before.links.reindex(links.index).fillna({"flow": 0})  # of the new links
                for name in _COMPARED:
                    links.insert(links.columns.get_loc(name), f"{name}_before", old[name])
            tables["traffic"] = links.join(after.network.links.filter(ENDS))
            dates = {"today": after} if before is None else {"before": before, "after": after}
            for date, about in ((date, each.summary()) for date, each in dates.items()):
                totals[date] = {name: about[name] for name in TOTALS}
        modes = getattr(result, "modes", None)
        if modes is not None:
            tables["riders"] = modes.to_frame().reset_index()
        is_placed = getattr(result, "x", None) is not None
        return cls(tables, totals, after is not None and (is_placed or bool(after.network.crs)))

    def summary(self) -> dict[str, object]:
        rows = {name: len(table) for name, table in self.tables.items()}
        about = {"tables": rows, "totals": self.totals, "is_metres": self.is_metres}
        return {"travel": about} if rows else {}


def read_travel(folder: Path, summary: Stored) -> Travel:
    """Only the tables that the summary lists, since others may be left from an earlier run."""
    about = summary.get("travel", {"tables": {}, "totals": {}, "is_metres": False})
    try:
        needed = {name: _NEEDED[name] for name in dict(about["tables"])}
        totals = {date: {n: float(x[n]) for n in TOTALS} for date, x in about["totals"].items()}
        is_metres = bool(about["is_metres"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise damaged(folder / "summary.json", "travel is unreadable") from None
    if "before" in totals and "traffic" in needed:
        needed["traffic"] += tuple(f"{name}_before" for name in _COMPARED)
    tables = {name: _read(folder / f"{name}.csv", columns) for name, columns in needed.items()}
    for name, table in tables.items():
        if len(table) != about["tables"][name]:
            problem = f"it has {len(table):,} rows, but summary.json says {about['tables'][name]}"
            raise damaged(folder / f"{name}.csv", problem)
    return Travel(tables, totals, is_metres)


def _read(path: Path, needed: tuple[str, ...]) -> pd.DataFrame:
    table = read_table(path, needed)
    names = dict(enumerate(table.header)) | {table.require(name): name for name in needed}
    columns: dict[str, object] = {}
    for at, name in names.items():
        cells = [cell or "" for cell in table.cells(at).to_pylist()]
        if name in _TEXTS:
            columns[name] = list(map(from_text, cells))
        elif name == "connector":
            columns[name] = [cell.casefold() == "true" for cell in cells]
        else:
            columns[name] = values = read_numbers(table, [at])[0]
            is_huge = (np.abs(values) > 1e150) & ~(np.isinf(values) & name.startswith("capacity"))
            table.refuse(is_huge, at, "is too large to be a result. Repeat the run")
    return pd.DataFrame(columns)
