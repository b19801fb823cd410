"""The share of trips by car (equation 104), and the mean time over both modes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..errors import InputError, first_few, notice
from .network import strips


@dataclass(frozen=True)
class ModeSplit:
    """ln(car / (1 − car)) = intercept + slope × (minutes by transit − minutes by car).

    An estimate also has standard errors, and each district's gap, car_share and fitted share.
    """

    intercept: float
    slope: float
    standard_errors: tuple[float, float] | None = None
    districts: pd.DataFrame | None = None

    def car_share(self, gap: np.ndarray) -> np.ndarray:
        return expit(self.intercept + self.slope * gap)

    def blend(
        self, car: np.ndarray, transit: np.ndarray, new_transit: np.ndarray | None = None
    ) -> np.ndarray:
        """Each pair's mean time. Where only one mode arrives, everybody takes it.

        `new_transit` is weighted by the shares at `transit`. With shares that respond, a new line
        could raise the mean, by drawing drivers to a mode that is still the slower.
        """
        ridden = transit if new_transit is None else new_transit
        minutes = np.empty(car.shape)
        for rows in strips(*car.shape):
            drive, ride = car[rows], ridden[rows]
            with np.errstate(invalid="ignore"):
                gap = transit[rows] - drive
                share = np.where(np.isinf(transit[rows]), 1, self.car_share(gap))
                mean = ride + share * (drive - ride)
            minutes[rows] = np.where(np.isinf(drive + ride), np.minimum(drive, ride), mean)
        return minutes

    def __str__(self) -> str:
        errors = [f" ({error:.4g})" for error in self.standard_errors or ()] or ["", ""]
        return (
            f"Log odds of driving = {self.intercept:.4g}{errors[0]} + {self.slope:.4g}{errors[1]} "
            "per minute saved by car"
        )


def blend_in_place(
    split: ModeSplit, car: np.ndarray, before: np.ndarray, after: np.ndarray | None
) -> None:
    """Turn minutes by transit into means over both modes, and those by car into its shares."""
    for rows in strips(*car.shape):
        drive, ride = car[rows], before[rows]
        blended = split.blend(drive, ride)
        with np.errstate(invalid="ignore"):
            share = np.where(np.isinf(ride), 1, split.car_share(ride - drive))
        car[rows] = np.where(np.isinf(drive), 0, share)
        if after is not None:
            after[rows] = at_fixed_shares(blended, car[rows], ride, after[rows])
        before[rows] = blended


def at_fixed_shares(
    blended: np.ndarray, car_share: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The mean over both modes once the minutes by transit have changed."""
    with np.errstate(invalid="ignore"):
        mean = blended + (1 - car_share) * (after - before)
    return np.select([car_share == 0, car_share == 1], [after, blended], mean)


def estimate_split(
    car: np.ndarray, transit: np.ndarray, district: np.ndarray, shares: pd.Series
) -> ModeSplit:
    """Least squares over districts. `district` is each block's position in `shares`, or −1."""
    from scipy.stats import linregress  # slow to import

    if len(shares) < 3:
        raise InputError(f"The logit needs the car shares of 3 districts, not {len(shares)}.")
    gaps = mean_gaps(car, transit, district, len(shares))
    if len(lost := shares.index[np.isnan(gaps)]):
        raise InputError(
            f"No trip of district {first_few(lost)} can be made by both modes. Leave out its share."
        )
    if np.ptp(gaps) < 1e-9:
        raise InputError(
            "The car saves the same time in every district, so the logit has no slope to estimate. "
            "Give its two coefficients instead."
        )
    fit = linregress(gaps, logit(shares.to_numpy()))
    if fit.slope < 0:
        notice(f"The logit's slope is {fit.slope:.3g}: fewer drive where driving saves more time.")
    coefficients = float(fit.intercept), float(fit.slope)
    fitted = ModeSplit(*coefficients).car_share(gaps)
    table = pd.DataFrame({"gap": gaps, "car_share": shares, "fitted": fitted}, shares.index)
    return ModeSplit(*coefficients, (float(fit.intercept_stderr), float(fit.stderr)), table)


def mean_gaps(car: np.ndarray, transit: np.ndarray, district: np.ndarray, count: int) -> np.ndarray:
    """Transit less car, over the pairs of different blocks with either end in each district."""
    totals = np.zeros((2, count + 1))  # of gaps and of pairs; the last place is for no district
    for rows in strips(*car.shape):
        with np.errstate(invalid="ignore"):
            gaps = transit[rows] - car[rows]
        counted = np.isfinite(gaps)
        np.fill_diagonal(counted[:, rows], False)
        from_outside = district[rows, None] != district
        for total, values in zip(totals, (np.where(counted, gaps, 0), counted), strict=True):
            np.add.at(total, district[rows], values.sum(axis=1))
            np.add.at(total, district, values.sum(axis=0, where=from_outside))
    with np.errstate(invalid="ignore"):
        return totals[0, :count] / totals[1, :count]
