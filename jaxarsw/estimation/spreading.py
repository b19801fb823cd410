"""Spread the totals of districts or streets over blocks (supplement A.11.1 and A.11.2)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..errors import InputError, first_few, notice
from ..numerics.regression import fit_linear

_FEWEST_TO_FIT = 3


class Layout(NamedTuple):
    """Which blocks lie in which districts. A street counts as a district, and may share blocks."""

    district: np.ndarray  # the position of each link's district
    block: np.ndarray  # and of its block
    weight: np.ndarray  # by block
    areas: tuple[np.ndarray, np.ndarray] | None  # the wider area of each district and block, or -1


def fit_elasticity(totals: pd.Series, layout: Layout) -> float:
    """Regress districts' log totals on the logs of their blocks' summed weights."""
    sums = np.bincount(layout.district, layout.weight[layout.block], len(totals))
    used = (sums > 0) & (totals.to_numpy() > 0)
    x, y = np.log(sums[used]), np.log(totals.to_numpy()[used])
    fix = f"give the elasticity as a number, as in {option('elasticity', 1)}."
    if used.sum() < _FEWEST_TO_FIT or np.ptp(x) < 1e-9:
        raise InputError(
            f"The elasticity of {totals.name} cannot be fitted: it needs {_FEWEST_TO_FIT} positive "
            f"totals whose summed weights are positive and differ. Add some, or {fix}"
        )
    x, y = x - x.mean(), y - y.mean()
    (slope,), residuals, _ = fit_linear(y, x[:, None])
    if not slope > 1e-9:
        raise InputError(
            f"The totals of {totals.name} do not rise with their blocks' weights: the fitted "
            f"elasticity is {slope:.3g}. Choose another weight, or {fix}"
        )
    notice(
        f"The elasticity of {totals.name} to the weight is {slope:.4g}, with an R-squared of "
        f"{1 - residuals.var() / y.var():.3f}, from {used.sum():,} of {len(totals):,} totals."
    )
    return float(slope)


def spread(totals: pd.Series, layout: Layout, elasticity: float) -> np.ndarray:
    """Each block's amount. A blank total makes those of its blocks blank."""
    amounts, blocks = totals.to_numpy(), len(layout.weight)
    blank = np.isnan(amounts)
    if blank.any():
        notice(
            f"{totals.name} is empty for {_named(totals, blank)}, and so for their blocks. If it "
            f"means none, add {option('blanks_as_zero', True)}."
        )

    def by_links(wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Shares of the `wanted` totals, in proportion to the links' sizes."""
        kept = wanted[layout.district] & (sizes > 0)
        district, sizes = layout.district[kept], sizes[kept]
        shares = sizes / np.bincount(district, sizes, len(amounts))[district]
        return np.bincount(layout.block[kept], amounts[district] * shares, blocks).astype(float)

    weight, largest = layout.weight[layout.block], np.zeros(len(amounts))
    np.maximum.at(largest, layout.district, weight)
    # Relative to the district's largest, so that no power overflows.
    relative = weight / np.where(weight > 0, largest[layout.district], 1)
    placed = by_links(largest > 0, (weight > 0) * relative**elasticity)
    left = (largest == 0) & (amounts != 0)
    if layout.areas is not None and left.any():
        added, moved = _over_areas(totals, left & ~blank, placed > 0, *layout.areas)
        placed, left = placed + added, left & ~moved
    is_linked = np.bincount(layout.district, minlength=len(amounts)) > 0
    lost = left & ~is_linked & ~blank
    if lost.any():
        raise InputError(
            f"No block belongs to {_named(totals, lost)}, so {amounts[lost].sum():,.6g} of "
            f"{totals.name} would be lost. Spell the names as the blocks do, remove the rows, or "
            f"name a wider area that has other {totals.name} with {option('fallback', 'COLUMN')}."
        )
    even = left & ~blank
    if even.any():
        notice(
            f"No block of {_named(totals, even)} has any weight, so their {totals.name} is spread "
            "equally over their blocks."
        )
    return placed + by_links(left, np.ones(len(weight)))


def _over_areas(
    totals: pd.Series, left: np.ndarray, filled: np.ndarray, own: np.ndarray, area: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equal parts for the `filled` blocks of each total's area, and which totals have any."""
    filled, count = filled & (area >= 0), max(own.max(), area.max()) + 2
    takers = np.bincount(area[filled], minlength=count)
    moved = left & (takers[own] > 0)
    sums = np.bincount(own[moved], totals.to_numpy()[moved], count)
    if moved.any():
        notice(
            f"No block with weight belongs to {_named(totals, moved)}. Their {sums.sum():,.6g} of "
            f"{totals.name} is spread equally over the blocks of the same wider area that have any."
        )
    return np.where(filled, (sums / takers.clip(min=1))[area], 0), moved


def _named(totals: pd.Series, where: np.ndarray) -> str:
    return f"{totals.index.name} {first_few(totals.index[where])}"
