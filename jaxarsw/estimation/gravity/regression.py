"""The gravity equation of commuting (supplement A.4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ... import display
from ...advice import option
from ...city.data import City
from ...coefficients import Coefficients, listed
from ...errors import InputError, first_few, notice
from ...inputs.names import plain_names
from ...numerics.pair_regression import PairRegression, regress_pairs, separated_by_effects
from ...numerics.regression import FEWEST_CLUSTERS, without_variation
from ...result import Figure, on_demand
from .commutes import COMMUTERS, HOME, MINUTES, WORK, commutes

Method = Literal["ols", "ppml"]
_TITLES = {"ols": "least squares on log flows", "ppml": "Poisson pseudo-likelihood"}
# A table without zeros is refused if it should have so many, and their loss moves the slope so far.
_FEWEST_ZEROS, _MOST_BIAS = 10, 0.02
_BANDS = 25


@dataclass(frozen=True, repr=False)
class Gravity(Coefficients):
    """The result of `gravity`. Its `params` and `standard_errors` hold nu alone.

    Attributes:
        method: "ols" or "ppml".
        coefficient: The change in log commuters for each minute of travel, which is minus nu.
        standard_error: Its standard error, clustered by home and workplace if `clustered`.
        observations: The number of pairs in the regression.
        r_squared: The share of the variance that is explained, or None for "ppml".
        dropped: How many pairs and places were left out, by reason.
        clustered: False if there are too few places to cluster by. The standard errors are then
            robust to heteroskedasticity alone.
        robust_standard_error: The error that takes pairs to be independent.
        nu_between_zones: The decay among pairs of different zones, which does not depend on the
            time within a zone. It is None if those pairs do not identify it.
        standard_error_between_zones: Its standard error.
        by_time: The data in bands of travel time, which `plot` draws: their minutes, their
            commuters, and those over the fitted ones. Pairs within zones are a band of their own.
        influence: Each home's and workplace's part in the error of nu and of nu_between_zones. It
            tells how the errors of several types' fits are correlated.
    """

    method: str
    coefficient: float
    standard_error: float
    observations: int
    r_squared: float | None
    dropped: dict[str, int]
    clustered: bool = False
    robust_standard_error: float | None = None
    nu_between_zones: float | None = None
    standard_error_between_zones: float | None = None
    by_time: pd.DataFrame | None = field(default=None, compare=False)
    influence: pd.DataFrame | None = field(default=None, compare=False)

    @property
    def nu(self) -> float:
        """The model's decay of commuting, per minute."""
        return -self.coefficient

    def slopes(self) -> dict[str, tuple[float, float]]:
        """Each nu with its standard error: first that between zones, which `invert` fits too."""
        apart = self.nu_between_zones, self.standard_error_between_zones
        found = {"nu_between_zones": apart, "nu": (self.nu, self.standard_error)}
        return {
            name: (nu, error)
            for name, (nu, error) in found.items()
            if nu is not None and error is not None
        }

    def summary(self) -> dict[str, Any]:
        """Nu and the fields that are no tables, as plain Python values."""
        figures = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return figures | {"dropped": dict(self.dropped), "nu": self.nu}

    def to_frame(self) -> pd.DataFrame:
        """One row, so that several fits concatenate to a table."""
        row = {name: value for name, value in self.summary().items() if name != "dropped"}
        blank = {name: np.nan for name, value in row.items() if value is None}
        return pd.DataFrame([row | blank]).set_index("method")

    def plot(self) -> Figure:
        """A matplotlib figure of the data by travel time, and the fit with its 95% interval."""
        return on_demand("report.regressions", "gravity")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        return pd.Series({"nu": self.nu}), pd.Series({"nu": self.standard_error})

    def _printed(self) -> tuple[str, dict[str, str]]:
        error = (
            "standard error, by home and workplace" if self.clustered else "robust standard error"
        )
        rows = {
            "travel time, per minute": f"{self.coefficient:.6f}",
            error: f"{self.standard_error:.6f}",
        }
        if self.nu_between_zones is not None:
            rows["travel time, without the own zone"] = f"{-self.nu_between_zones:.6f}"
            rows["its standard error"] = f"{self.standard_error_between_zones:.6f}"
        rows["pairs"] = f"{self.observations:,}"
        if self.r_squared is not None:
            rows["R-squared"] = f"{self.r_squared:.4f}"
        rows |= {f"dropped {k.replace('_', ' ')}": f"{n:,}" for k, n in self.dropped.items() if n}
        return f"Gravity by {_TITLES[self.method]}, with home and workplace effects", rows

    def _repr_html_(self) -> str:
        title, rows = self._printed()
        return display.html(title, display.facts(rows.items()))

    def __repr__(self) -> str:
        title, rows = self._printed()
        return "\n".join([title, *listed(rows, 40)])


def gravity(
    flows: pd.DataFrame | ArrayLike,
    travel_time: City | pd.DataFrame | ArrayLike | None = None,
    *,
    method: Method = "ppml",
    ids: Sequence[str] | pd.Index | None = None,
    as_listed: bool = False,
) -> Gravity:
    """Regress commuters on minutes, with an effect for each home and each workplace.

    Args:
        flows: A data frame of from_id, to_id, commuters and travel_time, as `read_flows` gives. If
            `travel_time` is given, it needs no times and may be a matrix with homes in rows. Pairs
            that it does not list then have no commuters.
        travel_time: Minutes one way: a `City`, a matrix, or a data frame of pairs.
        method: "ppml" for Poisson pseudo-maximum likelihood, or "ols" for least squares on logs,
            which drops the zeros and so understates nu.
        ids: The names of the blocks of a matrix that has none.
        as_listed: Accept a table that seems to list only the pairs with commuters, because the
            others really are out of reach or unknown.

    Returns:
        The estimate of nu, with its standard error.

    Raises:
        InputError: If the flows and times do not match, cannot identify the slope, or seem to
            lack the pairs without commuters.
        ConvergenceError: If the regression does not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> base = arsw.invert(city)
        >>> fit = arsw.gravity(base.commuting_flows(), city)
        >>> bool(abs(fit.nu - base.params.nu) < 1e-6)
        True
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}, but must be 'ols' or 'ppml'.")
    pairs, dropped = _usable(commutes(flows, travel_time, ids))
    is_own = pairs[HOME] == pairs[WORK]
    if is_own.any() and not pairs[COMMUTERS][is_own].any():
        notice("Nobody works in their own zone, so gravity uses only pairs of different zones.")
        dropped["own_zone_pairs"] = int(is_own.sum())
        pairs, is_own = pairs[~is_own], is_own[~is_own]
    fit, used = _fit(pairs, method)
    if used.all() and not as_listed:
        _require_zeros(pairs, fit, method)
    dropped |= _count_zeros(pairs, used) if method == "ppml" else _count_logs_lost(used)
    dropped["singleton_pairs"] = alone = int(used.sum()) - fit.observations
    if alone:
        notice(f"{alone:,} pairs are dropped, as a home or workplace effect alone fits each.")
    clustered = bool(fit.clustered_errors.notna().all())
    if not clustered:
        notice(
            f"Fewer than {FEWEST_CLUSTERS} homes or workplaces are too few to cluster by, so the "
            "standard error takes the pairs to be independent."
        )
    influence = {"nu": _influence(pairs[used], fit)}
    try:
        away, used_away = _fit(pairs[~is_own], method) if is_own.any() else (fit, used)
        apart, error_apart = _slope(away)
        between: tuple[float | None, float | None] = -apart, error_apart
        influence["nu_between_zones"] = _influence(pairs[~is_own][used_away], away)
    except InputError:  # the pairs of different zones do not identify a slope by themselves
        between = None, None
    robust = float(fit.robust_errors[MINUTES])
    return Gravity(
        method,
        *_slope(fit),
        fit.observations,
        fit.r_squared,
        dropped,
        clustered,
        robust,
        *between,
        by_time=_by_time(pairs[used], fit, method),
        influence=pd.DataFrame(influence).fillna(0.0),
    )


def _influence(pairs: pd.DataFrame, fit: PairRegression) -> pd.Series:
    parts = pd.Series(-fit.influence[:, 0], pairs.index)
    sums = {end: parts.groupby(pairs[end], observed=True).sum() for end in (HOME, WORK)}
    by_id = {end: own.set_axis(plain_names(own.index)) for end, own in sums.items()}
    return pd.concat(by_id, names=["end", "id"])


def _by_time(pairs: pd.DataFrame, fit: PairRegression, method: Method) -> pd.DataFrame:
    """Bands are averaged as the method does: in levels for Poisson, and else in logs."""
    flows, minutes = pairs[COMMUTERS].to_numpy(), pairs[MINUTES].to_numpy()
    longest = np.quantile(minutes, 0.999, weights=flows, method="inverted_cdf")
    band = np.minimum(minutes * _BANDS // (longest or 1), _BANDS - 1).astype(int) + 1
    band[pairs[HOME] == pairs[WORK]] = 0

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(band, values)

    weights = np.exp(fit.log_fitted) if method == "ppml" else np.ones(len(flows))
    with np.errstate(divide="ignore", invalid="ignore"):  # in empty bands, which are dropped
        if method == "ppml":
            ratio = total(flows) / total(weights)
        else:
            ratio = np.exp(total(np.log(flows) - fit.log_fitted) / total(weights))
        table = pd.DataFrame({"minutes": total(weights * minutes) / total(weights)})
    table = table.assign(commuters=total(flows), over_fitted=ratio, within_zones=table.index == 0)
    return table.dropna().reset_index(drop=True)


def _slope(fit: PairRegression) -> tuple[float, float]:
    errors = fit.clustered_errors.fillna(fit.robust_errors)
    return float(fit.coefficients[MINUTES]), float(errors[MINUTES])


def _fit(pairs: pd.DataFrame, method: Method) -> tuple[PairRegression, np.ndarray]:
    """The regression, and which pairs it was given."""
    flows, minutes = pairs[COMMUTERS].to_numpy(), pairs[[MINUTES]]
    ends, positive = np.column_stack([pairs[end].cat.codes for end in (HOME, WORK)]), flows > 0
    if not positive.any() or without_variation(minutes[positive].to_numpy(), ends[positive]).any():
        raise InputError(
            "The effect of travel_time cannot be estimated: among the pairs with commuters, it "
            "does not vary once the effects of homes and workplaces are removed. Add such pairs."
        )
    used = ~separated_by_effects(positive, ends) if method == "ppml" else positive
    return regress_pairs(flows[used], minutes[used], ends[used], method == "ppml"), used


def _require_zeros(pairs: pd.DataFrame, fit: PairRegression, method: Method) -> None:
    """Refuse a table without zeros, if they could be among its absent pairs and would matter."""
    flows = pairs[COMMUTERS].to_numpy()
    if not flows.all():
        return
    # What one commuter counts for, whatever the weights of a survey.
    one = flows.min() if (flows % 1).any() else np.gcd.reduce(flows.astype(int))
    means = np.exp(fit.log_fitted).clip(min=1e-9 * one) / one
    absent = _absent(pairs)
    if not _FEWEST_ZEROS <= np.exp(-means).sum() <= absent:
        return
    truncated = _fit(pairs.assign(**{COMMUTERS: means / -np.expm1(-means)}), method)[0]
    slope = _slope(fit)[0]
    if abs(_slope(truncated)[0] - slope) > _MOST_BIAS * abs(slope):
        raise InputError(
            f"Every pair in the regression has commuters, and {absent:,} other pairs have no "
            "travel time or an empty cell for commuters. Without its zeros, gravity understates "
            "nu. Give the times of all pairs, and write 0 for no commuters. If those pairs really "
            f"are out of reach or unknown, give {option('as_listed', True)}."
        )


def _absent(pairs: pd.DataFrame) -> int:
    """How many pairs of different zones are not listed, within the groups that commuters link."""
    home, work = (pairs[end].cat.codes.to_numpy() for end in (HOME, WORK))
    size = len(pairs[HOME].cat.categories)
    group = connected_components(coo_array((np.ones(len(home)), (home, work)), (size, size)))[1]
    homes, workplaces = (np.bincount(group[np.unique(e)], minlength=size) for e in (home, work))
    return int(homes @ workplaces - len(np.intersect1d(home, work)) - np.sum(home != work))


def _usable(pairs: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """The pairs with a time and a flow, and how many had commuters but no time, or no flow."""
    timed, known = np.isfinite(pairs[MINUTES]), pairs[COMMUTERS].notna()
    untimed, unknown = pairs[~timed & (pairs[COMMUTERS] > 0)], pairs[timed & ~known]
    if len(untimed):
        share = untimed[COMMUTERS].sum() / pairs[COMMUTERS].sum()
        notice(
            f"{len(untimed):,} pairs with {share:.2%} of the commuters have no travel time, and "
            f"are dropped. The first is {untimed[HOME].iloc[0]} to {untimed[WORK].iloc[0]}."
        )
    if len(unknown):
        notice(
            f"{len(unknown):,} pairs have a missing number of commuters, and are dropped. "
            f"The first is {unknown[HOME].iloc[0]} to {unknown[WORK].iloc[0]}. "
            "If it means none, write 0."
        )
    pairs = pairs[timed & known]
    if not pairs[COMMUTERS].any():
        raise InputError("No pair has both commuters and a travel time.")
    counts = {"pairs_without_time": len(untimed), "pairs_without_flow": len(unknown)}
    empty = int((~timed).sum()) - len(untimed)
    if empty:
        counts["pairs_without_time_or_commuters"] = empty
        notice(f"{empty:,} pairs have neither a travel time nor commuters, and are dropped.")
    return pairs, counts


def _count_logs_lost(used: np.ndarray) -> dict[str, int]:
    zeros = int((~used).sum())
    if zeros:
        notice(
            f"{zeros:,} pairs have no commuters, and are dropped, since least squares takes logs. "
            f"That understates nu. {option('method', 'ppml')} keeps them."
        )
    return {"zero_pairs": zeros}


def _count_zeros(pairs: pd.DataFrame, used: np.ndarray) -> dict[str, int]:
    """Count the places whose Poisson effect is minus infinity, and the zeros that are left out."""
    counts, lost = {}, np.zeros(len(pairs), bool)
    for end, name in ((HOME, "homes"), (WORK, "workplaces")):
        totals = pairs.groupby(end, observed=True)[COMMUTERS].sum()
        empty = totals.index[totals == 0]
        counts[f"{name}_with_only_zeros"] = len(empty)
        lost |= pairs[end].isin(empty).to_numpy()
        if len(empty):
            notice(
                f"{name.capitalize()} with only zero flows are dropped, "
                f"{len(empty):,} in all: {first_few(empty)}."
            )
    others = int((~used & ~lost).sum())
    if others:
        notice(
            f"{others:,} pairs with no commuters are dropped, as the effects of homes and "
            "workplaces predict them perfectly (separation). They lie between groups of places "
            "that exchange no commuters."
        )
    return counts | {"zero_pairs": int(lost.sum()), "separated_pairs": others}
