"""The objective around an estimate (supplement A.5.5), from its tables: no N x N work."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...city.estimable import IN_LOGS
from ...errors import InputError
from .free import SPILLOVERS
from .inference.plain import PlainMoments
from .results import Estimate

_POINTS_EACH_WAY = 24
_ERRORS_EACH_WAY = 4
STRENGTHS = {"weaker": 0.9, "stronger": 1.1}  # factors on lambda and eta


class Landscape(NamedTuple):
    """Each series is the last step's objective, indexed by the parameters that move."""

    profiles: list[pd.Series]  # one for each free parameter
    contours: list[pd.Series]  # one for each spillover whose strength and decay are both free
    cells: pd.DataFrame  # the cells' moments, and their mean residuals at the other STRENGTHS


def landscape(fit: Estimate) -> Landscape:
    """Parameters that do not move stay at the estimate."""
    if fit.workings.surface is None:
        raise InputError(
            "A saved estimate keeps no data, so its objective cannot be drawn. Estimate again, "
            'or use plot("residuals").'
        )
    groups: list[tuple[str, ...]] = [(name,) for name in fit.free]
    groups += [pair for pair in SPILLOVERS.values() if set(pair) <= set(fit.free)]
    grids = [pd.MultiIndex.from_product([_axis(fit, n) for n in g], names=g) for g in groups]
    centre = pd.Series(np.asarray(fit.workings.step.minima.point), fit.free)
    points = [grid.to_frame().reindex(columns=centre.index).fillna(centre) for grid in grids]
    is_strength = np.isin(fit.free, [strength for strength, _ in SPILLOVERS.values()])
    scaled = [np.where(is_strength, factor * centre, centre) for factor in STRENGTHS.values()]

    moments = PlainMoments(fit.workings.surface)(np.vstack([*points, *scaled]))
    moments = moments[:, : len(fit.workings.moments)]
    *parts, others = np.split(moments, np.cumsum([len(grid) for grid in grids]))
    weights = np.asarray(fit.workings.step.weights)
    series = [
        pd.Series(np.sum((part @ weights.T) ** 2, axis=1), _in_levels(grid))
        for grid, part in zip(grids, parts, strict=True)
    ]
    return Landscape(series[: len(fit.free)], series[len(fit.free) :], _cells(fit, others))


def _cells(fit: Estimate, others: np.ndarray) -> pd.DataFrame:
    table = fit.moments()
    table["blocks"] = table["blocks"].where(table["distance"].notna())
    share = table["blocks"] / table.groupby(["episode", "side"])["blocks"].transform("sum")
    moved = table["side"].isin([side for side, pair in SPILLOVERS.items() if pair[0] in fit.free])
    for name, moments in zip(STRENGTHS, others, strict=True):
        table[name] = (moments / share).where(moved)
    return table.dropna(subset="distance")


def _in_levels(grid: pd.MultiIndex) -> pd.Index:
    frame = grid.to_frame(index=False)
    levels = frame.assign(**{name: np.exp(frame[name]) for name in frame if name in IN_LOGS})
    return levels.set_index(list(frame)).index


def _axis(fit: Estimate, name: str) -> np.ndarray:
    """Points on both sides of the estimate, as far as the tables hold. They crowd near it."""
    assert fit.workings.box is not None
    at = fit.free.index(name)
    centre, error = float(fit.workings.step.minima.point[at]), fit.standard_errors[name]
    if name in IN_LOGS:
        least, most, error = math.log(2), math.log(8), error / math.exp(centre)
    else:
        least, most = max(abs(centre) / 2, 0.01), math.inf
    reach = np.fmax(least, np.minimum(_ERRORS_EACH_WAY * error, most))
    down = min(reach, centre - float(fit.workings.box.low[at]))
    up = min(reach, float(fit.workings.box.high[at]) - centre)
    shares = np.linspace(0, 1, _POINTS_EACH_WAY + 1)[1:] ** 1.5
    # On a bound, one side repeats the estimate.
    return np.unique(centre + np.concatenate([-down * shares, [0], up * shares]))
