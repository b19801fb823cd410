"""The land-use model against data, through time and across cities."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..landuse.economy import SERIES
from ..landuse.estimation import COUNTERPARTS, Estimate, paired
from ..landuse.preparation import interpolated
from ..landuse.results import Solution
from ..landuse.values import Values
from ..workflows.landuse import Prepared
from .canvas import Picture, panels

_PRICE_YEAR = 1950  # the paper's base, where the data have it
_NAMED = 7


def through_time(periods: pd.DataFrame, observed: pd.DataFrame | None = None) -> Figure:
    """Lines are the model, and dots the data. `periods` may have the columns of land values."""
    data = pd.DataFrame(index=periods.index) if observed is None else observed
    first = periods / periods.iloc[0]
    kinds = {f"spending_{kind}": kind.title() for kind in ("rural", "urban", "housing")}
    densities = {f"{at}_density": at.title() for at in ("average", "central", "fringe")}
    sizes = {"city_area": "Area", "urban_workers": "Population"}
    prices, price_year = _prices(periods, data)
    speeds = _speeds(first, data)
    figure = Picture(figsize=(13, 10), layout="constrained")
    figure.suptitle("The model (lines) and data (dots)" if data.count().any() else "The model")
    top, middle, bottom = figure.subplots(3, 3)
    _draw(top[0], "Rural share of workers", periods, "rural_employment_share", data)
    _draw(top[1], "Shares of spending", periods, kinds, data)
    title = f"Price of the rural good ({price_year} = 1)"
    _draw(top[2], title, prices[0], "relative_price", prices[1])
    _draw(middle[0], "All cities (first year = 1)", first, sizes, in_logs=True)
    _draw(middle[1], "Urban density (first year = 1)", first, densities, in_logs=True)
    _draw(middle[2], "Commuting speed (first year = 1)", first, "commuting_speed", speeds)
    _draw(bottom[0], "Agricultural productivity gap", periods, "productivity_gap")
    if "house_price_index" in periods:
        wealth = data.reindex(columns=["farmland_value_to_income", "housing_land_value_to_income"])
        share = wealth.iloc[:, 0] / wealth.sum(axis=1, skipna=False)
        _draw_values(bottom[1], bottom[2], periods, share.to_frame("rural_share_of_land_value"))
    else:
        _draw(bottom[1], "Urban share of rents", periods, "urban_share_of_rents")
        _draw(bottom[2], "Farmland rent (first year = 1)", first, "rural_land_rent")
    return figure


def values(worth: Values) -> Figure:
    table = worth.to_frame()
    figure, (rate, share, prices) = panels(3, "Values of land and housing")
    _draw(rate, "Interest rate, per cent a year", 100 * table, "interest_rate")
    _draw_values(share, prices, table)
    return figure


def _draw_values(
    left: Axes, right: Axes, model: pd.DataFrame, data: pd.DataFrame | None = None
) -> None:
    indices = {"house_price_index": "All", "central_house_price_index": "Central"}
    _draw(left, "Rural share of land value", model, "rural_share_of_land_value", data)
    _draw(right, "Real house prices (first year = 100)", model, indices, in_logs=True)


def targets(fit: Estimate) -> Figure:
    """A panel for each moment, with the model's whole path where the moment has one."""
    groups, periods = fit.moments.groupby("moment", sort=False), fit.solution.to_frame()
    figure, drawn = panels(len(groups), "The model (lines) and its targets (dots)")
    for axes, (name, table) in zip(drawn, groups, strict=True):
        if name in periods:
            axes.plot(periods[name])
            axes.plot(table["year"], table["value"], "o", markersize=4, color="C1")
        else:
            axes.axhline(table["model"].iloc[0])
            axes.plot(np.zeros(len(table)), table["value"], "o", markersize=4, color="C1")
            axes.set_xticks([])
        axes.set_title(str(name).replace("_", " ").capitalize())
    return figure


def _prices(periods: pd.DataFrame, data: pd.DataFrame) -> tuple[list[pd.DataFrame], int]:
    tables = [table.reindex(columns=["relative_price"]) for table in (periods, data)]
    known = tables[1].dropna().index
    year = known[len(known) // 2] if len(known) else periods.index[0]
    year = _PRICE_YEAR if _PRICE_YEAR in known else year
    return [table / table.loc[year] for table in tables], int(year)


def _speeds(model: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame | None:
    """Observed speeds in any unit, made to start on the model's line."""
    names = [name for name in ("commuting_speed", "paris_commuting_speed") if name in data]
    if not names or not (data[names[0]] > 0).any():
        return None
    known = data[names[0]][data[names[0]] > 0]
    level = np.interp(known.index[0], model.index, model["commuting_speed"])
    return (known * level / known.iloc[0]).to_frame("commuting_speed")


def _draw(
    axes: Axes,
    title: str,
    model: pd.DataFrame,
    lines: str | Mapping[str, str],
    data: pd.DataFrame | None = None,
    in_logs: bool = False,
) -> None:
    """`lines` is one column, or several with their labels."""
    lines = {lines: ""} if isinstance(lines, str) else lines
    for name, label in lines.items():
        (line,) = axes.plot(model[name], label=label)
        if data is not None and name in data:
            axes.plot(data[name], "o", color=line.get_color(), markersize=4)
    if len(lines) > 1:
        axes.legend(frameon=False)
    if in_logs:
        _log_scale(axes)
    axes.set_title(title)
    axes.spines[["top", "right"]].set_visible(False)


def _log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def across_regions(solution: Solution, cities: pd.DataFrame | None = None) -> Figure:
    """Each region through time, and what was observed of cities against the model."""
    table = solution.regions_frame()
    outcomes = [] if cities is None else [name for name in COUNTERPARTS if name in cities]
    titles = {
        "urban_workers": "City population",
        "average_density": "Urban density",
        "rural_land_rent": "Farmland rent",
    }
    figure = Picture(figsize=(13, 4.2 * (1 + bool(outcomes))), layout="constrained")
    largest = table["urban_workers"].groupby("region").mean().nlargest(_NAMED).index
    for at, (name, title) in enumerate(titles.items(), 1):
        axes = figure.add_subplot(1 + bool(outcomes), 3, at, title=title)
        wide = table[name].unstack()
        if len(wide.columns) > _NAMED:
            axes.plot(wide.drop(columns=largest), color="0.8")
        lines = axes.plot(wide[largest])
        _log_scale(axes)
    # Names are the user's text, in which a dollar sign would start a formula.
    figure.legend(lines, [name.replace("$", r"\$") for name in largest], loc="outside right upper")
    for at, name in enumerate(outcomes, 4):
        points, label = paired(solution, cities, name), name.replace("_", " ")
        logs = np.log(points[["model", name]])
        logs -= logs.groupby(points["year"]).transform("mean")
        axes = figure.add_subplot(2, 3, at, title=f"Log {label}, less each year's mean")
        axes.axline((0, 0), slope=1, color="0.6", linewidth=1)
        axes.plot(logs["model"], logs[name], "o", markersize=4)
        axes.set(xlabel=f"Model ({COUNTERPARTS[name]})", ylabel="Data")
    return figure


def prepared(data: Prepared) -> Figure:
    """Raw and prepared series, and the sample among all cities."""
    figure, drawn = panels(3 if data.cities is None else 6, "Raw (dots) and prepared (lines)")
    raw, series = data.raw_series.set_index("year"), data.series.set_index("year")
    titles = ("Rural productivity", "Urban productivity", "Population")
    for axes, name, title in zip(drawn, SERIES, titles, strict=False):
        known, first = raw[name].dropna(), series.index[0]
        line = series[name].loc[: max(data.until, known.index[-1])]
        axes.plot(known / interpolated(known, [first])[0], ".", color="0.5", markersize=4)
        axes.plot(line, color="C3")
        axes.set_title(f"{title} ({first} = 1)")
        _log_scale(axes)
    if data.cities is not None and data.raw_cities is not None:
        _sample(drawn[3:], data.cities, data.raw_cities)
    return figure


def _sample(drawn: list[Axes], sample: pd.DataFrame, raw: pd.DataFrame) -> None:
    names = list(sample["city"].unique())
    titles = {"population": "Population", "farmland_price": "Farmland price"}
    for axes, (column, title) in zip(drawn, titles.items(), strict=False):
        for table, style in ((raw, "."), (sample, "-" if "year" in sample else "_")):
            wide = table.assign(year=table.get("year", 0))
            wide = wide.pivot(index="year", columns="city", values=column)[names].dropna()
            axes.set_prop_cycle(None)
            axes.plot(wide.div(wide[names[0]], axis=0), style, linewidth=1)
        axes.set_title(f"{title}, relative to {names[0]}", parse_math=False)
        if "year" not in sample:
            axes.set_xticks([])
        _log_scale(axes)
    dated = raw.sort_values("year") if "year" in raw else raw
    sizes = dated.groupby("city")["population"].first().dropna().sort_values(ascending=False)
    ranks, is_drawn = np.arange(1, len(sizes) + 1), sizes.index.isin(names)
    drawn[2].plot(ranks, sizes, ".", color="0.7", label="All")
    drawn[2].plot(ranks[is_drawn], sizes[is_drawn], "o", color="C3", label="Selected")
    drawn[2].set(title="Cities by their first population", xlabel="Rank", yscale="log")
    drawn[2].legend(frameon=False)
