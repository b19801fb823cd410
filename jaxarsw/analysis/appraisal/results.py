"""The result of `appraise`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ... import display
from ...city.lines import ENDS
from ...city.parts.core import welfare_of
from ...city.provenance import parameter_lines, spillover_lines
from ...city.results import Counterfactual
from ...result import Figure, Result, Shapes, on_demand

LIMITS = "Crowding and congestion are not modelled."
_SHOWN = 5
NETWORK_TABLES = ("links", "stations", "lines")


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal(Result):
    """What each part of a network is worth, and any change to it.

    A `value` is the rise in the ratio of utility for one minute less, in equilibrium and after any
    change. In an open city it is the rise in the ratio of population. With observed wages in a
    closed city, `money` is the same in their unit, for all residents together.

    Attributes:
        links: For each link and direction: line, from_id, to_id, minutes, commuters and value.
            The line of a road is "road".
        stations: For each station: boardings and alightings, which include changes; entries and
            exits, which do not; and the value of a minute less on every walk to it or from it.
        lines: For each line: its headway, its boardings, and the value of a minute less of headway.
        result: The equilibrium at which the values are taken.
        gain: For a change to the network, as shares: utility, population, at_fixed_commuters and
            land_value. It also has minutes_saved, and any sums of money and interval. Land value
            is after any tax, and at_fixed_commuters is after any toll but before the dividend.
        uplift: The change in land value, residents and workers, by distance from the stations of
            the lines that were opened or changed.
        crs: The coordinate system of every x and y, as WKT, or None if it is unknown.
    """

    links: pd.DataFrame
    stations: pd.DataFrame
    lines: pd.DataFrame
    result: Counterfactual
    gain: pd.Series | None = None
    uplift: pd.DataFrame | None = None
    crs: str | None = None

    @property
    def tipped(self) -> bool:
        """Whether the city tips or is unstable, so that the values say little of the network."""
        return bool(self.result.tipped)

    @property
    def modes(self) -> pd.DataFrame:
        """By mode: the minutes that commuters ride in all, and the value of rides 1% shorter."""
        totals = self.links.filter(["commuters", "value", "money"])
        totals = totals.mul(self.links["minutes"], axis=0).groupby(self.links["mode"]).sum()
        minutes = totals.pop("commuters").rename("commuter_minutes")
        return pd.concat([minutes, totals / 100], axis=1)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The links, and every other table that has rows.

        Returns:
            By name: links, stations, lines, modes and uplift.
        """
        found = {name: getattr(self, name) for name in NETWORK_TABLES}
        found |= {"modes": self.modes.reset_index(), "uplift": self.uplift}
        return {
            name: table
            for name, table in found.items()
            if table is not None and (len(table) or name == "links")
        }

    def to_frame(self) -> pd.DataFrame:
        """The links.

        Returns:
            A copy of `links`.
        """
        return self.links.copy()

    def summary(self) -> dict[str, Any]:
        """The figures that describe the whole network, as plain Python values.

        Returns:
            The summary of `result`, and under "appraisal" what is valued and any gain.
        """
        about: dict[str, Any] = {"value_of": welfare_of(self.result), "crs": self.crs}
        about["tables"] = {name: len(table) for name, table in self.tables().items()}
        if self.gain is not None:
            about["gain"] = self.gain.to_dict()
        return self.result.summary() | {"appraisal": about}

    def plot(self, shapes: Shapes | None = None) -> Figure:
        """Map the network by value and by load, and any change in floor prices and land values.

        Args:
            shapes: A GIS file or a GeoDataFrame with the blocks' ids. Without it, blocks are dots.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.appraisal", "plot")(self, shapes)

    def _printed(self) -> tuple[str, list[tuple[str, str]], dict[str, pd.DataFrame], list[str]]:
        about, welfare = self.summary(), welfare_of(self.result)
        title = f"Appraisal of {display.counted(len(self.links), 'link')}, {about['closure']} city"
        title += ", which TIPS or is UNSTABLE" * self.tipped
        after = ", after the change" * (self.gain is not None)
        notes = [
            f"A value is the rise in the ratio of {welfare} for one minute less{after}.",
            LIMITS,
        ]
        return (
            title,
            gain_lines(about) + parameter_lines(about),
            leading(self.tables(), _SHOWN),
            notes,
        )

    def __repr__(self) -> str:
        title, facts, tables, notes = self._printed()
        lines = [title, *(f"  {name:<34}{text}" for name, text in facts)]
        for heading, table in tables.items():
            lines += [
                "",
                heading,
                table.to_string(index=False, float_format=display.number, na_rep=""),
            ]
        return "\n".join([*lines, "", *notes])

    def _repr_html_(self) -> str:
        title, facts, tables, notes = self._printed()
        parts = (
            display.html(heading, display.table(table.set_index(table.columns[0])))
            for heading, table in tables.items()
        )
        return display.html(title, display.facts(facts), *parts, notes=notes)


def leading(tables: Mapping[str, pd.DataFrame], count: int) -> dict[str, pd.DataFrame]:
    """By heading, the rows and columns that are worth printing."""
    hidden = ["alightings", "entries", "exits", "mode", "new", "x", "y", *ENDS]
    shown = {
        f"The most valuable {name}": table.nlargest(count, "value").drop(
            columns=hidden, errors="ignore"
        )
        for name, table in tables.items()
        if name in NETWORK_TABLES and len(table)
    }
    if len(tables.get("modes", ())) > 1:
        shown["By mode, with the value of rides that are 1% shorter"] = tables["modes"]
    if "uplift" in tables:
        shown["Changes by distance from the stations, as shares"] = tables["uplift"]
    return shown


def gain_lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The gain of a change in words, for printing and for the report."""
    gain = summary["appraisal"].get("gain")
    if not gain:
        return []

    def percent(share: float) -> str:
        return f"{round(share, 9) + 0.0:+.3%}"

    def text(name: str) -> str:
        share, money = percent(gain[name]), gain.get(f"{name}_money")
        return share if money is None else f"{share} ({display.number(money)} in money)"

    is_open = summary["closure"] == "open"
    lines = [("population", text("population"))] if is_open else []
    lines = lines or [("utility, as a share of income", text("utility"))]
    if "level" in gain:
        lines.append(
            (f"its {100 * gain['level']:g}% interval", f"{text('lower')} to {text('upper')}")
        )
    welfare = "population" if is_open else "utility"
    for name, own in summary.get("types", {}).items():
        lines.append((f"{welfare} of {name}", percent(own[f"{welfare}_ratio"] - 1)))
    if "dividend" in summary.get("variant_totals", {}):
        lines.append(("dividend on pay", percent(summary["variant_totals"]["dividend"])))
    return [
        *lines,
        *spillover_lines(summary),
        ("utility at fixed commuters", text("at_fixed_commuters")),
        ("minutes saved on a trip", f"{gain['minutes_saved']:.3g}"),
        ("land value", text("land_value")),
    ]
