"""Rows of scatter plots, for the models that have no map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .maps import Picture


def blank(title: str, count: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Picture(figsize=(max(4.4 * count / rows, 7), 4.4 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = list(figure.subplots(rows, count // rows, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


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
