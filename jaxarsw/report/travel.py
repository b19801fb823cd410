"""The report's tables and maps of traffic and riders."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..city.lines import ENDS
from ..display import number
from ..io.results.travel import TOTALS, Travel
from .maps import Variable
from .roads import road_maps, road_variables

Rows = list[tuple[str, ...]]
_SHOWN = 8
_NAMES = ("Trips between zones", "Minutes of a mean trip", "Hours of driving", "Hours of delay")
_TOTALS = dict(zip(TOTALS, (*_NAMES, "Links over capacity"), strict=True))


def travel_tables(travel: Travel) -> dict[str, Rows]:
    """By heading, a row of names and then the rows."""
    tables = {}
    if "riders" in travel.tables:
        riders = travel.tables["riders"].set_index("mode")
        tables["Commuters by mode"] = _rows(riders)
    if "traffic" in travel.tables:
        tables["Traffic in the hour"] = _rows(pd.DataFrame(travel.totals).rename(index=_TOTALS))
        links = travel.tables["traffic"]
        links = links[~links["connector"]].set_index(_names(links[~links["connector"]]))
        if "flow_before" in links:
            moved = (links["flow"] - links["flow_before"]).abs().to_numpy()
            shown = ["flow_before", "flow", "minutes_before", "minutes", "road_toll"]
            heading, order = "The links whose flow changes most", np.argsort(-moved, kind="stable")
        else:
            lost = (links["flow"] * links["delay"]).to_numpy()
            shown = ["flow", "flow_to_capacity", "minutes", "delay"]
            heading, order = "The links that lose most time", np.argsort(-lost, kind="stable")
        tables[heading] = _rows(links.iloc[order[:_SHOWN]].filter(shown))
    return tables


def travel_maps(travel: Travel) -> dict[str, Figure]:
    """By what they show. There are none unless the links have places."""
    links = travel.tables.get("traffic")
    if links is None or links.reindex(columns=ENDS).isna().any(axis=1).all():
        return {}
    is_change = "flow_before" in links
    levels = road_maps(
        links, road_variables(links), "Traffic" + " after the change" * is_change, travel.is_metres
    )
    maps, shown = {"Maps of the flow and the delay on each road": levels}, {}
    if is_change:
        room = links["capacity"].where(np.isfinite(links["capacity"]))
        changes = {
            "Change in flow, as a share of capacity": (links["flow"] - links["flow_before"]) / room,
            "Change in minutes": links["minutes"] / links["minutes_before"] - 1,
        }
        for label, share in changes.items():
            values = 100 * share.where(~links["connector"] & np.isfinite(share)).to_numpy()
            shown[label] = Variable(label, values, True)
        figure = road_maps(links, shown, "The change in traffic", travel.is_metres)
        maps["Maps of the change in each road's flow and minutes"] = figure
    return maps


def _names(links: pd.DataFrame) -> pd.Series:
    names = links["from_id"] + " to " + links["to_id"]
    if "flow_before" not in links:
        return names
    is_new, is_closed = (links[name].isna() for name in ("minutes_before", "minutes"))
    return names + np.select([is_closed, is_new], [" (closed)", " (new)"], "")


def _rows(table: pd.DataFrame) -> Rows:
    def cell(name: str, value: float) -> str:
        if not np.isfinite(value):
            return ""
        if name.startswith("share"):
            return f"{value:.1%}"
        if name.startswith(("flow", "minutes", "delay")):
            return f"{value:,.0f}" if name in ("flow", "flow_before") else f"{value:,.2f}"
        return f"{round(value):+,}" if name == "change" else number(value)

    header = ("", *(name.replace("_", " ").capitalize() for name in table))
    return [header, *((name, *map(cell, table, row)) for name, *row in table.itertuples())]
