"""A titled figure of a few plain panels."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .maps import Picture

BLUE, RED, ORANGE = "#1f5f99", "#c8372d", "#d98a2b"


def panels(count: int, title: str, note: str = "") -> tuple[Figure, list[Axes]]:
    """Up to three to a row, with `note` beneath them."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(1.6 + 4.4 * columns, 0.6 + 3.8 * rows), layout="constrained")
    figure.suptitle(title, fontsize=14, parse_math=False)
    if note:
        figure.supxlabel(note, fontsize=9, parse_math=False)
    drawn = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in drawn:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, drawn
