"""The tables of an appraisal, and of a line's design, in the folder of a run."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...analysis.appraisal.design import LineDesign
from ...city.lines import ENDS
from ..blocks.coordinates import DEGREES, reprojected
from ..tables.ids import from_text
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from .archive import Stored, damaged

_TEXTS = ("line", "name", "mode", "id", "from_id", "to_id", "from_name", "to_name", "link")
_OTHERS = (
    *("minutes", "money", "new", "alightings", "entries", "exits"),
    *("blocks", "residents", "workers", "land_value_money"),
    *("capacity_money", "factor_value", "factor_money", "road_toll", *ENDS),
)
# The columns that each table must have.
TABLES = {
    "links": ("line", "from_id", "to_id", "commuters", "value", *ENDS),
    "stations": ("id", "boardings", "value", "x", "y"),
    "lines": ("line", "headway", "boardings", "value"),
    "modes": ("mode", "commuter_minutes", "value"),
    "uplift": ("from_metres", "to_metres", "land_value"),
}
_ROADS = (  # the links of a city with traffic
    *("line", "from_id", "to_id", "flow", "delay", "flow_to_capacity", "connector"),
    *("value", "capacity_value"),
)
_GAINS = {"utility", "population", "at_fixed_commuters", "land_value"}
_HOUR = {"model", "standard", "periods_a_year", "trips_a_year"}


def as_new_lines(design: LineDesign) -> pd.DataFrame:
    """The stops as `travel_times` reads them. Degrees hold whatever the blocks' own system is."""
    stops = design.stations[["line", "id", "x", "y"]]
    crs = design.appraisal.crs
    if crs is not None:
        lon, lat = reprojected(stops[["x", "y"]].to_numpy(), crs, DEGREES, "The line").T
        stops = stops[["line", "id"]].assign(lon=lon, lat=lat)
    stops = stops.assign(speed=design.speed)
    return stops if design.headway is None else stops.assign(headway=design.headway)


def read_network(folder: Path, summary: Stored) -> dict[str, pd.DataFrame]:
    """Only the tables that the summary lists, since others may be left from an earlier run."""
    if "appraisal" not in summary:
        return {}
    about = summary["appraisal"]
    if not _is_whole(about):
        raise damaged(folder / "summary.json", "appraisal is unreadable")
    tables = {}
    for name, count in about["tables"].items():
        path, needed = folder / f"{name}.csv", _ROADS if about.get("traffic") else TABLES[name]
        tables[name] = _read(path, needed) if count else pd.DataFrame(columns=needed, dtype=float)
        if len(tables[name]) != count:
            raise damaged(path, f"it has {len(tables[name]):,} rows, but summary.json says {count}")
    return tables


def _is_whole(about: Stored) -> bool:
    try:
        gain = about.get("gain", dict.fromkeys(_GAINS, 0.0))
        needed = _GAINS | ({"lower", "upper"} if "level" in gain else set())
        if "net_present_value" in gain:
            needed |= {"present_benefits", "present_costs", "discount_rate"}
        hour = about.get("hour", dict.fromkeys(_HOUR, 0.0))
        has_gain = needed <= gain.keys() and hour.keys() >= _HOUR
        has_gain &= all(isinstance(x, float) for x in (*gain.values(), *hour.values()))
        has_names = about["value_of"] in _GAINS and isinstance(about["crs"], str | None)
        return has_gain and has_names and {"links"} <= about["tables"].keys() <= TABLES.keys()
    except (AttributeError, KeyError, TypeError):
        return False


def _read(path: Path, needed: tuple[str, ...]) -> pd.DataFrame:
    table = read_table(path, needed)
    columns: dict[str, list[str] | list[bool] | np.ndarray] = {}
    known = {table.find(name): name for name in (*_TEXTS, *_OTHERS)}
    names = known | {table.require(name): name for name in needed}
    for at in filter(names.__contains__, range(len(table.header))):
        name, cells = names[at], [cell or "" for cell in table.cells(at).to_pylist()]
        if name in _TEXTS:
            columns[name] = list(map(from_text, cells))
        elif name in ("new", "connector"):
            columns[name] = [cell.casefold() == "true" for cell in cells]
        else:
            (columns[name],) = read_numbers(table, [at])
            if name in (*ENDS, "x", "y", "value") and name in needed:
                table.refuse(~np.isfinite(columns[name]), at, "is not a finite number")
    return pd.DataFrame(columns)
