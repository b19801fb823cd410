"""Blank figures. They use no pyplot, so the user's backend and figures are left alone."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

BLUE, RED, ORANGE = "#1f5f99", "#c8372d", "#d98a2b"


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    return picture.getvalue()


def panels(
    count: int, title: str, note: str = "", columns: int = 3, size: tuple[float, float] = (4.4, 3.8)
) -> tuple[Figure, list[Axes]]:
    """Up to `columns` to a row, each of `size` inches, with `note` beneath them."""
    columns = 2 if count == 4 else min(count, columns)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(1.6 + size[0] * columns, 0.6 + size[1] * rows), layout="constrained")
    figure.suptitle(title, fontsize=14, parse_math=False)
    if note:
        figure.supxlabel(note, fontsize=9, parse_math=False)
    drawn = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axes in drawn:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, drawn


def dots(axes: Axes, x: ArrayLike, y: ArrayLike) -> None:
    many = np.size(x) > 500
    axes.plot(
        np.ravel(x), np.ravel(y), "o", markersize=2 if many else 4, alpha=0.3 if many else 0.8
    )


def against_fit(axes: Axes, fitted: np.ndarray, observed: np.ndarray, title: str) -> None:
    dots(axes, fitted, observed)
    axes.axline((np.mean(fitted),) * 2, slope=1, color="0.2", linewidth=1)
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="Log fitted flow", ylabel="Log observed flow")
