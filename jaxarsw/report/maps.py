"""Maps of results. They use no pyplot, so the user's backend and figures are left alone."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ..city.lines import along
from ..city.results import Counterfactual
from ..errors import InputError
from .variables import Variable

MOST_STOPS = 60  # more would hide the map
_PANELS = {"floor_price": "Floor prices", "residents": "Residents", "workers": "Jobs"}


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def change_maps(result: Counterfactual, title: str, stations: Any = None) -> Figure:
    """Changes in prices, residents and jobs by block. `stations` is a line's (x, y) in metres."""
    if result.x is None or result.y is None or not np.isfinite(result.x + result.y).all():
        raise InputError("A map needs the coordinates x and y of every block.")
    km = np.column_stack([result.x, result.y]) / 1000
    lines = result.new_lines if stations is None else along(np.transpose(stations))
    figure = Picture(figsize=(13, 6.2), layout="constrained")
    figure.suptitle(title, fontsize=15, parse_math=False)
    for axes, (name, label) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        change = Variable(label, 100 * (np.asarray(result.ratio(name)) - 1), is_change=True)
        _draw_changes(axes, km, change)
        draw_lines(axes, np.reshape(lines, (-1, 2, 2)) / 1000)
        axes.set(title=label, xlabel="km", aspect="equal")
        axes.spines[["top", "right"]].set_visible(False)
        colour_bar(axes, change)
    figure.supxlabel(
        "Change by block. Grey rings are blocks with none, before and after.", fontsize=10
    )
    return figure


def draw_lines(axes: Axes, ends: np.ndarray) -> None:
    """Links, each by its two ends, edged in white to stand out from any colour."""
    if not len(ends):
        return
    for colour, width in (("white", 3.2), ("black", 1.5)):
        axes.add_collection(LineCollection(list(ends), colors=colour, linewidths=width, zorder=2))
    if len(stops := np.unique(ends.reshape(-1, 2), axis=0)) <= MOST_STOPS:
        axes.plot(*stops.T, "ko", markerfacecolor="white", markersize=4, zorder=3)


def colour_bar(axes: Axes, variable: Variable) -> None:
    scale, marks = ScalarMappable(variable.scale(), variable.colours), variable.marks()
    ends = variable.open_ends()
    bar = axes.figure.colorbar(scale, ax=axes, location="bottom", shrink=0.85, extend=ends)
    bar.set_ticks(marks, labels=[variable.text(mark) for mark in marks])
    bar.minorticks_off()


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    return picture.getvalue()


def _draw_changes(axes: Axes, km: np.ndarray, change: Variable) -> None:
    spacing = np.median(KDTree(km).query(km, k=2)[0][:, 1])
    known = np.isfinite(change.values)

    def discs(where: np.ndarray, width: float, **style: Any) -> EllipseCollection:
        shapes = EllipseCollection(
            width, width, 0, units="xy", offsets=km[where], offset_transform=axes.transData, **style
        )
        axes.add_collection(shapes)
        return shapes

    discs(~known, 0.6 * spacing, facecolors="none", edgecolors="0.65", linewidths=0.6)
    dots = discs(known, 1.2 * spacing, cmap=change.colours, norm=change.scale())
    dots.set_array(change.known)
    axes.update_datalim([km.min(axis=0) - spacing, km.max(axis=0) + spacing])
    axes.autoscale_view()
