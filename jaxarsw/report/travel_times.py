"""Figures of travel times: how long trips take, what new lines save, and any parts apart."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..transport.gaps import Parts
from ..transport.network import strips
from ..transport.results import TravelTimes, counted_pairs
from .canvas import BLUE, ORANGE, RED, panels

_BINS = 40

_COLOURS = (RED, BLUE, ORANGE, "#2e8b57", "#7b4fa3")
_LABELLED = 10
_MARKED = 200


def plot(times: TravelTimes) -> Figure:
    note = "Each pair of different blocks that can reach each other counts once in each direction."
    charts = 1 + (times.new_minutes is not None)
    figure, drawn = panels(charts + len(times.parts), "Travel times", note)
    for axes, parts in zip(drawn[charts:], times.parts, strict=True):
        _draw_parts(axes, parts)
    shown = {"Today": (times.minutes, BLUE)}
    if times.new_minutes is not None:
        shown["With the new lines"] = times.new_minutes, ORANGE
    longest = max(trips.max(initial=1) for matrix, _ in shown.values() for trips in _trips(matrix))
    edges = np.linspace(0, longest, _BINS + 1)
    for label, (matrix, colour) in shown.items():
        counts = sum(np.histogram(trips, _BINS, (0, longest))[0] for trips in _trips(matrix))
        drawn[0].stairs(counts, edges, color=colour, linewidth=1.5, label=label)
    drawn[0].set(xlabel="Minutes, one way", ylabel="Pairs of blocks")
    if times.new_minutes is not None:
        drawn[0].legend(frameon=False)
        drawn[1].hist(_saved(times.minutes, times.new_minutes), 30, color=ORANGE, edgecolor="white")
        drawn[1].set(xlabel="Mean minutes saved on the trips from a block", ylabel="Blocks")
    return figure


def _trips(minutes: np.ndarray) -> Iterator[np.ndarray]:
    """A strip at a time, since a copy of the matrix may not fit memory."""
    for rows in strips(*minutes.shape):
        yield minutes[rows][counted_pairs(minutes, rows)]


def _saved(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    means = np.zeros(len(before))
    for rows in strips(*before.shape):
        counted = counted_pairs(before, rows)
        saved = np.subtract(before[rows], after[rows], out=np.zeros(counted.shape), where=counted)
        means[rows] = saved.sum(axis=1) / counted.sum(axis=1).clip(min=1)
    return means


def plot_parts(networks: Sequence[Parts]) -> Figure:
    note = "Grey is the longest part. A ring with metres marks the narrowest gap."
    figure, drawn = panels(len(networks), "Parts that stay apart", note)
    figure.set_figheight(1.4 * figure.get_figheight())
    for axes, parts in zip(drawn, networks, strict=True):
        _draw_parts(axes, parts)
    return figure


def _draw_parts(axes: Axes, parts: Parts) -> None:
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
