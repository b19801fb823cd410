"""The dispersion of workers' draws, from the wages of those who made the same move."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ..errors import InputError, first_few
from .params import SKILLS

_CELL = ["origin", "destination"]


def dispersion(wages: pd.DataFrame) -> pd.DataFrame:
    """Estimate the Fréchet shape, epsilon (1 - rho), from the wages of those who made one move.

    Args:
        wages: A row for each worker, with skill ("low" or "high"), origin, destination and wage, in
            any unit.

    Returns:
        By skill: `shape`, from the variance of log wages; its `standard_error`; the number of
        `workers` used; and the paper's `shape_by_variation`, from the variance over the squared
        mean, which samples understate when the tail is this heavy.

    Raises:
        InputError: If a row is incomplete, or no two workers with the same move differ in wage.
    """
    groups = checked_wages(wages).groupby("skill", sort=False)
    table = pd.DataFrame({skill: _one_skill(skill, rows) for skill, rows in groups}).T
    return table.astype({"workers": int}).rename_axis("skill")


def checked_wages(wages: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(wages, pd.DataFrame) or not {"skill", *_CELL, "wage"} <= set(wages):
        raise InputError("wages must be a data frame of skill, origin, destination and wage.")
    amounts = pd.to_numeric(wages["wage"], errors="coerce")
    bad = ~(np.isfinite(amounts) & (amounts > 0) & wages["skill"].isin(SKILLS))
    if (bad := bad | wages[_CELL].isna().any(axis=1)).any() or wages.empty:
        raise InputError(
            "Each worker needs an origin, a destination, a positive wage and the skill low or "
            f"high. See the rows {first_few(wages.index[bad])}."
        )
    return wages.assign(wage=amounts)


def _one_skill(skill: str, rows: pd.DataFrame) -> dict[str, float]:
    rows = rows.assign(log=np.log(rows["wage"]))
    cells = rows.groupby(_CELL).agg(
        count=("wage", "size"), mean=("wage", "mean"), spread=("wage", "var"), logs=("log", "var")
    )
    cells = cells[cells["count"] > 1]
    if not cells["logs"].sum() > 0:
        raise InputError(f"No two {skill}-skill workers with the same move have different wages.")
    freedom = cells["count"] - 1
    variance = np.average(cells["logs"], weights=freedom)
    # The log of a Fréchet draw is Gumbel, whose excess kurtosis is 12 / 5.
    relative_error = (
        np.sqrt(np.sum(2 * freedom + 2.4 * freedom**2 / cells["count"])) / freedom.sum()
    )
    shape = np.pi / np.sqrt(6 * variance)
    variation = np.average(cells["spread"] / cells["mean"] ** 2, weights=freedom)
    return {
        "shape": shape,
        "standard_error": shape * relative_error / 2,
        "shape_by_variation": shape_from_variation(variation),
        "workers": cells["count"].sum(),
    }


def shape_from_variation(variation: float) -> float:
    """The k at which Gamma(1 - 2/k) / Gamma(1 - 1/k)^2 - 1 is the variance over mean squared."""
    from scipy.optimize import brentq

    def gap(inverse: float) -> float:
        return gammaln(1 - 2 * inverse) - 2 * gammaln(1 - inverse) - np.log1p(variation)

    return 1 / brentq(gap, 1e-300, 0.5 - 1e-15, xtol=1e-15)
