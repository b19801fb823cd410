"""From raw annual series and many cities to the model's inputs (B.2.2 and B.2.3.2)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def smoothed(values: np.ndarray, window: int) -> np.ndarray:
    """By a Hann window. The series is mirrored at each end, with the end value repeated."""
    weights = np.hanning(window)
    padded = np.pad(values, window // 2, mode="symmetric")
    return np.convolve(padded, weights / weights.sum(), mode="valid")


def interpolated(series: pd.Series, years: Sequence[int] | np.ndarray) -> np.ndarray:
    """Linear between the known years, and constant beyond them."""
    known = series.dropna()
    return np.interp(years, known.index, known)


def grown(series: pd.Series, years: np.ndarray, last: int, rate: float) -> np.ndarray:
    """The series until the year `last`, which then grows at an annual rate."""
    return interpolated(series, np.minimum(years, last)) * (1 + rate) ** np.maximum(years - last, 0)


def productivity(
    raw: pd.Series, years: np.ndarray, last: int, window: int, trend_from: int, growth: float
) -> np.ndarray:
    """B.2.2.1: fill the gaps until `last`, smooth, rescale to begin at 1, and extrapolate."""
    annual = np.arange(years[0], last + 1)
    smooth = smoothed(interpolated(raw, annual), window)
    return grown(pd.Series(smooth / smooth[0], annual), years, trend_from, growth)


def comparison(raw: pd.Series, years: np.ndarray, reach: float) -> np.ndarray:
    """Interpolated where it was observed. Its last value holds for `reach` more years."""
    if raw.isna().all():
        return np.full(len(years), np.nan)
    is_covered = (years >= raw.first_valid_index()) & (years <= raw.last_valid_index() + reach)
    return np.where(is_covered, interpolated(raw, years), np.nan)


def largest(sizes: pd.DataFrame) -> str:
    """The reference city, by each city's latest population. Years are in rows."""
    return str(sizes.ffill().iloc[-1].sort_index().idxmax())


def relative(wide: pd.DataFrame, reference: str, years: Sequence[int] | np.ndarray) -> pd.DataFrame:
    """B.2.2.2: each city's ratio to the reference, interpolated to these years."""
    ratios = wide.div(wide[reference], axis=0)
    return pd.DataFrame({name: interpolated(ratios[name], years) for name in ratios}, years)


def smoothed_prices(prices: pd.DataFrame, first_observed: int, window: int) -> pd.DataFrame:
    """Over the model's dates. Until the first observation, its value stays."""
    smooth = prices.apply(lambda column: smoothed(column.to_numpy(), window))
    smooth.loc[:first_observed] = prices.loc[:first_observed]
    return smooth


def select_cities(sizes: pd.DataFrame, count: int, seed: int) -> list[str]:
    """B.2.3.2, from populations with years in rows.

    The largest city comes first. Half of the others are drawn from below the median of the first
    year, and the rest one from each of as many quantiles above it.
    """
    first = largest(sizes)
    ranked = sizes.iloc[0].drop(first).sort_index().sort_values(ascending=False, kind="stable")
    places = np.arange(len(ranked))
    if len(ranked) >= count:
        rng, bins = np.random.default_rng(seed), (count - 1) // 2
        above, below = np.split(places, [len(places) // 2])
        drawn = [rng.choice(part) for part in np.array_split(above, bins)] if bins else []
        places = np.sort([*drawn, *rng.choice(below, count - 1 - bins, replace=False)]).astype(int)
    return [first, *ranked.index[places]]
