"""The figure of travel times: how long trips take, and how much new lines save."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ..transport.network import strips
from ..transport.results import TravelTimes, counted_pairs
from .canvas import BLUE, ORANGE, panels
from .network_parts import draw

_BINS = 40


def plot(times: TravelTimes) -> Figure:
    note = "Each pair of different blocks that can reach each other counts once in each direction."
    charts = 1 + (times.new_minutes is not None)
    figure, drawn = panels(charts + len(times.parts), "Travel times", note)
    for axes, parts in zip(drawn[charts:], times.parts, strict=True):
        draw(axes, parts)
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
