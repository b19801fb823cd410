"""The figure of a model's fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..analysis.fit import BAND_ROWS, BANDS, COMPARED, ModelFit
from .maps import Picture

_COLOURS = {"observed": "#d98a2b", "fitted": "#1f5f99"}
_TITLES = COMPARED | {"flows": "Commuters, by pair with any"}


def plot(fit: ModelFit) -> Figure:
    groups = {name: fit.points[fit.points.variable == name] for name in COMPARED}
    groups = {name: points for name, points in groups.items() if len(points)}
    rows, columns = (2, 2) if len(groups) == 3 else (1, 1 + len(groups))
    figure = Picture(figsize=(0.8 + 3.7 * columns, 3.8 * rows), layout="constrained")
    first, *others = panels = figure.subplots(rows, columns, squeeze=False).ravel()
    _draw_bands(first, fit.table.reindex(BAND_ROWS)[list(_COLOURS)].dropna(axis=1, how="all"))
    for axes, (name, points) in zip(others, groups.items(), strict=True):
        _draw_points(axes, points)
        axes.set_title(_TITLES[name])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_bands(axes: Axes, shares: pd.DataFrame) -> None:
    places, width = np.arange(len(BANDS)), 0.8 / max(len(shares.columns), 1)
    for at, name in enumerate(shares):
        style = {"color": _COLOURS[name], "label": name.capitalize()}
        axes.bar(places - 0.4 + at * width, shares[name], width, align="edge", **style)
    labels = [band.replace(" to ", "–").replace("under ", "<") for band in BANDS]
    axes.set_xticks(places, [label.replace(" or more", "+") for label in labels], fontsize=8.5)
    axes.set(title="Commutes by time", xlabel="Minutes, one way", ylabel="% of commuters")
    axes.legend(frameon=False)


def _draw_points(axes: Axes, points: pd.DataFrame) -> None:
    values = points[["observed", "fitted"]].to_numpy(float)
    # A few distant pairs have fitted flows so small that they would squeeze all others.
    low = max(values.min(), values[:, 0].min() / 1000) / 1.1
    limits, many = (low, 1.1 * values.max()), len(values) > 500
    style: dict[str, Any] = {
        "s": 5 if many else 14,
        "alpha": 0.25 if many else 0.7,
        "linewidths": 0,
    }
    axes.scatter(*values.clip(1.05 * low).T, color=_COLOURS["fitted"], **style)
    axes.plot(limits, limits, color="0.3", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set(xlabel="Observed", ylabel="Fitted", box_aspect=1)
    span = limits[1] / limits[0]
    if span > 100:
        return  # powers of ten are enough
    for axis in (axes.xaxis, axes.yaxis):
        logs = LogLocator(subs=(1.0, 3.0), numticks=6)
        axis.set_major_locator(logs if span > 10 else MaxNLocator(4))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())
