"""A map of the parts of a network that do not meet the rest."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..transport.parts import Parts
from .canvas import BLUE, ORANGE, RED, panels

_COLOURS = (RED, BLUE, ORANGE, "#2e8b57", "#7b4fa3")
_LABELLED = 10
_MARKED = 200


def plot(networks: Sequence[Parts]) -> Figure:
    note = "Grey is the longest part. A ring with metres marks the narrowest gap."
    figure, drawn = panels(len(networks), "Parts that stay apart", note)
    figure.set_figheight(1.4 * figure.get_figheight())
    for axes, parts in zip(drawn, networks, strict=True):
        draw(axes, parts)
    return figure


def draw(axes: Axes, parts: Parts) -> None:
    km, table = parts.segments / 1000, parts.table
    _strokes(axes, km[parts.part == 0], color="0.72", linewidth=0.8)
    for at, colour in enumerate(_COLOURS):
        own = (parts.part > 0) & ((parts.part - 1) % len(_COLOURS) == at)
        _strokes(axes, km[own], color=colour, linewidth=1.8)
    for part in table.head(_MARKED).itertuples():
        place, colour = (part.x / 1000, part.y / 1000), _COLOURS[(part.part - 1) % len(_COLOURS)]
        axes.plot(*place, "o", markerfacecolor="none", color=colour, markersize=8)
        if part.part <= _LABELLED:
            gap = "" if np.isnan(part.gap_metres) else f", {part.gap_metres:.3g} m"
            label = axes.annotate(f"row {part.row}{gap}", place, (7, 7), textcoords="offset points")
            label.set(fontsize=8, bbox={"facecolor": "white", "edgecolor": colour, "pad": 1.5})
    title = f"{Path(parts.source).name}: {len(table):,} apart, {table.km.sum():,.1f} km"
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set(xlabel="x, km", ylabel="y, km")
    axes.set_aspect("equal", adjustable="datalim")


def _strokes(axes: Axes, segments: np.ndarray, color: str, linewidth: float) -> None:
    """As a few long paths with breaks, since a city may have a million segments."""
    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    for start in range(0, len(broken), 30_000):
        axes.plot(*broken[start : start + 30_000].T, color=color, linewidth=linewidth)
