"""The result of `appraise`."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ... import display
from ...city.lines import ENDS
from ...city.parts.core import welfare_of
from ...city.provenance import parameter_lines, spillover_lines
from ...city.results import Counterfactual
from ...errors import first_few
from ...result import Figure, Result, Shapes, on_demand
from .terms import PERIODS_A_YEAR

LIMITS = "Transit never gets crowded, and roads fill up only in a city with traffic."
_ROAD_LIMITS = (
    "A route that is as quick as those in use, but carries nobody, counts as unused. Where one is "
    "just coming into use, a value holds only for the side on which it stays empty."
)
_BRAESS = (
    "Some roads have a negative value. A quicker road can draw drivers onto links where they delay "
    "others by more than they gain, as Braess found, or raise floor prices, to landlords' gain."
)
_HEADWAY = (
    "A shorter headway has a negative value on {}. Riders gain, but those who reach better pay bid "
    "up floor prices, and the value leaves out what landlords gain. People may also leave the "
    "places where their spillovers count most. To weigh it all, appraise the new headway itself."
)
_SHOWN = 5
_PARTS = ("users", "landlords", "agglomeration", "government")
NETWORK_TABLES = ("links", "stations", "lines")


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal(Result):
    """What each part of a network is worth, and any change to it.

    A `value` is the rise in the ratio of utility for one minute less, in equilibrium and after any
    change. In an open city it is the rise in the ratio of population. With observed wages in a
    closed city, `money` is the same in their unit, for all residents together.

    Attributes:
        links: For each link and direction: line, from_id, to_id, minutes, commuters and value.
            The line of a road is "road". With traffic, it has the columns of `Traffic.links` in
            place of commuters, and the value of one more vehicle an hour of capacity, as
            capacity_value, and by the factor on capacity, as factor_value.
        stations: For each station: boardings and alightings, which include changes; entries and
            exits, which do not; and the value of a minute less on every walk to it or from it.
        lines: For each line: its headway, its boardings, and the value of a minute less of headway.
        result: The equilibrium at which the values are taken.
        gain: For a change to the network, as shares: utility, population, at_fixed_commuters and
            land_value. It also has minutes_saved, and any sums of money and interval. Land value
            is after any tax, and at_fixed_commuters is after any toll but before the dividend.
            `standard` is the time saved, by the rule of a half. `Terms` add the `total` before any
            cost, its parts, the net_present_value and the benefit_cost_ratio.
        uplift: The change in land value, residents and workers, by distance from the stations of
            the lines that were opened or changed.
        crs: The coordinate system of every x and y, as WKT, or None if it is unknown.
        hour: What an hour of commuting is worth to the `model` and in the `standard` figure, as
            multiples of the hourly wage and in any money.
    """

    links: pd.DataFrame
    stations: pd.DataFrame
    lines: pd.DataFrame
    result: Counterfactual
    gain: pd.Series | None = None
    uplift: pd.DataFrame | None = None
    crs: str | None = None
    hour: dict[str, float] | None = None

    @property
    def tipped(self) -> bool:
        """Whether the city tips or is unstable, so that the values say little of the network."""
        return bool(self.result.tipped)

    @property
    def modes(self) -> pd.DataFrame:
        """By mode: the minutes that commuters ride in all, and the value of rides 1% shorter."""
        totals = self.links.filter(["commuters", "flow", "value", "money"])
        totals = totals.mul(self.links["minutes"], axis=0).groupby(self.links["mode"]).sum()
        load = load_of(self.links)
        minutes = totals.pop(load).rename(
            "vehicle_minutes" if load == "flow" else "commuter_minutes"
        )
        return pd.concat([minutes, totals / 100], axis=1)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The links, and every other table that has rows.

        Returns:
            By name: links, stations, lines, modes and uplift.
        """
        found = {name: getattr(self, name) for name in NETWORK_TABLES}
        found["modes"] = None if has_traffic(self.links) else self.modes.reset_index()
        found["uplift"] = self.uplift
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
        if has_traffic(self.links):
            about["traffic"] = True
        if self.hour is not None:
            about["hour"] = dict(self.hour)
        if self.gain is not None:
            about["gain"] = self.gain.to_dict()
        return self.result.summary() | {"appraisal": about}

    def plot(self, shapes: Shapes | None = None) -> Figure:
        """Map the network by value and load, with any delay, or any change in prices and land.

        Args:
            shapes: A GIS file or a GeoDataFrame with the blocks' ids. Without it, blocks are dots.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.appraisal", "plot")(self, shapes)

    def _printed(self) -> tuple[str, list[tuple[str, str]], dict[str, pd.DataFrame], list[str]]:
        about, tables = self.summary(), self.tables()
        title = f"Appraisal of {subject(self.links)}, {about['closure']} city"
        title += ", which TIPS or is UNSTABLE" * self.tipped
        riders = [] if self.result.modes is None else self.result.modes.headlines()
        facts = gain_lines(about) + riders + parameter_lines(about)
        return title, facts, leading(tables, _SHOWN), notes_of(about, tables)

    def __repr__(self) -> str:
        title, facts, tables, notes = self._printed()
        lines = [title, *(f"  {name:<34}{text}" for name, text in facts)]
        for heading, table in tables.items():
            lines += [
                "",
                heading,
                table.to_string(index=False, float_format=display.number, na_rep=""),
            ]
        return "\n".join([*lines, "", *(textwrap.fill(note, 100) for note in notes)])

    def _repr_html_(self) -> str:
        title, facts, tables, notes = self._printed()
        parts = (
            display.html(heading, display.table(table.set_index(table.columns[0])))
            for heading, table in tables.items()
        )
        return display.html(title, display.facts(facts), *parts, notes=notes)


def subject(links: pd.DataFrame) -> str:
    return display.counted(len(links), "link") if len(links) else "a change"


def has_traffic(links: pd.DataFrame) -> bool:
    return "flow" in links


def load_of(links: pd.DataFrame) -> str:
    return "flow" if has_traffic(links) else "commuters"


def by_name(table: pd.DataFrame) -> pd.DataFrame:
    """With the name of each station that has one in place of its id."""
    for start in ("", "from_", "to_"):
        ids, names = f"{start}id", f"{start}name"
        if ids in table and names in table:
            table = table.assign(**{ids: table[names].mask(table[names] == "", table[ids])})
            table = table.drop(columns=names)
    return table


def notes_of(summary: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """What a value is, why any is negative, and what is left out."""
    about, links, lines = summary["appraisal"], tables["links"], tables.get("lines")
    if links.empty:
        return ["Crowding on transit is not modelled."]
    after = ", after the change" * ("gain" in about)
    first = f"A value is the rise in the ratio of {about['value_of']} for one minute less{after}."
    if has_traffic(links):
        first += " A capacity_value is that for one more vehicle an hour."
        first += " Zones' connectors are not ranked." * bool(links["connector"].any())
        is_negative = (links["value"] < 0) & ~links["connector"]
        return [first, *[_BRAESS] * bool(is_negative.any()), _ROAD_LIMITS]
    losing = [] if lines is None else lines.loc[lines["value"] < 0, "line"]
    return [first, *[_HEADWAY.format(first_few(losing, 3))] * bool(len(losing)), LIMITS]


def _leading_roads(links: pd.DataFrame, count: int) -> dict[str, pd.DataFrame]:
    worth = "money" if "money" in links else "value"
    columns = ["from_id", "to_id", "flow", "flow_to_capacity", "delay", "value", "money"]
    roads = links[~links["connector"]]
    shown = {
        "The roads on which capacity is worth most": roads[roads["capacity_value"] > 0].nlargest(
            count, "capacity_value"
        ),
        "The roads on which a minute is worth most": roads.nlargest(count, "value"),
        "The roads with the most negative values": roads[roads["value"] < 0].nsmallest(
            count, "value"
        ),
    }
    return {
        heading: table.filter([*columns, f"capacity_{worth}"])
        for heading, table in shown.items()
        if len(table)
    }


def leading(tables: Mapping[str, pd.DataFrame], count: int) -> dict[str, pd.DataFrame]:
    """By heading, the rows and columns that are worth printing."""
    if has_traffic(tables["links"]):
        return _leading_roads(tables["links"], count)
    hidden = ["alightings", "entries", "exits", "mode", "new", "x", "y", *ENDS]
    shown = {
        f"The most valuable {name}": by_name(table.nlargest(count, "value")).drop(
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
    gain, hour = (summary["appraisal"].get(name) for name in ("gain", "hour"))
    if not gain:
        return _hour_lines(hour, False)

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
    lines += [*spillover_lines(summary), ("utility at fixed commuters", text("at_fixed_commuters"))]
    if "minutes_saved" in gain:
        lines.append(("minutes saved on a trip", f"{gain['minutes_saved']:.3g}"))
    lines.append(("land value", text("land_value")))
    if "total" in gain:
        lines.append(("whole gain, before any cost", text("total")))
        parts = [name for name in _PARTS if name in gain and (gain[name] or name != "government")]
        lines += [(f"of which {name}", text(name)) for name in parts]
    if hour:
        standard = (
            text("standard") if "standard" in gain else "not given, since a toll or a fare changes"
        )
        lines.append(("standard figure for time saved", standard))
    return lines + _hour_lines(hour, "standard" in gain) + _present_lines(gain)


def _hour_lines(hour: dict[str, float] | None, has_standard: bool) -> list[tuple[str, str]]:
    if not hour:  # in a file from an earlier version
        return []

    def text(name: str) -> str:
        share, money = f"{hour[name]:.3g} times the hourly wage", hour.get(f"{name}_money")
        return share if money is None else f"{display.number(float(f'{money:.4g}'))}, or {share}"

    lines = [("an hour, to the model", text("model"))]
    lines += [("an hour, in the standard figure", text("standard"))] * has_standard
    periods = {count: name for name, count in PERIODS_A_YEAR.items()}
    period = f"wages and money for one {periods.get(round(hour['periods_a_year']))}, and "
    trips = f"{hour['trips_a_year']:g} trips a year"
    return [*lines, ("taking", period * ("model_money" in hour) + trips)]


def _present_lines(gain: dict[str, float]) -> list[tuple[str, str]]:
    if "net_present_value" not in gain:
        return []
    horizon = f"over {gain['years']:g} years" if "years" in gain else "for ever"
    benefits, costs = gain["present_benefits"], gain["present_costs"]
    values = [("", benefits)]
    if "standard_present_benefits" in gain:
        values.append(("standard ", gain["standard_present_benefits"]))
    lines = [
        ("present costs", f"{display.number(costs)}, at {100 * gain['discount_rate']:g}% {horizon}")
    ]
    for whose, worth in values:
        lines.append((f"{whose}net present value", display.number(worth - costs)))
        lines += [(f"{whose}ratio of benefit to cost", f"{worth / costs:.3g}")] if costs > 0 else []
    return lines
