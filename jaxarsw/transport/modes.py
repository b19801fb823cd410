"""The share of trips by car (equation 104), today's mean time, and its change by the logsum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from ..advice import option
from ..errors import InputError, first_few
from .logsum import LEAST_MINUTES, logsum
from .network import strips

_MOST_CUT = 0.02  # the share of all savings that this may cost, unless the user says so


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

    def log_odds(self, car: np.ndarray, transit: np.ndarray) -> np.ndarray:
        """Of driving. Where only one mode arrives, everybody takes it."""
        with np.errstate(invalid="ignore"):
            odds = self.intercept + self.slope * (transit - car)
        return np.select([np.isinf(car), np.isinf(transit)], [-np.inf, np.inf], odds)

    def blend(self, car: np.ndarray, transit: np.ndarray) -> np.ndarray:
        """Each pair's mean time."""
        with np.errstate(invalid="ignore"):
            mean = transit + self.car_share(transit - car) * (car - transit)
        return np.where(np.isinf(car + transit), np.minimum(car, transit), mean)

    def by_logsum(
        self, blended: np.ndarray, odds: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Today's `blended` minutes, once those by transit have gone from `before` to `after`."""
        with np.errstate(invalid="ignore"):
            if self.slope == 0:
                change = np.where(odds == np.inf, 0, expit(-odds) * (after - before))
            else:
                # Where only cars arrived, today's time is theirs.
                opened = self.log_odds(blended, after)
                new = np.where(odds == np.inf, opened, odds + self.slope * (after - before))
                car = np.zeros(())
                change = logsum((car, -new), self.slope) - logsum((car, -odds), self.slope)
                change = np.where((odds == np.inf) & (self.slope < 0), 0, change)
            return np.where(odds == -np.inf, after, blended + change)

    def new_car_share(self, odds: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The share that drives once the logsum has taken a pair's minutes from `old` to `new`."""
        with np.errstate(invalid="ignore"):
            share = np.exp(log_expit(odds) + self.slope * (new - old))
        return np.where(odds == -np.inf, 0, share)

    def __str__(self) -> str:
        errors = [f" ({error:.4g})" for error in self.standard_errors or ()] or ["", ""]
        return (
            f"Log odds of driving = {self.intercept:.4g}{errors[0]} + {self.slope:.4g}{errors[1]} "
            "per minute saved by car"
        )


def blend_in_place(
    split: ModeSplit,
    car: np.ndarray,
    before: np.ndarray,
    after: np.ndarray | None,
    least: float | None,
) -> int:
    """Turn minutes by transit into those over both modes, and those by car into its log odds.

    It returns the number of trips that are held at the `least` minutes.
    """
    tally = np.zeros(3)
    for rows in strips(*car.shape):
        blended = split.blend(car[rows], before[rows])
        car[rows] = split.log_odds(car[rows], before[rows])
        if after is not None:
            tally += _change(split, blended, car[rows], before[rows], after[rows], least)
        before[rows] = blended
    return _held(tally, least)


def change_in_place(
    split: ModeSplit,
    blended: np.ndarray,
    odds: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    least: float | None,
) -> int:
    """The same for `after` alone, beside times that are blended already."""
    tallies = (
        _change(split, blended[rows], odds[rows], before[rows], after[rows], least)
        for rows in strips(*after.shape)
    )
    return _held(sum(tallies, np.zeros(3)), least)


def _change(
    split: ModeSplit,
    blended: np.ndarray,
    odds: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    least: float | None,
) -> np.ndarray:
    """The trips that are held, the minutes that they lose by it, and those that all would save."""
    moved = after != before
    old = blended[moved]
    exact = split.by_logsum(old, odds[moved], before[moved], after[moved])
    kept = np.maximum(exact, np.minimum(old, LEAST_MINUTES if least is None else least))
    after[:] = blended
    after[moved] = kept
    saved = np.sum(old - exact, where=np.isfinite(old) & (exact < old))
    return np.array([np.count_nonzero(kept > exact), np.sum(kept - exact), saved])


def _held(tally: np.ndarray, least: float | None) -> int:
    trips, lost, saved = tally
    if least is None and lost > _MOST_CUT * saved:
        raise InputError(
            f"By the logsum of car and transit, {trips:,.0f} trips would save more minutes than "
            f"they take today, and no time can be negative. That cuts {lost / saved:.0%} of the "
            "savings. Check that the logit's slope is per minute, and that today's transit is "
            f"complete. To accept the cut, give {option('least_minutes', 1)}, say."
        )
    return int(trips)


def estimate_split(
    car: np.ndarray, transit: np.ndarray, district: np.ndarray, shares: pd.Series
) -> ModeSplit:
    """Least squares over districts. `district` is each block's position in `shares`, or −1."""
    from scipy.stats import linregress  # slow to import

    if len(shares) < 3:
        raise InputError(f"The logit needs the car shares of 3 districts, not {len(shares)}.")
    gaps = mean_gaps(car, transit, district, len(shares))
    lost = shares.index[np.isnan(gaps)]
    if len(lost):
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
        raise InputError(
            f"The car shares give the logit a slope of {fit.slope:.3g}, so fewer would drive where "
            f"driving saves more time. Check that they are shares by car, or give {option('logit')}"
            " an intercept and a slope in their place."
        )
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
