"""A figure for each of the experiments."""

from collections.abc import Callable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.experiments.observed import title_of
from ..analysis.experiments.setting import OUTCOMES, Findings
from .canvas import RED, panels


def figure(name: str, found: Findings, title: str) -> Figure:
    drawn = _FIGURES[name](found)
    drawn.suptitle(title, fontsize=12, wrap=True, parse_math=False)
    return drawn


def _legend(drawn: Figure, all_axes: list[Axes]) -> None:
    entries: dict[str, Artist] = {}
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = min(len(all_axes) + 1, 4 if max(map(len, entries)) < 25 else 3)
    legend = drawn.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    legend.set_frame_on(False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _effects(found: Findings, by_event: bool = True) -> Figure:
    table = found.table.reset_index().dropna(subset="lower")
    colours = {name: f"C{at}" for at, name in enumerate(table["scenario"].unique())}
    if not by_event:  # a case of reunification may have the sample of the division
        table["event"] = np.where(table["scenario"].str.match("Div"), "division", "reunification")
    groups = table.groupby(["event", "outcome"], sort=False)
    drawn, all_axes = panels(len(groups), "")
    for axes, (key, cases) in zip(all_axes, groups, strict=True):
        for name, rows in cases.groupby("scenario", sort=False):
            middle, margin = (rows["lower"] + rows["upper"]) / 2, 1.96 * rows["standard_error"]
            style = {"marker": "o", "capsize": 3, "color": colours[name], "label": name}
            axes.errorbar(middle, rows["estimate"], margin, **style)
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set_title(title_of(*key), parse_math=False)
        axes.set(xlabel="Distance, km", ylabel="Relative log change, with 95% intervals")
    _legend(drawn, all_axes)
    return drawn


def _estimates(found: Findings) -> Figure:
    groups = found.table.dropna(subset="standard_error").groupby("parameter", sort=False)
    drawn, all_axes = panels(max(len(groups), 1), "", "Bars reach 1.96 standard errors either way.")
    for axes, (_, rows) in zip(all_axes, groups, strict=False):
        at = np.arange(len(rows))
        axes.errorbar(at, rows["estimate"], 1.96 * rows["standard_error"], fmt="o", capsize=3)
        axes.set_xticks(at, rows.index.get_level_values("episodes"), parse_math=False)
        axes.set(title=rows["meaning"].iloc[0], xlim=(-0.5, len(rows) - 0.5))
    return drawn


def _population(found: Findings) -> Figure:
    drawn, (axes,) = panels(1, "")
    axes.plot(found.table["utility_ratio"], marker="o")
    axes.axvline(found.drawn, color="0.5", linestyle=":", label="The divided period")
    axes.set(xlabel="The West's population, over that before", ylabel="Utility, over that before")
    axes.legend(frameon=False)
    return drawn


def _no_cars(found: Findings) -> Figure:
    drawn, all_axes = panels(2, "")
    for axes, outcome in zip(all_axes, ("workers", "residents"), strict=True):
        for name, new in found.drawn.items():
            old = new.baseline.to_frame()
            change = new.to_frame()[outcome] - old[outcome]
            axes.scatter(old["workers"] - old["residents"], change, s=8, alpha=0.5, label=name)
        axes.set(title=OUTCOMES[outcome], xlabel="Jobs less residents, with cars")
        axes.set(ylabel="Change in the block, in people")
    _legend(drawn, all_axes)
    return drawn


def _profiles(found: Findings) -> Figure:
    drawn, all_axes = panels(len(OUTCOMES), "")
    for axes, (outcome, title) in zip(all_axes, OUTCOMES.items(), strict=True):
        for name, ratios in found.drawn.items():
            axes.plot(100 * (ratios[outcome] - 1), "o-", label=name)
        axes.set(title=title, xlabel="km from the centre")
    all_axes[0].set_ylabel("Change, per cent")
    _legend(drawn, all_axes)
    return drawn


def _gravity(found: Findings) -> Figure:
    drawn, (axes,) = panels(1, "")
    minutes, first = found.drawn["travel_time"], found.table.iloc[0]
    axes.scatter(minutes, found.drawn["log_commuters"], s=10, color="0.6", label="District pairs")
    span, true, fitted = np.array([minutes.min(), minutes.max()]), first["true_nu"], first["nu"]
    axes.plot(span, -true * span, label=f"Between blocks: ν = {true:.4f}")
    axes.plot(span, -fitted * span, "--", label=f"Between districts: ν = {fitted:.4f}")
    axes.set_xlabel("Mean minutes, net of home and workplace effects")
    axes.set_ylabel("Log commuters, net of the same effects")
    axes.legend(frameon=False)
    return drawn


def _simultaneous(found: Findings) -> Figure:
    first, second = found.drawn
    drawn, all_axes = panels(first.shape[1], "")
    for axes, name in zip(all_axes, first, strict=True):
        axes.plot(first[name], second[name], ".")
        axes.set(title=name, xlabel="Sequential", ylabel="Simultaneous")
    return drawn


def _rail_line(found: Findings) -> Figure:
    drawn, all_axes = panels(2, "")
    all_axes[1].sharey(all_axes[0])
    for axes, closure in zip(all_axes, found.drawn, strict=True):
        bars = 100 * found.drawn[closure].unstack(sort=False)
        bars.plot.bar(ax=axes, rot=20, title=f"{closure.capitalize()} city", legend=False)
        axes.set(xlabel="", ylabel="Change in logs, times 100")
    _legend(drawn, all_axes)
    return drawn


def _floor_budget(found: Findings) -> Figure:
    base, best, path = found.drawn
    drawn, (climb, *maps) = panels(1 + (base.x is not None), "")
    climb.plot(100 * (np.array(path) - 1), label="Adam")
    for name, style in (("even", "--"), ("proportional", ":")):
        gain = 100 * (found.table["utility_ratio"][name] - 1)
        climb.axhline(gain, color="0.3", linestyle=style, label=f"{name.capitalize()} spread")
    climb.set(xlabel="Step", ylabel="Gain in utility, per cent")
    climb.legend(frameon=False)
    for axes in maps:
        km = np.array([base.x, base.y]) / 1000
        axes.scatter(km[0], km[1], s=3, color="0.75")
        axes.scatter(km[0], km[1], s=3000 * np.asarray(best), color=RED, alpha=0.5)
        axes.set(title="Floor space added, by area of the disc", xlabel="km", aspect="equal")
    return drawn


_FIGURES: dict[str, Callable[[Findings], Figure]] = {
    **dict.fromkeys(("reduced_form", "fundamentals", "division", "spillovers"), _effects),
    **dict.fromkeys(("counterfactuals", "reunification"), lambda found: _effects(found, False)),
    **dict.fromkeys(("elastic_supply", "regulation", "nontraded", "model_2010"), _profiles),
    "estimates": _estimates,
    "population": _population,
    "no_cars": _no_cars,
    "gravity_aggregation": _gravity,
    "simultaneous": _simultaneous,
    "rail_line": _rail_line,
    "floor_budget": _floor_budget,
}
