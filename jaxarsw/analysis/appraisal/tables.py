"""An appraisal's tables, from commuters and values that were loaded onto the same routes."""

import numpy as np
import pandas as pd

from ...city.lines import ENDS
from ...transport.loads import Loads

ROAD = "road"  # the line and the mode of a road's links
NETWORK_TABLES = ("links", "stations", "lines")


def network_tables(people: Loads, worth: Loads, income: float | None) -> dict[str, pd.DataFrame]:
    """`income` turns a value into money."""

    def valued(values: pd.Series) -> dict[str, pd.Series]:
        return {"value": values} | ({} if income is None else {"money": income * values})

    links, loads = _links(people), _links(worth)["load"]
    stations, lines = people.stations, people.lines
    columns = {
        "links": [
            links[["line", "from_id", "to_id", "minutes"]],
            {"commuters": links["load"], **valued(loads)},
            links[["mode", "new", *ENDS]],
        ],
        "stations": [
            stations[["id", "boardings", "alightings", "entries", "exits"]],
            valued(worth.stations["entries"] + worth.stations["exits"]),
            stations[["new", "x", "y"]],
        ],
        "lines": [
            lines[["line", "headway", "boardings"]],
            valued(worth.lines["by_headway"]),
            lines[["mode", "new", *["name"] * any(lines["name"])]],
        ],
    }
    return {name: pd.concat(map(pd.DataFrame, parts), axis=1) for name, parts in columns.items()}


def _links(loads: Loads) -> pd.DataFrame:
    roads = loads.roads.assign(line=ROAD, mode=ROAD, new=np.False_)
    parts = [part for part in (loads.links, roads) if len(part)]
    return pd.concat(parts or [loads.links], ignore_index=True)
